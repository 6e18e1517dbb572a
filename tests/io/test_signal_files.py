"""Private signals and uneven adherence in tables and `.npz` files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import advice_mdp, dense

import aaq_jax as aaq

MOVES = """state,action,next_state,probability,reward,signal,signal_probability
ok,wait,ok,1,2,,
ok,fix,ok,1,1,,
ok,wait,bad,1,2,rattle,0.25
bad,wait,bad,1,0,,
bad,fix,ok,1,-3,,
"""
HABITS = "state,action,signal\nok,wait,\nok,fix,rattle\nbad,fix,\n"


def read(folder, moves=MOVES, habits=HABITS):
    (folder / "moves.csv").write_text(moves)
    (folder / "habits.csv").write_text(habits)
    return aaq.read_problem(folder / "moves.csv", baseline=folder / "habits.csv", start="ok")


def test_a_table_lists_only_what_the_signal_changes(tmp_path):
    plan = aaq.solve(read(tmp_path), 0.7)
    assert plan.start_value == pytest.approx((0.75 * 2 + 0.25 * 1) / 0.1)
    assert plan.recommendation[0] == aaq.NO_ADVICE


def test_a_table_may_name_every_case(tmp_path):
    moves = MOVES.replace("ok,1,2,,", "ok,1,2,calm,75%").replace("ok,1,1,,", "ok,1,1,calm,75%")
    named = read(tmp_path, moves, HABITS.replace("ok,wait,", "ok,wait,calm"))
    for ours, expected in zip(advice_mdp(named, 0.7), advice_mdp(read(tmp_path), 0.7), strict=True):
        np.testing.assert_allclose(ours, expected)


def test_a_frame_with_an_adherence_factor(tmp_path):
    read(tmp_path)
    frame = pd.read_csv(tmp_path / "moves.csv").assign(adherence_factor=[None, None, 0, None, None])
    problem = aaq.read_problem(frame, baseline=tmp_path / "habits.csv")
    assert aaq.evaluate(problem, {"ok": "wait"}, 1)[0] == pytest.approx(17.5)
    with pytest.warns(aaq.InputWarning, match="no habit is given for any signal"):
        aaq.read_problem(frame, baseline="first")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rattle,0.25", "rattle,", "line 4: signal_probability is empty"),
        ("rattle,0.25", "rattle,25", "line 4: signal_probability '25' is not in"),
        ("rattle,0.25", "rattle,0.25\nok,fix,ok,1,1,rattle,0.3", "line 4: .* differs from"),
        ("ok,1,2,,", "ok,1,2,,0.5", "line 2: state 'ok': signal_probability sums to 0.75"),
        ("bad,1,2,rattle", "bad,0.5,2,rattle", "line 4: state 'ok', action 'wait'.* sum to 0.5"),
        ("ok,wait,bad", "ok,run,bad", "line 4: action 'run' has rows in this state only under"),
        ("signal_probability", "chance", "add a column signal_probability"),
        ("ok,fix,rattle", "ok,fix,smoke", "line 3: there is no signal 'smoke'"),
        ("bad,fix,\n", "", "no row for state 'bad'"),
    ],
)
def test_a_bad_row_is_named(tmp_path, old, new, message):
    with pytest.raises(aaq.InputError, match=message):
        read(tmp_path, MOVES.replace(old, new), HABITS.replace(old, new))


def test_a_misspelt_part_of_a_signal_is_named(tmp_path):
    with pytest.warns(aaq.InputWarning, match="misspelt: 'adherance_factor'"):
        read(tmp_path, MOVES.replace("signal_probability", "signal_probability,adherance_factor"))
    arrays = {"P": [[[1.0]]], "R": [[1.0]], "layout": "quantecon", "signal_reward": [[2.0]]}
    for more, message in ({}, "no signal_probability"), ({"signal_probability": 0.5}, "misspelt"):
        np.savez(tmp_path / "own.npz", **arrays, **more, baseline=[0], signal_baseline=[0])
        with pytest.warns(aaq.InputWarning, match=f"{message}.*'signal_reward'"):
            aaq.read_problem(tmp_path / "own.npz")


def test_arrays_in_an_npz(cli, informed):
    (fault,) = informed.signals
    moves, rewards = dense(informed)
    np.savez(
        "own.npz",
        layout="quantecon",
        transitions=moves,
        rewards=rewards,
        baseline=informed.baseline,
        signal_probability=fault.probability,
        signal_transitions=dense(fault)[0],
        signal_baseline=fault.baseline,
    )
    assert cli("solve", "own.npz", "--start", 0, "--json")["value"] == pytest.approx(195.8105)


@pytest.mark.slow
def test_a_table_of_adherence_by_state_and_advice(cli, machine):
    rows = [f"{x},{line}" for x in machine.states for line in ("repair,0.25", "wait,0.9")]
    flags = "solve", "machine-replacement", "--adherence-by-state", "levels.csv"
    Path("levels.csv").write_text("\n".join(["state,recommended,adherence", *rows]))
    assert cli(*flags, "--json")["value"] == pytest.approx(192.5199)
    Path("levels.csv").write_text("\n".join(["state,recommended,adherence", *rows[1:]]))
    assert "no row for state 1 and recommended 'repair'" in cli(*flags, status=2)
