"""A sweep's promises: independent runs, few compilations, bounded memory, any devices."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import CURVES, assert_same_runs, corridor, random_problem, sweep

import aaq_jax as aaq
from aaq_jax.sweeps import layouts, programs
from aaq_jax.sweeps.layouts import Layout
from aaq_jax.sweeps.levels import check_levels
from aaq_jax.training.testbed import make_testbed
from aaq_jax.xla import compatibility


@pytest.mark.slow
@pytest.mark.parametrize(("actions", "mixed"), [(3, True), (2, False), (9, False), (9, True)])
def test_a_run_does_not_depend_on_its_company(actions, mixed):
    problem = random_problem(0, 10, actions, mixed=mixed)
    crowd = sweep(
        problem, [0.2, 0.7], learners=["blind", "aware"], seeds=70, steps=9000, checkpoints=5
    )
    alone = sweep(problem, seeds=[69], steps=9000, workers=1)
    for name in CURVES[:4]:
        assert getattr(alone, name).item() == getattr(crowd, name)[1, 1, 69, -1], name
    other = sweep(problem, seeds=[69], steps=9000, workers=1, seed=1)
    assert other.average_reward.item() not in crowd.average_reward


@pytest.mark.parametrize("layout", [Layout.VMAP, Layout.PLAIN])
def test_the_layouts_without_kernels_give_the_same_runs(machine, monkeypatch, layout):
    usual = sweep(machine, seeds=5, steps=3000)
    monkeypatch.setattr(layouts, "_fastest_layout", lambda *_: layout)
    assert_same_runs(sweep(machine, seeds=5, steps=3000), usual)


@pytest.mark.slow
def test_an_untested_jax_is_tried_in_another_process(machine, monkeypatch):
    usual, used, advance = sweep(machine, seeds=5, steps=3000), [], programs.advance
    monkeypatch.setattr(programs, "advance", lambda layout: used.append(layout) or advance(layout))
    monkeypatch.setattr(compatibility, "NEWEST_TESTED_JAX", (0, 0))
    assert_same_runs(sweep(machine, seeds=5, steps=3000), usual)
    assert used[-1] is Layout.SERIAL
    compatibility._survives.cache_clear()
    monkeypatch.setattr(compatibility, "_TRIAL", "raise SystemExit(134)")
    assert_same_runs(sweep(machine, seeds=5, steps=3000), usual)
    assert used[-1] is Layout.PLAIN
    compatibility._survives.cache_clear()


@pytest.mark.slow
def test_new_values_do_not_recompile(machine):
    def work(level):
        problem, learner = (
            machine.replace(discount=0.9 - level / 9),
            aaq.learners.aware(epsilon=level),
        )
        sweep(problem, level, learners={"x": learner}, seeds=2, steps=100 + int(99 * level))
        aaq.evaluate(problem, aaq.solve(problem, level).recommendation, level)

    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compiled.append(name) if "backend_compile" in name else None
    )
    jax.jit(lambda: 1.0)()
    assert compiled, "the listener must hear compilations"
    work(0.5)
    compiled.clear()
    for level in np.linspace(0.01, 0.99, 20).tolist():
        work(level)
    assert compiled == []


def lowering_arguments(problem, learner, width, human=0.0):
    levels = check_levels([human] * width, problem)
    humans = levels.stack
    testbed, keys = make_testbed(problem, levels.kinds), np.zeros((width, 2), np.uint32)
    runs = programs.begin(False).shapes(testbed, learner, humans, keys)
    return testbed, learner, runs, keys, humans, *np.int32([width, 0, 9])


@pytest.mark.parametrize(("layout", "width"), [(Layout.SERIAL, 2), (Layout.LANES, 32)])
def test_no_step_copies_a_table(layout, width):
    arguments = lowering_arguments(
        aaq.envs.garnet(states=997, actions=7), aaq.learners.aware(), width
    )
    text = programs.advance(layout).lower(*arguments).compile().as_text()
    assert "xla_cpu_small_call" in text
    steps = [body for body in text.split("\n}\n") if body.count('inlineable="false"') > 5]
    assert steps
    assert not re.findall(rf"(997|997,7|{997 * 7 * width})\]\S* copy\(", "".join(steps))


@pytest.mark.parametrize("name", ["aware", "fitted"])
def test_the_program_lowers_for_cuda(name):
    arguments = lowering_arguments(aaq.envs.inventory(capacity=9), getattr(aaq.learners, name)(), 8)
    traced = programs.advance(Layout.ACCELERATOR).trace(*arguments)
    text = traced.lower(lowering_platforms=("cuda",)).as_text(debug_info=True)
    assert "stablehlo.while" in text
    assert "xla_cpu" not in text
    assert "whole_block" in text


def test_intervals_are_students(machine):
    result = sweep(machine, seeds=5, steps=300)
    values, (row,) = result.value.ravel(), result.rows()
    expected = scipy.stats.t.interval(0.95, 4, values.mean(), scipy.stats.sem(values))
    assert (row["value_low"], row["value_high"]) == pytest.approx(expected)


def test_runs_and_curves_are_long_form_columns(machine):
    settings = {"learners": ["aware", "blind"], "seeds": [4, 9], "checkpoints": [10, 50]}
    result = sweep(machine, [0.3, 0.7], steps=300, **settings)
    curves, runs = pd.DataFrame(result.curves()), pd.DataFrame(result.runs())
    assert (len(curves), len(runs)) == (2 * 2 * 2 * 3, 2 * 2 * 2)
    pd.testing.assert_frame_equal(curves[curves.steps == 300].reset_index(drop=True), runs)
    row = curves.set_index(["learner", "adherence", "seed", "steps"]).loc["blind", 0.3, 9, 50]
    for name in "value", "estimated_value", "average_reward", "gain":
        assert row[name] == getattr(result, name)[1, 0, 1, 1]
    assert row.optimal_value == pytest.approx(192.8325, abs=1e-4)
    means = runs.groupby(["adherence", "learner"]).value.mean()
    assert means.tolist() == pytest.approx([row["value"] for row in result.rows()])


@pytest.mark.slow
def test_a_small_budget_cuts_the_batches_and_changes_nothing():
    problem = aaq.envs.garnet(states=200, actions=30, outcomes=1)
    settings = {"seeds": 40, "steps": 2000, "workers": 2}
    assert_same_runs(sweep(problem, **settings, memory_budget=2e6), sweep(problem, **settings))
    with pytest.raises(aaq.InputError, match=r"a sweep of 'aware' needs about 0\.001"):
        sweep(problem, **settings, memory_budget=8e5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"seeds": 2 * 10**9}, r"2,000,000,000 runs needs about [\d,]+ GB"),
        ({"seeds": 0}, "seeds"),
        ({"seeds": [1, 1]}, "twice"),
        ({"steps": 2**31}, "steps"),
        ({"adherence": [0.5, 1.2]}, "adherence must lie in"),
        ({"adherence": []}, "adherence"),
        ({"learners": "clever"}, "aware, blind, blackbox, fitted"),
        ({"learners": [aaq.learners.aware()]}, "names"),
        ({"learners": {"x": aaq.Learner(*[lambda *_: 0] * 3)}}, "attribute q"),
        ({"restart": "never"}, "restart"),
        ({"checkpoints": [10**6]}, "checkpoint"),
    ],
)
def test_bad_settings(machine, settings, message):
    with pytest.raises(aaq.InputError, match=message):
        sweep(machine, **settings)


@pytest.mark.slow
def test_a_simulator_is_swept_and_scored_by_rollouts():
    cell, action = np.indices((5, 2))
    reached = np.stack([cell, np.clip(cell + 2 * action - 1, 0, 4)], axis=-1)
    table = aaq.MDP(reached, np.broadcast_to([0.1, 0.9], (5, 2, 2)), reached == 4, reached == 4)
    exact = aaq.solve(aaq.Problem(table, "always:0"), 0.7).value[0]
    learners = {"x": aaq.learners.aware(epsilon=1.0)}
    result = sweep(corridor(), learners=learners, seeds=2, steps=30_000)
    assert result.value.ravel() == pytest.approx([exact] * 2, abs=0.015)
    assert result.estimated_value.mean() == pytest.approx(exact, abs=0.03)
    assert result.baseline_value == 0
    assert np.isnan(result.optimal_value).all()
    with pytest.raises(aaq.InputError, match="reached state 3, which is not in 0 to 2"):
        corridor(num_states=3)
    with pytest.raises(aaq.InputError, match="transition table"):
        aaq.solve(corridor(), 0.7)
