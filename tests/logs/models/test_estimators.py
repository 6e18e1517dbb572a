"""The user's own scikit-learn models."""

import numpy as np
import pytest
from helpers import fit_trial
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

import aaq_jax as aaq
from aaq_jax.logs.nuisances import random_folds

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")


def confounded(rows=3000):
    """Advice goes with x, and so does the reward. Always advising is worth 0.6."""
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, rows)
    shown = random.random(rows) < expit(2 * x)
    takes = shown & (random.random(rows) < 0.6)
    reward = 3 * x + takes * (1 + 2 * x) + random.normal(size=rows)
    return {"x": x, "recommended": 1 * shown, "action": 1 * takes, "reward": reward}


def fit(log, **options):
    return fit_trial(log, features=["x"], no_advice=0, **options)


def test_the_estimate_is_the_textbook_aipw_with_those_models():
    log, scores = confounded(), np.zeros(3000)
    x, shown, reward = log["x"][:, None], log["recommended"], log["reward"]
    fold = random_folds(np.arange(3000), 5, 0)
    for own in fold == np.arange(5)[:, None]:
        chance = LogisticRegression().fit(x[~own], shown[~own]).predict_proba(x[own])
        for arm in 0, 1:
            rows = ~own & (shown == arm)
            mean = LinearRegression().fit(x[rows], reward[rows]).predict(x[own])
            residual = (shown[own] == arm) * (reward[own] - mean) / chance[:, arm]
            scores[own] += (2 * arm - 1) * (mean + residual)
    models = {"propensity_model": LogisticRegression(), "outcome_model": LinearRegression()}
    found = fit(log, evaluate="always:1", **models)
    assert found.improvement == pytest.approx(scores.mean(), abs=1e-4)
    margin = 1.96 * scores.std() / 3000**0.5
    assert found.improvement_high - found.improvement == pytest.approx(margin, rel=0.01)


@pytest.mark.parametrize(
    ("propensity", "outcome", "is_right"),
    [
        (DummyClassifier(), LinearRegression(), True),
        (LogisticRegression(), DummyRegressor(), True),
        (DummyClassifier(), DummyRegressor(), False),
    ],
)
def test_one_right_model_of_the_two_is_enough(propensity, outcome, is_right):
    found = fit(
        confounded(), evaluate="always:1", propensity_model=propensity, outcome_model=outcome
    )
    assert (found.improvement_low < 0.6 < found.improvement_high) == is_right


@pytest.mark.slow
def test_a_rule_is_learned_again_alike_and_stored_without_the_models(tmp_path):
    forest = RandomForestRegressor(10, min_samples_leaf=50)
    models = {"propensity_model": make_pipeline(StandardScaler(), LogisticRegression())}
    found, again = (fit(confounded(), outcome_model=forest, **models) for _ in range(2))
    assert (found.improvement, hasattr(forest, "estimators_")) == (again.improvement, False)
    found.rule.save(tmp_path / "rule.npz")
    with np.load(tmp_path / "rule.npz", allow_pickle=False) as stored:
        assert all(stored[name].dtype != object for name in stored)
    assert aaq.Rule.load(tmp_path / "rule.npz").advise({"x": [-0.95, 0.5]}) == [None, 1]


def test_a_classifier_models_a_reward_of_two_values():
    log = confounded()
    log["reward"] = np.where(log["reward"] > 0, 10, 5)
    own, usual = (
        fit(log, evaluate="always:1", outcome_model=m) for m in (LogisticRegression(), None)
    )
    assert own.improvement == pytest.approx(usual.improvement, abs=0.05)


def test_a_propensity_model_that_overfits_is_named():
    assert (
        "worse than a constant"
        in fit(confounded(), propensity_model=DecisionTreeClassifier()).caveat
    )
    assert not fit(confounded(), propensity_model=LogisticRegression()).caveat


def test_a_sequence_takes_them_too():
    log = confounded() | {"episode": np.arange(3000) // 5, "step": np.arange(3000)}
    found = fit(log, evaluate="always:1", discount=0.5, outcome_model=KNeighborsRegressor(50))
    assert found.improvement_low < 0.6 / (1 - 0.5) < found.improvement_high


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"propensity_model": LinearSVC()}, "LinearSVC has no predict_proba"),
        ({"outcome_model": LinearRegression}, r"write LinearRegression\(\)"),
        ({"outcome_model": "forest"}, "str has no fit"),
        ({"outcome_model": LogisticRegression()}, "needs a reward of two values"),
        ({"propensity_model": LogisticRegression(C=-1)}, "propensity_model could not be fitted"),
        ({"outcome_model": KNeighborsRegressor(5000)}, "outcome_model could not predict"),
        ({"outcome_model": LinearRegression(), "features": None}, "name its column in features"),
    ],
)
def test_a_model_that_cannot_serve_is_named(options, message):
    with pytest.raises(aaq.InputError, match=message):
        fit_trial(confounded(300), **{"features": ["x"], "no_advice": 0} | options)
