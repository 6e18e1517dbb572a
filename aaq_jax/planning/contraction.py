"""Is an operator on Q-tables a λ-contraction in the sup-norm?"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.adherence import DEFAULT_ADHERENCE, LevelsLike, mappings_as_levels
from aaq_jax.humans.human import AnyHuman, Human
from aaq_jax.planning.bellman import q_shape, with_habit_column
from aaq_jax.planning.operators import adherence_operator
from aaq_jax.planning.pairs import (
    SAMPLED_KINDS,
    SCALES,
    Pair,
    PairFinder,
    TableMap,
    Trial,
    distance,
    draw_trials,
    sampled_pairs,
    searched_pair,
    steepest_pair,
)
from aaq_jax.problems.people import HumanLike, check_tables
from aaq_jax.problems.problem import Problem, check_problem
from aaq_jax.support.checks import InputError, as_floats, check_choice, check_count, notify
from aaq_jax.support.display import Displayed, Summary
from aaq_jax.support.precision import float64, fresh_views, full_products
from aaq_jax.support.programs import program
from aaq_jax.support.traces import trace_of
from aaq_jax.support.types import Numeric, Shape
from aaq_jax.support.waiting import wait_for

Level: TypeAlias = jax.Array | AnyHuman

Operator: TypeAlias = Callable[[Problem, jax.Array, Level], jax.Array]
"""(problem, q, adherence) -> q."""

_SEARCHES = {"steepest": steepest_pair, "search": searched_pair}
_OUTCOMES_PER_BATCH = 2**20
_WIDEST_BATCH = 72


@dataclass(frozen=True, eq=False, repr=False)
class ContractionReport(Displayed):
    """What a search for an expanding pair found. `holds` is evidence; its failure is proof.

    Attributes:
        holds: no ratio passed the discount by more than its own rounding allowance.
        max_ratio: the largest ‖Fq₁ − Fq₂‖∞ / ‖q₁ − q₂‖∞, rounding set aside; ∞ if F gave NaN.
        tolerance: the rounding allowance of that ratio.
        witness: the pair (q₁, q₂) that gave it, each a Q-table.
        witness_adherence: the θ at which it did; its mean, if it differs by advice or by mind.
        adherence: the levels tried; for Humans, the mean θ of each.
        ratios: for each kind of pair, [level, pair].

    >>> import aaq_jax as aaq
    >>> report = aaq.check_contraction(aaq.envs.shortcut(), adherence=1.5, pairs=4)
    >>> first, second = report.witness  # the proof that θ above 1 breaks the bound
    >>> report.holds, first.shape
    (False, (3, 2))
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

    ratio: float
    allowance: float
    adherence: float
    pair: np.ndarray

    @property
    def excess(self) -> float:
        return self.ratio - self.allowance


class _Subject(NamedTuple):
    """An operator, and the digest of its trace, so that an edited constant compiles it anew.

    Its tables have `shape`. The search takes them as [row, column], with any minds among the rows.
    """

    operator: Operator
    program: str | None
    shape: Shape

    def at(self, problem: Problem, adherence: Level) -> TableMap:
        def image(q: jax.Array) -> jax.Array:
            found = self.operator(problem, _masked(problem, q).reshape(self.shape), adherence)
            return _masked(problem, found.reshape(q.shape))

        return image


def _count_outcomes(problem: Problem, shape: Shape) -> int:
    """The work of one image."""
    return problem.mdp.reward.size * math.prod(shape[1:-1])


def _masked(problem: Problem, q: jax.Array) -> jax.Array:
    """Unavailable actions' entries are no part of the table."""
    available = with_habit_column(problem.mdp.available, q.shape[-1])
    available = available.repeat(q.shape[-2] // len(available), axis=0)
    return jnp.where(jnp.broadcast_to(available, q.shape), q, 0)


@program("subject", "find_pair")
def _search(
    subject: _Subject, find_pair: PairFinder, problem: Problem, adherence: Level, trial: Trial
) -> Pair:
    return find_pair(subject.at(problem, adherence), trial, _count_outcomes(problem, subject.shape))


@program("subject")
def _measure(
    subject: _Subject, problem: Problem, adherence: Level, pairs: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Pairs [pair, 2, state, column] → the ratio of each, and its rounding allowance."""
    # Each image sums `outcomes` terms, whose rounding errors add up like a random walk.
    roundings = (8 + problem.mdp.reward.shape[-1] ** 0.5) * (1 + len(problem.signals))
    roundings *= len(subject.shape) - 1  # with minds, sums over those and the actions come on top

    def of_one(pair: jax.Array) -> tuple[jax.Array, jax.Array]:
        pair = _masked(problem, pair)
        images = jax.vmap(subject.at(problem, adherence))(pair)
        gap, finite = distance(*pair), jnp.isfinite(images).all()
        sizes = (jnp.abs(tables).max(axis=(1, 2)).sum() for tables in (pair, images))
        size = problem.advice_cost + sum(sizes)
        allowance = roundings * float(jnp.finfo(images.dtype).eps) * size / gap
        return jnp.where(finite, distance(*images) / gap, jnp.inf), jnp.where(finite, allowance, 0)

    return jax.vmap(of_one)(pairs)


class _Bench:
    """Measures pairs of any kind with one program, `width` at a time, and keeps the worst."""

    def __init__(
        self,
        subject: _Subject,
        problem: Problem,
        adherences: list[Level],
        means: np.ndarray,
        width: int,
    ) -> None:
        self._measure = partial(_measure, subject, problem)
        self._levels, self._width = list(zip(adherences, means.tolist(), strict=True)), width
        self.worst = _Finding(-np.inf, 0, 0, np.zeros((2, *subject.shape)))

    def measure(self, pairs_by_level: Iterable[np.ndarray]) -> np.ndarray:
        """Pairs [level, pair, 2, state, column] → their ratios, [level, pair]."""
        ratios = []
        for level, pairs in zip(self._levels, pairs_by_level, strict=True):
            batches = np.split(pairs, range(self._width, len(pairs), self._width))
            ratios.append(np.concatenate([self._of_batch(*level, each) for each in batches]))
        return np.array(ratios)

    def _of_batch(self, adherence: Level, level: float, pairs: np.ndarray) -> np.ndarray:
        padded = np.resize(pairs, (self._width, *pairs.shape[1:]))
        ratio, allowance = np.array(self._measure(adherence, padded))[:, : len(pairs)]
        with np.errstate(invalid="ignore"):
            index = (ratio - allowance).argmax()
        found = _Finding(float(ratio[index]), float(allowance[index]), level, pairs[index])
        if found.excess > self.worst.excess or np.isnan(found.excess):
            self.worst = found
        return ratio


def check_contraction(
    problem: Problem,
    adherence: LevelsLike | AnyHuman | Sequence[AnyHuman] = DEFAULT_ADHERENCE,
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
            Or Humans from `aaq.humans` with equally many minds, which the operator gets for θ.
        operator: a JAX function that returns a table shaped like the `q` of `solve`.
        pairs: of each sampled kind (random, constant shift, random signs), over scales from 0.01
            to 1,000. Two kinds of gradient search follow.
        precision: "float64", or "float32" to test an operator as a learner would run it. Matrix
            products keep all of its digits, on a GPU too.

    >>> import aaq_jax as aaq
    >>> report = aaq.check_contraction(aaq.envs.shortcut(), adherence=0.7, pairs=4)
    >>> report.holds, round(report.max_ratio, 6)
    (True, 0.9)
    """
    check_problem(problem)
    check_choice("precision", precision, ("float64", "float32"))
    levels, stored, shape = _check_levels(problem, adherence)
    pairs = check_count("pairs", pairs)
    seed = check_count("seed", seed, low=0)
    means = stored.reshape(len(stored), -1).mean(axis=1)
    with float64() if precision == "float64" else contextlib.nullcontext(), full_products():
        ratios, worst = _try_every_kind(
            problem, levels, means, shape, operator, pairs, seed, precision
        )
    first, second = worst.pair.reshape(2, *shape).copy()
    state, action = np.nonzero(~np.asarray(problem.mdp.available))
    first[state, ..., action] = second[state, ..., action] = 0
    return ContractionReport(
        holds=bool(worst.excess <= problem.discount),
        max_ratio=worst.ratio,
        discount=problem.discount,
        tolerance=worst.allowance,
        witness=(first, second),
        witness_adherence=worst.adherence,
        adherence=stored,
        ratios=ratios,
    )


def _check_levels(problem: Problem, adherence: object) -> tuple[list[object], np.ndarray, Shape]:
    """What the operator gets at each level, the θ to report, and the shape of its tables."""
    given = list(adherence) if isinstance(adherence, list | tuple) else [adherence]
    if any(isinstance(each, Human) for each in given):
        humans = cast(list[HumanLike], given)
        tables = [check_tables(each, problem, "check_contraction") for each in humans]
        if len(shapes := {q_shape(problem, each) for each in tables}) > 1:
            raise InputError("the humans of one check must have equally many minds")
        return given, np.array([each.adherence.mean() for each in tables]), shapes.pop()
    listed = mappings_as_levels(cast(LevelsLike, adherence), problem.states, problem.actions)
    levels = as_floats("adherence", listed)
    if levels.shape[1:] != problem.mdp.available.shape:
        levels = levels.ravel()
    if not len(levels) or not np.isfinite(levels).all():
        raise InputError(f"adherence must be finite, not {adherence!r}")
    return list(levels), levels, q_shape(problem)


def _try_every_kind(
    problem: Problem,
    levels: list[object],
    means: np.ndarray,
    shape: Shape,
    operator: Operator,
    pairs: int,
    seed: int,
    dtype: str,
) -> tuple[dict[str, np.ndarray], _Finding]:
    """The ratios of each kind of pair, [level, pair], and the worst finding of all."""

    def in_precision(leaf: Numeric) -> jax.Array:
        array = np.asarray(leaf)
        return jax.device_put(array.astype(dtype) if array.dtype.kind == "f" else array)

    problem, adherences = jax.tree.map(in_precision, fresh_views((problem, list(levels))))
    table = jax.ShapeDtypeStruct(shape, problem.baseline.dtype)
    if getattr(jax.eval_shape(operator, problem, table, adherences[0]), "shape", ()) != table.shape:
        raise InputError(f"the operator must return a table of shape {table.shape}")

    subject = _Subject(operator, trace_of(operator, problem, table, adherences[0]).digest, shape)
    rows = math.prod(shape[:-1]), shape[-1]
    sampled = len(SAMPLED_KINDS) * pairs
    width = int(np.clip(_OUTCOMES_PER_BATCH // _count_outcomes(problem, shape), 1, _WIDEST_BATCH))
    bench = _Bench(subject, problem, adherences, means, width)
    (batch,) = draw_trials(seed, SCALES, SCALES, rows, dtype)
    trials = [Trial(*fields) for fields in zip(*batch, strict=True)]
    with ThreadPoolExecutor() as pool:  # each program compiles while the next is traced
        searches = {}
        for kind, find_pair in _SEARCHES.items():
            try:
                search = _search.lower(subject, find_pair, problem, adherences[0], trials[0])
            except (ValueError, NotImplementedError) as error:
                notify(f"no {kind} pairs, since JAX cannot differentiate the operator: {error}")
            else:
                searches[kind] = pool.submit(search.compile)
        batches = draw_trials(seed, sampled, width, rows, dtype)
        sampled_ratios = np.hstack(
            [bench.measure([sampled_pairs(batch, pairs)] * len(levels)) for batch in batches]
        )
        wait_for(searches.values())
    ratios = dict(zip(SAMPLED_KINDS, np.split(sampled_ratios, len(SAMPLED_KINDS), 1), strict=True))
    for kind, compiled in searches.items():
        ratios[kind] = bench.measure(
            np.array([compiled.result()(problem, adherence, trial) for trial in trials])
            for adherence in adherences
        )
    return ratios, bench.worst
