"""Intervals."""

import numpy as np
import pytest

import aaq_jax as aaq

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")


@pytest.mark.parametrize("features", [None, ["state"]])
@pytest.mark.parametrize("evaluate", [None, "always:1"])
def test_a_small_group_that_missed_a_rare_harm_shows_no_gain(features, evaluate):
    """With harm in 2% of all rows, one log in five has none among 80."""
    rows = np.arange(2000)
    shown = rows < 80
    log = {"state": 0 * rows, "recommended": 1 * shown, "action": 1 * shown}
    log["reward"] = 1 * (shown | (rows % 50 > 0))
    found = aaq.fit(log, features=features, no_advice=0, evaluate=evaluate)
    assert found.improvement_low <= 0
    assert found.value_low < 0.98
