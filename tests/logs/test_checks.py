"""Logs that contradict their declared design, and logs that only seem to."""

import numpy as np
import pytest
from helpers import (
    codes,
    covers,
    fit_trial,
    gives_nothing,
    reasons,
    trial,
)

import aaq_jax as aaq

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["of the row's advice", "of showing"])
def test_propensities_undo_advice_that_leaned_on_what_the_state_lacks(kind):
    covered = 0
    for seed in range(40):
        random, sick, noise = trial(2000, seed)
        chance = np.where(sick, 0.9, 0.3)
        shown = random.random(len(sick)) < chance
        treats = np.where(shown & (random.random(len(sick)) < 0.5), True, sick & (noise > 9))
        log = {"state": [0] * len(sick), "recommended": shown, "action": treats}
        log["reward"] = noise + treats - 3 * sick
        log["propensity"] = chance if kind == "of showing" else np.where(shown, chance, 1 - chance)
        found = fit_trial(log, no_advice=0, evaluate="always:True")
        covered += found.improvement_low < 0.5 < found.improvement_high
    assert covered >= 35
    assert found.improvement_high - found.improvement_low < 1
    assert (
        fit_trial(
            log, no_advice=0, evaluate="always:True", columns={"propensity": None}
        ).improvement
        < -1
    )
    with pytest.raises(aaq.InputError, match="neither the chance"):
        fit_trial(log | {"propensity": chance / 4}, no_advice=0)


@pytest.mark.parametrize("features", [None, ["state"]])
def test_an_alert_that_fires_on_something_unlogged_is_found_out(features):
    _, shown, noise = trial(4000)
    fires = noise > 0
    log = {"state": 0 * fires, "recommended": fires * 1, "shown": shown, "action": fires & shown}
    found = fit_trial(log | {"reward": noise - 0.5 * log["action"]}, features=features, no_advice=0)
    assert reasons(found) == ["hidden_advice_informative"]


@pytest.mark.slow
@pytest.mark.parametrize("features", [None, ["state"]])
def test_advice_that_better_people_got_more_often_is_found_out(features):
    random, _, noise = trial(4000)
    person = random.integers(40, size=4000)
    shown = random.random(4000) < 0.2 + 0.6 * (person % 2)
    log = {"state": 0 * person, "recommended": shown, "action": shown, "person": person}
    log["reward"] = noise + 2 * (person % 2) - 0.5 * shown
    found = fit_trial(log, features=features, no_advice=0)
    assert reasons(found) == ["advice_by_person"]
    assert gives_nothing(found, "immediate_effect", "adherence", "value")
    assert found.people == ()
    found = fit_trial(log, features=["person:category"], no_advice=0, evaluate="always:True")
    assert found.improvement == pytest.approx(-0.5, abs=0.15)


def test_only_advice_that_was_shown_is_chosen_even_where_the_coin_fits():
    for seed in range(6):
        random, shown, noise = trial(6000, seed)
        state, treats = random.choice([-1, 1], 6000), random.random(6000) < 0.2 + 0.48 * shown
        log = {"state": state, "recommended": shown * 1, "action": treats * 1}
        found = fit_trial(log | {"reward": noise + state * treats}, no_advice=0)
        assert found.advise({"state": [-1, 1]}) == [None, 1]
        assert found.improvement == pytest.approx(0.24, abs=0.06)


def test_advice_that_was_assigned_by_person_widens_the_interval():
    random, _, noise = trial()
    person = random.integers(40, size=len(noise))
    log = {"state": 0 * person, "recommended": person % 2, "action": person % 2, "person": person}
    log["reward"] = noise + random.normal(size=40)[person]
    found = fit_trial(log, no_advice=0, evaluate="always:1")
    assert (found.improvement_high - found.improvement_low) / 2 == pytest.approx(2 * 0.316, rel=0.3)
    with pytest.raises(aaq.InputError, match="went by person, and 4 of them are too few"):
        fit_trial(log | {"person": person % 4}, no_advice=0)


def offers(chance, level, random):
    """An offer that is taken costs 0.5."""
    shown = random.random(len(level)) < chance
    takes = shown & (random.random(len(level)) < 0.6)
    reward = level - 0.5 * takes + random.normal(size=len(level))
    state = random.integers(2, size=len(level))
    return {"state": state, "recommended": shown * 1, "action": takes * 1, "reward": reward}


@pytest.mark.parametrize("features", [None, ["state"]])
@pytest.mark.parametrize("chances", [(0.5, 0), (1, 0.3), (1, 0)])
def test_propensities_that_left_some_cases_no_chance_are_found_out(chances, features):
    random, well, _ = trial(3000)
    chance = np.where(well, *chances)
    log = offers(chance, 3 * well, random) | {"propensity": chance}
    found = fit_trial(log, no_advice=0, features=features)
    assert reasons(found) == ["extreme_propensities"]


def drug_log(rows, allergic_share, seed=0):
    """The drug is never advised for the allergic, whom it harms. The propensities are true."""
    random = np.random.default_rng(seed)
    allergic = np.arange(rows) < allergic_share * rows
    chances = np.where(allergic[:, None], [0, 0.7, 0.3], [0.4, 0.3, 0.3])
    drawn = (random.random((rows, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    advice = np.array(["drug", "wait", ""])[drawn]
    takes = (advice == "drug") & (random.random(rows) < 0.6)
    return {
        "allergic": np.where(allergic, "yes", "no"),
        "age": random.integers(20, 90, rows),
        "state": random.integers(2, size=rows),
        "recommended": advice,
        "action": np.where(takes, "drug", "wait"),
        "reward": takes * (1 - 20 * allergic) + random.normal(size=rows),
        "propensity": chances[np.arange(rows), drawn],
    }


@pytest.mark.slow
@pytest.mark.parametrize("features", [None, ["age"]])
def test_an_advice_that_was_ruled_out_by_what_the_log_lacks_is_found_out(features):
    found = fit_trial(drug_log(8000, 0.1), features=features)
    assert reasons(found) == ["advice_ruled_out"]
    assert fit_trial(drug_log(8000, 0), features=features).advised_share > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.1, 0.002])
def test_a_rule_keeps_an_advice_from_a_group_that_never_got_it(share):
    log = drug_log(8000, share)
    found = fit_trial(log, features=["age", "allergic"])
    gets_drug = np.array(found.advise(log)) == "drug"
    assert (found.caveat, gets_drug[log["allergic"] == "yes"].sum()) == ("", 0)
    assert gets_drug[log["allergic"] == "no"].mean() > 0.9


def test_a_value_of_a_continuous_feature_is_no_group_of_its_own():
    log = drug_log(1000, 0) | {"dose": np.random.default_rng(1).uniform(1, 100, 1000)}
    log["dose"][np.flatnonzero(log["recommended"] != "drug")[:12]] = 100
    log["dose"][np.flatnonzero(log["recommended"] == "drug")[:5]] = 99.9999
    assert fit_trial(log, features=["dose"]).unsupported_share["drug"] == 0


@pytest.mark.slow
def test_eligibility_that_the_features_decide_is_no_fault():
    random = np.random.default_rng(0)
    cases = dict(zip("xyz", random.normal(size=(3, 3000)), strict=True))
    chance = 0.5 * (sum(cases.values()) > 0)
    log = offers(chance, cases["x"], random) | cases | {"propensity": chance}
    assert covers(fit_trial(log, no_advice=0, features=list(cases)), "immediate_effect", -0.3)


@pytest.mark.parametrize("features", [None, ["state"]])
def test_advice_that_was_rolled_out_while_outcomes_drifted_is_found_out(features):
    random = np.random.default_rng(0)
    day = random.integers(200, size=6000)
    chance = np.where(day < 100, 0.2, 0.8)
    log = offers(chance, day / 50, random) | {"step": day}
    found = fit_trial(log, no_advice=0, features=features)
    assert (reasons(found), gives_nothing(found, "as_logged")) == (["advice_by_period"], True)
    dated = log | {"sent": (np.datetime64("2024-01-01") + day).astype(str), "step": 0 * day}
    assert "differs by sent" in fit_trial(dated, no_advice=0, features=features).caveat
    mended = fit_trial(
        log | {"propensity": chance}, no_advice=0, features=features, evaluate="always:1"
    )
    assert mended.improvement_low < -0.3 < mended.improvement_high < 0


@pytest.mark.parametrize("features", [None, ["state"]])
def test_one_row_of_a_tiny_propensity_does_not_decide_the_value(features):
    random, shown, noise = trial(rows=4000)
    propensity = np.full(4000, 0.5)
    rare = np.flatnonzero(shown)[0]
    propensity[rare], noise[rare] = 1e-4, 4.0
    follows = shown & (random.random(4000) < 0.7)
    log = {
        "state": [0] * 4000,
        "recommended": np.where(shown, "go", None),
        "propensity": propensity,
    }
    log |= {"action": np.where(follows, "go", "stay"), "reward": follows + noise}
    result = fit_trial(log, evaluate="always:go", features=features)
    assert result.improvement == pytest.approx(0.7, abs=0.15)
    assert result.improvement_low < 0.7 < result.improvement_high < 1.1


def test_a_rollout_is_named_though_one_state_was_always_advised():
    random = np.random.default_rng(0)
    day, always = random.integers(200, size=6000), random.random(6000) < 0.2
    log = offers(np.where(always, 1, np.where(day < 100, 0.2, 0.8)), day / 50, random)
    found = fit_trial(log | {"state": always, "day": day}, no_advice=0, columns={"step": "day"})
    assert reasons(found) == ["advice_by_period"]
    assert "differs by day" in " ".join(repr(found).split())


def test_a_propensity_that_is_the_same_throughout_does_not_hide_a_rollout():
    random = np.random.default_rng(0)
    day = random.integers(200, size=3000)
    log = offers(np.where(day < 100, 0.2, 0.8), day / 50, random) | {"step": day}
    for features in None, ["state"]:
        found = fit_trial(log | {"propensity": np.full(3000, 0.5)}, no_advice=0, features=features)
        assert reasons(found) == ["advice_by_period"]


def dosed(noise, rows=3000):
    """`dose` is written down after the decision."""
    random = np.random.default_rng(0)
    x, shown = random.normal(size=rows), random.random(rows) < 0.5
    treats = np.where(shown & (random.random(rows) < 0.6), 1, random.random(rows) < 0.2)
    log = {"x": x, "dose": 5 * treats + noise * random.normal(size=rows)}
    return log | {
        "recommended": 1 * shown,
        "action": treats,
        "reward": treats * x + random.normal(size=rows),
    }


@pytest.mark.parametrize("design", [{"randomised": "advice"}, {"assume": "advice"}])
@pytest.mark.parametrize("noise", [0, 3])
def test_a_feature_that_came_after_the_advice_is_refused(noise, design):
    with pytest.raises(aaq.InputError, match="dose goes with the advice only through the action"):
        aaq.fit(dosed(noise), features=["x", "dose"], no_advice=0, **design)


@pytest.mark.parametrize("agreement", [0.6, 0.95])
@pytest.mark.parametrize("adherence", [0.2, 0.95])
def test_a_cause_of_both_the_advice_and_the_habit_is_not(agreement, adherence):
    random, first, _ = trial(3000)
    advice = first == (random.random(3000) < agreement)
    action = np.where(random.random(3000) < adherence, advice, first)
    found = fit_trial({"state": first, "recommended": advice, "action": action}, no_advice="")
    assert found.adherence == pytest.approx(adherence, abs=0.08)


def test_hidden_advice_that_knew_more_than_the_state_refutes_randomised_advice():
    random, shown, noise = trial(6000)
    risky = random.random(len(shown)) < 0.5
    advice = np.where(risky, "hold", "release")
    habit = np.where(random.random(len(shown)) < np.where(risky, 0.7, 0.3), "hold", "release")
    action = np.where(shown & (random.random(len(shown)) < 0.2), advice, habit)
    log = {"recommended": advice, "shown": shown, "action": action, "reward": noise - 2 * risky}
    assert reasons(fit_trial(log)) == ["hidden_advice_informative"]
    found = aaq.fit(log, randomised="showing")
    assert (covers(found, "adherence", 0.2), covers(found, "as_logged", 0)) == (True, True)


def test_shares_of_advice_that_differ_at_random_between_people_are_no_fault():
    random, _, noise = trial(6000)
    person = random.integers(100, size=6000)
    shown = random.random(6000) < random.uniform(0.2, 0.8, 100)[person]
    log = {"recommended": shown, "person": person, "reward": noise + 0.3 * shown}
    assert covers(fit_trial(log), "immediate_effect", 0.3)


def test_outcomes_that_one_arm_lost_block_what_they_could_explain():
    _, shown, noise = trial(4000)

    def fitted(effect, lost):
        reward = np.where(lost, np.nan, noise + effect * shown)
        return fit_trial({"recommended": shown, "reward": reward}, skip_incomplete=True)

    biased = fitted(-0.1, shown & (noise < -0.6))
    assert reasons(biased) == ["differential_attrition"]
    assert gives_nothing(biased, "immediate_effect", "improvement", "value")
    assert fitted(2, shown & (noise < -1.8)).advised_share == 1
    assert covers(fitted(0.2, np.arange(4000) % 4 == 0), "immediate_effect", 0.2)


@pytest.mark.parametrize("assume", ["coin", "informed"])
def test_an_assumption_that_the_log_refutes_gives_no_value(assume):
    """Those who decline the offer are frail, whatever they do."""
    random, shown, noise = trial(4000)
    frail = random.random(4000) < 0.3
    log = {"recommended": np.where(shown, "take", ""), "reward": noise - frail}
    found = aaq.fit(log | {"action": np.where(shown & ~frail, "take", "skip")}, assume=assume)
    assert (reasons(found), found.coin_p_value < 1e-6) == ([f"{assume}_rejected"], True)
    assert gives_nothing(found, "improvement", "value", "as_logged")
    assert covers(found, "immediate_effect", 0)


@pytest.mark.parametrize("options", [{"assume": "coin"}, {"adherence": 1}])
def test_values_that_need_one_adherence_are_blocked_where_it_differs_by_state(options):
    random, shown, noise = trial(4000)
    state = random.integers(2, size=4000)
    takes = shown & (random.random(4000) < 0.1 + 0.8 * state)
    log = {"state": state, "recommended": shown, "action": takes, "reward": noise + takes}
    found = fit_trial(log, no_advice=False, **options)
    assert codes(found) == ["adherence_differs", "adherence_needed"]
    assert gives_nothing(found, "improvement", "value")


def test_propensities_that_went_with_the_outcome_confound_the_action_alone():
    random, sick, noise = trial(6000)
    shown = random.random(6000) < (chance := np.where(sick, 0.8, 0.2))
    takes = (shown & (random.random(6000) < 0.5)) | (random.random(6000) < 0.2)
    log = {
        "recommended": shown,
        "propensity": chance,
        "action": takes,
        "reward": noise + takes - 2 * sick,
    }
    found = aaq.fit(log, no_advice=False, assume="informed", evaluate="always:True")
    assert (found.coin_p_value > 0.01, covers(found, "improvement", 0.4)) == (True, True)
    assert reasons(aaq.fit(log, no_advice=False, assume="coin")) == ["coin_rejected"]


def test_advice_by_user_that_drives_them_away():
    """Each row pays 1, or 1.3 with advice; but the advised leave three times as fast."""
    random, shown, _ = trial(1000)
    user = np.repeat(np.arange(1000), random.geometric(np.where(shown, 0.3, 0.1)))
    step = np.arange(len(user)) - np.searchsorted(user, user)
    log = {
        "user": user,
        "recommended": shown[user],
        "reward": 1 + 0.3 * shown[user] + random.normal(size=len(user)),
    }
    found = fit_trial(log | {"step": step}, columns={"episode": "user"}, last_row="ending")
    assert covers(found, "as_logged", 1.3 / (1 - 0.9 * 0.7) - 1 / (1 - 0.9 * 0.9))
    assert reasons(fit_trial(log, columns={"person": "user"})) == ["differential_attrition"]
