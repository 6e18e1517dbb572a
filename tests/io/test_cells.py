"""What single cells may hold: fractions, money and rounded probabilities; and counted faults."""

import datetime

import numpy as np
import pandas as pd
import pytest

import aaq_jax as aaq
from aaq_jax.io.dates import times
from aaq_jax.io.table import Table

HEADER = "state,action,next_state,probability,reward"


def fan(probability, reward=0, **more):
    """One state and one action, with these outcomes."""
    same = ["a"] * len(probability)
    rewards = reward if isinstance(reward, list) else [reward] * len(same)
    columns = {"state": same, "action": same, "next_state": same, "probability": probability}
    return columns | {"reward": rewards} | more


def read(columns, **options):
    return aaq.read_problem(columns, **{"baseline": "first"} | options)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[("1/4", 0.25), ("-3 / 2", -1.5), ("1 1/2", 1.5), ("1½", 1.5), ("¾", 0.75)],
        *[("$0.00", 0), ("-$5.00", -5), ("$-5", -5), ("($10.00)", -10), (" $(10.00)", -10)],
        *[("5 €", 5), ("-1.234,50\xa0€", -1234.5), ("£1,200.50", 1200.5), ("￥300", 300)],
        *[("R$ 2,5", 2.5), ("7 USD", 7), ("7 US$", 7), ("(4 €)", -4), (" $-   ", 0)],
    ],
)
def test_fractions_and_money(cell, value):
    mdp = read(fan(["1/3", "2/3"], [cell, "1"])).mdp
    assert (mdp.reward[0, 0, 0], mdp.probability[0, 0, 0]) == (value, 1 / 3)


@pytest.mark.parametrize(
    ("probability", "reward", "message"),
    [
        ([0.5, 0.25, 0.25], ["5 €", "$1", "$2"], r"row 0.*'5 €' is not in \$, as other rows are"),
        (["$1"], 0, "cannot be money"),
        ([1], ["$1.500"], "may have a decimal mark or a thousands mark"),
        *[([1], [cell], "not a finite") for cell in ("1/3/2024", "01/03", "1/0", "$5%", "$5 €")],
        ([datetime.datetime(2026, 1, 3)], 0, "turn a fraction into a date"),
    ],
)
def test_what_is_no_amount(probability, reward, message):
    with pytest.raises(aaq.InputError, match=message):
        read(fan(probability, reward))


def test_labels_steps_and_features_hold_no_amounts():
    table = Table("log", {"state": ["$5", "1/2", "3", "$1"], "step": ["1/2024", "12/2023"]})
    assert table.labels("state")[0] == (3, "$5", "1/2", "$1")
    assert np.diff(times(table, "step")) < 0
    with pytest.raises(aaq.InputError, match=r"'\$5' is not a finite number"):
        table.numbers("state")


def test_a_cost_stands_in_for_a_reward():
    with pytest.warns(aaq.InputWarning, match="each value is minus a cost"):
        problem = read(pd.DataFrame(fan([0.5, 0.5], ["$3", 0])).rename(columns={"reward": "Cost"}))
    assert str(problem.mdp.reward.tolist()) == "[[[-3.0, 0.0]]]"


@pytest.mark.parametrize(
    "cells",
    [
        *[[cell] * 3 for cell in ("0.33", "0.333333", "33%", "33,3 %", "3.3e-1", 0.33, 0.333333)],
        np.full(3, 0.33, np.float32),
        ["0.17", "0.17", "0.67"],
        [0.5, 0.17, 0.17, 0.17, 0],
        [0.13, 0.88],
        [0.14] * 7,
        ["1/3", "0.33", "0.33"],
        ["0.9877", "0.01235"],
    ],
    ids=str,
)
def test_rounding_is_undone(cells):
    with pytest.warns(aaq.InputWarning, match="row 0.*rounding and rescaled") as notes:
        found = read(fan(cells)).mdp.probability[0, 0]
    written = Table("", {"probability": list(cells)}).numbers("probability")
    np.testing.assert_allclose(found, written / written.sum())
    assert len(notes) == 1


@pytest.mark.parametrize(
    "cells",
    [
        *[[0.5, 0.4], [0.5, 0.6], [0.5, 0.49], [0.99], [0.3] * 3, ["0.330"] * 3, [0.25, 0.745]],
        *[[0.02] * 49, [0.02] * 51, [0.05] * 19, [0.97, 0.01, 0.01], ["1/3", "1/3", "33/100"]],
        [0.09, 0.10, 0.11, 0.12, 0.13, 0.14, 0.08, 0.19],
        [0, 0],
    ],
    ids=str,
)
def test_a_miss_that_may_be_a_mistake_is_refused(cells):
    with pytest.raises(aaq.InputError, match="the probabilities sum to"):
        read(fan(cells))


def test_a_doubtful_sum_is_rounded_if_the_whole_table_plainly_is():
    moves = fan([0.997, 0.001, 0.001, *[0.333] * 15], action=np.arange(18) // 3)
    with pytest.warns(aaq.InputWarning, match="6 such sums"):
        read(moves)
    with pytest.raises(aaq.InputError, match="write more digits"):
        read({name: cells[:6] for name, cells in moves.items()})


def test_a_sum_within_the_tolerance_keeps_its_bits():
    cells = np.array([0.3333333, 0.3333333, 0.3333333])
    assert read(fan(cells)).mdp.probability.tobytes() == (cells / cells.sum()).tobytes()


def test_habits_and_signals_are_rounded_too():
    moves = fan([1] * 9, signal=list("xxxyyyzzz"), signal_probability=[0.33] * 9)
    moves["action"] = list("uvw" * 3)
    habits = {name: moves[name] for name in ("state", "action", "signal")}
    with pytest.warns(aaq.InputWarning) as notes:
        problem = read(moves, baseline=habits | {"probability": ["33%"] * 9})
    of_signals, of_habits = (str(note.message) for note in notes)
    assert "signal_probability sums to 0.99" in of_signals
    assert of_habits.endswith("rescaled to 1 (3 such sums)")
    for signal in problem.signals:
        np.testing.assert_allclose([*signal.probability, *signal.baseline[0]], 1 / 3)


@pytest.mark.parametrize(
    ("rows", "habits", "message"),
    [
        ("a,u,a,1,x b,u,a,1,0 c,u,a,1,y", "", r"line 2: reward 'x' .* \(2 such rows\)"),
        ("a,u,a,1,0,5 b,u,a,1,0 c,u,a,1,0,5", "", r"line 2: 6 cells .* \(2 such rows\)"),
        ("a,u,a,.5,0 a,u,b,.4,0 b,u,a,.2,0", "", r"0.9, not 1 \(2 such sums, in 3 rows\)"),
        ("a,u,a,1,0 b,u,a,1,0", "a,v,1 b,w,1", r"line 2: there is no action 'v' \(2 such rows\)"),
        ("a,u,a,1,0 b,u,a,1,0", "a,u,.5 b,u,.6", r"0.5, not 1 \(2 such sums, in 2 rows\)"),
        ("a,u,a,1,0 b,u,a,1,0 c,u,a,1,0", "a,u,1", r"no row for state 'b' \(2 such states\)"),
        ("a,u,a,1,x", "", "is not a finite number$"),
    ],
)
def test_a_refusal_counts_the_rows_with_its_fault(tmp_path, rows, habits, message):
    (tmp_path / "moves.csv").write_text("\n".join([HEADER, *rows.split()]))
    (tmp_path / "habits.csv").write_text("\n".join(["state,action,probability", *habits.split()]))
    with pytest.raises(aaq.InputError, match=message):
        read(tmp_path / "moves.csv", baseline=tmp_path / "habits.csv")
