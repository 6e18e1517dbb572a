"""The trial that decides whether a sweep's layout is really fast."""

import logging
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest
from helpers import assert_same_runs, sweep
from jax import lax

import aaq_jax as aaq
from aaq_jax.sweeps import programs, trials
from aaq_jax.sweeps.layouts import Layout

LANES, SERIAL, VMAP, PLAIN = Layout.LANES, Layout.SERIAL, Layout.VMAP, Layout.PLAIN


@pytest.fixture
def untimed_layouts():
    """Overrides the suite's fixture: here the timing is what is tested."""


@pytest.fixture
def trial(monkeypatch):
    """A trial by a simulated clock, of layouts that take so many microseconds a step."""
    state = SimpleNamespace(now=0.0, calls=0)

    def repeat(work, number, repeat):
        return [-state.now + (work(), state.now)[1] for _ in range(repeat)]

    monkeypatch.setattr(trials.timeit, "repeat", repeat)

    def run(first, microseconds, overhead=1e-4, interrupted_calls=()):
        def time_layout(layout):
            def take_steps(steps):
                state.calls += 1
                state.now += overhead + 32 * steps * microseconds[layout] * 1e-6
                state.now += 0.05 * (state.calls in interrupted_calls)
                return 32

            compiled.append(layout)
            if layout in microseconds:
                return trials.seconds_per_step(take_steps, first.slowest_sound_step)

        compiled, state.now, state.calls = [], 0.0, 0
        chosen = trials.fastest_by_trial("learner 'x'", [first, *first.fallbacks], time_layout)
        return SimpleNamespace(chosen=chosen, compiled=compiled, seconds=state.now)

    return run


@pytest.mark.parametrize("overhead", [1e-5, 1e-2])
def test_a_sound_layout_is_kept_and_no_other_is_compiled(trial, overhead):
    for call in range(12):
        found = trial(LANES, {LANES: 0.05}, overhead, interrupted_calls=[call])
        assert (found.chosen, found.compiled) == (LANES, [LANES])
        assert found.seconds < 0.25


def test_a_layout_that_crawls_is_found_out_quickly_and_the_first_sound_one_taken(trial):
    found = trial(LANES, {LANES: 600, SERIAL: 2, VMAP: 0.2, PLAIN: 0.01})
    assert (found.chosen, found.compiled) == (VMAP, [LANES, SERIAL, VMAP])
    assert found.seconds < 0.25


def test_only_a_clear_lead_changes_the_layout(trial):
    assert trial(SERIAL, {SERIAL: 9, PLAIN: 5}).chosen is SERIAL
    assert trial(SERIAL, {SERIAL: 9, PLAIN: 4}).chosen is PLAIN


def test_a_layout_that_does_not_compile_is_passed_over(trial):
    assert trial(SERIAL, {PLAIN: 50}).chosen is PLAIN


def test_every_layout_of_a_gpu_is_timed_and_a_small_lead_decides(trial):
    plain, graph, unrolled = layouts = [Layout.ACCELERATOR, Layout.GRAPH, Layout.UNROLLED]
    found = trial(plain, {plain: 0.012, graph: 0.009, unrolled: 0.007})
    assert (found.chosen, found.compiled) == (unrolled, layouts)
    assert trial(plain, {plain: 0.012, graph: 0.0115}).chosen is plain


@pytest.fixture
def chosen(caplog):
    """The layout of the latest sweep, as its log tells a user."""
    caplog.set_level(logging.INFO, "aaq_jax")
    return lambda: Layout[caplog.records[-1].getMessage().split()[-1]]


@pytest.mark.slow
@pytest.mark.parametrize(("microseconds", "is_kept"), [(4, True), (8, True), (300, False)])
def test_only_a_regression_changes_how_a_refit_rounds(
    machine, monkeypatch, chosen, microseconds, is_kept
):
    def timed(take_steps, sound_step):
        return 1e-6 * (1 if take_steps.__self__._layout is PLAIN else microseconds)

    monkeypatch.setattr(trials, "seconds_per_step", timed)
    sweep(machine, learners="fitted", seeds=1, steps=16)
    assert chosen() is (SERIAL if is_kept else PLAIN)


@pytest.mark.slow
def test_a_compiler_that_slows_every_kernel_changes_no_run(machine, monkeypatch, chosen):
    usual, advance = sweep(machine, seeds=5, steps=3000), programs.advance

    def regressed(*arguments):
        runs = programs._advance(*arguments, layout=Layout.PLAIN)
        start, stop = arguments[-2:]
        wasted = lax.fori_loop(0, 20_000 * (stop - start), lambda _, x: jnp.cos(x), 0.0)
        return runs._replace(age=jnp.where(wasted > 2, 0, runs.age))

    slow = jax.jit(regressed)
    monkeypatch.setattr(programs, "advance", lambda x: slow if x.is_kernel else advance(x))
    assert_same_runs(sweep(machine, seeds=5, steps=3000), usual)
    assert chosen() is PLAIN


@pytest.mark.slow
def test_a_refit_with_a_scatter_still_runs_in_a_kernel(machine, monkeypatch):
    table = aaq.learners.QFunction(
        lambda task, key: jnp.zeros(task.available.shape), lambda task, q, x, u: q[x, u]
    )
    used, advance = [], programs.advance
    monkeypatch.setattr(programs, "advance", lambda layout: used.append(layout) or advance(layout))
    learner = aaq.learners.fitted(q_function=table)
    assert sweep(machine, learners={"x": learner}, seeds=1, steps=64, keep_q=True).q.any()
    assert Layout.WRAPPED in used
