"""Trials of reminders: no action, rows that could get no advice, and counted rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    covers,
    fit_trial,
)

import aaq_jax as aaq

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")


def reminders(rows=4000):
    """A reminder adds 0.5 for the young, and takes off 0.5 for the old. Drivers get none."""
    random = np.random.default_rng(0)
    is_young, is_free = random.random(rows) < 0.6, random.random(rows) < 0.7
    sent = is_free & (random.random(rows) < 0.5)
    reward = sent * (is_young - 0.5) + 3 * ~is_free + random.normal(size=rows)
    state = np.where(is_young, "young", "old")
    return pd.DataFrame({"state": state, "free": is_free, "sent": sent, "reward": reward})


@pytest.mark.parametrize("role", ["recommended", "shown"])
def test_with_no_action_there_is_an_effect_and_a_rule_but_no_adherence(role):
    log = reminders()
    found = fit_trial(log, columns={role: "sent", "eligible": "free"})
    free = log[log.free]
    means = free.groupby(["state", "sent"]).reward.mean().unstack()
    effects, shares = means[True] - means[False], free.state.value_counts(normalize=True)
    assert found.as_logged == pytest.approx(effects @ shares)
    assert found.improvement == pytest.approx(effects["young"] * shares["young"], abs=0.03)
    assert np.isnan([found.adherence, found.adherence_low, found.agreement]).all()
    assert "Adherence" not in str(found)
    advice = found.advise({"state": ["young", "young", "old"], "free": ["yes", "no", "yes"]})
    assert [each is not None for each in advice] == [True, False, False]
    with pytest.warns(aaq.InputWarning, match="every row is taken as eligible"):
        found.advise({"state": "young"})
    assert len(aaq.plot.fit(found)) == 3


def test_of_several_messages_the_best_is_picked_and_a_state_is_not_needed():
    random = np.random.default_rng(0)
    message = random.choice(["kind", "stern", "control"], 3000)
    log = {"recommended": message, "reward": 0.4 * (message == "stern") + random.normal(size=3000)}
    found = fit_trial(log, no_advice="control")
    assert found.advise({"anything": [1, 2]}) == ["stern", "stern"]
    assert found.improvement_low < 0.4 < found.improvement_high
    assert fit_trial(log).compared_with == "practice"
    with pytest.raises(aaq.InputError, match="no column named action or reward"):
        fit_trial({"state": message, "recommended": message})


@pytest.mark.slow
def test_in_a_sequence_ineligible_rows_stay_and_get_no_advice():
    log = reminders(6000).assign(episode=lambda own: own.index // 30, step=lambda own: own.index)
    log["propensity"] = np.where(log.free, 0.5, np.nan)
    columns = {"recommended": "sent", "eligible": "free"}
    found = fit_trial(log, columns=columns, discount=0.5)
    assert (found.layout[:10], found.caveat) == ("6,000 rows", "")
    assert found.improvement_low < 2 * 0.7 * 0.6 * 0.5 < found.improvement_high
    assert found.as_logged_low < 2 * 0.7 * 0.1 < found.as_logged_high
    advised = np.not_equal(found.advise(log), None)
    assert (advised == (log.free & (log.state == "young"))).all()


def test_advice_on_an_ineligible_row_is_refused():
    log = reminders(200)
    log.loc[17, ["free", "sent"]] = False, True
    with pytest.raises(aaq.InputError, match=r"row 17 .*free False says that the row could get no"):
        fit_trial(log, columns={"recommended": "sent", "eligible": "free"})


VITAMIN_A = {
    "recommended": ["", "", "yes", "yes", "yes", "yes"],
    "action": ["no", "no", "no", "no", "yes", "yes"],
    "reward": [0, 1, 0, 1, 0, 1],
    "n": [74, 11_514, 34, 2385, 12, 9663],
}


def test_counted_rows_give_what_the_rows_themselves_do():
    counted = pd.DataFrame(VITAMIN_A)
    found = fit_trial(counted, columns={"count": "n", "state": None})
    whole = fit_trial(
        counted.loc[counted.index.repeat(counted.n)].drop(columns="n"), columns={"state": None}
    )
    assert found.adherence == pytest.approx(0.8, abs=0.001)
    assert found.as_logged == pytest.approx(0.00258, abs=1e-5)
    assert (found.as_logged, found.as_logged_low) == (whole.as_logged, whole.as_logged_low)
    assert fit_trial(counted.rename(columns={"n": "count"})).as_logged == found.as_logged
    means = counted.iloc[[1, 3, 5]].assign(reward=[0.99, 0.98, 0.999])
    with pytest.raises(aaq.InputError, match="seems to be their mean"):
        fit_trial(means, columns={"count": "n"})
    with pytest.raises(aaq.InputError, match="count= if it means something else"):
        fit_trial(reminders().assign(count=2), columns={"recommended": "sent"})


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("n", 2.5, r"row 3 .*n 2.5 is not a whole number"),
        ("n", -1, "is not a whole number"),
        ("n", 1e13, "needs about"),
        ("reward", "x", r"row 3 .*reward 'x'"),
    ],
)
def test_a_fault_in_counted_rows_names_the_row_as_it_was_written(column, cell, message):
    log = VITAMIN_A | {column: [*VITAMIN_A[column][:3], cell, *VITAMIN_A[column][4:]]}
    with pytest.raises(aaq.InputError, match=message):
        fit_trial(log, columns={"count": "n", "state": None})


def test_a_column_that_rules_out_advice_has_its_role_by_name_or_is_asked_about():
    log, columns = reminders(), {"recommended": "sent"}
    expected = fit_trial(log, columns=columns | {"eligible": "free"}).as_logged
    assert (
        fit_trial(log.rename(columns={"free": "Eligible"}), columns=columns).as_logged == expected
    )
    with pytest.raises(aaq.InputError, match="no fair controls; give --columns eligible=free"):
        fit_trial(log, columns=columns)
    assert fit_trial(log, columns=columns | {"eligible": None}).as_logged < -1
    assert covers(fit_trial(log.assign(state=log.free), columns=columns), "immediate_effect", 0.1)
