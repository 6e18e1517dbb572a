"""The verdict on a rule's gain, where people act on what the log does not hold."""

import numpy as np
import pytest

import aaq_jax as aaq

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")


def confounded(seed, shown=0.5, adherence=0.3, effect=-0.05, rows=2000):
    """Advice is random. Habit treats those who would do well anyway."""
    random = np.random.default_rng(seed)
    is_shown, is_strong = random.random(rows) < shown, random.random(rows) < 0.4
    treats = is_strong | (is_shown & (random.random(rows) < adherence))
    return {
        "state": random.integers(2, size=rows),
        "recommended": np.where(is_shown, "treat", None),
        "action": np.where(treats, "treat", "wait"),
        "reward": 0.5 * is_strong + effect * treats + random.normal(size=rows),
    }


def codes(found):
    return {each.code for each in found.diagnostics}


@pytest.mark.slow
def test_harmful_advice_that_only_the_coin_supports_carries_a_caveat():
    fits = [aaq.fit(confounded(seed)) for seed in range(200)]
    advising = [found for found in fits if found.improvement != 0]
    warned = [found for found in advising if "chosen_by_coin" in codes(found)]
    assert len(warned) >= 20
    assert len(advising) - len(warned) <= 20  # 5% of 200, and three standard deviations
    assert all("may do harm" in found.rule.caveat for found in warned)
    assert "chosen_by_coin" not in codes(aaq.fit(confounded(0, effect=1)))


@pytest.mark.slow
@pytest.mark.parametrize("design", [{"adherence": 0}, {"shown": 0.004, "adherence": 0.9}])
def test_the_coin_does_not_choose_advice_that_nobody_follows_or_that_was_hardly_shown(design):
    assert sum(aaq.fit(confounded(seed, **design)).improvement != 0 for seed in range(200)) <= 20


def test_a_given_rule_that_clearly_harms_is_said_to():
    found = aaq.fit(confounded(0, effect=-2), evaluate="always:treat")
    assert "worse_than_no_advice" in codes(found)
    assert "gain_unconfirmed" not in codes(found)
    assert "worse than no advice" in str(found)
    assert "does worse" in found.rule.caveat


def test_the_reason_for_no_advice_names_a_cost():
    for cost, is_named in (0, False), (50, True):
        found = aaq.fit(confounded(0, effect=-2), advice_cost=cost)
        (reason,) = (each for each in found.diagnostics if each.blocks_rule)
        assert (reason.code, reason.figures) == ("no_gain", {"advice_cost": cost})
        assert ("cost of 50" in reason.message) == is_named
