"""Learners made of random operations, shapes and constants. Run as a script, since XLA may abort.

It prints the layouts that each seed's learner ran in, once they all agree with `train`.
"""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from helpers import random_problem, sweep

import aaq_jax as aaq
from aaq_jax.sweeps import layouts, programs
from aaq_jax.sweeps.layouts import Layout


class Memory(NamedTuple):
    q: jax.Array
    notes: jax.Array
    count: object
    unused: jax.Array


def random_operation(random):
    """(a number, a vector, a count) → a number of at most a few units."""
    size = random.choice([1, 3, 17, 900, 3000], p=[0.2, 0.3, 0.2, 0.2, 0.1])
    table = random.random(size).astype(random.choice(["float32", "float16"]))
    operations = [
        lambda x, v, n: jnp.asarray(table)[n % size].astype("float32") + x / 2,
        lambda x, v, n: jax.jit(lambda k: jnp.asarray(table)[k])(n % size).astype("float32"),
        lambda x, v, n: jnp.sin(jnp.arange(size * 4.0))[n % size] * x,  # XLA folds it to a constant
        lambda x, v, n: (x * table.astype("float32")).max(),
        lambda x, v, n: jnp.tanh(x + v.sum()),
        lambda x, v, n: jnp.exp(-x * x) + v[n % len(v)],
        lambda x, v, n: jax.nn.softmax(v * x)[0],
        lambda x, v, n: jnp.concatenate([v, v * x])[::-1][1],
        lambda x, v, n: jnp.outer(v, v).T.reshape(-1).mean(),
        lambda x, v, n: jax.lax.cond(n % 3 == 0, lambda: x / 2, lambda: v.min()),
        lambda x, v, n: jnp.where((n >> 1) & 1 == 0, jnp.sqrt(abs(x)), 0.5),
        lambda x, v, n: jnp.float32(0.3),  # which leaves inputs unread
        lambda x, v, n: jnp.sort(v)[0] + v @ v / len(v),
        lambda x, v, n: jax.lax.fori_loop(0, n % 3, lambda _, y: y / 2, x),
    ]
    return operations[random.integers(len(operations))]


def random_learner(seed):
    random = np.random.default_rng(seed)
    operations = [random_operation(random) for _ in range(random.integers(1, 4))]
    length, unused_shape = random.choice([1, 2, 5, 40]), [(), (1,), (3, 2)][random.integers(3)]

    def share(notes, count):
        x = jnp.float32(0.5)
        for operation in operations:
            x = operation(x, notes, count)
        return 0.05 + 0.4 * jax.nn.sigmoid(x)

    if random.random() < 0.4:
        notes = jnp.linspace(0, 1, length)
        return aaq.learners.blind(step_size=lambda visits: share(notes, visits), epsilon=1)

    def init(task, key):
        return Memory(task.initial_q(), jnp.linspace(0, 1, length), 0, jnp.ones(unused_shape))

    def update(task, memory, seen):
        q, pair, rate = memory.q, (seen.state, seen.action), share(memory.notes, memory.count)
        q = q.at[pair].add(rate * (task.target(seen, q[seen.next_state].max()) - q[pair]))
        return Memory(q, (memory.notes + rate) / 2, memory.count + 1, memory.unused)

    # The advice is all random, so that rounding cannot part two runs.
    return aaq.Learner(init, lambda task, memory, now: task.explore(now, 0, 1.0), update)


def layouts_that_agree(seed):
    problem = random_problem(
        seed, [1, 3, 30][seed % 3], [2, 1, 6, 2][seed % 4], mixed=seed % 5 == 4
    )
    learner, used = random_learner(seed), []
    expected = aaq.train(jax.random.key(1), problem, 0.7, learner, steps=300).q
    fastest, advance = layouts._fastest_layout, programs.advance
    programs.advance = lambda layout: used.append(layout) or advance(layout)
    choices = [
        lambda *arguments: fastest(*arguments[:-1], False),
        lambda *arguments: fastest(*arguments[:-1], True),
        lambda *_: Layout.PLAIN,
        lambda *_: Layout.VMAP,
    ]
    ran = set()
    for layouts._fastest_layout in choices:
        result = sweep(problem, learners={"x": learner}, seeds=2, steps=300, keep_q=True, workers=1)
        np.testing.assert_allclose(result.q[0, 0, 1], expected, rtol=1e-3, atol=1e-4)
        ran.add(used[-1].name)
    layouts._fastest_layout, programs.advance = fastest, advance
    return ran


if __name__ == "__main__":
    Layout.slowest_sound_step = 1.0  # as in the fixture untimed_layouts
    for seed in map(int, sys.argv[1:]):
        print(seed, *sorted(layouts_that_agree(seed)), flush=True)
