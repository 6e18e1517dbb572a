"""The calls that left the stored sweeps in `samples`. Never change them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import aaq_jax as aaq
from aaq_jax.learners import aware, blackbox, blind, fitted, linear, network, pooled

SIZE = {"adherence": 0.7, "seeds": 2, "steps": 400, "checkpoints": [100], "workers": 1}


def stored_sweeps():
    """For each sample, its problem and its learners."""
    machine, shop = aaq.envs.machine_replacement(), aaq.envs.inventory(capacity=5)
    mixed = machine.replace(baseline=0.5 * machine.baseline + 0.25)
    tabular = {
        "aware": aware(step_size=0.5),
        "blind": blind(epsilon=0.4),
        "blackbox": blackbox(),
        "unknown baseline": aware(learn_baseline=True),
    }
    approximate = {
        "aware": aware(),
        "linear": fitted(q_function=linear(size=3), capacity=2048),
        "network": fitted(q_function=network(hidden=(4,)), capacity=2048, gradient_steps=1),
    }
    return {
        "tabular": (mixed, tabular),
        "fitted": (shop, approximate),
        "pooled": (
            mixed,
            {
                "pooled": pooled(capacity=2048),
                "unknown baseline": pooled(capacity=2048, learn_baseline=True),
            },
        ),
        "items": (aaq.envs.multi_item_inventory(2, capacity=5, price=[3, 5]), {"aware": aware()}),
        "simulator": (
            aaq.Simulator(aaq.envs.environment(machine), 10, 2, "first", rollouts=8),
            {"aware": aware()},
        ),
    }


def stored_deep_sweep():
    """The arguments of a sweep on observations, with a seen mind and a grid."""

    def step(key, place, action):
        return (place + jnp.array([0.1, -0.05]) * (2 * action - 1)).clip(-1, 1), place[0], False

    plane = aaq.Environment(lambda key: jax.random.uniform(key, (2,), minval=-1), step)
    problem = aaq.Simulator(plane, num_actions=2, baseline=lambda seen: seen[1] > 0, rollouts=8)
    return {
        **SIZE,
        "problem": problem,
        "adherence": aaq.humans.fatigue(adherence=[0.9, 0.4]),
        "learners": ["aware", "blackbox"],
        "grid": {"hidden": [(4,)], "warmup": [100]},
    }


def stored_sweeps_of_people():
    """Those of `samples/unfinished-2/by-state` and `samples/unfinished-3`: all but their size."""
    machine, by_state = aaq.envs.machine_replacement(), [[0.3] * 5 + [0.8] * 5]
    all_kinds = {
        "aware": aware(),
        "unknown baseline": aware(learn_baseline=True),
        "quiet": blackbox(learn_silence=True),
        "pooled": pooled(capacity=2048),
    }
    return {
        "by-state": lambda: (machine, by_state, {"aware": aware()}),
        "seen": lambda: (machine, [aaq.humans.fatigue(), aaq.humans.trust()], all_kinds),
        "hidden": lambda: (machine, [aaq.humans.fatigue(hidden=True)], {"aware": aware()}),
    }


class Memory(NamedTuple):
    q: object


def own_learners(step_size=0.25):
    """Those of `samples/own-code-1`. There only `traced` holds programs; the others, bytecode."""

    def recommend(task, memory, situation):
        return task.explore(situation, memory.q[situation.state].argmax(), 0.2)

    def update(task, memory, seen):
        q, pair = memory.q, (seen.state, seen.action)
        error = task.target(seen, q[seen.next_state].max()) - q[pair]
        return Memory(q.at[pair].add(step_size * error))

    return {"own": aaq.Learner(lambda task, key: Memory(task.initial_q()), recommend, update)}
