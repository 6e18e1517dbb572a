"""A folder knows the settings of JAX under which its runs were made."""

import jax
import numpy as np
import pytest
from helpers import assert_same_runs, corridor, sweep

import aaq_jax as aaq
from aaq_jax.sweeps.jax_settings import jax_settings

pytestmark = pytest.mark.slow
SIZE = {"seeds": 2, "steps": 300}


@pytest.mark.parametrize(
    ("name", "value"), [("threefry_partitionable", False), ("default_matmul_precision", "bfloat16")]
)
def test_a_simulator_under_another_setting_is_another_sweep(name, value, tmp_path):
    sweep(corridor(baseline="uniform"), **SIZE, out=tmp_path)
    with getattr(jax, name)(value), pytest.raises(aaq.InputError, match=f"differs in: jax_{name}"):
        sweep(corridor(baseline="uniform"), **SIZE, out=tmp_path)


def test_a_built_in_learner_keeps_its_folder_only_if_its_runs_are_the_same(machine, tmp_path):
    network = {"learners": {"n": aaq.learners.fitted(q_function=aaq.learners.network())}}
    stored = sweep(machine, **SIZE, out=tmp_path / "aware")
    sweep(machine, **SIZE, **network, out=tmp_path / "network")
    with jax.threefry_partitionable(False):
        assert_same_runs(sweep(machine, **SIZE, out=tmp_path / "aware"), stored)
        with pytest.raises(aaq.InputError, match="differs in: jax_threefry_partitionable"):
            sweep(machine, **SIZE, **network, out=tmp_path / "network")


def test_a_with_block_reaches_the_workers():
    with jax.threefry_partitionable(False):
        in_block = sweep(corridor(baseline="uniform"), **SIZE)
    jax.config.update("jax_threefry_partitionable", False)
    try:
        assert_same_runs(sweep(corridor(baseline="uniform"), **SIZE), in_block)
    finally:
        jax.config.update("jax_threefry_partitionable", True)
    assert not np.array_equal(
        sweep(corridor(baseline="uniform"), **SIZE).average_reward, in_block.average_reward
    )


def test_of_xlas_flags_only_those_of_arithmetic_count(monkeypatch):
    before = jax_settings()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true --xla_dump_to=here")
    assert jax_settings() == before | {"--xla_cpu_enable_fast_math": "true"}
