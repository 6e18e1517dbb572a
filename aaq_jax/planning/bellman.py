"""The expected form of a problem, and the parts of Bellman's equation on it.

A human with private signals takes the paper's form too. Their tables get one more column, for
being left to their habit, and the baseline always picks it. Column u then stands for heeding the
advice u. `_as_columns` makes that form.

So does a human with minds. The states are then the pairs (x, m), column a is for showing the advice
a, whatever they do, and θ is 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.acting import baseline_mean
from aaq_jax.humans.coin import state_value
from aaq_jax.humans.tables import HumanTables
from aaq_jax.planning.minds import MindModel, count_groups, mind_model
from aaq_jax.problems.problem import Problem, cases_of, may_be_endless, planned_mdp
from aaq_jax.problems.signals import Cases
from aaq_jax.support.checks import is_traced
from aaq_jax.support.precision import fresh_views
from aaq_jax.support.resources import check_fits
from aaq_jax.support.types import Array, Numeric, Shape
from aaq_jax.xla.portable import reduce_axis


class Endings(NamedTuple):
    """P(terminal | x, u), and the size beside which E[r | x, u] is rounded; [state, column]."""

    probability: Array
    reward_size: Array


class PlanningModel(NamedTuple):
    """All that planning needs of a problem, in a dense or a sparse form.

    Attributes:
        reward: E[r | x, u], [state, column].
        weight: P(x', not terminal | x, u); [state, column, state] if dense, else
            [state, case · action, outcome].
        next_state: shaped like `weight`; None if dense.
        cases: those that `weight` still holds apart; None if dense, or if there is no signal.
        baseline_weight: P(x', not terminal | x) under the baseline, [state, state]; None if sparse.
        available: what may be advised, [state, action].
        baseline: [state, column].
        weighs_silence: bool. For the paper's human it is False, since silence is never better.
        preferred: what wins a tie, as in the Problem.
        endings: None, unless the discount is 1 and some policy may never end.
        minds: for a human who has them. It then holds the moves, and `weight` is not read.
    """

    reward: Array
    weight: Array
    next_state: Array | None
    cases: Cases | None
    baseline_weight: Array | None
    available: Array
    baseline: Array
    discount: Numeric
    advice_cost: Numeric
    weighs_silence: Array | bool
    preferred: Array | None
    endings: Endings | None
    minds: MindModel | None = None


def q_shape(problem: Problem, human: HumanTables | None = None) -> Shape:
    """[state, column], or [state, mind, column] for a human with minds."""
    states, actions = problem.mdp.available.shape
    if human is not None and human.dynamics is not None:
        return states, len(human.adherence), actions + 1
    return states, actions + bool(problem.signals)


def with_habit_column(available: Array, columns: int) -> jax.Array:
    """Which entries of a [state, column] table have a meaning."""
    return jnp.pad(available, ((0, 0), (0, columns - available.shape[1])), constant_values=True)


def is_small(problem: Problem, human: HumanTables | None = None) -> bool:
    """Whether a states × states matrix for each action is cheap to hold and to factorise."""
    states, actions = problem.mdp.available.shape
    matrices, minds = actions * (1 + len(problem.signals)), 1
    if human is not None and human.dynamics is not None:
        events, minds = human.dynamics.events, len(human.adherence)
        matrices *= count_groups(events, actions) * events.count
    return states * minds <= 1024 and matrices * states**2 <= 2**25


def model_with_human(
    problem: Problem, human: HumanTables, dense: bool = False
) -> tuple[PlanningModel, Numeric]:
    """The model, and the θ to plan with. Call it in the precision that is wanted."""
    if human.dynamics is None:
        return planning_model(problem, dense), human.as_adherence()
    events = human.dynamics.events
    problem, human = fresh_views((problem, human))
    states, minds, options = q_shape(problem, human)
    mdp, groups = planned_mdp(problem), count_groups(events, options - 1)
    habits = 1 if human.baseline is None else human.baseline.shape[2]
    entries = minds * (groups * mdp.reward.size + 4 * habits * mdp.available.size)
    check_fits(f"a model of {states:,} states × {minds:,} minds", 16 * entries)
    pairs = mind_model(mdp, Cases.of(problem.baseline, problem.signals), human, dense)
    dtype = pairs.case.dtype

    def mean(by_outcome: Array) -> jax.Array:
        return pairs.mean(_einsum("xuk,xuk->xu", mdp.probability, by_outcome).astype(dtype))

    endings = None
    if may_be_endless(problem):
        endings = Endings(mean(mdp.terminal.astype(mdp.reward.dtype)), mean(abs(mdp.reward)))
    model = PlanningModel(
        reward=mean(mdp.reward),
        weight=pairs.weight,
        next_state=pairs.destination,
        cases=None,
        baseline_weight=None,
        available=problem.mdp.available.repeat(minds, axis=0),
        baseline=_last_column(states * minds, options).astype(dtype),
        discount=jnp.asarray(problem.discount, dtype),
        advice_cost=jnp.asarray(problem.advice_cost, dtype),
        weighs_silence=True,
        preferred=None if problem.preferred is None else problem.preferred.repeat(minds, axis=0),
        endings=endings,
        minds=pairs,
    )
    return model, 1.0


def planning_model(problem: Problem, dense: bool = False) -> PlanningModel:
    """What is not traced is computed in NumPy, so that `jit` gets no large constant to fold."""
    problem = fresh_views(problem)
    mdp, cases = planned_mdp(problem), cases_of(problem)
    states, columns = q_shape(problem)
    baseline: Array = problem.baseline
    if cases is not None:
        baseline = _last_column(states, columns)
    dtype = jax.dtypes.canonicalize_dtype(mdp.reward.dtype)
    if is_traced(mdp, baseline, cases):
        baseline, cases = jax.tree.map(lambda table: jnp.asarray(table, dtype), (baseline, cases))
    discount, advice_cost = (
        jnp.asarray(number, dtype) if is_traced(number) else number
        for number in (problem.discount, problem.advice_cost)
    )

    weight: Array = mdp.probability
    if is_traced(mdp):
        weight = jnp.where(mdp.terminal, 0, weight)
    elif mdp.terminal.any():
        weight = np.where(mdp.terminal, 0, weight)

    def mean(by_outcome: Array) -> Array:
        return _as_columns(cases, _einsum("xuk,xuk->xu", mdp.probability, by_outcome))

    endings = None
    if may_be_endless(problem):
        size = mean(abs(mdp.reward))
        # With signals, each column is the habit's plus a difference, and rounds like it.
        size = size if cases is None else size + size[:, -1:]
        endings = Endings(mean(mdp.terminal.astype(mdp.reward.dtype)), size)
    model = PlanningModel(
        reward=mean(mdp.reward),
        weight=weight,
        next_state=mdp.next_state,
        cases=cases,
        baseline_weight=None,
        available=problem.mdp.available,
        baseline=baseline,
        discount=discount,
        advice_cost=advice_cost,
        weighs_silence=(advice_cost > 0) | (cases is not None),
        preferred=problem.preferred,
        endings=endings,
    )
    return as_dense(model) if dense else model


def _last_column(rows: int, columns: int) -> np.ndarray:
    """The baseline that always picks it."""
    return np.tile(np.eye(1, columns, columns - 1), (rows, 1))


def as_dense(model: PlanningModel) -> PlanningModel:
    assert model.next_state is not None
    weight = _as_columns(model.cases, _by_next_state(model.weight, model.next_state))
    baseline_weight = _einsum("xu,xuy->xy", model.baseline, weight)
    return model._replace(
        weight=weight, next_state=None, cases=None, baseline_weight=baseline_weight
    )


def _as_columns(cases: Cases | None, table: Array) -> Array:
    """Average out the signal: [state, case · action, …] → [state, action + 1, …].

    habit(x,z)  = Σ_u b(u|x,z)·table(x,z,u)
    last column = Σ_z p(z|x)·habit(x,z)
    column u    = last column + Σ_z p(z|x)·factor(x,z)·(table(x,z,u) − habit(x,z))
    """
    if cases is None:
        return table
    by_case = table.reshape(*cases.baseline.shape, *table.shape[2:])
    habit = _einsum("xzu,xzu...->xz...", cases.baseline, by_case)
    left_alone = _einsum("xz,xz...->x...", cases.probability, habit)[:, None]
    heeds = cases.probability * cases.adherence_factor
    heeded = left_alone + _einsum("xz,xzu...->xu...", heeds, by_case - habit[:, :, None])
    return (jnp if is_traced(heeded) else np).concatenate([heeded, left_alone], axis=1)


def _einsum(subscripts: str, left: Array, right: Array) -> Array:
    if is_traced(left, right):
        return jnp.einsum(subscripts, left, right, precision="highest")
    return np.einsum(subscripts, left, right)


def _by_next_state(weight: Array, next_state: Array) -> Array:
    """Add up the outcomes that lead to one state: [..., outcome] → [..., state]."""
    states, actions, _ = weight.shape
    first_cell = np.arange(states * actions, dtype=np.int32).reshape(states, actions, 1) * states
    cell, cells = (next_state + first_cell).ravel(), states * actions * states
    if is_traced(weight):
        return jnp.bincount(cell, weight.ravel(), length=cells).reshape(states, actions, states)
    return np.bincount(cell, weight.ravel(), minlength=cells).reshape(states, actions, states)


def expected_next(model: PlanningModel, value: jax.Array) -> jax.Array:
    """E[V(x') | x, u], V being 0 after a terminal outcome; [state, column]."""
    if model.minds is not None:
        return model.minds.expected_next(value)
    if model.next_state is None:
        future = jnp.matmul(model.weight, value, precision="highest")
    else:
        reached = value.at[model.next_state.astype(jnp.uint32)].get(mode="promise_in_bounds")
        future = reduce_axis(jnp.add, reached * model.weight)
    return jnp.asarray(_as_columns(model.cases, future))


def backup(model: PlanningModel, value: jax.Array) -> jax.Array:
    """Q(x,u) = E[r + λ·V(x') | x, u], [state, column]."""
    return expected_next(model, value) * model.discount + model.reward


def never_ends(model: PlanningModel) -> jax.Array:
    """Whether no outcome is terminal."""
    if model.minds is None:
        continues = _as_columns(model.cases, reduce_axis(jnp.add, jnp.asarray(model.weight)))
    else:
        continues = expected_next(model, jnp.ones_like(model.reward[:, 0]))
    is_sure = continues > 1 - 4 * float(jnp.finfo(continues.dtype).eps)
    return jnp.all(is_sure | ~with_habit_column(model.available, continues.shape[1]))


def masked(model: PlanningModel, q: Array) -> jax.Array:
    """Q with −∞ for unavailable actions."""
    return jnp.where(with_habit_column(model.available, q.shape[1]), q, -jnp.inf)


def merit(model: PlanningModel, q: Array, adherence: Numeric) -> jax.Array:
    """What ranks the advice in a state, [state, action]; −∞ where unavailable.

    It is Q itself, unless θ differs by advice. Then it is the state's value under each advice.
    """
    heeded = jnp.asarray(q)[:, : model.available.shape[1]]
    if np.ndim(adherence) == 2:
        finite = jnp.where(model.available, heeded, 0)
        heeded = state_value(finite, baseline_mean(q, model.baseline)[:, None], adherence)
    return jnp.where(model.available, heeded, -jnp.inf)


def speaking_and_silence(
    model: PlanningModel, q: Array, adherence: Numeric
) -> tuple[jax.Array, jax.Array]:
    """V under the best advice that may be shown, less its cost; and V under none. Each [state]."""
    best = reduce_axis(jnp.maximum, merit(model, q, adherence))
    habitual = baseline_mean(q, model.baseline)
    if np.ndim(adherence) < 2:
        best = state_value(best, habitual, adherence)
    return best - model.advice_cost, habitual


def best_value(model: PlanningModel, q: Array, adherence: Numeric) -> jax.Array:
    """V under the best advice, which may be none: [state, column] → [state]."""
    speaking, silence = speaking_and_silence(model, q, adherence)
    return jnp.where(model.weighs_silence & (silence > speaking), silence, speaking)


def advised_value(model: PlanningModel, q: Array, advice: Array, adherence: Numeric) -> jax.Array:
    """V under given advice, less its cost: [state, column] → [state]."""
    value = mean_under_advice(q, baseline_mean(q, model.baseline), advice, adherence)
    shown = advice >= 0 if advice.ndim == 1 else advice.sum(axis=1)
    return value - model.advice_cost * shown.astype(value.dtype)


def mean_under_advice(
    table: Array, habitual: jax.Array, advice: Array, adherence: Numeric
) -> jax.Array:
    """The mean of a table over the action that the human takes: [state, column, …] → [state, …].

    Args:
        habitual: its mean under the baseline, [state, …].
        advice: action indices [state], of which a negative one is no advice; or probabilities
            [state, action], where what a row lacks of 1 is no advice.
        adherence: θ; one number, [state] or [state, action].
    """

    def by_state(values: Numeric) -> jax.Array:
        return jnp.broadcast_to(values, len(table)).reshape((-1,) + (1,) * (habitual.ndim - 1))

    if advice.ndim == 1:
        advised = advised_entries(table, advice)
        if np.ndim(adherence) == 2:
            adherence = advised_entries(jnp.asarray(adherence), advice)
        adherence = jnp.where(advice >= 0, adherence, 0)
    else:
        if np.ndim(adherence) == 2:  # advice that is ignored is as good as none
            advice, adherence = advice * adherence, 1.0
        silent = by_state(1 - advice.sum(axis=1))
        heeded = table[:, : advice.shape[1]]
        advised = jnp.einsum("xu,xu...->x...", advice, heeded, precision="highest")
        advised += silent * habitual
    return state_value(advised, habitual, by_state(adherence))


def advised_entries(table: Array, advice: Array) -> jax.Array:
    """`table[x, advice[x]]` for each state; the first action's entry where there is no advice."""
    states = jnp.arange(len(advice))
    return jnp.asarray(table).at[states, advice.clip(0)].get(mode="promise_in_bounds")
