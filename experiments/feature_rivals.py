"""Other ways to learn a rule from features. Each takes the advice, or none, as its treatment.

They are given what `fit` is given, and the same cost of advice. Each returns a label or None for
every case of the world.
"""

import numpy as np
from sklearn.ensemble import (
    ExtraTreesRegressor,
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)

from experiments.patients import FEATURES

_ITERATIONS = 25


def _matrix(cases):
    """Categories one-hot, and a missing number as a typical one with a flag."""
    columns = []
    for name in FEATURES:
        values = cases[name]
        if values.dtype.kind == "U":
            columns += [values == category for category in np.unique(values)]
        else:
            columns += [
                np.nan_to_num(values, nan=1),
                *([np.isnan(values)] if name == "lab" else []),
            ]
    return np.column_stack(columns).astype(np.float32)


def _treatments(world, log):
    """The options, with none first; each row's; and its reward net of the cost."""
    options, treatment = np.unique(log["recommended"], return_inverse=True)
    reward = log["reward"] - world.advice_cost * (treatment > 0)
    return np.array([None, *options[1:].tolist()]), treatment, reward


def policy_forest(world, log, leaf_rows):
    """EconML's doubly robust policy forest, with boosted trees for both of its models."""
    from econml.policy import DRPolicyForest

    options, treatment, reward = _treatments(world, log)
    small = {"max_leaf_nodes": 8, "early_stopping": True, "random_state": 0}
    forest = DRPolicyForest(
        model_regression=HistGradientBoostingRegressor(max_iter=300, **small),
        model_propensity=HistGradientBoostingClassifier(**small),
        min_propensity=0.03,
        cv=5,
        max_depth=8,
        min_samples_leaf=leaf_rows,
        max_features=0.5,
        n_jobs=1,
        random_state=0,
    )
    forest.fit(reward, treatment, X=_matrix(log))
    return options[forest.predict(_matrix(world.cases))]


def fitted_q_iteration(world, log, leaf_rows):
    """With extremely randomised trees on the features and the advice. Cut-off rows are left out."""
    options, treatment, reward = _treatments(world, log)
    cases, is_option = _matrix(log), np.eye(len(options), dtype=np.float32)
    goes_on = np.append(log["episode"][1:] == log["episode"][:-1], False)
    used = np.flatnonzero(goes_on | log["terminal"])
    inputs, value = np.column_stack([cases, is_option[treatment]])[used], np.zeros(len(cases))

    def q(forest, cases):
        with_option = (np.column_stack([cases, np.tile(row, (len(cases), 1))]) for row in is_option)
        return np.column_stack([forest.predict(each) for each in with_option])

    for iteration in range(_ITERATIONS):
        trees = 200 if iteration == _ITERATIONS - 1 else 12
        target = reward + world.discount * goes_on * np.roll(value, -1)
        forest = ExtraTreesRegressor(trees, min_samples_leaf=leaf_rows, random_state=iteration)
        value = q(forest.fit(inputs, target[used]), cases).max(axis=1)
    return options[q(forest, _matrix(world.cases)).argmax(axis=1)]
