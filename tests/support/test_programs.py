"""Our own compiled programs are let go, and no others."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ENVIRONMENT

from aaq_jax.support import programs


@pytest.fixture
def two_kept(monkeypatch):
    monkeypatch.setattr(programs, "_STORE", programs._Store())
    monkeypatch.setattr(programs, "_KEPT", 2)
    traced = []
    return programs.Program(lambda array: traced.append(array.size)), traced


def test_the_latest_are_kept_and_the_users_are_left_alone(two_kept):
    program, traced = two_kept
    users = jax.jit(lambda array: traced.append("user"))
    users(0)
    for size in 1, 2, 1, 3, 1, 2:
        program(jnp.zeros(size))
    users(0)
    assert traced == ["user", 1, 2, 3, 2]


def test_what_all_problems_share_is_cleared_in_time(two_kept):
    program, traced = two_kept

    def helper(array):
        traced.append("ours")

    def of_jax(array):
        traced.append("JAX's")

    of_jax.__module__ = "jax.numpy"
    lasting, of_jax = programs.shared_jit(lambda array: traced.append("lasting")), jax.jit(of_jax)
    users = jax.jit(lambda array: traced.append("user") or jnp.where(array > 0, array, 0))
    for size in 1, 2, 3, 4:
        program(jnp.zeros(size))
        for function in programs.shared_jit(helper), lasting, of_jax, users:
            function(0)
    shared = ["ours", "lasting", "JAX's"]
    assert traced == [1, *shared, "user", 2, 3, 4, *shared]


def test_work_may_hold_on_to_more(two_kept):
    program, traced = two_kept
    with programs.holding_programs():
        for size in 1, 2, 3, 1, 2, 3:
            program(jnp.zeros(size))
    program(jnp.zeros(1))
    assert traced == [1, 2, 3, 1]


def held_after_each(work, count, measure):
    """[measure, problem], in a process of its own."""
    script = f"""
import gc, jax.extend.core, aaq_jax as aaq
from aaq_jax.support import programs
programs._KEPT = 12
for states in range(5, 5 + {count}):
    {work}
    gc.collect()
    print({measure})
"""
    done = subprocess.run([sys.executable, "-c", script], env=ENVIRONMENT, capture_output=True)
    return np.array([line.split() for line in done.stdout.splitlines()], int).T


MAPS = 'open("/proc/self/maps").read().count("\\n")'
TRACES = "sum(type(each) is jax.extend.core.Jaxpr for each in gc.get_objects())"
on_linux = pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="Linux lists its maps")


@pytest.mark.slow
@on_linux
def test_the_maps_and_traces_of_sweeps_level_off():
    sweep = 'aaq.sweep(aaq.envs.garnet(states=states), 0.7, learners="aware", seeds=1, steps=9)'
    maps, traces = held_after_each(sweep, 22, f"{MAPS}, {TRACES}")
    assert maps[-1] - maps[4] < maps[1] - maps[0]
    # On JAX 0.7, a dozen problems go to filling a cache that has a bound.
    assert traces[18:].min() - traces[14:18].min() < (traces[1] - traces[0]) / 2


@pytest.mark.slow
@on_linux
def test_the_programs_of_advisors_are_let_go():
    (maps,) = held_after_each("aaq.Advisor(range(states), range(2)).advise(0)", 25, MAPS)
    assert maps[-1] < maps[12]
