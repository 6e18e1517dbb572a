"""`solve` and `evaluate`: exact answers for a known problem."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.adherence import NO_ADVICE, check_adherence
from aaq_jax.model.problem import Problem, check_actions
from aaq_jax.planning import solvers
from aaq_jax.planning.operators import is_small, make_model
from aaq_jax.support.arrays import Array, exactly, pytree
from aaq_jax.support.checks import InputError, check_choice, check_count, check_number, is_traced
from aaq_jax.support.display import Displayed, Summary
from aaq_jax.support.labels import Labels

TOLERANCE = 1e-8
MAX_ITERATIONS = 100_000


@pytree("states", "actions")
@dataclass(frozen=True, eq=False, repr=False)
class Plan(Displayed):
    """The best advice at one adherence.

    Attributes:
        recommendation: an action index for each state; of equally good actions, the first.
        value: V*, [state].
        start_value: V* averaged over the start distribution.
        q: Q* of the implemented action, [state, action]; −∞ where unavailable.
        residual: the largest Bellman error; `value` is within residual / (1−λ) of the optimum.
        iterations: sweeps of value iteration, or rounds of policy iteration.
        converged: False if `max_iterations` ran out first.
    """

    recommendation: Array
    value: Array
    start_value: Array
    q: Array
    residual: Array
    iterations: Array
    converged: Array
    states: Labels
    actions: Labels

    def _summary(self) -> Summary:
        if is_traced(self) or np.ndim(self.value) != 1:
            return Summary([f"Plan with values of shape {np.shape(self.value)}"], [])
        columns = zip(self.states, self.recommendation.tolist(), self.value.tolist(), strict=True)
        rows = [{"state": x, "recommendation": self.actions[u], "value": v} for x, u, v in columns]
        status = "" if self.converged else " (not converged)"
        return Summary([f"Value from the start: {self.start_value:.4f}{status}"], rows)


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"this needs a Problem with a transition table, not a {type(problem).__name__}"
        )


def default_method(dense: bool) -> str:
    return "policy_iteration" if dense else "value_iteration"


def solve(
    problem: Problem,
    adherence: Array,
    *,
    method: str | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Plan:
    """The advice that is best for a human who follows it with probability θ.

    Solves V(x) = θ·max_u Q(x,u) + (1−θ)·Σ_u b(u|x)·Q(x,u) with Q = E[r + λ·V(x')]. A plain call
    returns float64 NumPy arrays. Under `jit`, `vmap` or `grad` it uses JAX's current precision.

    Args:
        adherence: θ, one number or one for each state.
        method: "policy_iteration" (the default up to 1,024 states) or "value_iteration".
        tolerance: a bound on the error of `value`, as far as the precision allows.
        max_iterations: the most sweeps or rounds to take.

    >>> import aaq_jax as aaq
    >>> round(float(aaq.solve(aaq.envs.machine_replacement(), 0.7).start_value), 4)
    196.4915
    """
    check_problem(problem)
    adherence = check_adherence(adherence, problem.mdp.num_states)
    small = is_small(problem)
    method = method or default_method(small)
    check_choice("method", method, solvers.METHODS)
    tolerance = check_number("tolerance", tolerance, low=0)
    limit = check_count("max_iterations", max_iterations)

    def plan(problem: Problem, adherence: Array) -> Plan:
        found = solvers.optimum(make_model(problem, small), adherence, tolerance, limit, method)
        start_value = jnp.sum(found.value * problem.mdp.start)
        status = found.residual, found.iterations, found.converged
        labels = problem.states, problem.actions
        return Plan(found.advice, found.value, start_value, found.q, *status, *labels)

    return exactly(plan, problem, adherence)


def evaluate(problem: Problem, recommendation: Array, adherence: Array) -> Array:
    """The exact value of any advice at any θ, [state]. Precision is as in `solve`.

    Args:
        recommendation: an action index for each state, or `NO_ADVICE` to leave a state to the
            baseline. `NO_ADVICE` alone evaluates the baseline.
        adherence: θ, one number or one for each state.
    """
    check_problem(problem)
    mdp = problem.mdp
    adherence = check_adherence(adherence, mdp.num_states)
    if isinstance(recommendation, int) and recommendation == NO_ADVICE:
        recommendation = np.full(mdp.num_states, NO_ADVICE)
    if not is_traced(recommendation, mdp):
        labels = problem.states, problem.actions
        recommendation = check_actions(
            "recommendation", recommendation, mdp.available, *labels, lowest=NO_ADVICE
        )
    model = make_model(problem, is_small(problem))
    value, converged = exactly(solvers.policy_value, model, recommendation, adherence, TOLERANCE)
    if is_traced(converged):
        return jnp.where(converged, value, jnp.nan)
    if not converged:
        raise InputError(
            f"the evaluation did not converge in {solvers.MAX_SWEEPS:,} sweeps: "
            f"discount {problem.discount} is too close to 1 for a problem of this size"
        )
    return value
