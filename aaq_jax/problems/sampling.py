"""Sampling an MDP's table, as pure functions."""

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.problems.alias import AliasTable, alias_table
from aaq_jax.problems.mdp import MDP
from aaq_jax.problems.problem import Problem, check_problem, refuse_signals
from aaq_jax.problems.simulator import Environment
from aaq_jax.support.checks import is_traced


def outcome_table(mdp: MDP) -> AliasTable:
    """An outcome is two words: twice the next state plus the terminal flag, and the reward."""
    destination = 2 * mdp.next_state + mdp.terminal.astype(np.int32)
    return alias_table(mdp.probability, destination, mdp.reward.astype(np.float32))


def draw_outcome(
    outcomes: AliasTable, word: jax.Array, state: jax.Array, action: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """(next state, reward, terminal) from one random word."""
    destination, reward = outcomes.draw(word, state, action)
    next_state, terminal = (destination >> 1).astype(jnp.int32), (destination & 1) == 1
    return next_state, reward.view(jnp.float32), terminal


def environment(problem: Problem) -> Environment[jax.Array]:
    """The pure `reset` and `step` of a Problem's MDP. States and actions are indices.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> reset, step = aaq.envs.environment(aaq.envs.machine_replacement())
    >>> next_state, reward, terminal = step(jax.random.key(1), reset(jax.random.key(0)), 0)
    >>> float(reward), bool(terminal)
    (20.0, False)
    """
    refuse_signals(
        check_problem(problem), "an environment with no human in it", "use train or simulate"
    )
    mdp = problem.mdp
    starts, outcomes = alias_table(mdp.start), outcome_table(mdp)
    may_end = is_traced(mdp) or bool(mdp.terminal.any())  # a Simulator sees a constant False

    def reset(key: jax.Array) -> jax.Array:
        return starts.draw_index(jax.random.bits(key, dtype=jnp.uint32))

    def step(
        key: jax.Array, state: jax.Array, action: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        word = jax.random.bits(key, dtype=jnp.uint32)
        reached, reward, terminal = draw_outcome(outcomes, word, state, action)
        return reached, reward, terminal if may_end else jnp.bool_(False)

    return Environment(reset, step)
