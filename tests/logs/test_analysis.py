"""One pipeline: a column gives the same findings as the state and as the only feature."""

import numpy as np
import pytest
from helpers import (
    fit_trial,
    reasons,
)

import aaq_jax as aaq

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")

DESIGNS = [
    "trial",
    "two advices",
    "always advised",
    "one state always advised",
    "one state never advised",
    "propensities",
    "informed people",
    "uneven adherence",
    "people",
    "villages",
    "rollout",
]


def random_log(design, seed):
    """Single decisions in 2 to 6 states. Treating clearly helps in some, and harms in others."""
    random = np.random.default_rng([seed, DESIGNS.index(design)])
    states, rows = random.integers(2, 7), random.integers(4000, 8000)
    state = random.choice(states, rows, p=random.dirichlet(np.full(states, 20)))
    level, habit = random.normal(size=states), random.uniform(0.3, 0.6, states)
    effect = random.uniform(1.5, 2.5, states) * (-1) ** np.arange(states)
    share, adherence = random.uniform(0.3, 0.7, states)[state], random.uniform(0.4, 0.8)
    unlogged, person, step = random.random(rows) < 0.5, *random.integers(60, size=(2, rows))
    log, noise = {}, random.normal(size=rows)
    if design == "always advised":
        share = np.ones(rows)
    elif design.startswith("one state"):
        share[state == 1] = "always" in design
    elif design == "propensities":
        log["propensity"] = share = share + np.where(unlogged, 0.2, -0.2)
        noise += unlogged
    elif design == "uneven adherence":
        adherence = np.where(state == 0, 0.9, 0.4)
    elif design == "people":
        log["person"], adherence = person, random.uniform(0.2, 1, 60)[person]
    elif design == "villages":
        log["person"], share = person, person % 2
        noise += 0.2 * random.normal(size=60)[person]
    elif design == "rollout":
        log["step"], share = step, np.where(step < 30, 0.2, 0.8)
    is_mixed = design in ("two advices", "always advised")
    advice = random.integers(2, size=rows) if is_mixed else np.ones(rows, int)
    shown = random.random(rows) < share
    by_habit = random.random(rows) < habit[state]
    if design == "informed people":
        by_habit, noise = by_habit & unlogged, noise - 2 * unlogged
    action = np.where(shown & (random.random(rows) < adherence), advice, by_habit)
    names = np.array(["wait", "treat"])
    return log | {
        "state": np.array(list("abcdef"))[state] if seed % 2 else state,
        "recommended": np.where(shown, names[advice], None),
        "action": names[action],
        "reward": level[state] + effect[state] * action + noise,
    }


def differences(log, **options):
    """Between the two fits, each as a share of its interval's width; and both fits' codes."""
    options |= {"no_advice": ""}
    fits = fit_trial(log, **options), fit_trial(log, features=["state"], **options)
    gaps = {}
    for name in "immediate_effect", "first_stage", "adherence", "improvement", "value":
        first, second = (
            np.array([getattr(fit, name + end) for end in ("", "_low", "_high")]) for fit in fits
        )
        assert np.array_equal(np.isnan(first), np.isnan(second)), name
        gaps[name] = np.nan_to_num(np.abs(first - second) / (first[2] - first[1])).max()
    return gaps, [{fit.basis, *reasons(fit)} for fit in fits]


@pytest.mark.slow
@pytest.mark.parametrize("evaluate", [None, "always:treat"])
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_state_and_the_same_column_as_a_feature_agree(design, seed, evaluate):
    gaps, (of_states, of_features) = differences(random_log(design, seed), evaluate=evaluate)
    assert of_states == of_features
    assert max(gaps.values()) < (0.2 if evaluate else 0.5)  # their folds differ


@pytest.mark.parametrize(
    "options",
    [{"assume": "coin"}, {"assume": "informed"}, {"adherence": 0.3}, {"advice_cost": 0.05}],
)
def test_they_agree_under_each_option(options):
    gaps, (of_states, of_features) = differences(
        random_log("two advices", 3), evaluate="always:treat", **options
    )
    assert of_states == of_features
    assert max(gaps.values()) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("features", [None, ["state"]])
@pytest.mark.parametrize("is_sequence", [False, True])
def test_the_unit_and_the_zero_of_the_reward_change_nothing_else(features, is_sequence):
    log = random_log("trial", 0)
    if is_sequence:
        rows = np.arange(len(log["reward"]))
        log |= {"episode": rows // 10, "step": rows % 10}
    plain = fit_trial(log, features=features, discount=0.5)
    assert plain.improvement_low > 0
    for unit, zero in (1, 1e9), (1e-30, 0):
        moved = fit_trial(
            log | {"reward": unit * log["reward"] + zero}, features=features, discount=0.5
        )
        assert moved.improvement_low / unit == pytest.approx(plain.improvement_low, rel=1e-3)
        level = zero / (1 - 0.5) if is_sequence else zero
        assert (moved.value_high - level) / unit == pytest.approx(plain.value_high, abs=1e-3)
        assert moved.notes == plain.notes


@pytest.mark.parametrize(("unit", "fault"), [(1e160, "too large"), (1e-160, "too small")])
def test_outcomes_whose_squares_no_float_holds_are_refused(unit, fault):
    log = random_log("trial", 0)
    with pytest.raises(aaq.InputError, match=f"row 0 .*reward .* is {fault}.*another unit"):
        fit_trial(log | {"reward": unit * log["reward"]})


@pytest.mark.slow
@pytest.mark.parametrize("role", ["reward", "cost"])
def test_a_users_outcome_model_sees_the_outcomes_as_they_were_written(role):
    from sklearn.linear_model import PoissonRegressor

    log = random_log("trial", 0)
    del log["reward"]
    log[role] = np.random.default_rng(0).poisson(5 + 2 * (log["action"] == "treat"))
    options = {"features": ["state"], "evaluate": "always:treat"}
    own, default = (
        fit_trial(log, outcome_model=PoissonRegressor(), **options),
        fit_trial(log, **options),
    )
    assert own.value == pytest.approx(default.value, abs=0.02)
    assert own.improvement_high - own.improvement_low < 0.3
