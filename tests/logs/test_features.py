"""Rules over features, on simulated cases whose truth is known in closed form."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    codes,
    covers,
    fit_trial,
    gives_nothing,
    reasons,
)
from scipy.special import expit

import aaq_jax as aaq

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")

FEATURES = ["risk", "ward", "lab"]


def patients(random, rows):
    lab = np.where(random.random(rows) < 0.2, np.nan, random.normal(size=rows))
    ward = random.choice(["east", "west", "$x$"], rows)
    return pd.DataFrame({"risk": random.uniform(-2, 2, rows), "ward": ward, "lab": lab})


def effect(cases):
    """Of the treatment."""
    return np.where(cases.ward == "west", -1, 2 * np.sign(cases.risk - 0.5))


def advantage(cases, adherence=0.6):
    """Three in ten are frail, which the clinician sees; they are treated anyway."""
    return adherence * 0.7 * effect(cases)


def visits(rows=4000, seed=0, offer=lambda x: expit(x.risk), other=None, frailty=2, size=1):
    random = np.random.default_rng(seed)
    log, frail = patients(random, rows), random.random(rows) < 0.3
    log["propensity"] = offer(log)
    log["recommended"] = np.where(random.random(rows) < log.propensity, "treat", other)
    follows = log.recommended.notna() & (random.random(rows) < 0.6)
    log["action"] = np.where(follows, log.recommended, np.where(frail, "treat", "wait"))
    level = -2 * log.risk + log.lab.fillna(1) - frailty * frail + 0.5 * random.normal(size=rows)
    log["reward"] = level + size * effect(log) * (log.action == "treat")
    return log


def fit(log, **options):
    return fit_trial(log, features=FEATURES, **{"columns": {"propensity": None}} | options)


NEW = patients(np.random.default_rng(9), 20_000)


def truth(found):
    advice = np.array(found.advise(NEW))
    return np.mean(((advice == "treat") - 3 / 7 * (advice == "wait")) * advantage(NEW))


BEST = advantage(NEW).clip(0).mean()


@pytest.fixture(scope="module")
def found():
    return fit(visits())


def test_the_rule_its_value_and_adherence_allow_for_the_features(found):
    assert truth(found) > 0.9 * BEST
    assert found.improvement == pytest.approx(truth(found), abs=0.06)
    assert found.improvement_high - found.improvement == pytest.approx(0.035, abs=0.01)
    assert found.adherence_low < 0.6 < found.adherence_high < found.adherence + 0.04
    assert (found.basis, found.coin_p_value < 1e-6, found.caveat) == ("advice", True, "")


def test_the_summary_says_what_the_rule_does(found):
    groups = [row["state"] for row in found.rows() if row["recommendation"] == "treat"]
    assert all("risk > 0." in group and "ward is" in group for group in groups)
    assert found.summary_agreement > 0.97
    assert found.advised_share == pytest.approx(2 / 3 * 1.5 / 4, abs=0.03)
    assert groups[0] in repr(found)
    ax = aaq.plot.fit(found)[2]
    ax.figure.canvas.draw()
    assert {ax.get_xlabel(), ax.get_ylabel()} == {"risk", "ward"}
    assert r"\$x\$" in [label.get_text() for label in ax.get_xticklabels() + ax.get_yticklabels()]


def test_a_stored_rule_gives_the_same_advice_and_none_to_strangers(found, cli):
    Path("found").mkdir()
    found.rule.save("found/rule.npz")
    assert aaq.Rule.load("found").advise(NEW) == found.advise(NEW)
    rows = ["east,1.5,", "EAST,1.5,0", "north,1.5,0", "east,40,0", "east,,0", "east,-1,NA"]
    Path("new.csv").write_text("\n".join(["Ward,risk,lab", *rows]))
    said = cli("advise", "found", "new.csv", "--json")
    assert said["recommendations"] == ["treat", "treat", None, None, None, None]
    causes = (
        "line 5: risk '40' is far outside",
        "line 6: risk is missing",
        "line 4: Ward 'north' is a",
    )
    assert all(cause in note for cause, note in zip(causes, said["notes"], strict=True))
    Path("new.csv").write_text("risk,ward\n1,east")
    assert "no column named 'lab'" in cli("advise", "found", "new.csv", status=2)
    fresh = fit_trial(visits(seed=1), evaluate="found")
    assert "own_rows" in codes(fresh)
    assert fresh.improvement_low < truth(found) < fresh.improvement_high


def test_the_coin_stands_when_only_the_features_matter():
    assert fit(visits(frailty=0)).coin_p_value > 0.01


def test_advice_that_does_nothing_is_not_given():
    found = fit(visits(size=0))
    assert (gives_nothing(found, "improvement"), set(found.advise(NEW))) == (True, {None})


def test_a_given_rule_is_valued_net_of_its_cost():
    found = fit(visits(), evaluate="always:treat", advice_cost=0.25)
    assert found.improvement_low < advantage(NEW).mean() - 0.25 < found.improvement_high < -0.3


def test_a_cost_above_every_advantage_silences_the_rule():
    assert fit(visits(), advice_cost=1).advised_share == 0


@pytest.mark.slow
def test_the_rule_does_not_go_where_the_advice_never_did():
    log = visits(offer=lambda x: 0.5 * ((x.ward != "east") | (x.risk < 1.2)))
    found, beyond = fit(log), NEW.query("ward == 'east' and risk > 1.25")
    assert set(found.advise(beyond)) == {None}
    assert found.unsupported_share["treat"] == pytest.approx(0.2 / 3, abs=0.02)
    assert found.improvement_low < truth(found) < found.improvement_high
    assert reasons(fit(log, evaluate="always:treat")) == ["rule_outside_overlap"]


def test_logged_propensities_stand_in_for_a_feature_that_is_left_out():
    found = fit_trial(visits(8000), features=["ward"], evaluate="always:treat")
    assert found.improvement_low < advantage(NEW).mean() < found.improvement_high < 0


def test_advice_that_went_by_episode_leaves_no_false_gaps():
    log = visits(600, offer=lambda x: 0.3).assign(episode=np.arange(600), terminal=True)
    assert fit(pd.concat([log] * 8).assign(visit=range(4800))).unsupported_share["treat"] < 0.01


@pytest.mark.slow
def test_rows_that_share_an_episode_count_as_one():
    log = visits(1000, offer=lambda x: 0.5).assign(episode=np.arange(1000), terminal=True)
    once, thrice = (
        fit(each, evaluate="always:treat")
        for each in (log, pd.concat([log] * 3).assign(visit=range(3000)))
    )
    widths = [each.improvement_high - each.improvement_low for each in (once, thrice)]
    assert widths[1] == pytest.approx(widths[0], rel=0.25)


def careers(episodes, length, seed=0, rule=None):
    """Training costs 1 and adds 1 to the next skill, which pays 2·skill to the young alone."""
    random, rows = np.random.default_rng(seed), []
    skill, age = random.normal(size=episodes), random.uniform(20, 60, episodes)
    for step in range(length):
        row = {"episode": range(episodes), "step": [step] * episodes, "skill": skill, "age": age}
        offered = random.random(episodes) < expit(-skill / 2)
        offered = offered if rule is None else np.array(rule(row)) == "True"
        trains = offered & (random.random(episodes) < 0.8)
        reward = 2 * skill * (age < 40) - trains + 0.5 * random.normal(size=episodes)
        skill = 0.3 * random.normal(size=episodes) + trains + 0.5 * skill
        rows.append(
            pd.DataFrame(row | {"recommended": offered, "action": trains, "reward": reward})
        )
    return pd.concat(rows)


def gain_in_careers(found, length):
    """By playing the rule and silence on the same luck."""
    rules = found.advise, lambda row: [None] * len(row["age"])
    advised, alone = (careers(10_000, length, 99, rule) for rule in rules)
    return ((advised.reward - alone.reward) * found.discount**alone.step).sum() / 10_000


@pytest.mark.slow
@pytest.mark.parametrize("ends", [False, True])
def test_a_sequence_pays_now_for_what_comes_later(ends):
    log = careers(1500, 4)
    log = log.assign(terminal=log.step == 3) if ends else log
    found = fit_trial(log, features=["skill", "age"], no_advice=False, discount=0.7)
    assert found.advise({"skill": [0, 0], "age": [30, 50]}) == ["True", None]
    gain = gain_in_careers(found, 4 if ends else 15)
    assert found.improvement_low < gain < 1.1 * found.improvement_high < 1.6 * gain
    assert found.caveat == ""


def coached(episodes, length, noise=1, lift=0.5):
    """Coaching costs 0.2 and lifts a test score. Outcomes follow talent, which is not logged."""
    random, rows = np.random.default_rng(0), []
    talent, boost = random.normal(size=episodes), 0
    for step in range(length):
        score = talent + boost + 0.5 * random.normal(size=episodes)
        offered = random.random(episodes) < 0.5
        takes = offered & (random.random(episodes) < 0.8)
        row = {"episode": range(episodes), "step": step, "score": score, "recommended": offered}
        reward = talent - 0.2 * takes + noise * random.normal(size=episodes)
        rows.append(pd.DataFrame(row | {"action": takes, "reward": reward}))
        boost = 0.5 * boost + lift * takes
    return pd.concat(rows)


def test_a_lasting_trait_is_no_fault_where_advice_moves_no_feature():
    log = coached(1000, 4, lift=0)
    found = fit_trial(log, features=["score"], no_advice=False, evaluate="always:True")
    assert found.improvement_low < -0.16 / (1 - found.discount) < found.improvement_high


def test_truth_values_are_the_same_feature_in_a_file_and_in_a_frame():
    log = visits().assign(high=lambda x: x.risk > 0.5, code=lambda x: x.index % 30)
    found = fit_trial(log.astype({"code": "category"}), features=["high", "ward", "code"])
    rows = {"high": ["TRUE", "False", 1], "ward": ["east"] * 3, "code": [3, 3, 3.5]}
    assert found.advise(rows) == ["treat", None, None]
    assert found.advise({"high": True, "ward": "east", "code": 3}) == ["treat"]


def test_none_can_be_a_category():
    log = visits().replace({"ward": {"east": "None", "west": "NA"}})
    rows = {"risk": [1.5, 1.5], "ward": ["None", ""], "lab": [0, 0]}
    assert fit(log).advise(rows) == ["treat", None]


def test_a_continuous_state_with_its_next_state_is_a_feature():
    log = careers(1000, 4).query("age < 40").rename(columns={"skill": "state"})
    log = log.assign(next_state=log.groupby("episode").state.shift(-1)).dropna()
    found = fit_trial(log.drop(columns=["episode", "step"]), features="state", no_advice=0)
    assert found.advised_share > 0.9
    with pytest.raises(aaq.InputError, match="no column next_age"):
        fit_trial(log.drop(columns="episode"), features=["state", "age"], no_advice=0)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"ward": lambda x: "n" + x.index.astype(str)}, {}, "ward is text with 400 categories"),
        ({"risk": lambda x: x.risk.astype(object).mask(x.index == 7, ">9")}, {}, "row 7.*'>9'"),
        ({"lab": None}, {}, "lab is empty in every row"),
        (
            {"action": lambda x: np.where(x.index > 30, x.action, x.index)},
            {},
            "may have 20 actions",
        ),
        ({}, {"start": 0}, "start applies to a log with states"),
        ({}, {"baseline": {"state": [0], "action": ["wait"]}}, "uniform, always:ACTION"),
    ],
)
def test_what_features_cannot_do_is_refused(change, options, message):
    with pytest.raises(aaq.InputError, match=message):
        fit(visits(400).assign(**change), **options)


def test_too_many_features_are_refused_before_anything_is_read():
    with pytest.raises(aaq.InputError, match="51 features are too many; the limit is 50"):
        fit_trial("no such file", features=[f"x{k}" for k in range(51)])


@pytest.mark.slow
def test_with_no_row_unadvised_a_rule_picks_between_advices():
    log = visits(8000, other="wait")
    found = fit(log, no_advice="")
    assert (found.compared_with, found.advised_share) == ("practice", 1)
    assert np.isnan([found.baseline_value, found.as_logged, found.immediate_effect]).all()
    assert np.mean((np.array(found.advise(NEW)) == "treat") == (effect(NEW) > 0)) > 0.95
    informed = fit(log, no_advice="", assume="informed", evaluate="always:treat", adherence=0.3)
    assert covers(informed, "improvement", advantage(NEW, 0.3).mean())


@pytest.mark.slow
def test_fixed_advice_leaves_only_the_coin():
    log = visits(offer=lambda x: 1.0 * (x.risk > 0), frailty=0)
    assert reasons(fit(log)) == ["no_overlap"]
    assert reasons(fit(log, assume="coin")) == ["adherence_needed"]
    found = fit(log, assume="coin", adherence=0.6)
    assert truth(found) > 1.8 * BEST, "it can also advise what was never advised"
    assert found.improvement == pytest.approx(truth(found), abs=0.08)


@pytest.mark.slow
def test_a_feature_that_leads_beyond_the_log_asks_whether_episodes_end():
    log, options = careers(400, 4), {"features": ["skill", "age", "step"], "no_advice": False}
    with pytest.raises(aaq.InputError, match="rows stop depends on step"):
        fit_trial(log, **options)
    assert reasons(fit_trial(log, last_row="censored", **options)) == ["censored_states"]
    assert fit_trial(log, last_row="ending", **options).advised_share > 0.2


@pytest.mark.slow
@pytest.mark.parametrize("log", [coached(3000, 2), coached(400, 15), coached(1000, 4, 8)])
def test_advice_that_only_lifts_a_sign_of_a_lasting_trait_gets_no_value(log):
    found = fit_trial(log, features=["score"], no_advice=False)
    assert set(reasons(found)) < {"past_rows_matter", "past_advice_matters"}
    assert gives_nothing(found, "improvement", "value", "as_logged")
