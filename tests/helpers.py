"""Oracles in plain NumPy, and small problems. The oracles share no code with the package."""

import dataclasses
import os
import re
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aaq_jax as aaq
from aaq_jax.humans.tables import HumanTables

ROOT = Path(__file__).parent.parent
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
CURVES = "value", "estimated_value", "adherence_estimate", "average_reward", "recommendation"


def public_file(name):
    """Other people's files stay out of the project. AAQ_PUBLIC_FILES names a folder with them."""
    if not (folder := os.environ.get("AAQ_PUBLIC_FILES")):
        pytest.skip("AAQ_PUBLIC_FILES names no folder of public files")
    path = next(Path(folder).rglob(name), None)
    assert path, f"AAQ_PUBLIC_FILES has no {name}"
    return path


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


def random_informed_problem(seed, states=4, actions=3, signals=2, discount=0.9, cost=0.0):
    random = np.random.default_rng([seed, 1])
    problem = random_problem(seed, states, actions, discount)
    available = problem.mdp.available
    chances = random.dirichlet(np.ones(signals + 1), size=states)

    def signal(number):
        shape = states, actions, 2 + number
        outcomes = random.integers(states, size=shape), random.dirichlet([1] * shape[2], shape[:2])
        mdp = aaq.MDP(*outcomes, random.normal(size=shape), random.random(shape) < 0.15, available)
        # Mostly they do what pays at once, so that silence has a chance.
        weights = np.exp(4 * (mdp.probability * mdp.reward).sum(axis=2)) * available
        habit = weights / weights.sum(axis=1, keepdims=True)
        return aaq.Signal(chances[:, number], mdp, habit, random.uniform(0.5, 1, states))

    return problem.replace(signals=[signal(k) for k in range(signals)], advice_cost=cost)


def advice_mdp(problem, adherence):
    """P° [state, advice, state] and r° [state, advice], case by case. The last advice is none."""
    states, actions = problem.baseline.shape
    level = np.broadcast_to(np.transpose(adherence), (actions, states)).T
    nothing = 1 - sum((signal.probability for signal in problem.signals), np.zeros(states))
    moves, rewards = np.zeros((states, actions + 1, states)), np.zeros((states, actions + 1))
    for case in aaq.Signal(nothing, adherence_factor=np.ones(states)), *problem.signals:
        case_moves, case_rewards = dense(SimpleNamespace(mdp=case.mdp or problem.mdp))
        habit = problem.baseline if case.baseline is None else case.baseline
        for x, advice in np.ndindex(rewards.shape):
            law = habit[x]
            if advice < actions:
                follows = level[x, advice] * case.adherence_factor[x]
                law = follows * np.eye(actions)[advice] + (1 - follows) * law
            moves[x, advice] += case.probability[x] * law @ case_moves[x]
            rewards[x, advice] += case.probability[x] * law @ case_rewards[x]
    rewards[:, :-1] -= problem.advice_cost
    return moves, rewards


def advice_value(problem, advice, adherence):
    """Of an index for each state, where −1 is silence."""
    moves, rewards = (t[range(len(advice)), advice] for t in advice_mdp(problem, adherence))
    return np.linalg.solve(np.eye(len(advice)) - problem.discount * moves, rewards)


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


def one_hot(problem, **changes):
    """A Problem as a Simulator that shows each state as its one-hot code, and starts anywhere."""
    states, actions = problem.baseline.shape
    habits = jnp.asarray(problem.baseline, jnp.float32)
    environment = aaq.envs.environment(problem)._replace(
        reset=lambda key: jax.random.randint(key, (), 0, states, jnp.int32)
    )
    fields = {
        "num_actions": actions,
        "baseline": lambda seen: habits[seen.argmax()],
        "discount": problem.discount,
        "advice_cost": problem.advice_cost,
        "observe": lambda state: jax.nn.one_hot(state, states, dtype=jnp.float32),
    }
    return aaq.Simulator(environment, **fields | changes)


def sweep(problem, adherence=0.7, **settings):
    defaults = {"learners": "aware", "checkpoints": 1, "progress": False}
    return aaq.sweep(problem, adherence, **defaults | settings)


def by_release(release):
    """For a call on the folder of an earlier release."""
    return pytest.warns(aaq.InputWarning, match=f"was begun by aaq-jax {release}")


def shifted(problem, rise):
    """With every Q higher by `rise`. Where nothing ends, each reward is by (1 − λ) times that."""
    mdp = problem.mdp
    reward = mdp.reward + rise * np.where(mdp.terminal, 1, 1 - problem.discount)
    return problem.replace(mdp=dataclasses.replace(mdp, reward=reward))


def assert_same_runs(first, second):
    for name in CURVES:
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), err_msg=name)


def trial(rows=20_000, seed=0):
    """A generator, the rows that are shown advice by a fair coin, and unit noise."""
    random = np.random.default_rng(seed)
    return random, random.random(rows) < 0.5, random.normal(size=rows)


def codes(fit):
    return [each.code for each in fit.diagnostics]


def reasons(fit):
    """Why it chose no advice."""
    return [each.code for each in fit.diagnostics if each.blocks_rule]


def papers_human(adherence):
    """The paper's human, in the form that a step takes."""
    return HumanTables.of_adherence(np.float32(adherence)).for_runs()


def fit_trial(log, **options):
    """Of a log in which chance picked the advice."""
    return aaq.fit(log, **{"randomised": "advice"} | options)


def covers(fit, name, truth):
    return getattr(fit, f"{name}_low") <= truth <= getattr(fit, f"{name}_high")


def gives_nothing(fit, *names):
    """No rule, and NaN for these figures."""
    return fit.advised_share == 0 and np.isnan([getattr(fit, name) for name in names]).all()
