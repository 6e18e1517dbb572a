"""An MDP together with the human's baseline policy, the discount and the user's labels."""

from __future__ import annotations

import copy
import dataclasses
import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.problems.mdp import MDP, every_policy_ends_soon, final_states
from aaq_jax.problems.policies import (
    DEFAULT_DISCOUNT,
    BaselineLike,
    Spaces,
    check_spaces,
    check_terms,
)
from aaq_jax.problems.signals import Cases, Signal, check_signals, joint_mdp
from aaq_jax.problems.simulator import AnySimulator
from aaq_jax.support.checks import InputError, check_shape, frozen, is_traced
from aaq_jax.support.display import printable
from aaq_jax.support.labels import Labels
from aaq_jax.support.pytrees import pytree
from aaq_jax.support.types import Array, Numeric


@pytree("states", "actions", "name")
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Problem:
    """What to advise on, and what the human does without advice. It is a pytree.

    Attributes:
        mdp: the dynamics.
        baseline: b(u|x), [state, action]. It may be given as one action index or label a state;
            as {state: action} or {state: {action: probability}}; or as "uniform",
            "first" (each state's first available action) or "always:ACTION".
        discount: λ. It may be 1 wherever the values are finite, as with a horizon.
        states, actions: labels, integers or text. Default: 0, 1, 2, …
        name: shown in tables and figures.
        state_coordinates, action_coordinates: optional numbers, [state, d] and [action, d],
            along which the learners `fitted` and `pooled` generalise.
        advice_cost: paid for each advice that is shown, followed or not.
        signals: what the human may notice in private; each is a Signal. `mdp` and `baseline` then
            hold for the steps on which they notice nothing.
        preferred: optional bool [state, action]: the actions that exact answers pick in a tie.

    >>> import aaq_jax as aaq
    >>> mdp = aaq.MDP([[[0], [0]]], [[[1], [1]]], reward=[[[0], [1]]])  # one state
    >>> problem = aaq.Problem(mdp, "always:rest", discount=0.9, actions=("rest", "work"))
    >>> round(float(aaq.solve(problem, 0.7).start_value), 4)  # θ / (1 − λ)
    7.0
    """

    mdp: MDP
    baseline: np.ndarray
    discount: float
    states: Labels
    actions: Labels
    name: str
    state_coordinates: np.ndarray | None
    action_coordinates: np.ndarray | None
    advice_cost: float
    signals: tuple[Signal, ...]
    preferred: np.ndarray | None

    def __init__(
        self,
        mdp: MDP,
        baseline: BaselineLike,
        discount: Numeric = DEFAULT_DISCOUNT,
        states: Labels = (),
        actions: Labels = (),
        name: str = "problem",
        state_coordinates: ArrayLike | None = None,
        action_coordinates: ArrayLike | None = None,
        advice_cost: Numeric = 0.0,
        signals: Signal | Sequence[Signal] = (),
        preferred: ArrayLike | None = None,
    ) -> None:
        if not isinstance(mdp, MDP):
            raise InputError(f"mdp must be an MDP, not {type(mdp).__name__}")
        spaces = check_spaces(states, actions, mdp.available)
        terms = check_terms(
            spaces, baseline, discount, state_coordinates, action_coordinates, advice_cost
        )
        if preferred is not None:
            check_shape("preferred", preferred, mdp.available.shape)
            preferred = preferred if is_traced(preferred) else frozen(preferred, bool)
        vars(self).update(terms, mdp=mdp, states=spaces.states, actions=spaces.actions, name=name)
        vars(self).update(signals=check_signals(signals, spaces), preferred=preferred)

    def replace(self, **changes: object) -> Problem:
        """A checked copy with some attributes changed. They may be traced, as under `vmap`."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        has_cost = not isinstance(self.advice_cost, float) or self.advice_cost > 0
        extras = f", advice cost {self.advice_cost}" if has_cost else ""
        extras += "".join(f", {signal!r}" for signal in self.signals)
        return printable(
            f"Problem({self.name!r}, {len(self.states):,} states, {len(self.actions):,} actions, "
            f"discount {self.discount}{extras})"
        )


def check_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(
            f"this needs a Problem with a transition table, not a {type(problem).__name__}"
        )
    return problem


def spaces_of(problem: Problem | AnySimulator) -> Spaces:
    available = problem.mdp.available if isinstance(problem, Problem) else problem.available
    if callable(available):
        available = np.ones((1, len(problem.actions)), bool)
    return Spaces(problem.states, problem.actions, available)


def cases_of(problem: Problem) -> Cases | None:
    """None if the human notices nothing in private."""
    return Cases.of(problem.baseline, problem.signals) if problem.signals else None


def visible_baseline(problem: Problem) -> Array:
    """The habit as an onlooker sees it: Σ_z p(z|x)·b(u|x,z), [state, action]."""
    cases = cases_of(problem)
    return problem.baseline if cases is None else cases.habits().sum(axis=1)


def is_undiscounted(problem: Problem) -> bool:
    """A traced discount is taken to be below 1."""
    return not is_traced(problem.discount) and problem.discount == 1


def ended_states(problem: Problem) -> np.ndarray:
    """The states with nothing to decide, whatever is noticed; bool [state].

    At discount 1 they include those that are never left and pay nothing.
    """
    return final_states(joint_mdp(problem.mdp, problem.signals), is_undiscounted(problem))


def has_endings(problem: Problem) -> Array:
    """Whether any outcome is terminal, as one bool."""
    mdps = [problem.mdp, *(signal.mdp for signal in problem.signals if signal.mdp is not None)]
    each = [(mdp.terminal & (mdp.probability > 0)).any() for mdp in mdps]
    return functools.reduce(operator.or_, each)


def planned_mdp(problem: Problem) -> MDP:
    """The joint MDP of all cases, in which every outcome of an ended state is terminal."""
    mdp = joint_mdp(problem.mdp, problem.signals)
    if is_undiscounted(problem):
        mdp = copy.copy(mdp)
        is_over = ended_states(problem)[:, None, None] & (mdp.probability > 0)
        vars(mdp).update(terminal=mdp.terminal | is_over)
    return mdp


def may_be_endless(problem: Problem) -> bool:
    """Whether the discount is 1 and some policy may never end, or all but never."""
    if not is_undiscounted(problem):
        return False
    if is_traced(problem.mdp, problem.signals) or (problem.signals and is_traced(problem.baseline)):
        return True
    cases = cases_of(problem)
    chance_of_case = np.ones((len(problem.states), 1)) if cases is None else cases.probability
    return not every_policy_ends_soon(planned_mdp(problem), np.asarray(chance_of_case))


def refuse_signals(problem: Problem, user: str, instead: str) -> None:
    if problem.signals:
        raise InputError(f"{user} cannot serve a human with a private signal; {instead}")
