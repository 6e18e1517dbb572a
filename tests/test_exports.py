"""Logs as databases export them: own names, any order, gaps, hidden advice and many people."""

import datetime
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import aaq_jax as aaq
from aaq_jax.files.dates import times
from aaq_jax.files.table import Table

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
    return log, aaq.fit(log)


def test_an_export_with_its_own_names_and_dates_in_any_order_gives_the_same(clean, cli):
    log, expected = clean
    assert expected.value_low < value_of_working() < expected.value_high
    export = log.drop(columns="next_state").fillna({"recommended": "OFF"})
    days = pd.Timestamp("2024-01-28") + pd.to_timedelta(3 * export.step, "D")
    export["step"], export["state "] = days.dt.strftime("%d/%m/%Y"), "Ohio"
    export.rename(columns=NAMES).sample(frac=1, random_state=0).to_csv("export.csv", sep=";")
    roles = [f"{role}={name}" for role, name in NAMES.items()]
    found = cli("fit", "export.csv", "--columns", *roles, "--no-advice", "off", "--json")
    assert (found["value"], found["adherence"]) == pytest.approx(
        (expected.value, expected.adherence)
    )
    assert found["layout"] == f"{len(log):,} rows in 3,000 episodes, of which 3,000 end"


@pytest.mark.parametrize("name", ["done", "dones", "Terminals", "is_terminal"])
def test_other_names_for_an_ending(clean, name):
    assert aaq.fit(clean[0].rename(columns={"terminal": name})).value == clean[1].value


def test_a_cost_is_minus_a_reward(clean):
    log, expected = clean
    found = aaq.fit(log.drop(columns="reward").assign(cost=-log.reward))
    assert (found.value, "minus a cost" in found.notes[0]) == (expected.value, True)
    assert aaq.fit(log.assign(cost=1)).value == expected.value


@pytest.mark.parametrize("marked", ["truncated", "done", None])
def test_a_cut_off_is_no_ending_and_does_not_favour_endings(marked):
    log = task(12_000).query("step < 2 or (step < 3 and episode % 2) or episode % 8 == 0")
    is_cut = ~log.terminal & (log.episode != log.episode.shift(-1))
    if marked:
        log = log.assign(truncated=is_cut, next_state=log.next_state.mask(is_cut))
    if marked == "done":
        log = log.assign(done=log.terminal | is_cut).drop(columns="terminal")
    found = aaq.fit(log if marked else log.drop(columns="next_state"))
    assert found.value == pytest.approx(value_of_working(), abs=0.2)
    assert f"{is_cut.sum():,} episodes stop" in found.notes[0]


def test_incomplete_rows_are_refused_or_counted(clean, cli):
    log = clean[0].drop(columns="next_state").astype({"reward": object})
    log.loc[[3, 40], "reward"] = None, "NA"
    log.to_csv("log.csv", index=False)
    message = cli("fit", "log.csv", status=2)
    assert "line 5: reward is empty (2 such rows); --skip-incomplete" in message
    found = cli("fit", "log.csv", "--skip-incomplete", "--json")
    assert found["notes"][0].startswith(f"2 of {len(log):,} rows have no reward")
    assert found["value"] == pytest.approx(clean[1].value, abs=0.05)


def test_a_log_with_no_advice_and_a_state_that_is_never_left(clean):
    log = clean[0].assign(
        next_state=clean[0].next_state.astype(object).mask(clean[0].terminal, "end")
    )
    found = aaq.fit(log[["state", "action", "reward", "next_state"]], adherence=0.6, start=0)
    assert found.advise({"state": [0, 1, 2]}) == ["work"] * 3
    assert found.value == pytest.approx(value_of_working(), abs=0.2)
    assert "none was shown" in found.notes[0]
    assert "'end' is reached 3,000 times" in found.notes[1]


def trial(rows=20_000, seed=0):
    random = np.random.default_rng(seed)
    return random, random.random(rows) < 0.5, random.normal(size=rows)


def test_single_decisions_are_weighed_by_their_rows():
    random, shown, noise = trial()
    common = random.random(len(shown)) < 0.9
    log = {"state": common, "recommended": shown * 1, "action": shown * 1}
    found = aaq.fit(log | {"reward": noise + shown * np.where(common, 1, 5)}, no_advice=0)
    assert found.improvement == pytest.approx(0.9 * 1 + 0.1 * 5, abs=0.06)
    assert "each row is one decision" in repr(found)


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
        found = aaq.fit(log, no_advice=0, evaluate="always:True")
        covered += found.improvement_low < 0.5 < found.improvement_high
    assert covered >= 35
    assert found.improvement_high - found.improvement_low < 1
    assert (
        aaq.fit(log, no_advice=0, evaluate="always:True", columns={"propensity": None}).improvement
        < -1
    )
    with pytest.raises(aaq.InputError, match="neither the chance"):
        aaq.fit(log | {"propensity": chance / 4}, no_advice=0)


def test_hidden_advice_is_no_advice(clean):
    log, expected = clean
    placebo = np.random.default_rng(0).choice(["work", "quit"], len(log))
    hidden = log.assign(
        shown=log.recommended.notna(), recommended=log.recommended.fillna(pd.Series(placebo))
    )
    assert aaq.fit(hidden).value == pytest.approx(expected.value)


def test_hidden_advice_that_knew_more_than_the_state_is_found_out():
    random, shown, noise = trial()
    risky = random.random(len(shown)) < 0.5
    advice = np.where(risky, "hold", "release")
    habit = np.where(random.random(len(shown)) < np.where(risky, 0.7, 0.3), "hold", "release")
    action = np.where(shown & (random.random(len(shown)) < 0.2), advice, habit)
    log = {"state": ["case"] * len(shown), "recommended": advice, "shown": shown, "action": action}
    log["reward"] = noise - 2 * risky
    found = aaq.fit(log)
    assert found.adherence == pytest.approx(0.2, abs=0.04)
    assert (found.advised_share, "hidden advice" in found.caveat) == (0, True)
    by_features = aaq.fit(log, features=["state"], evaluate="always:release")
    assert by_features.features == ("state", "recommended")
    assert by_features.adherence == pytest.approx(0.2, abs=0.04)
    assert by_features.improvement_low < 0 < by_features.improvement_high


@pytest.mark.parametrize("features", [None, ["state"]])
def test_an_alert_that_fires_on_something_unlogged_is_found_out(features):
    _, shown, noise = trial(4000)
    fires = noise > 0
    log = {"state": 0 * fires, "recommended": fires * 1, "shown": shown, "action": fires & shown}
    found = aaq.fit(log | {"reward": noise - 0.5 * log["action"]}, features=features, no_advice=0)
    assert found.advised_share == 0


@pytest.mark.parametrize("features", [None, ["state"]])
def test_advice_that_better_people_got_more_often_is_found_out(features):
    random, _, noise = trial(4000)
    person = random.integers(40, size=4000)
    shown = random.random(4000) < 0.2 + 0.6 * (person % 2)
    log = {"state": 0 * person, "recommended": shown, "action": shown, "person": person}
    log["reward"] = noise + 2 * (person % 2) - 0.5 * shown
    found = aaq.fit(log, features=features, no_advice=0)
    assert (found.advised_share, "not depending on the person" in found.caveat) == (0, True)
    found = aaq.fit(log, features=["person:category"], no_advice=0, evaluate="always:True")
    assert (found.improvement, found.caveat) == (pytest.approx(-0.5, abs=0.15), "")


def test_only_advice_that_was_shown_is_chosen_even_where_the_coin_fits():
    for seed in range(6):
        random, shown, noise = trial(6000, seed)
        state, treats = random.choice([-1, 1], 6000), random.random(6000) < 0.2 + 0.48 * shown
        log = {"state": state, "recommended": shown * 1, "action": treats * 1}
        found = aaq.fit(log | {"reward": noise + state * treats}, no_advice=0)
        assert found.advise({"state": [-1, 1]}) == [None, 1]
        assert found.improvement == pytest.approx(0.24, abs=0.06)


def test_endings_that_depend_on_the_visit_and_not_on_the_state_get_a_caveat(clean):
    _, shown, noise = trial(4000)
    episode, step = np.divmod(np.arange(4000), 4)
    log = {"state": noise > 0, "recommended": shown, "action": shown, "reward": noise}
    found = aaq.fit(log | {"episode": episode, "terminal": step == 3}, no_advice=0)
    assert ("number of the visit" in found.caveat, clean[1].caveat) == (True, "")


def crowd(seed, spread, people=30, rows=3000):
    random = np.random.default_rng(seed)
    own, eager = random.normal(0.6, spread, people).clip(0, 1), random.beta(2, 4, people)
    person = random.choice(people, rows, p=random.dirichlet(np.full(people, 2)))
    advice = random.integers(-1, 2, rows)
    follows = (advice >= 0) & (random.random(rows) < own[person])
    action = np.where(follows, advice, random.random(rows) < eager[person])
    log = {"state": random.integers(3, size=rows), "recommended": advice, "action": action}
    return own, log | {"person": person}


@pytest.mark.parametrize("spread", [0, 0.15])
def test_each_persons_adherence_and_the_spread_between_them(spread):
    covers, errors = [], []
    for seed in range(60):
        own, log = crowd(seed, spread)
        found = aaq.fit(log, no_advice=-1)
        people = [each for each in found.people if each.advised]
        each = np.mean([p.adherence_low <= own[p.person] <= p.adherence_high for p in people])
        spreads = found.adherence_spread_low - 0.01 <= spread <= found.adherence_spread_high
        errors += [p.adherence - own[p.person] for p in people]
        covers.append([each, found.adherence_low <= 0.6 <= found.adherence_high, spreads])
    assert (np.mean(covers, axis=0) >= 0.88).all()
    assert np.sqrt(np.mean(np.square(errors))) < (0.1 if spread else 0.04)
    alone = aaq.fit(log, no_advice=-1, columns={"person": None})
    widening = (found.adherence_high - found.adherence_low) / (
        alone.adherence_high - alone.adherence_low
    )
    assert widening > 1.8 if spread else widening < 1.5


def test_advice_that_was_assigned_by_person_widens_the_interval():
    random, _, noise = trial()
    person = random.integers(40, size=len(noise))
    log = {"state": 0 * person, "recommended": person % 2, "action": person % 2, "person": person}
    log["reward"] = noise + random.normal(size=40)[person]
    found = aaq.fit(log, no_advice=0, evaluate="always:1")
    assert (found.improvement_high - found.improvement_low) / 2 == pytest.approx(2 * 0.316, rel=0.3)
    with pytest.raises(aaq.InputError, match="went by person, and 4 of them are too few"):
        aaq.fit(log | {"person": person % 4}, no_advice=0)


def test_an_outcome_that_comes_only_at_the_end_needs_an_ending(clean):
    log = clean[0].drop(columns="next_state")
    with pytest.raises(aaq.InputError, match="add a terminal column"):
        aaq.fit(log.assign(reward=log.reward * log.terminal).drop(columns="terminal"))
    with pytest.raises(aaq.InputError, match="write 0 in the rows before"):
        aaq.fit(log.assign(reward=log.reward.where(log.terminal)))


def test_uneven_gaps_and_a_wild_outcome_are_pointed_out():
    _, shown, noise = trial(2000)
    reward = np.where(shown & (noise < -1), np.nan, noise)
    reward[7] = -9999
    log = {"state": 0 * shown, "recommended": shown * 1, "action": shown, "reward": reward}
    found = aaq.fit(log, no_advice=0, skip_incomplete=True)
    assert "and 0.0% of the others" in found.notes[1]
    assert "row 7 (counting from 0): reward -9999.0 varies more" in found.notes[2]
    assert (found.adherence, len(found.actions)) == (pytest.approx(1), 2)


def test_the_output_fits_a_screen_and_points_to_features(cli):
    random, shown, noise = trial(5000)
    log = {"risk": random.random(5000).round(3), "recommended": shown * 1, "action": shown * 1}
    pd.DataFrame(log | {"reward": noise, "person": np.arange(5000) % 400}).to_csv("log.csv")
    words = "fit", "log.csv", "--columns", "state=risk", "--no-advice", 0, "--out", "."
    assert len(cli(*words).splitlines()) < 32
    assert "give --features risk" in " ".join(cli(*words, "--json")["notes"])
    assert len(pd.read_csv("advice.csv")) > 900
    assert len(pd.read_csv("people.csv")) == 400
    assert Path("people.png").exists()


def test_without_outcomes_there_is_adherence_alone():
    found = aaq.fit(crowd(0, 0.1)[1], no_advice=-1)
    assert [ax.get_visible() for ax in aaq.plot.fit(found)] == [True, False, False]
    assert "recommendation" not in repr(found)
    assert "Between 30 people" in repr(found)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], r"has 'who', 'alert', 'did', 'y', 'when'\. Say .* --columns state=NAME action=NAME"),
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
        raise ValueError(cli("fit", "log.csv", *words, status=2))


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
        (["Monday", "visit 2"], "row 0.*neither"),
        (["1", ""], "row 1.*step is empty"),
    ],
)
def test_a_step_that_gives_no_order_is_refused(cells, message):
    with pytest.raises(aaq.InputError, match=message):
        times(Table("log", {"step": cells}), "step")


def test_a_rule_over_states_is_stored_and_applied(clean, cli):
    clean[0].rename(columns={"state": "stage"}).to_csv("log.csv")
    cli("fit", "log.csv", "--columns", "state=stage", "--out", "found")
    Path("new.csv").write_text("id,Stage\nx,2\n,\n=y,7\nz,0.0\n")
    found = cli("advise", "found", "new.csv", "--out", "advised.csv", "--json")
    assert found["recommendations"] == ["work", None, None, "work"]
    assert "line 3: Stage is no state of the log, so 2 such rows" in found["notes"][0]
    assert Path("advised.csv").read_text().splitlines()[3] == "'=y,7,,1"
    assert "one of the inputs" in cli("advise", "found", "new.csv", "--out", "new.csv", status=2)
    again = cli("fit", "log.csv", "--columns", "state=stage", "--evaluate", "found", "--json")
    assert again["value"] == pytest.approx(clean[1].value, abs=0.02)
