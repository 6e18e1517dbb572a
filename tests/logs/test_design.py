"""What `fit` must be told, and what it refuses to guess."""

import numpy as np
import pandas as pd
import pytest
from helpers import covers, fit_trial, gives_nothing, reasons, trial

import aaq_jax as aaq

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")


def offers(effect=-0.5, rows=3000, none="", seed=0):
    """θ is 0.6, and a fifth act unadvised. So advice is worth 0.48 of the effect."""
    random, shown, noise = trial(rows, seed)
    treats = (shown & (random.random(rows) < 0.6)) | (random.random(rows) < 0.2)
    log = {
        "recommended": np.where(shown, "treat", none),
        "action": np.where(treats, "treat", "wait"),
    }
    return pd.DataFrame(log | {"reward": (5 + effect * treats + noise).round(3)})


def test_an_undeclared_log_is_refused_with_the_choices(cli):
    offers().to_csv("log.csv", index=False)
    for words in [], ["--evaluate", "as-logged"], ["--history"]:
        message = cli("fit", "log.csv", *words, status=2)
        assert all(x in message for x in ("--randomised showing", "--assume advice", "initial="))
        assert len(message.splitlines()) < 9


def test_each_way_to_declare_it_gives_the_same(cli):
    log = offers()
    log.to_csv("log.csv", index=False)
    fits = [
        aaq.fit(log, randomized="advice"),
        aaq.fit(log, randomised="showing"),
        aaq.fit(log, assume="advice"),
        aaq.fit(log.assign(propensity=0.5)),
        aaq.fit(log.assign(randomised="advice")),
    ]
    expected = cli("fit", "log.csv", "--randomized", "advice", "--json")["as_logged"]
    assert [each.as_logged for each in fits] == pytest.approx([expected] * 5)
    assert [each.randomised for each in fits] == ["advice", "showing", None, "advice", "advice"]


@pytest.mark.parametrize("labels", [{"treat": 1, "wait": 0}, {}])
def test_two_values_and_no_blank_ask_which_means_none(labels):
    log = offers(none="wait").replace(labels)
    with pytest.raises(aaq.InputError, match="Does one of them mean no advice"):
        fit_trial(log)
    found = fit_trial(log, no_advice=labels.get("wait", "wait"))
    assert (covers(found, "as_logged", -0.24), covers(found, "adherence", 0.6)) == (True, True)


def test_advice_that_nobody_takes_is_refused():
    log = pd.concat([offers(none="usual care"), offers(rows=100)])
    with pytest.raises(aaq.InputError, match="give --no-advice 'usual care'"):
        fit_trial(log)


def test_with_no_controls_advice_is_compared_with_advice_and_a_rule_with_practice():
    """Habit is best, since people treat just those whom it helps."""
    random, advises, noise = trial(6000)
    helped = random.random(6000) < 0.3
    treats = np.where(random.random(6000) < 0.6, advises, helped)
    log = {"recommended": advises, "action": treats, "reward": treats * (3 * helped - 2) + noise}
    found = fit_trial(log, no_advice="")
    assert np.isnan([found.as_logged, found.immediate_effect, found.baseline_value]).all()
    assert abs(found.arms[1].effect) == pytest.approx(0.6 * 1.1, abs=0.07)
    assert (found.compared_with, covers(found, "improvement", 0.33)) == ("practice", True)
    assert "against none is unknown" in repr(found)
    informed = fit_trial(log, no_advice="", assume="informed")
    assert (informed.compared_with, reasons(informed)) == ("no advice", ["no_gain"])


def test_a_missing_action_counts_for_the_effect_and_not_for_adherence():
    log = offers(1, 6000)
    found = fit_trial(log.assign(action=log.action.mask(log.index % 3 == 0, "NA")))
    assert found.as_logged == pytest.approx(fit_trial(log).as_logged)
    assert (covers(found, "adherence", 0.6), covers(found, "first_stage", 0.48)) == (True, True)
    assert set(found.actions) == {"treat", "wait"}


def stays(risk_with_advice):
    """Each row pays 1, or 1.3 with advice; after it the episode ends with some chance."""
    random, rows = np.random.default_rng(0), []
    for episode in range(600):
        for step in range(100):
            shown = random.random() < 0.5
            rows.append((episode, step, shown, 1 + 0.3 * shown + 0.1 * random.normal()))
            if random.random() < (risk_with_advice if shown else 0.1):
                break
    return pd.DataFrame(rows, columns=["episode", "step", "recommended", "reward"])


def test_stopping_that_depends_on_advice_asks_whether_it_is_an_ending():
    with pytest.raises(aaq.InputError, match=r"depends on the advice.*--last-row ending"):
        fit_trial(stays(0.4))
    ended = fit_trial(stays(0.4), last_row="ending")
    assert covers(ended, "as_logged", 1.3 / (1 - 0.9 * 0.6) - 1 / (1 - 0.9 * 0.9))
    assert ended.advised_share == 0
    for found in fit_trial(stays(0.4), last_row="censored"), fit_trial(stays(0.1)):
        assert found.as_logged == pytest.approx(3, abs=0.1)


def visits():
    """Two steps that pay 2 and 10, so the value is 11; newest first."""
    rows = [(e, t, t, e % 2, e % 2, [2, 10][t], 1 - t, t) for e in range(40) for t in (1, 0)]
    names = "episode timestep state recommended action reward next_state terminal"
    return pd.DataFrame(rows, columns=names.split())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: log, "--columns step=timestep"),
        (
            lambda log: log.drop(columns=["timestep", "next_state"])[::-1],
            "step=NAME, or --columns step= if",
        ),
        (lambda log: log.drop(columns="next_state").assign(step=1), "also that of another row"),
    ],
)
def test_a_sequence_needs_its_order(change, message):
    with pytest.raises(aaq.InputError, match=message):
        fit_trial(change(visits()))


def test_the_step_the_users_word_or_next_states_that_chain_give_the_order():
    in_order = visits()[::-1]
    fits = [
        fit_trial(visits(), columns={"step": "timestep"}),
        fit_trial(in_order.drop(columns="next_state"), columns={"step": None}),
        fit_trial(in_order),
    ]
    assert [each.value for each in fits] == pytest.approx([11] * 3)


def test_rows_that_a_join_has_copied_are_refused():
    log = offers(rows=400).assign(case=range(400))
    copied = log.loc[log.index.repeat(3)]
    for rows in copied, copied.assign(drug=np.arange(1200) % 3), pd.concat([log, log.head(60)]):
        with pytest.raises(aaq.InputError, match="same case agree in all else"):
            fit_trial(rows)
    with pytest.raises(aaq.InputError, match="rows repeat another in every column"):
        fit_trial(copied.drop(columns="case"))


@pytest.mark.parametrize("digits", [0, 1, 2, 3])
def test_rows_that_repeat_by_chance_are_not(digits):
    log = offers().round(digits).assign(site=np.arange(3000) % 700)
    assert covers(fit_trial(log.assign(cents=100 * log.reward)), "as_logged", -0.24)


@pytest.mark.parametrize("code", [-99, -9, 999, 9999.9, 98])
def test_a_code_for_a_missing_outcome_is_refused_until_it_is_named(code):
    log = offers()
    coded = log.assign(reward=log.reward.mask(log.index % 40 == 7, code))
    with pytest.raises(aaq.InputError, match=f"row 7 .*--missing-outcome={code}"):
        fit_trial(coded)
    found = fit_trial(coded, missing_outcome=code, skip_incomplete=True)
    assert covers(found, "as_logged", -0.24)
    assert fit_trial(coded, missing_outcome="").visits.sum() == 3000


def test_a_stata_code_that_is_labelled_missing_is_no_outcome(tmp_path):
    log = offers().round().astype({"reward": int})
    log.loc[::50, "reward"] = 12
    log.to_stata(tmp_path / "log.dta", write_index=False, value_labels={"reward": {12: "Missing"}})
    with (
        pytest.warns(aaq.InputWarning, match="12 is labelled 'Missing'"),
        pytest.raises(aaq.InputError, match="reward is empty"),
    ):
        fit_trial(tmp_path / "log.dta")


def test_a_state_that_was_always_advised_has_no_effect_and_no_advice():
    log = offers(1, 4000).assign(state=np.arange(4000) % 2)
    log = log[(log.state == 0) | (log.recommended != "")]
    found = fit_trial(log)
    assert found.compared_share == pytest.approx(2 / 3, abs=0.02)
    means = log[log.state == 0].groupby("recommended").reward.mean()
    assert found.immediate_effect == pytest.approx(means["treat"] - means[""])
    assert found.advise({"state": [0, 1]}) == ["treat", None]
    assert np.isnan([found.as_logged, found.baseline_value]).all()
    assert gives_nothing(fit_trial(log, evaluate="always:treat"), "improvement")
