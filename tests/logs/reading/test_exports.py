"""Logs as databases export them: own names, any order, gaps, hidden advice and many people."""

import datetime
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    codes,
    fit_trial,
    trial,
)

import aaq_jax as aaq
from aaq_jax.io.dates import times
from aaq_jax.io.table import Table

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")

NAMES = {
    "episode": "Patient ID",
    "step": "visit",
    "state": "stage",
    "recommended": "alert",
    "action": "decision",
    "reward": "outcome",
    "terminal": "left",
}


def task(episodes=3000, seed=0):
    """Work through three stages for a prize of 10, or quit for 1. A third get no advice."""
    random, rows = np.random.default_rng(seed), []
    for episode in range(episodes):
        state, step, ended = 0, 0, False
        while not ended:
            advice = ["work", "quit", None][random.integers(3)]
            follows = advice is not None and random.random() < 0.6
            action = advice if follows else ["work", "quit"][random.integers(2)]
            ended = action == "quit" or state == 2
            reward = 1 if action == "quit" else 10 if ended else -1
            after = state if ended else state + (random.random() < 0.8)
            rows.append((episode, step, state, advice, action, reward, after, ended))
            state, step = after, step + 1
    names = "episode step state recommended action reward next_state terminal"
    return pd.DataFrame(rows, columns=names.split())


def value_of_working():
    value = 0.8 * 10 + 0.2
    for _ in range(2):
        value = (0.2 - 0.8 + 0.8 * 0.9 * 0.8 * value) / (1 - 0.8 * 0.9 * 0.2)
    return value


@pytest.fixture(scope="module")
def clean():
    log = task()
    return log, fit_trial(log)


def test_an_export_with_its_own_names_and_dates_in_any_order_gives_the_same(clean, cli):
    log, expected = clean
    assert expected.value_low < value_of_working() < expected.value_high
    export = log.drop(columns="next_state").fillna({"recommended": "OFF"})
    days = pd.Timestamp("2024-01-28") + pd.to_timedelta(3 * export.step, "D")
    export["step"], export["state "] = days.dt.strftime("%d/%m/%Y"), "Ohio"
    export.rename(columns=NAMES).sample(frac=1, random_state=0).to_csv("export.csv", sep=";")
    roles = [f"{role}={name}" for role, name in NAMES.items()]
    found = cli(
        "fit",
        "export.csv",
        "--randomised",
        "advice",
        "--columns",
        *roles,
        "--no-advice",
        "off",
        "--json",
    )
    assert (found["value"], found["adherence"]) == pytest.approx(
        (expected.value, expected.adherence)
    )
    assert found["layout"] == f"{len(log):,} rows in 3,000 episodes, with 3,000 endings"


@pytest.mark.parametrize("name", ["done", "dones", "Terminals", "is_terminal"])
def test_other_names_for_an_ending(clean, name):
    assert fit_trial(clean[0].rename(columns={"terminal": name})).value == clean[1].value


def test_a_cost_is_minus_a_reward(clean):
    log, expected = clean
    found = fit_trial(log.drop(columns="reward").assign(cost=-log.reward))
    assert (found.value, "minus a cost" in found.notes[0]) == (expected.value, True)
    assert fit_trial(log.assign(cost=1)).value == expected.value


@pytest.mark.parametrize("marked", ["truncated", "done", None])
def test_a_cut_off_is_no_ending_and_does_not_favour_endings(marked):
    log = task(12_000).query("step < 2 or (step < 3 and episode % 2) or episode % 8 == 0")
    is_cut = ~log.terminal & (log.episode != log.episode.shift(-1))
    if marked:
        log = log.assign(truncated=is_cut, next_state=log.next_state.mask(is_cut))
    if marked == "done":
        log = log.assign(done=log.terminal | is_cut).drop(columns="terminal")
    found = fit_trial(log if marked else log.drop(columns="next_state"))
    assert found.value == pytest.approx(value_of_working(), abs=0.25)


def test_incomplete_rows_are_refused_or_counted(clean, cli):
    log = clean[0].drop(columns="next_state").astype({"reward": object})
    log.loc[[3, 40], "reward"] = None, "NA"
    log.to_csv("log.csv", index=False)
    message = cli("fit", "log.csv", "--randomised", "advice", status=2)
    assert "line 5: reward is empty (2 such rows); --skip-incomplete" in message
    found = cli("fit", "log.csv", "--randomised", "advice", "--skip-incomplete", "--json")
    assert found["notes"][0].startswith(f"2 of {len(log):,} rows lack their reward")
    assert found["value"] == pytest.approx(clean[1].value, abs=0.15)


def test_a_log_with_no_advice_and_a_state_that_is_never_left(clean):
    log = clean[0].assign(
        next_state=clean[0].next_state.astype(object).mask(clean[0].terminal, "end")
    )
    found = fit_trial(
        log[["state", "action", "reward", "next_state"]], assume="coin", adherence=0.6, start=0
    )
    assert found.advise({"state": [0, 1, 2]}) == ["work"] * 3
    assert found.value == pytest.approx(value_of_working(), abs=0.25)
    assert codes(found) == ["absorbing_states", "adherence_unidentified"]


def test_single_decisions_are_weighed_by_their_rows():
    random, shown, noise = trial()
    common = random.random(len(shown)) < 0.9
    log = {"state": common, "recommended": shown * 1, "action": shown * 1}
    found = fit_trial(log | {"reward": noise + shown * np.where(common, 1, 5)}, no_advice=0)
    assert found.improvement == pytest.approx(0.9 * 1 + 0.1 * 5, abs=0.06)
    assert "20,000 single decisions" in repr(found)


def test_hidden_advice_is_no_advice(clean):
    log, expected = clean
    placebo = np.random.default_rng(0).choice(["work", "quit"], len(log))
    hidden = log.assign(
        shown=log.recommended.notna(), recommended=log.recommended.fillna(pd.Series(placebo))
    )
    assert fit_trial(hidden).value == pytest.approx(expected.value)


def test_an_outcome_that_comes_only_at_the_end_needs_an_ending(clean):
    log = clean[0].drop(columns="next_state")
    with pytest.raises(aaq.InputError, match="--last-row ending"):
        fit_trial(log.assign(reward=log.reward * log.terminal).drop(columns="terminal"))
    with pytest.raises(aaq.InputError, match="write 0 in the rows before"):
        fit_trial(log.assign(reward=log.reward.where(log.terminal)))


@pytest.mark.slow
def test_the_output_fits_a_screen_and_points_to_features(cli):
    random, shown, noise = trial(5000)
    log = {"risk": random.random(5000).round(3), "recommended": shown * 1, "action": shown * 1}
    pd.DataFrame(log | {"reward": noise, "person": np.arange(5000) % 400}).to_csv("log.csv")
    words = (
        "fit",
        "log.csv",
        "--randomised",
        "advice",
        "--columns",
        "state=risk",
        "--no-advice",
        0,
        "--out",
        ".",
    )
    assert len(cli(*words).splitlines()) < 50
    assert "give them as features" in " ".join(cli(*words).split())
    assert len(pd.read_csv("advice.csv")) > 900
    assert len(pd.read_csv("people.csv")) == 400
    assert Path("people.png").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], r"has 'who', 'alert', 'did', 'y', 'when'\. Say .* --columns action=NAME"),
        (["--columns", "action=done"], "no column named 'done'; the table has 'who'"),
        (["--columns", "did=action"], "'did' is no role.*the role comes first"),
        (["--columns", "action"], "takes ROLE=NAME"),
        (["--columns", "state=who", "action=did", "reward=y", "cost=y"], "not both"),
        (["--columns", "state=who", "action=did", "shown=y"], "recommended=NAME"),
        (["--columns", "state=who", "action=did", "reward=alert"], "line 2: alert 'go' is not a"),
        (["--columns", "state=who", "action=did", "recommended=alert", "--no-advice", "0"], "'go'"),
        (["--columns", "action=did", "reward=y", "--features", "y"], "cannot be a feature"),
        (
            ["--columns", "state=who", "episode=who", "action=did", "reward=y", "step=when"],
            "line 3: when '01/02/2024' is an ambiguous date",
        ),
    ],
)
def test_a_wrong_request_says_what_to_type(cli, words, message):
    Path("log.csv").write_text("who,alert,did,y,when\na,go,go,1,01/01/2024\na,go,stay,0,01/02/2024")
    with pytest.raises(ValueError, match=message):
        raise ValueError(cli("fit", "log.csv", "--randomised", "advice", *words, status=2))


@pytest.mark.parametrize(
    "in_order",
    [
        ["2", "10", "10.5"],
        ["2023-12-31", "2024-01-01T08:00+02:00", "2024-01-01 07:00Z"],
        ["02/01/2024", "13/01/2024", "01/02/2024"],
        ["1/2/24", "1/13/24 9:05 AM", "1/13/24 1:00 PM"],
        ["31.12.2023 23:59", "1.1.2024", "2024/1/2"],
        ["5 Dec 2023", "Jan 3, 2024", "02-Feb-2024"],
        ["2023-12", "2024-01", "2024-10"],
        ["31122023", "1012024", "15012024"],
        [12312023, 1012024, 1152024],
        [20231231, 20240101],
        [12.2019, 1.202, 2.202],
        ["12/2023", "01/2024"],
        ["31DEC2023:09:00:00", "31DEC2023:10:00:00", "01JAN2024:00:00:00"],
        ["31-DEC-23 11.00.00.000000 AM", "31-DEC-23 01.00.00.000000 PM", "01-JAN-24"],
        [datetime.date(2023, 1, 2), pd.Timestamp("2023-01-02 10:00"), np.datetime64("2023-02-01")],
    ],
)
def test_steps_are_put_in_order(in_order):
    with warnings.catch_warnings(action="error"):
        assert (np.diff(times(Table("log", {"step": in_order}), "step")) > 0).all()


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["13/01/2024", "14/01/2024", "01/13/2024"], "row 2.*is not written day first"),
        (["24-01-15", "24-02-20"], "row 0.*ambiguous"),
        (["2024-01-01", "2024-02-30"], "row 1.*neither a number nor a date"),
        (["01022024", "01032024"], "row 0.*'01022024' is an ambiguous"),
        (["Monday", "visit 2"], "row 0.*neither"),
        (["1", ""], "row 1.*step is empty"),
    ],
)
def test_a_step_that_gives_no_order_is_refused(cells, message):
    with pytest.raises(aaq.InputError, match=message):
        times(Table("log", {"step": cells}), "step")


@pytest.mark.slow
def test_a_rule_over_states_is_stored_and_applied(clean, cli):
    clean[0].rename(columns={"state": "stage"}).to_csv("log.csv")
    cli("fit", "log.csv", "--randomised", "advice", "--columns", "state=stage", "--out", "found")
    Path("new.csv").write_text("id,Stage\nx,2\n,\n=y,7\nz,0.0\n")
    found = cli("advise", "found", "new.csv", "--out", "advised.csv", "--json")
    assert found["recommendations"] == ["work", None, None, "work"]
    assert "line 3: Stage is no state of the log, so 2 such rows" in found["notes"][0]
    assert Path("advised.csv").read_text().splitlines()[3] == "'=y,7,,1"
    assert "one of the inputs" in cli("advise", "found", "new.csv", "--out", "new.csv", status=2)
    assert "as CSV" in cli("advise", "found", "new.csv", "--out", "new.xlsx", status=2)
    again = cli(
        "fit",
        "log.csv",
        "--randomised",
        "advice",
        "--columns",
        "state=stage",
        "--evaluate",
        "found",
        "--json",
    )
    assert again["value"] == pytest.approx(clean[1].value, abs=0.2)
