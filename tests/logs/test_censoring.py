"""Episodes that are cut off."""

import numpy as np
import pytest

import aaq_jax as aaq

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")


@pytest.mark.parametrize("features", [None, ["state"]])
def test_cut_offs_that_go_with_the_advice_are_no_effect_of_it(features):
    """Each row costs 1 and ends with chance 0.2, whatever is advised or done."""
    random, rows = np.random.default_rng(0), 12_000
    shown, ends = random.random(rows) < 0.5, random.random(rows) < 0.2
    is_cut = ~ends & (random.random(rows) < np.where(shown, 0.3, 0.02))
    log = {"state": random.integers(2, size=rows), "recommended": 1 * shown, "terminal": ends}
    log |= {"action": random.random(rows) < 0.2 + 0.4 * shown, "reward": random.normal(-1, 1, rows)}
    log["episode"] = np.append(0, (ends | is_cut)[:-1].cumsum())
    found = aaq.fit(log, features=features, no_advice=0, evaluate="always:1")
    assert found.improvement_low < 0 < found.improvement_high < 0.5
    assert found.baseline_value == pytest.approx(-1 / (1 - 0.9 * 0.8), abs=0.2)
    assert found.coin_p_value > 0.01
