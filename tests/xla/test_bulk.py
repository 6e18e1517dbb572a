"""Long chains of operations as kernels, against the same functions compiled the ordinary way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import random_problem, sweep

import aaq_jax as aaq
from aaq_jax.sweeps.layouts import Layout
from aaq_jax.xla.bulk import call_in_kernels
from aaq_jax.xla.indexing import BLOCK, PLAIN_INDEXER
from aaq_jax.xla.kernel_indexing import KernelIndexer

OPTIONS = Layout.BULK.compiler_options


def test_kernels_give_what_the_function_gives_whatever_they_hold_or_leave_unread():
    def function(table, unread):
        rows = jnp.exp(table) + unread[:0].sum()
        for _ in range(100):
            rows = 0.9 * rows + 0.1
        product = jnp.sort(rows @ table.T)
        return {"sums": product.cumsum(axis=1), "input": table, "number": 2.0}

    arguments = np.random.default_rng(0).random((3, 5), np.float32), np.ones(4, np.float32)
    in_kernels = jax.jit(lambda *x: call_in_kernels(lambda: function(*x)), compiler_options=OPTIONS)
    assert in_kernels.lower(*arguments).as_text().count("xla_cpu_small_call") >= 3
    found, expected = in_kernels(*arguments), jax.jit(function)(*arguments)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-5)


@pytest.mark.parametrize("indexer", [PLAIN_INDEXER, KernelIndexer()])
def test_sums_by_cell_are_numpys(indexer):
    random = np.random.default_rng(0)
    cells, terms = random.integers(7, size=2 * BLOCK), random.random(2 * BLOCK, np.float32)

    def sums(rows, filled):
        return indexer.sum_by_cell(rows, filled, 7, lambda row: row[0], lambda row: row[1])

    sums = jax.jit(sums, compiler_options=None if indexer is PLAIN_INDEXER else OPTIONS)
    for filled in 0, 1, BLOCK + 5, 2 * BLOCK:
        expected = np.bincount(cells[:filled], terms[:filled], minlength=7)
        np.testing.assert_allclose(sums((cells, terms), filled), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("states", "actions"), [(1, 1), (1, 3), (4, 1), (300, 40)])
def test_pooled_plans_as_in_train_on_tables_that_xla_simplifies(states, actions):
    problem, learner = random_problem(1, states, actions), aaq.learners.pooled(capacity=2048)
    result = sweep(problem, learners={"x": learner}, seeds=1, steps=16, keep_q=True)
    run = aaq.train(jax.random.key(0), problem, 0.7, learner, steps=16)
    np.testing.assert_allclose(result.q[0, 0, 0], run.q, rtol=1e-2, atol=1e-2)


@pytest.mark.slow
def test_a_run_of_pooled_goes_by_its_seed_alone(optimised):
    problem, settings = aaq.envs.inventory(), {"learners": "pooled", "steps": 500, "keep_q": True}
    crowd = sweep(problem, seeds=6, checkpoints=4, workers=2, **settings)
    alone = sweep(problem, seeds=[5], workers=1, **settings)
    np.testing.assert_array_equal(alone.q[0, 0, 0], crowd.q[0, 0, 5])
