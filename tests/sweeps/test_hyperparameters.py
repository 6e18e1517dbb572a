"""A grid of hyper-parameters in one sweep."""

from typing import NamedTuple

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import assert_same_runs, sweep

import aaq_jax as aaq
from aaq_jax.sweeps import compiling, programs

SMALL = {"seeds": 2, "steps": 300}


class Memory(NamedTuple):
    q: jax.Array


def own(rate, repeats=1):
    def update(task, memory, seen):
        q, pair = memory.q, (seen.state, seen.action)
        for _ in range(repeats):
            q = q.at[pair].add(rate * (task.target(seen, q[seen.next_state].max()) - q[pair]))
        return Memory(q)

    def recommend(task, memory, situation):
        return task.explore(situation, memory.q[situation.state].argmax(), 0.3)

    return aaq.Learner(lambda task, key: Memory(task.initial_q()), recommend, update)


@pytest.fixture(autouse=True)
def no_trials(monkeypatch):
    monkeypatch.setattr(compiling, "survives_compiling", lambda *_: True)


@pytest.fixture
def loops_traced(monkeypatch):
    """One for each program that takes steps."""
    traced, take_steps = [], programs.take_steps

    def counting(*arguments, **keywords):
        traced.append(None)
        return take_steps(*arguments, **keywords)

    monkeypatch.setattr(programs, "take_steps", counting)
    return traced


def test_each_learner_takes_its_own_hyper_parameters_and_they_become_columns(machine, tmp_path):
    grid = {"epsilon": np.float32([0.1, 0.3]), "step_size": [0.5, None]}
    learners = {"aware": "aware", "fixed": aaq.learners.aware(epsilon=0.3, step_size=0.5)}
    result = sweep(machine, learners=learners, grid=grid, **SMALL, out=tmp_path)
    assert result.learners[2] == "aware (epsilon=0.3, step_size=0.5)"
    np.testing.assert_array_equal(result.estimated_value[2], result.estimated_value[4])
    assert len(np.unique(result.estimated_value[:, 0, 0, -1])) == 4
    for columns in result.runs(), aaq.load_sweep(tmp_path).curves():
        table = pd.DataFrame(columns).query("seed == 0")
        assert table.learner.tolist() == ["aware"] * 4 + ["fixed"]
        np.testing.assert_array_equal(table.epsilon, [0.1, 0.1, 0.3, 0.3, np.nan])
        np.testing.assert_array_equal(table.step_size, [0.5, np.nan, 0.5, np.nan, np.nan])
    assert result.rows()[2]["epsilon"] == 0.3
    with pytest.raises(aaq.InputError, match="another sweep"):
        sweep(
            machine, learners=learners, grid=grid | {"epsilon": [0.1, 0.4]}, **SMALL, out=tmp_path
        )


@pytest.mark.slow
def test_numbers_share_a_compilation_unless_they_cannot_be_traced(machine, loops_traced):
    rates = [0.05, 0.1, 0.2, 0.3, 0.5, 1]
    result = sweep(machine, learners={"own": own}, grid={"rate": rates, "repeats": [1, 2]}, **SMALL)
    assert len(loops_traced) == 2
    alone = sweep(machine, learners={"own": own(0.2, 2)}, **SMALL)
    index = result.learners.index("own (rate=0.2, repeats=2)")
    np.testing.assert_allclose(result.estimated_value[index], alone.estimated_value[0], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "values"),
    [
        (lambda x: own(10**-x), [1, 2]),
        (lambda x: own(x if isinstance(x, float) else 0), [0.1, 0.01]),
    ],
    ids=["integers", "a test of the type"],
)
def test_what_a_tracer_would_compute_otherwise_is_not_traced(machine, make, values):
    result = sweep(machine, learners={"own": make}, grid={"x": values}, **SMALL)
    assert_same_runs(result, sweep(machine, learners={"a": own(0.1), "b": own(0.01)}, **SMALL))


@pytest.mark.slow
def test_a_rate_inside_an_optimiser_is_traced_and_the_sweep_resumes(
    machine, loops_traced, tmp_path
):
    def deep(rate, optimizer):
        return aaq.learners.dqn(hidden=(4,), optimizer=optimizer(rate))

    grid = {"rate": [0.01, 0.1], "optimizer": {"adam": optax.adam}}
    settings = {"learners": {"deep": deep}, "grid": grid, "out": tmp_path, **SMALL}
    result = sweep(machine, **settings)
    assert len(loops_traced) == 1
    assert result.runs()["optimizer"].tolist() == ["adam"] * 4
    assert (result.estimated_value[0] != result.estimated_value[1]).all()
    assert_same_runs(sweep(machine, **settings), result)


@pytest.mark.parametrize(
    ("learners", "grid", "message"),
    [
        ("aware", {"rate": [0.1]}, "no learner takes 'rate'"),
        ({"mine": own(0.1)}, {"rate": [0.1]}, "no learner takes 'rate'"),
        ({"mine": own}, None, "'mine': missing a required argument: 'rate'"),
        ({"mine": own}, {"rate": 0.1}, r"such as \[0.1\]"),
        ({"mine": own}, {"rate": [0.1, 0.1]}, "none twice"),
        ({"mine": own}, {"seed": [1]}, "'seed' cannot name"),
        ("aware", {"epsilon": [0.1, 2]}, r"aware \(epsilon=2\)': epsilon must lie"),
        ("aware", {"epsilon": [lambda step: 0.1]}, "needs a name"),
        ("aware", [0.1], "grid must be a dict"),
    ],
)
def test_a_bad_grid_is_refused(machine, learners, grid, message):
    with pytest.raises(aaq.InputError, match=message):
        sweep(machine, learners=learners, grid=grid, **SMALL)


def test_a_flag_of_zero_is_not_overridden_by_the_grid(cli):
    assert "given twice" in cli(
        "sweep", "shortcut", "--epsilon", 0, "--grid", "epsilon=1", status=2
    )


@pytest.mark.slow
def test_a_large_grid_fits_the_screen_and_repeats_no_colour(cli):
    words = "--grid", "epsilon=0.1,0.2,0.4,0.8", "step-size=0.1,0.3,0.5,0.7,0.9", "--out", "s"
    text = cli("sweep", "shortcut", "--learners", "aware", "--seeds", 2, "--steps", 50, *words)
    assert max(map(len, text.splitlines())) <= 80
    assert "the best and the worst of 20 learners" in " ".join(text.split())
    assert pd.read_csv("s/runs.csv").groupby(["epsilon", "step_size"]).ngroups == 20
    lines = aaq.plot.regret(aaq.load_sweep("s")).lines
    assert len({line.get_color() for line in lines if "aware" in line.get_label()}) == 20


def test_a_vast_grid_is_refused_before_any_learner_is_made(machine):
    def never_made(first, second):
        pytest.fail("it was called")

    grid = {"first": np.linspace(0, 1, 3000), "second": range(3000)}
    with pytest.raises(aaq.InputError, match="a grid of 9,000,000 learners needs"):
        aaq.sweep(machine, 0.7, learners={"x": never_made}, grid=grid, memory_budget=64e9)
