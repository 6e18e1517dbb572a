"""People who change. The logs are simulated."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ROOT,
    covers,
    fit_trial,
    gives_nothing,
    reasons,
)

import aaq_jax as aaq
from aaq_jax.logs.history import Order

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


def test_history_needs_to_know_whose_each_row_is():
    log = alerts(people=5, steps=40)
    with pytest.raises(aaq.InputError, match="person=NAME step=NAME"):
        fit_trial(log.drop(columns="person"), history=True)


@pytest.mark.slow
def test_the_figure_of_changes_is_written_only_while_there_are_some(cli, tmp_path):
    for moves_with, is_drawn in ("advice", True), ("", False):
        alerts(moves_with, steps=50).to_csv("log.csv", index=False)
        cli("fit", "log.csv", "--randomised", "advice", "--out", "found")
        assert (tmp_path / "found" / "changes.png").exists() == is_drawn
    (tmp_path / "found" / "changes.png").write_bytes(b"the user's own")
    cli("fit", "log.csv", "--randomised", "advice", "--out", "found")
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


@pytest.mark.parametrize("rows", [1, 200])
def test_the_earlier_rows_are_summarised_as_a_loop_would(rows):
    random = np.random.default_rng(0)
    whose, step = random.integers(5, size=rows), random.permutation(rows)
    shown = random.random(rows) < 0.5
    outcome = np.where(shown & (random.random(rows) < 0.3), random.normal(size=rows), np.nan)
    expected, so_far = np.zeros((rows, 3)), dict.fromkeys(range(5), (0, 0, np.nan))
    for row in np.argsort(step):
        count, recent, last = expected[row] = so_far[whose[row]]
        last = last if np.isnan(outcome[row]) else outcome[row]
        so_far[whose[row]] = count + 1, 0.8 * recent + 0.2 * shown[row], last
    found = Order.by("person", whose, step).moderators(shown, outcome, 0.8)
    np.testing.assert_allclose(np.transpose(list(found.values())), expected, atol=1e-8)


def clear(found):
    return {(each.quantity, each.moderator) for each in found.changes if each.is_clear}


@pytest.fixture(scope="module")
def tired():
    log = alerts("advice")
    return log, fit_trial(log)


def test_fatigue_brings_in_the_history_unasked_and_the_rule_spares_the_low_risks(tired):
    log, found = tired
    assert found.changes[0][:2] == ("adherence", "recent advice")
    assert covers(found.changes[0], "slope", -0.85)
    assert found.features == ("state", "recent advice")
    shuffled = log.sample(frac=1, random_state=0)
    advised = np.not_equal(found.advise(shuffled), None)
    assert advised.mean() == pytest.approx(found.advised_share)
    assert (
        advised[shuffled.state == "high"].mean()
        > 0.95
        > 0.15
        > advised[shuffled.state == "low"].mean()
    )
    assert np.isnan(found.as_logged), "nobody in the log was advised at every step"


def test_a_rule_refuses_a_history_that_is_cut_short(tired, cli):
    log, found = tired
    found.rule.save("rule.npz")
    rule, own = aaq.Rule.load("rule.npz"), log[log.person == 0]
    new = pd.DataFrame({"person": [0], "step": [150], "state": ["high"]})
    assert rule.advise(pd.concat([own, new]))[-1] == found.advise(pd.concat([log, new]))[-1]
    for rows, message in [
        (own.tail(3), "history is cut short"),
        (own[own.step % 50 < 3], "after a gap"),
        (own.drop(columns="step"), "no step shows"),
        (own.drop(columns="recommended"), "no column named 'recommended'"),
        (own.replace({"recommended": {"treat": "yes"}}), "'yes' is no advice that the log had"),
    ]:
        with pytest.raises(aaq.InputError, match=message):
            rule.advise(rows)
    assert rule.advise({"state": "high", "step": 0}) == ["treat"]
    new.to_csv("new.csv")
    assert "--whole-history" in cli("advise", "rule.npz", "new.csv", status=2)
    assert cli("advise", "rule.npz", "new.csv", "--whole-history", "--json")["recommendations"] == [
        "treat"
    ]


@pytest.mark.slow
def test_a_rule_for_tired_people_is_valued_on_another_log_but_always_advising_is_not(tired):
    later = alerts("advice", seed=1)
    again = fit_trial(later, evaluate=tired[1].rule)
    assert 0 < again.improvement_low < tired[1].improvement_high
    assert again.improvement_high > tired[1].improvement_low
    always = fit_trial(later, evaluate="always:treat")
    assert (reasons(always), gives_nothing(always, "improvement")) == (
        ["rule_outside_overlap"],
        True,
    )
    assert reasons(fit_trial(later, assume="coin")) == ["change_not_modelled"]


def prompts(people, steps, seed, advises):
    """A prompt adds 0.4 now, and takes 1 off the rows that follow."""
    random, load, rows = np.random.default_rng(seed), np.zeros(people), []
    for step in range(steps):
        shown = advises(random.random(people))
        reward = 0.4 * shown - load + 0.5 * random.normal(size=people)
        rows += zip(range(people), [step] * people, shown, reward, strict=True)
        load = 0.5 * load + 0.5 * shown
    return pd.DataFrame(rows, columns=["person", "step", "recommended", "reward"])


def test_a_cost_that_comes_later_is_found_and_gets_no_rule():
    found = fit_trial(prompts(40, 60, 0, lambda chance: chance < 0.3))
    assert clear(found) == {("level", "recent advice")}
    assert (covers(found, "immediate_effect", 0.4), reasons(found)) == (True, ["no_gain"])
    assert "on the same row's outcome" in repr(found)


@pytest.mark.slow
def test_a_rule_keeps_the_recent_advice_within_what_the_log_reached():
    """Habituation is convex, so always sending looks best from a log that sends a third."""
    random, rows, habituation = np.random.default_rng(0), [], np.zeros(100)
    for step in range(60):
        shown = random.random(100) < 0.3
        reward = shown * (1 - 0.5 * habituation) + 0.1 * random.normal(size=100)
        rows += zip(range(100), [step] * 100, shown, reward, strict=True)
        habituation = 0.8 * habituation + 0.2 * shown
    log = pd.DataFrame(rows, columns=["person", "step", "recommended", "reward"])
    found, sent = fit_trial(log), []
    for step in range(40):
        so_far = {"person": [0] * (step + 1), "step": range(step + 1), "recommended": [*sent, None]}
        sent.append(found.advise(so_far)[-1])
    assert 0.4 < np.mean(np.not_equal(sent[10:], None)) < 0.72


@pytest.mark.slow
def test_trust_and_a_fading_effect_are_told_apart():
    trusting, fading = fit_trial(alerts("outcome")), fit_trial(alerts("time", people=120))
    assert trusting.changes[0][:2] == ("adherence", "outcome of the last followed advice")
    assert (clear(fading), fading.features) == (
        {("effect", "earlier decisions")},
        ("state", "earlier decisions"),
    )
    log = alerts("time", people=120)
    advised = np.not_equal(fading.advise(log), None)[log.state == "high"]
    late = log.step[log.state == "high"] > 100
    assert advised[late].mean() < 0.2 < 0.8 < advised[~late].mean()


@pytest.mark.slow
def test_people_who_merely_differ_and_outcomes_that_drift_raise_few_alarms():
    logs = (alerts(people=20, steps=60, seed=seed) for seed in range(100))
    fits = [fit_trial(x.assign(reward=x.reward + x.step / 30), evaluate="as-logged") for x in logs]
    assert sum(bool(clear(found)) for found in fits) <= 4
