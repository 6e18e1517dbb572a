"""People who change. The logs are simulated, but for HeartSteps."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, codes, public_file

import aaq_jax as aaq
from aaq_jax.logs.reading.earlier_rows import summarise_earlier_rows

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")


def alerts(moves_with="", people=40, steps=150, seed=0):
    """Treating is worth 0.15 at low risk and 1.5 at high. θ is 0.95 − 0.85·mind."""
    random, rows = np.random.default_rng(seed), []
    mind = np.zeros(people) if moves_with in ("advice", "outcome") else random.random(people)
    level = -2 * mind
    for step in range(steps):
        is_high, shown = random.random(people) < 0.25, random.random(people) < 0.5
        treats = (shown & (random.random(people) < 0.95 - 0.85 * mind)) | (
            random.random(people) < 0.1
        )
        worth = np.where(is_high, 1.5, 0.15) * (1 - step / 100 * (moves_with == "time"))
        reward = level + treats * worth + 0.5 * random.normal(size=people)
        labels = np.where(is_high, "high", "low"), np.where(shown, "treat", "")
        rows += zip(
            range(people),
            [step] * people,
            *labels,
            np.where(treats, "treat", "wait"),
            reward,
            strict=True,
        )
        if moves_with == "advice":
            mind = 0.8 * mind + 0.2 * shown
        elif moves_with == "outcome":
            mind = np.where(shown & treats, reward < 0.5, mind)
    return pd.DataFrame(
        rows, columns=["person", "step", "state", "recommended", "action", "reward"]
    )


def test_a_single_row_has_no_recent_advice():
    summary = summarise_earlier_rows(np.zeros(1, int), np.zeros(1), np.ones(1, bool), np.ones(1))
    np.testing.assert_array_equal(summary, [[0, 0, np.nan]])


def test_the_earlier_rows_are_summarised_as_a_loop_would():
    random = np.random.default_rng(0)
    whose, step = random.integers(5, size=200), random.permutation(200)
    shown = random.random(200) < 0.5
    outcome = np.where(shown & (random.random(200) < 0.3), random.normal(size=200), np.nan)
    expected, so_far = np.zeros((200, 3)), dict.fromkeys(range(5), (0, 0, np.nan))
    for row in np.argsort(step):
        count, recent, last = expected[row] = so_far[whose[row]]
        last = last if np.isnan(outcome[row]) else outcome[row]
        so_far[whose[row]] = count + 1, 0.8 * recent + 0.2 * shown[row], last
    found = summarise_earlier_rows(whose, step, shown, outcome)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_fatigue_is_reported_with_its_size_and_puts_a_caveat_on_advising_always():
    log = alerts("advice").sample(frac=1, random_state=0)
    found = aaq.fit(log)
    change = found.changes[0]
    assert (change.quantity, change.moderator) == ("adherence", "recent advice")
    assert change.slope_low < -0.85 < change.slope_high < -0.7
    (note,) = (each for each in found.diagnostics if each.code == "adherence_changes")
    assert note.figures["low"] < note.figures["size"] < note.figures["high"] < 0
    assert "advises in 100% of the rows where the log did in" in found.caveat
    assert "adherence falls with recent advice" in str(found)
    assert "adherence_changes" in codes(aaq.fit(log.drop(columns="reward")))
    assert "adherence_changes" in codes(aaq.fit(log.rename(columns={"person": "episode"})))
    unordered = aaq.fit(log.rename(columns={"step": "when"}))
    assert (unordered.changes, "change_untested" in codes(unordered)) == ((), True)


def test_a_rule_that_advises_as_often_as_the_log_gets_no_caveat():
    log = alerts("advice")
    found = aaq.fit(log.assign(state=log.person % 2), evaluate={0: "treat"})
    assert ("adherence_changes" in codes(found), found.caveat) == (True, "")


@pytest.mark.parametrize(
    ("moves_with", "quantity", "moderator", "sign"),
    [
        ("outcome", "adherence", "outcome of the last followed advice", 1),
        ("time", "effect", "earlier decisions", -1),
    ],
)
def test_trust_and_a_fading_effect_are_told_apart(moves_with, quantity, moderator, sign):
    change = aaq.fit(alerts(moves_with)).changes[0]
    assert (change.quantity, change.moderator, change.is_clear) == (quantity, moderator, True)
    assert np.sign(change.slope) == sign


@pytest.mark.slow
def test_people_who_merely_differ_and_outcomes_that_drift_raise_few_alarms():
    logs = (alerts(people=30, steps=40, seed=seed) for seed in range(40))
    drifting = (log.assign(reward=log.reward + log.step / 10) for log in logs)
    fits = [aaq.fit(log, evaluate="as-logged") for log in drifting]
    assert all(len(each.changes) == 6 for each in fits)
    assert sum("adherence_changes" in codes(each) for each in fits) <= 4  # at 3%, in 99% of runs


@pytest.mark.slow
def test_history_spares_the_low_risks_and_its_rule_reads_earlier_rows(cli):
    log = alerts("advice")
    log.to_csv("log.csv", index=False)
    data = cli("fit", "log.csv", "--history", "--out", "found", "--json")
    assert data["features"][:3] == ["state", "earlier decisions", "recent advice"]
    assert (data["caveat"], data["changes"][0]["moderator"]) == ("", "recent advice")

    shuffled = log.sample(frac=1, random_state=0)
    shuffled.to_csv("rows.csv", index=False)
    advised = np.not_equal(cli("advise", "found", "rows.csv", "--json")["recommendations"], None)
    assert advised.mean() == pytest.approx(data["advised_share"])
    assert advised[shuffled.state == "high"].mean() > 0.95
    assert advised[shuffled.state == "low"].mean() < 0.15

    rule = aaq.Rule.load("found")
    new = pd.DataFrame({"person": [0], "step": [150], "state": ["high"]})
    assert rule.advise(pd.concat([log, new]))[-1] == "treat"
    with pytest.warns(aaq.InputWarning, match="each row is taken as their first"):
        assert rule.advise({"state": "high"}) == ["treat"]
    with pytest.raises(aaq.InputError, match="no column named 'recommended'"):
        rule.advise(log.drop(columns="recommended"))
    with pytest.raises(aaq.InputError, match="'yes' is no advice that the log had"):
        rule.advise(log.replace({"recommended": {"treat": "yes"}}))


def test_history_needs_to_know_whose_each_row_is():
    log = alerts(people=5, steps=40)
    with pytest.raises(aaq.InputError, match="person=NAME step=NAME"):
        aaq.fit(log.drop(columns="person"), history=True)


@pytest.mark.slow
def test_the_figure_of_changes_is_written_only_while_there_are_some(cli, tmp_path):
    for moves_with, is_drawn in ("advice", True), ("", False):
        alerts(moves_with, steps=50).to_csv("log.csv", index=False)
        cli("fit", "log.csv", "--out", "found")
        assert (tmp_path / "found" / "changes.png").exists() == is_drawn
    (tmp_path / "found" / "changes.png").write_bytes(b"the user's own")
    cli("fit", "log.csv", "--out", "found")
    assert (tmp_path / "found" / "changes.png").exists()


def test_stored_rules_of_version_2_open():
    rule = aaq.Rule.load(ROOT / "tests/samples/rule-2-history.npz")
    rows = {"person": [7] * 3, "step": [0, 1, 2], "state": ["low", "low", "high"]}
    rows |= {"recommended": ["treat", "treat", ""], "action": ["treat"] * 3, "reward": [0, 1, None]}
    assert rule.advise(rows)[1:] == [None, "treat"]
    rule = aaq.Rule.load(ROOT / "tests/samples/rule-2-showing.npz")
    rows = {
        "state": ["novice", "novice", "expert"],
        "first": list("aaa"),
        "recommended": list("bab"),
    }
    assert rule.advise(rows) == ["b", None, None]


def test_heartsteps_fades():
    columns = {"person": "user", "step": "study.day.nogap", "recommended": "send"}
    columns |= {"eligible": "avail", "reward": "jbsteps30.log"}
    found = aaq.fit(public_file("heartsteps.csv"), columns=columns, features=["jbsteps30pre.log"])
    # Least squares on the available rows gives 0.131, and −0.0185 a day of five decisions.
    assert found.as_logged == pytest.approx(0.131, abs=0.005)
    assert [(each.moderator, each.is_clear) for each in found.changes if each.is_clear] == [
        ("earlier decisions", True)
    ]
    assert 5 * found.changes[0].slope == pytest.approx(-0.0185, abs=0.003)
    assert aaq.plot.changes(found)[0].get_title().startswith("The effect of advice falls with time")
