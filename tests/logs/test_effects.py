"""The report of a trial, against textbook formulas; and its files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import covers, fit_trial, trial

import aaq_jax as aaq

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")


def encouraged(rows=3000, effects=(1, 1, 1), seed=0):
    random, shown, noise = trial(rows, seed)
    state, keen = random.integers(3, size=rows), random.random(rows) < 0.3
    watches = keen | (shown & (random.random(rows) < 0.5))
    log = {"state": state, "recommended": np.where(shown, "watch", ""), "shown": shown}
    log |= {"action": np.where(watches, "watch", "skip"), "watches": watches}
    return pd.DataFrame(log | {"reward": noise + keen + np.take(effects, state) * watches})


def fitted(log, **options):
    return fit_trial(log.drop(columns=["shown", "watches"]), **options)


def test_the_arms_the_first_stage_and_the_complier_effect_are_walds():
    log = encouraged().drop(columns="state")
    found, arms = fitted(log), log.groupby("shown")
    welch = scipy.stats.ttest_ind(log.reward[log.shown], log.reward[~log.shown], equal_var=False)
    assert [(arm.recommendation, arm.rows) for arm in found.arms] == [
        *zip([None, "watch"], arms.size(), strict=True)
    ]
    assert [arm.mean for arm in found.arms] == pytest.approx(list(arms.reward.mean()))
    ends = found.immediate_effect_low, found.immediate_effect_high
    assert ends == pytest.approx(welch.confidence_interval(), abs=1e-4)
    effect, first_stage = arms[["reward", "watches"]].mean().diff().iloc[1]
    assert (found.first_stage, found.complier_effect) == pytest.approx(
        (first_stage, effect / first_stage)
    )
    errors = (log.reward - found.complier_effect * log.watches).groupby(log.shown)
    margin = 1.96 * np.sqrt((errors.var() / errors.size()).sum()) / first_stage
    assert found.complier_effect_high - found.complier_effect == pytest.approx(margin, rel=0.005)


def test_clustered_errors_are_the_sandwich_of_least_squares():
    log = encouraged().drop(columns="state").assign(person=np.arange(3000) % 60)
    log["reward"] += np.random.default_rng(1).normal(size=60)[log.person] * log.shown
    x = np.column_stack([np.ones(3000), log.shown])
    errors = log.reward - x @ np.linalg.lstsq(x, log.reward, rcond=None)[0]
    totals = np.bincount(log.person, np.linalg.solve(x.T @ x, x.T)[1] * errors)
    margin = scipy.stats.t.ppf(0.975, 59) * np.sqrt(totals @ totals * 60 / 59)
    found = fitted(log)
    assert found.immediate_effect_high - found.immediate_effect == pytest.approx(margin, rel=0.005)


def test_a_first_stage_that_may_be_0_gives_no_complier_effect():
    log = encouraged()
    found = fitted(
        log.assign(action=np.where(log.groupby("shown").cumcount() % 2, "watch", "skip"))
    )
    assert (covers(found, "first_stage", 0), np.isnan(found.complier_effect)) == (True, True)


@pytest.mark.parametrize("features", [None, ["state"]])
def test_groups_have_their_own_effects_and_a_test_that_they_differ(features):
    log = encouraged(effects=(-1, 0, 2))
    found = fitted(log, features=features)
    expected = log.groupby(["state", "shown"]).reward.mean().unstack().diff(axis=1)[True]
    by_state = {int(group.group[-1]): group.effect for group in found.groups}
    assert by_state == pytest.approx(expected.to_dict(), abs=0.02 if features else 1e-9)
    assert found.groups_p_value < 1e-6
    forest = aaq.plot.fit(found)[1]
    assert [x.get_text() for x in forest.get_yticklabels()] == [x.group for x in found.groups]


@pytest.mark.slow
def test_groups_that_are_alike_seldom_seem_to_differ():
    p_values = [fitted(encouraged(600, seed=seed)).groups_p_value for seed in range(300)]
    assert 0.02 < np.mean(np.less(p_values, 0.05)) < 0.08


def test_the_balance_shows_a_feature_that_the_advice_leaned_on():
    random, _, noise = trial(2000)
    age, height = random.normal(size=(2, 2000))
    shown = random.random(2000) < 0.5 + 0.2 * np.sign(age)
    log = {"age": age, "height": height, "recommended": shown, "reward": age + noise}
    found = aaq.fit(log, features=["age", "height"], assume="advice")
    of_age, of_height = found.balance
    assert (of_age.advised, of_age.control) == pytest.approx(
        (age[shown].mean(), age[~shown].mean())
    )
    assert of_age.difference == pytest.approx((of_age.advised - of_age.control) / age.std())
    assert of_age.p_value < 1e-6 < 0.01 < of_height.p_value
    assert covers(found, "immediate_effect", 0)


def test_a_small_arm_that_missed_a_rare_harm_shows_no_gain():
    log = {"recommended": [1] * 100 + [0] * 5000, "reward": [0] * 5050 + [-1] * 50}
    found = fit_trial(log, evaluate="as-logged")
    assert (found.improvement, found.improvement_low < 0) == (pytest.approx(0.01), True)


def test_the_report_leads_with_the_trial_and_is_saved_with_its_command(cli):
    encouraged(effects=(-1, 0, 2)).drop(columns=["shown", "watches"]).to_csv("log.csv", index=False)
    text = cli("fit", "log.csv", "--randomised", "advice", "--out", "found")
    order = (
        "Intention to treat",
        "Adherence θ",
        "First stage",
        "Complier",
        "Between groups",
        "Balance",
        "held-out",
    )
    places = [text.index(words) for words in order]
    assert places == sorted(places) and places[0] == 0
    command, saved = (
        "aaq fit log.csv --randomised advice --out found",
        Path("found/report.txt").read_text("utf-8"),
    )
    assert command in saved and text.split("\n\nIn found")[0] in saved
    report = json.loads(Path("found/report.json").read_text())
    assert (report["format"], report["format_version"], report["command"]) == (
        "aaq-fit-report",
        1,
        command,
    )
    printed = cli("fit", "log.csv", "--randomised", "advice", "--out", "found", "--json")
    assert all(report[k] == printed[k] for k in printed.keys() - {"out"})
    Path("found/report.txt").write_text("my own")
    assert "not from a fit" in cli(
        "fit", "log.csv", "--randomised", "advice", "--out", "found", status=2
    )


def test_a_rule_that_is_not_confirmed_replaces_an_earlier_one_and_advises_nobody(cli):
    for effect, words in (1, []), (-1, ["--evaluate", "always:watch"]), (0, []):
        encouraged(effects=[effect] * 3).drop(columns=["shown", "watches"]).to_csv("log.csv")
        text = cli("fit", "log.csv", "--randomised", "advice", "--out", "found", *words)
        said = cli("advise", "found", "log.csv", "--json")
        assert set(said["recommendations"]) == {"watch" if effect > 0 else None}
        assert set(pd.read_csv("found/advice.csv").keeps_baseline) == {effect <= 0}
        assert ("No rule" in text, "gives no advice" in said["caveat"]) == (effect <= 0,) * 2
        assert "0.0000 to 0.0000" not in text
