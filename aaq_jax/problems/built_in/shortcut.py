"""A three-state problem on which blind advice does harm."""

import numpy as np

from aaq_jax.problems.mdp import OutcomeRows, from_outcomes
from aaq_jax.problems.policies import DEFAULT_DISCOUNT
from aaq_jax.problems.problem import Problem
from aaq_jax.support.checks import check_number


def shortcut(
    *,
    road_reward: float = 1.0,
    shortcut_reward: float = 2.0,
    fall_reward: float = -10.0,
    discount: float = DEFAULT_DISCOUNT,
) -> Problem:
    """The smallest problem on which advice that ignores adherence is worse than none.

    At the fork the human keeps to the road by habit. Turning onto the ledge pays more, but only
    if they also turn when told to on the ledge, where their habit of going straight is a fall.

    >>> import aaq_jax as aaq
    >>> walk = aaq.envs.shortcut()
    >>> blind = aaq.solve(walk, adherence=1.0).recommendation
    >>> [round(float(aaq.evaluate(walk, each, 0.5)[0]), 2) for each in (blind, aaq.NO_ADVICE)]
    [-1.3, 1.0]
    """
    fork, ledge, home = range(3)
    straight, turn = range(2)
    rows = [
        (fork, straight, home, check_number("road_reward", road_reward)),
        (fork, turn, ledge, 0.0),
        (ledge, straight, home, check_number("fall_reward", fall_reward)),
        (ledge, turn, home, check_number("shortcut_reward", shortcut_reward)),
        (home, straight, home, 0.0),
        (home, turn, home, 0.0),
    ]
    state, action, next_state, reward = map(np.array, zip(*rows, strict=True))
    outcomes = OutcomeRows(state, action, next_state, 1.0, reward, terminal=next_state == home)
    return Problem(
        from_outcomes((3, 2), outcomes, start=[1, 0, 0]),
        baseline="always:straight",
        discount=discount,
        states=("fork", "ledge", "home"),
        actions=("straight", "turn"),
        name="shortcut",
    )
