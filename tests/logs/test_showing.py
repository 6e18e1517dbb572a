"""Advisers who see more than the log. The logs are simulated."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    codes,
    covers,
    gives_nothing,
    reasons,
)

import aaq_jax as aaq

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")
FIRST_ANSWER = {"initial": "first", "initial_reward": "first_right"}


def quiz(rows=6000, seed=0, shown=0.6, follows=0.5):
    """The adviser is right 80% of the time; novices are 55% of the time, and experts 95%.

    So showing advice is worth θ·(0.8 − 0.55) to novices, and θ·(0.8 − 0.95) to experts.
    """
    random = np.random.default_rng(seed)
    truth, is_expert = random.integers(2, size=rows), random.random(rows) < 0.5
    first = truth ^ (random.random(rows) > np.where(is_expert, 0.95, 0.55))
    advice, is_shown = truth ^ (random.random(rows) > 0.8), random.random(rows) < shown
    action = np.where(is_shown & (random.random(rows) < follows), advice, first)
    names = np.array(["a", "b"])
    return pd.DataFrame(
        {
            "state": np.where(is_expert, "expert", "novice"),
            "first": names[first],
            "first_right": 1 * (first == truth),
            "computed": names[advice],
            "recommended": np.where(is_shown, names[advice], ""),
            "action": names[action],
            "reward": 1 * (action == truth),
        }
    )


def with_hidden_advice(log):
    return log.assign(shown=log.recommended != "", recommended=log.computed)


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [False, True])
def test_the_rule_of_when_to_show_passes_on_each_rows_advice(hidden, tmp_path):
    log = with_hidden_advice(quiz()) if hidden else quiz()
    found = aaq.fit(log, randomised="showing")
    assert covers(found, "improvement", 0.5 * 0.5 * 0.25)
    assert covers(found, "as_logged", 0.025)
    assert (found.passes_on, found.caveat, found.actions[-1]) == (True, "", "as-logged")
    found.rule.save(tmp_path / "rule.npz")
    rows = {"state": ["novice"] * 4 + ["expert"], "recommended": ["a", "b", "", "c", "a"]}
    assert aaq.Rule.load(tmp_path / "rule.npz").advise(rows) == ["a", "b", None, None, None]
    with pytest.raises(aaq.InputError, match="no column named 'recommended'"):
        found.advise({"state": ["novice"]})

    fresh = with_hidden_advice(quiz(seed=1)) if hidden else quiz(seed=1)
    again = aaq.fit(fresh, randomised="showing", evaluate=tmp_path / "rule.npz")
    assert covers(again, "improvement", 0.0625)
    assert again.advise(rows) == ["a", "b", None, None, None]


def test_adherence_is_only_bounded_unless_the_hidden_advice_is_logged():
    log = quiz(20_000)
    bounded = aaq.fit(log, randomised="showing")
    assert "adherence_bounded" in codes(bounded)
    assert covers(bounded, "adherence", 0.5)
    assert np.isnan([bounded.adherence, bounded.first_stage, bounded.complier_effect]).all()
    assert not bounded.identified
    exact = aaq.fit(with_hidden_advice(log), randomised="showing", evaluate="as-logged")
    assert covers(exact, "adherence", 0.5)
    assert exact.adherence_high - exact.adherence_low < 0.12


def test_rows_for_which_the_adviser_had_nothing_are_not_taken_for_controls():
    log = quiz(20_000, follows=0)
    is_hard = log.first_right == 0  # the adviser speaks only where people err
    log = with_hidden_advice(log).assign(recommended=log.computed.where(is_hard, ""))
    for own in (
        log.assign(shown=log.shown & is_hard),
        log.assign(recommended=log.recommended.where(log.shown, "")),
    ):
        found = aaq.fit(own, randomised="showing", evaluate="as-logged", advice_cost=1)
        assert found.improvement == pytest.approx(-is_hard.mean(), abs=0.02)


def test_hidden_advice_may_be_the_whole_case_and_a_chance_of_showing_skips_silent_rows():
    log = with_hidden_advice(quiz(follows=1)).query("state == 'novice'").drop(columns="state")
    log.loc[log.index % 3 == 0, ["recommended", "action", "reward"]] = "", "a", 0
    found = aaq.fit(log.assign(propensity=0.6), randomised="showing")
    assert covers(found, "as_logged", 2 / 3 * 0.25)
    assert found.advise({"recommended": ["a", "b", ""]}) == ["a", "b", None]


def test_a_chance_of_showing_that_the_case_does_not_explain_is_weighed():
    random, log = np.random.default_rng(1), quiz(20_000, shown=1, follows=0)
    chance = np.where(log.first_right, 0.8, 0.3)
    shown = random.random(len(log)) < chance
    log["recommended"] = log.recommended.where(shown, "")
    assert aaq.fit(log, randomised="showing", evaluate="as-logged").improvement > 0.2
    for propensity in chance, np.where(shown, chance, 1 - chance):
        found = aaq.fit(log.assign(propensity=propensity), randomised="showing")
        assert covers(found, "as_logged", 0)


def test_a_first_answer_needs_no_withheld_rows(tmp_path):
    log = quiz(2000, shown=1)
    log.loc[:39, "action"] = log["first"][:40].map({"a": "b", "b": "a"})
    found, differs = aaq.fit(log, columns=FIRST_ANSWER), log.recommended != log["first"]
    assert found.basis == "initial"
    assert found.switching_toward == pytest.approx((log.action == log.recommended)[differs].mean())
    net = found.switching_toward - found.switching_against
    assert found.adherence == pytest.approx(net, abs=0.001)
    assert found.switching_against == pytest.approx((log.action != log["first"])[~differs].mean())
    assert found.as_logged == pytest.approx((log.reward - log.first_right).mean())
    assert covers(found, "improvement", 0.0625)
    rows = {
        "state": ["novice", "novice", "expert"],
        "first": list("aaa"),
        "recommended": list("bab"),
    }
    found.rule.save(tmp_path / "rule.npz")
    assert aaq.Rule.load(tmp_path / "rule.npz").advise(rows) == ["b", None, None]
    again = aaq.fit(quiz(2000, 1), columns=FIRST_ANSWER, evaluate=tmp_path / "rule.npz")
    assert covers(again, "improvement", 0.0625)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"randomised": "yes"}, "randomised"),
        ({"randomised": "showing", "evaluate": "always:a"}, "picks other advice"),
        ({"randomised": "showing", "adherence": 0.9}, "drop --adherence"),
        ({"randomised": "showing", "assume": "coin"}, "drop --assume coin"),
        ({"columns": {"initial_reward": "first_right"}}, "initial=NAME"),
        ({"columns": FIRST_ANSWER, "features": ["first_right"]}, "not known before the advice"),
        ({"columns": FIRST_ANSWER, "baseline": "uniform"}, "give no baseline"),
    ],
)
def test_what_showing_cannot_answer_is_refused(settings, message):
    with pytest.raises(aaq.InputError, match=message):
        aaq.fit(quiz(500), **settings)


def test_as_logged_is_the_stratified_difference():
    log = quiz()
    means = log.groupby(["state", log.recommended != ""]).reward.mean().unstack()
    expected = (means[True] - means[False]) @ log.state.value_counts(normalize=True)
    for design in "showing", "advice":
        found = aaq.fit(log, randomised=design, evaluate="as-logged")
        assert (found.improvement, found.as_logged) == pytest.approx((expected, expected))
        assert (found.passes_on, found.actions[-1]) == (True, "as-logged")


def test_with_no_unadvised_rows_showing_has_no_value():
    found = aaq.fit(quiz(shown=1), randomised="showing", no_advice="")
    assert (reasons(found), found.basis) == (["no_overlap"], None)
    assert gives_nothing(found, "immediate_effect", "as_logged", "value")


@pytest.mark.parametrize("shown", [0.6, 1])
def test_people_who_only_think_again_show_no_adherence_and_get_no_rule(shown):
    log = quiz(3000, follows=0, shown=shown)
    log["recommended"] = log.recommended.sample(frac=1, random_state=0).to_numpy()
    thinks_again = (log.first_right == 0) & (log.index % 2 == 0)
    log.loc[thinks_again, "action"] = log["first"].map({"a": "b", "b": "a"})
    log.loc[thinks_again, "reward"] = 1
    found = aaq.fit(log, columns=FIRST_ANSWER)
    assert (found.switching_toward > 0.1, found.adherence_low) == (True, 0)
    assert reasons(found) == ["first_answer_not_kept"]
    assert gives_nothing(found, "as_logged", "immediate_effect")


@pytest.mark.parametrize("written", [lambda right: 1 - right, lambda right: 100 * right])
def test_a_first_outcome_with_another_sign_or_unit_is_not_used(written):
    log = quiz(2000, shown=1).query("state == 'novice'")
    found = aaq.fit(log.assign(first_right=written(log.first_right)), columns=FIRST_ANSWER)
    assert (gives_nothing(found, "as_logged"), found.basis) == (True, None)


def test_a_first_answer_alone_gives_adherence_and_asks_for_more():
    log = quiz(2000).rename(columns={"first": "initial"})
    alone, withheld = aaq.fit(log), aaq.fit(log, randomised="showing")
    assert (reasons(alone), covers(alone, "adherence", 0.5)) == (["no_comparison"], True)
    assert covers(withheld, "as_logged", 0.025)


def test_a_first_answer_in_other_words_is_refused():
    log = quiz(500).replace({"first": {"a": "Yes", "b": "No"}})
    with pytest.raises(aaq.InputError, match=r"first '(Yes|No)' is never a final action"):
        aaq.fit(log, columns=FIRST_ANSWER)


def test_a_rule_of_showing_one_advice_passes_on_no_other():
    log = quiz().query("recommended != 'b'")
    found = aaq.fit(log.assign(reward=log.reward + (log.recommended == "a")), randomised="showing")
    assert found.advise({"state": ["novice"] * 2, "recommended": ["a", "b"]}) == ["a", None]
