"""`truncated`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aaq_jax as aaq

KEY = jax.random.key(0)


class Notes(NamedTuple):
    q: jax.Array
    rows: object


def noting(blank, note):
    """A silent learner whose memory has a row for each of 12 steps."""

    def update(task, memory, seen):
        rows = jax.tree.map(lambda rows, x: rows.at[seen.step].set(x), memory.rows, note(seen))
        return memory._replace(rows=rows)

    rows = jax.tree.map(lambda x: jnp.full(12, x), blank)
    return aaq.Learner(
        lambda task, key: Notes(task.initial_q(), rows), lambda *_: aaq.NO_ADVICE, update
    )


def clock(ends_at=99, cut_at=99):
    def step(key, time, action):
        return time + 1, 0.0, time + 1 == ends_at, time + 1 == cut_at

    return aaq.Simulator(aaq.Environment(lambda key: 0, step), 100, 1, "uniform")


@pytest.mark.parametrize(
    ("simulator", "terminal", "truncated"),
    [({}, [], [4, 9]), ({"ends_at": 5}, [4, 9], []), ({"cut_at": 4}, [], [3, 7, 11])],
)
def test_a_cut_is_truncated_and_not_terminal(simulator, terminal, truncated):
    flags = jax.jit(lambda seen: (seen.terminal, seen.truncated, seen.next_state))
    run = aaq.train(
        KEY, clock(**simulator), 0.5, noting((False, False, 0), flags), steps=12, episode_length=5
    )
    assert [np.flatnonzero(flag).tolist() for flag in run.memory.rows[:2]] == [terminal, truncated]
    assert run.memory.rows[2].min() == 1  # never the first state of the next episode


def test_a_buffer_of_transitions_takes_each_whole():
    learner = noting(aaq.Transition(0, 0, 0, 0.0, 0, False, 0), lambda seen: seen)
    rows = aaq.train(KEY, clock(), 0.5, learner, steps=12, episode_length=5).memory.rows
    np.testing.assert_array_equal(rows.state, rows.step % 5)
    assert np.flatnonzero(rows.truncated).tolist() == [4, 9]


def test_a_batch_needs_no_flags_to_be_mapped_over():
    batch = aaq.Transition(*[jnp.arange(3)] * 7)
    assert jax.vmap(lambda seen: seen.truncated)(batch).tolist() == [False] * 3


def test_an_advisor_passes_the_flag_on():
    def update(task, memory, seen):
        return Notes(memory.q.at[0, 1].add(1.0 * seen.truncated), None)

    learner = aaq.Learner(lambda task, key: Notes(task.initial_q(), None), lambda *_: 0, update)
    advisor = aaq.Advisor(["x"], ["a", "b"], baseline="uniform", learner=learner)
    for options, best in (
        ({}, "a"),
        ({"terminal": True, "truncated": True}, "a"),
        ({"truncated": True}, "b"),
    ):
        advisor.report("a", 0.0, "x", state="x", **options)
        assert advisor.recommendation() == {"x": best}
