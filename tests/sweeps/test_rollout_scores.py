"""Scores by rollouts: their error, and episodes that outlast the discount."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sweep
from mind_oracles import as_own_code

import aaq_jax as aaq

SMALL = {"learners": {"dqn": aaq.learners.dqn(hidden=2)}, "seeds": 2, "steps": 5}


def lottery(**changes):
    """One draw of a standard normal, whatever is done. Every seed gets the same score."""

    def step(key, state, action):
        return state, jax.random.normal(key), True

    return aaq.Simulator(
        aaq.Environment(lambda key: 0, step), num_actions=2, baseline="first", **changes
    )


@pytest.mark.parametrize("states", [1, None])
@pytest.mark.slow
def test_an_interval_includes_the_error_that_all_seeds_share(states, tmp_path):
    result = sweep(lottery(num_states=states, rollouts=400), **SMALL, out=tmp_path)
    (row,), margin = aaq.load_sweep(tmp_path).rows(), 1.96 / 400**0.5
    assert np.ptp(result.value) == 0
    for found in row["value_high"] - row["value"], row["baseline_margin"]:
        assert found == pytest.approx(margin, rel=0.1)
    if states is None:
        assert row["episode_return_high"] == pytest.approx(row["value_high"])
    assert "rollouts' error" in " ".join(str(result).split())
    bars = aaq.plot.convergence(result).collections[0].get_segments()
    assert np.ptp(bars[0][:, 1]) == pytest.approx(2 * margin, rel=0.1)


@pytest.mark.slow
def test_with_an_own_human_it_covers_the_exact_value():
    shop, ignoring = aaq.envs.inventory(), aaq.humans.finite([0.0], [[1]])
    (row,) = sweep(shop, as_own_code(ignoring), seeds=4, steps=10).rows()
    assert row["value_low"] < 618.0650 < row["value_high"] < row["value"] + 15


def timer(ends, **changes):
    """It pays 1 a step. At this discount, a rollout's own horizon is 88."""
    clock = aaq.Environment(
        lambda key: jnp.float32(0), lambda key, t, action: (t + 1, 1.0, *ends(t))
    )
    return aaq.Simulator(clock, num_actions=2, baseline="first", rollouts=2, **changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ends", "horizon", "expected"),
    [
        (lambda t: (t >= 151,), None, 152),
        (lambda t: (False, t >= 151), None, 152),
        (lambda t: (t < 0,), None, np.nan),
        (lambda t: (False,), None, np.nan),
        (lambda t: (False,), 30, 30),
    ],
)
def test_the_return_is_that_of_a_whole_episode(ends, horizon, expected):
    result = sweep(timer(ends, horizon=horizon), **SMALL)
    np.testing.assert_array_equal(
        [*result.episode_return.ravel(), result.baseline_return], expected
    )
    assert ("episode return" in str(result)) == np.isfinite(expected)
    assert all(ax.lines for ax in aaq.plot.sweep(result)[:2])


@pytest.mark.slow
def test_the_printed_result_says_where_episodes_start(machine):
    size = {"seeds": 1, "steps": 5}
    for result, place in [
        (sweep(machine, **size), "random states"),
        (sweep(machine, **size, restart="start"), "the problem's start"),
        (sweep(lottery(num_states=1, rollouts=2), **size), "the simulator's reset"),
    ]:
        assert f"start at {place}" in " ".join(str(result).split())
