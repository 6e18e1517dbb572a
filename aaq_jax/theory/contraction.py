"""Is an operator on Q-tables a λ-contraction in the sup-norm?"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.humans.adherence import DEFAULT_ADHERENCE, LevelsLike, mappings_as_levels
from aaq_jax.model.problem import Problem, check_problem
from aaq_jax.planning.bellman import q_shape, with_habit_column
from aaq_jax.planning.operators import adherence_operator
from aaq_jax.support.checks import InputError, as_floats, check_choice, check_count, notify
from aaq_jax.support.display import Displayed, Summary
from aaq_jax.support.precision import float64, fresh_views
from aaq_jax.support.pytrees import StaticPartial
from aaq_jax.support.random_words import seed_key
from aaq_jax.support.traces import trace_of
from aaq_jax.support.types import Numeric
from aaq_jax.theory.pairs import (
    SAMPLED_KINDS,
    SCALES,
    Pair,
    PairFinder,
    Trial,
    distance,
    sampled_pair,
    searched_pair,
    steepest_pair,
)

Operator: TypeAlias = Callable[[Problem, jax.Array, jax.Array], jax.Array]
"""(problem, q, adherence) -> q."""

_SEARCHES = {"steepest": steepest_pair, "search": searched_pair}
_OUTCOMES_PER_BATCH = 2**21


@dataclass(frozen=True, eq=False, repr=False)
class ContractionReport(Displayed):
    """What a search for an expanding pair found. `holds` is evidence; its failure is proof.

    Attributes:
        holds: no ratio passed the discount by more than its own rounding allowance.
        max_ratio: the largest ‖Fq₁ − Fq₂‖∞ / ‖q₁ − q₂‖∞, rounding set aside; ∞ if F gave NaN.
        tolerance: the rounding allowance of that ratio.
        witness: the pair (q₁, q₂) that gave it, each a Q-table.
        witness_adherence: the θ at which it did; its mean, if it differs by advice.
        adherence: the levels tried.
        ratios: for each kind of pair, [level, pair].
    """

    holds: bool
    max_ratio: float
    discount: float
    tolerance: float
    witness: tuple[np.ndarray, np.ndarray]
    witness_adherence: float
    adherence: np.ndarray
    ratios: dict[str, np.ndarray]

    def _summary(self) -> Summary:
        verdict = "holds" if self.holds else f"fails at θ = {self.witness_adherence:g}"
        line = (
            f"The bound λ = {self.discount:g} {verdict}: the largest ratio is "
            f"{self.max_ratio:.9g}, with {self.tolerance:.1e} allowed for rounding"
        )
        rows = [
            {"kind of pair": kind, "pairs": ratios.size, "largest ratio": float(ratios.max())}
            for kind, ratios in self.ratios.items()
        ]
        return Summary([line], rows)


class _Finding(NamedTuple):
    """A pair, its ratio at one θ, and how much of that ratio rounding could explain."""

    ratio: jax.Array
    allowance: jax.Array
    adherence: jax.Array
    pair: Pair

    @property
    def excess(self) -> jax.Array:
        return self.ratio - self.allowance


class _Experiment(NamedTuple):
    """What stays fixed while pairs of one kind are tried. `pairs` is how many, at each level.

    `program` is the digest of the operator's trace, so that an edited constant compiles it anew.
    """

    operator: Operator
    find_pair: PairFinder
    pairs: int
    dtype: str
    program: str | None


def _try_pair(
    experiment: _Experiment,
    problem: Problem,
    key: jax.Array,
    adherence: jax.Array,
    number: jax.Array,
) -> _Finding:
    available = with_habit_column(problem.mdp.available, q_shape(problem)[1])

    def masked(q: jax.Array) -> jax.Array:
        """Unavailable actions' entries are no part of the table."""
        return jnp.where(available, q, 0)

    def apply(q: jax.Array) -> jax.Array:
        return masked(experiment.operator(problem, masked(q), adherence))

    trial = Trial.draw(key, number, available.shape, experiment.dtype, cost=problem.mdp.reward.size)
    first, second = map(masked, experiment.find_pair(apply, trial))
    images, gap = (apply(first), apply(second)), distance(first, second)
    finite = jnp.isfinite(images[0]).all() & jnp.isfinite(images[1]).all()
    # Each image sums `outcomes` terms, whose rounding errors add up like a random walk.
    roundings = (8 + problem.mdp.reward.shape[-1] ** 0.5) * (1 + len(problem.signals))
    size = problem.advice_cost + sum(jnp.abs(table).max() for table in (first, second, *images))
    allowance = roundings * float(jnp.finfo(images[0].dtype).eps) * size / gap
    return _Finding(
        ratio=jnp.where(finite, distance(*images) / gap, jnp.inf),
        allowance=jnp.where(finite, allowance, 0),
        adherence=adherence.mean(),
        pair=(first, second),
    )


@partial(jax.jit, static_argnames="experiment")
def _try_pairs(
    experiment: _Experiment, problem: Problem, key: jax.Array, levels: jax.Array
) -> tuple[jax.Array, _Finding]:
    """All ratios, [level, pair], and the worst finding. Trials are vmapped in small batches."""
    trials = len(levels) * experiment.pairs
    widest = min(max(_OUTCOMES_PER_BATCH // problem.mdp.reward.size, 1), trials)
    width = max(divisor for divisor in range(1, widest + 1) if trials % divisor == 0)
    adherences = levels.repeat(experiment.pairs, axis=0).reshape(-1, width, *levels.shape[1:])
    numbers = jnp.tile(jnp.arange(experiment.pairs), len(levels)).reshape(-1, width)

    def try_batch(
        worst: _Finding, batch: tuple[jax.Array, jax.Array]
    ) -> tuple[_Finding, jax.Array]:
        found = jax.vmap(partial(_try_pair, experiment, problem, key))(*batch)
        candidates = jax.tree.map(
            lambda old, new: jnp.concatenate([old[None], new.astype(experiment.dtype)]),
            worst,
            found,
        )
        worst = jax.tree.map(lambda leaf: leaf[candidates.excess.argmax()], candidates)
        return worst, found.ratio

    zero, table = (
        jnp.zeros((), experiment.dtype),
        jnp.zeros(q_shape(problem), experiment.dtype),
    )
    nothing_yet = _Finding(zero - jnp.inf, zero, zero, (table, table))
    worst, ratios = lax.scan(try_batch, nothing_yet, (adherences, numbers))
    return ratios.reshape(-1, experiment.pairs), worst


def check_contraction(
    problem: Problem,
    adherence: LevelsLike = DEFAULT_ADHERENCE,
    *,
    operator: Operator = adherence_operator,
    pairs: int = 72,
    seed: int = 0,
    precision: str = "float64",
) -> ContractionReport:
    """Search for q₁, q₂ with ‖Fq₁ − Fq₂‖∞ > λ·‖q₁ − q₂‖∞, where F(q) = operator(problem, q, θ).

    Args:
        adherence: one θ or several. Values outside [0, 1] are allowed, to see the bound fail.
            For θ by advice: {advised action: θ}, a list of those, or [level, state, action].
        operator: a JAX function that returns a table shaped like the `q` of `solve`.
        pairs: of each sampled kind (random, constant shift, random signs), over scales from 0.01
            to 1,000. Two kinds of gradient search follow.
        precision: "float64", or "float32" to test an operator as a learner would run it.
    """
    check_problem(problem)
    check_choice("precision", precision, ("float64", "float32"))
    levels = as_floats("adherence", mappings_as_levels(adherence, problem.states, problem.actions))
    if levels.shape[1:] != problem.mdp.available.shape:
        levels = levels.ravel()
    if not len(levels) or not np.isfinite(levels).all():
        raise InputError(f"adherence must be finite, not {adherence!r}")
    pairs = check_count("pairs", pairs)
    seed = check_count("seed", seed, low=0)
    with float64() if precision == "float64" else contextlib.nullcontext():
        ratios, worst = _try_every_kind(problem, levels, operator, pairs, seed, precision)
    return ContractionReport(
        holds=bool(worst.excess <= problem.discount),
        max_ratio=float(worst.ratio),
        discount=problem.discount,
        tolerance=float(worst.allowance),
        witness=(np.asarray(worst.pair[0]), np.asarray(worst.pair[1])),
        witness_adherence=float(worst.adherence),
        adherence=levels,
        ratios=ratios,
    )


def _try_every_kind(
    problem: Problem, levels: np.ndarray, operator: Operator, pairs: int, seed: int, dtype: str
) -> tuple[dict[str, np.ndarray], _Finding]:
    """The ratios of each kind of pair, and the worst finding of all, on the host."""

    def in_precision(leaf: Numeric) -> jax.Array:
        return jnp.asarray(leaf, dtype if np.asarray(leaf).dtype.kind == "f" else None)

    problem, adherence = jax.tree.map(in_precision, fresh_views((problem, levels)))
    table = jax.ShapeDtypeStruct(q_shape(problem), problem.baseline.dtype)
    if getattr(jax.eval_shape(operator, problem, table, adherence[0]), "shape", ()) != table.shape:
        raise InputError(f"the operator must return a table of shape {table.shape}")

    program = trace_of(operator, problem, table, adherence[0]).digest

    def try_kind(find_pair: PairFinder, count: int) -> tuple[np.ndarray, _Finding]:
        experiment = _Experiment(operator, find_pair, count, dtype, program)
        return jax.device_get(_try_pairs(experiment, problem, seed_key(seed), adherence))

    kinds = len(SAMPLED_KINDS)
    sampled = cast(PairFinder, StaticPartial(sampled_pair, pairs))
    sampled_ratios, worst = try_kind(sampled, kinds * pairs)
    ratios = dict(zip(SAMPLED_KINDS, np.split(sampled_ratios, kinds, axis=1), strict=True))
    for kind, find_pair in _SEARCHES.items():
        try:
            ratios[kind], finding = try_kind(find_pair, SCALES)
        except (ValueError, NotImplementedError) as error:
            notify(f"no {kind} pairs, since JAX cannot differentiate the operator: {error}")
        else:
            worst = finding if finding.excess > worst.excess else worst
    return ratios, worst
