"""Our own compiled programs are let go, and no others."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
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


def test_work_may_hold_on_to_more(two_kept):
    program, traced = two_kept
    with programs.holding_programs():
        for size in 1, 2, 3, 1, 2, 3:
            program(jnp.zeros(size))
    program(jnp.zeros(1))
    assert traced == [1, 2, 3, 1]


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="Linux lists its memory maps")
def test_memory_maps_level_off():
    script = """
import gc, aaq_jax as aaq
from aaq_jax.support import programs
programs._KEPT = 12
for states in range(5, 15):
    aaq.sweep(aaq.envs.garnet(states=states), 0.7, learners="aware", seeds=1, steps=9)
    gc.collect()
    print(open("/proc/self/maps").read().count("\\n"))
"""
    done = subprocess.run([sys.executable, "-c", script], env=ENVIRONMENT, capture_output=True)
    first, second, *_, fifth, _, _, _, _, last = map(int, done.stdout.split())
    assert last - fifth < second - first
