"""Random MDPs for tests and benchmarks."""

import numpy as np

from aaq_jax.problems.mdp import BYTES_PER_OUTCOME, MDP
from aaq_jax.problems.policies import DEFAULT_DISCOUNT
from aaq_jax.problems.problem import Problem
from aaq_jax.support.checks import check_count
from aaq_jax.support.resources import check_fits


def garnet(
    *,
    states: int = 100,
    actions: int = 4,
    outcomes: int = 5,
    seed: int = 0,
    discount: float = DEFAULT_DISCOUNT,
) -> Problem:
    """Each pair has `outcomes` uniformly drawn successors and a reward that is uniform in [0, 1].

    Successors may repeat. Their probabilities are uniform on the simplex, the baseline is a
    random deterministic policy, and the start is uniform.

    >>> import aaq_jax as aaq
    >>> aaq.envs.garnet(states=30, actions=3, outcomes=4).mdp.reward.shape
    (30, 3, 4)
    """
    states, actions = check_count("states", states), check_count("actions", actions)
    shape = (states, actions, check_count("outcomes", outcomes))
    check_fits(f"a Garnet of shape {shape}", BYTES_PER_OUTCOME * states * actions * shape[2])
    random = np.random.default_rng(check_count("seed", seed, low=0))
    mdp = MDP(
        next_state=random.integers(states, size=shape, dtype=np.int32),
        probability=random.dirichlet(np.ones(shape[2]), size=shape[:2]),
        reward=np.broadcast_to(random.random((states, actions, 1)), shape),
    )
    return Problem(mdp, random.integers(actions, size=states), discount, name="garnet")
