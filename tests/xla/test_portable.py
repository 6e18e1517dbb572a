"""The forms that a GPU takes, run on the CPU."""

import jax
import numpy as np
import pytest

import aaq_jax as aaq
from aaq_jax.xla import portable


@pytest.mark.parametrize(("terms", "cells"), [(1, 3), (2048, 1), (2048, 20), (777, 5000)])
def test_sorted_sums_are_those_of_numpy(terms, cells):
    random = np.random.default_rng(terms + cells)
    places = random.integers(cells, size=(3, terms), dtype=np.uint32)
    values, before = (random.normal(size=(3, size)).astype("f4") for size in (terms, cells))
    values[0, 0] = np.nan  # which must stay in its own cell
    expected = before + [np.bincount(*row, cells) for row in zip(places, values, strict=True)]
    found = jax.vmap(portable._add_once_to_each)(before, places, values)
    np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize("name", ["pooled", "fitted"])
def test_no_two_threads_of_a_gpu_write_to_one_sum(machine, name):
    train = jax.jit(lambda key: aaq.train(key, machine, 0.7, name, steps=16).q)
    text = train.trace(jax.random.key(0)).lower(lowering_platforms=("cuda",)).as_text()
    scatters = [part.split("})")[0] for part in text.split('"stablehlo.scatter"')[1:]]
    sums = [part for part in scatters if "stablehlo.add" in part]
    assert sums
    assert all("unique_indices = true" in part for part in sums)
