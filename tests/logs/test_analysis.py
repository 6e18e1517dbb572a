"""One pipeline: a column gives the same findings as the state and as the only feature."""

import numpy as np
import pytest

import aaq_jax as aaq

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")

DESIGNS = [
    "trial",
    "two advices",
    "always advised",
    "one state always advised",
    "one state never advised",
    "fixed advice",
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
    if design in ("always advised", "fixed advice"):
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
    fits = aaq.fit(log, **options), aaq.fit(log, features=["state"], **options)
    gaps = {}
    for name in "adherence", "improvement", "value":
        first, second = (
            np.array([getattr(fit, name + end) for end in ("", "_low", "_high")]) for fit in fits
        )
        assert np.array_equal(np.isnan(first), np.isnan(second))
        gaps[name] = np.nanmax(np.abs(first - second)) / max(first[2] - first[1], 1e-9)
    codes = [{fit.basis} | {(d.code, d.blocks_rule) for d in fit.diagnostics} for fit in fits]
    return gaps, codes


@pytest.mark.parametrize("evaluate", [None, "always:treat"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_state_and_the_same_column_as_a_feature_agree(design, seed, evaluate):
    gaps, (of_states, of_features) = differences(random_log(design, seed), evaluate=evaluate)
    assert of_states == of_features
    # With θ unknown the interval ends at the highest θ, where a habit of 0 is estimated two ways.
    assert max(gaps.values()) < (0.5 if design == "fixed advice" else 0.15)


@pytest.mark.parametrize(
    "options",
    [{"assume": "coin"}, {"assume": "informed"}, {"adherence": 0.3}, {"advice_cost": 0.05}],
)
def test_they_agree_under_each_option(options):
    gaps, (of_states, of_features) = differences(random_log("two advices", 3), **options)
    assert of_states == of_features
    assert max(gaps.values()) < 0.15
