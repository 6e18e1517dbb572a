"""The paper's machine replacement problem."""

import numpy as np

from aaq_jax.problems.mdp import MDP, OutcomeRows, from_outcomes
from aaq_jax.problems.policies import DEFAULT_DISCOUNT
from aaq_jax.problems.problem import Problem
from aaq_jax.problems.signals import Signal
from aaq_jax.support.checks import check_number


def machine_replacement(
    *,
    working_reward: float = 20.0,
    broken_reward: float = 0.0,
    short_repair_reward: float = 18.0,
    long_repair_reward: float = 20.0,
    wear: float = 0.8,
    short_repair_chance: float = 0.6,
    long_repair_chance: float = 0.1,
    short_repair_end: float = 0.8,
    long_repair_end: float = 0.6,
    discount: float = DEFAULT_DISCOUNT,
    signal: float = 0.0,
    signal_breaks: float = 0.5,
) -> Problem:
    """A machine that wears from state 1 to 8 (broken), with a short and a long repair, S and L.

    The transitions are those of Delage and Mannor's instance and the rewards are the paper's,
    paid in the state that is left. The baseline repairs in 8 and L only. The start is state 1.

    Args:
        wear: the chance that waiting moves the machine one state on.
        short_repair_chance, long_repair_chance: that a repair order leads to S, and to L.
            Otherwise the machine wears on.
        short_repair_end: that waiting in S leads to state 1.
        long_repair_end: that repairing in L leads to S.
        signal: the chance that the operator notices a fault, at each step in states 1 to 7. Their
            habit is then to repair. No log holds it.
        signal_breaks: that waiting with such a fault leads to 8. Otherwise it moves as usual.

    >>> import aaq_jax as aaq
    >>> informed = aaq.envs.machine_replacement(signal=0.25, signal_breaks=0.5)
    >>> aaq.solve(informed, 0.7).recommendation[:5].tolist()  # silent, then repair from 4 on
    [-1, -1, -1, 1, 1]
    """
    signal = check_number("signal", signal, 0, 1)
    breaks = check_number("signal_breaks", signal_breaks, 0, 1)
    wear = check_number("wear", wear, 0, 1)
    to_short = check_number("short_repair_chance", short_repair_chance, 0, 1)
    to_long = check_number("long_repair_chance", long_repair_chance, 0, 1 - to_short + 1e-12)
    renewed = check_number("short_repair_end", short_repair_end, 0, 1)
    shortened = check_number("long_repair_end", long_repair_end, 0, 1)
    rewards = np.array(
        [check_number("working_reward", working_reward)] * 7
        + [check_number("broken_reward", broken_reward)]
        + [check_number("short_repair_reward", short_repair_reward)]
        + [check_number("long_repair_reward", long_repair_reward)]
    )
    wait, repair = 0, 1
    broken, short, long = 7, 8, 9
    rows = [  # state, action, next state, probability
        (short, wait, short, 1 - renewed),
        (short, wait, 0, renewed),
        (short, repair, short, 1.0),
        (long, wait, long, 1.0),
        (long, repair, short, shortened),
        (long, repair, long, 1 - shortened),
    ]
    for age in range(broken + 1):
        older = min(age + 1, broken)
        rows += [
            (age, wait, age, 1 - wear),
            (age, wait, older, wear),
            (age, repair, older, max(1 - to_short - to_long, 0)),
            (age, repair, short, to_short),
            (age, repair, long, to_long),
        ]

    def as_mdp(rows: list[tuple[int, int, int, float]]) -> MDP:
        state, action, next_state, probability = map(np.array, zip(*rows, strict=True))
        outcomes = OutcomeRows(state, action, next_state, probability, rewards[state])
        return from_outcomes((10, 2), outcomes, start=np.eye(10)[0])

    with_fault = [
        (state, action, reached, chance * (1 - breaks * (state < broken and action == wait)))
        for state, action, reached, chance in rows
    ] + [(age, wait, broken, breaks) for age in range(broken)]
    fault = Signal(
        signal * (np.arange(10) < broken), as_mdp(with_fault), "always:repair", name="fault"
    )
    return Problem(
        as_mdp(rows),
        baseline=np.where(np.isin(np.arange(10), (broken, long)), repair, wait),
        discount=discount,
        states=(*range(1, 9), "S", "L"),
        actions=("wait", "repair"),
        name="machine-replacement",
        signals=[fault] if signal else [],
    )
