"""Oracles in plain NumPy, and small problems. The oracles share no code with the package."""

import os
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import aaq_jax as aaq

ROOT = Path(__file__).parent.parent
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
CURVES = "value", "estimated_value", "adherence_estimate", "average_reward", "recommendation"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def dense(problem):
    """P(x', not terminal) [state, action, state] and E[r] [state, action]."""
    mdp = problem.mdp
    moves = np.zeros((*mdp.available.shape, mdp.num_states))
    for index in np.ndindex(mdp.reward.shape):
        if not mdp.terminal[index]:
            moves[index[0], index[1], mdp.next_state[index]] += mdp.probability[index]
    return moves, (mdp.probability * mdp.reward).sum(axis=2)


def policy_value(problem, advice, adherence):
    moves, rewards = dense(problem)
    level = np.reshape(adherence, (-1, 1))
    law = level * np.eye(rewards.shape[1])[list(advice)] + (1 - level) * problem.baseline
    system = np.eye(len(law)) - problem.discount * np.einsum("xu,xuy->xy", law, moves)
    return np.linalg.solve(system, (law * rewards).sum(axis=1))


def random_problem(seed, states=4, actions=3, discount=0.9, mixed=True, ends=True, masked=True):
    random = np.random.default_rng(seed)
    shape = states, actions, 3
    available = random.random(shape[:2]) < (0.7 if masked else 1)
    available[np.arange(states), random.integers(actions, size=states)] = True
    weights = random.random(shape[:2]) * available
    mdp = aaq.MDP(
        random.integers(states, size=shape),
        random.dirichlet(np.ones(3), size=shape[:2]),
        random.normal(size=shape),
        (random.random(shape) < 0.15) & ends,
        available,
    )
    baseline = weights / weights.sum(axis=1, keepdims=True) if mixed else weights.argmax(axis=1)
    return aaq.Problem(mdp, baseline, discount)


def from_rows(rows, baseline="first", **options):
    names = "state", "action", "next_state", "probability", "reward", "terminal"
    columns = dict(zip(names, zip(*rows, strict=True), strict=False))
    return aaq.read_problem(columns, baseline=baseline, **options)


def corridor(**changes):
    """Walk right along five cells, with a pytree for a state. Habit walks left."""

    def step(key, state, action):
        slips = jax.random.bernoulli(key, 0.1)
        cell = jnp.clip(state["cell"] + jnp.where(slips, 0, 2 * action - 1), 0, 4)
        return {"cell": cell, "time": state["time"] + 1}, (cell == 4) * 1.0, cell == 4

    environment = aaq.Environment(lambda key: {"cell": 0, "time": 0}, step)
    fields = {"num_states": 5, "num_actions": 2, "baseline": "always:0", "rollouts": 4000}
    return aaq.Simulator(environment, observe=lambda state: state["cell"], **fields | changes)


def sweep(problem, adherence=0.7, **settings):
    defaults = {"learners": "aware", "checkpoints": 1, "progress": False}
    return aaq.sweep(problem, adherence, **defaults | settings)


def assert_same_runs(first, second):
    for name in CURVES:
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), err_msg=name)
