"""Is an operator on Q-tables a λ-contraction in the sup-norm?"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.humans.adherence import DEFAULT_ADHERENCE
from aaq_jax.model.problem import Problem
from aaq_jax.planning.exact import check_problem
from aaq_jax.planning.operators import adherence_operator
from aaq_jax.support.arrays import Array, Fixed, float64
from aaq_jax.support.checks import InputError, as_floats, check_choice, check_count, notify
from aaq_jax.support.display import Displayed, Summary
from aaq_jax.theory import pairs as families

Operator = Callable[[Problem, Array, Array], Array]

_SEARCHES = {"steepest": families.steepest_pair, "search": families.searched_pair}


@dataclass(frozen=True, eq=False, repr=False)
class ContractionReport(Displayed):
    """What a search for an expanding pair found. `holds` is evidence; its failure is proof.

    Attributes:
        holds: no ratio passed the discount by more than its own rounding allowance.
        max_ratio: the largest ‖Fq₁ − Fq₂‖∞ / ‖q₁ − q₂‖∞, rounding set aside; ∞ if F gave NaN.
        tolerance: the rounding allowance of that ratio.
        witness: the pair (q₁, q₂) that gave it, each [state, action].
        witness_adherence: the θ at which it did.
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
    ratio: Array
    allowance: Array
    adherence: Array
    pair: families.Pair

    @property
    def excess(self) -> Array:
        """The ratio, less what rounding could explain."""
        return self.ratio - self.allowance


def _trial(
    operator: Operator,
    family: Any,
    dtype: str,
    problem: Problem,
    key: Any,
    level: Array,
    index: Any,
) -> _Finding:
    """One pair. Unavailable actions' entries are no part of the table."""
    available = problem.mdp.available

    def apply(q: jax.Array) -> jax.Array:
        return jnp.where(available, operator(problem, jnp.where(available, q, 0), level), 0)

    made = family(
        apply, families.Draw.make(key, index, available.shape, dtype, problem.mdp.reward.size)
    )
    pair = jnp.where(available, made[0], 0), jnp.where(available, made[1], 0)
    images, gap = (apply(pair[0]), apply(pair[1])), families.distance(*pair)
    finite = jnp.isfinite(images[0]).all() & jnp.isfinite(images[1]).all()
    # Each image sums `outcomes` terms, whose rounding errors add up like a random walk.
    roundings = 8 + problem.mdp.reward.shape[-1] ** 0.5
    size = sum(jnp.abs(table).max() for table in (*pair, *images))
    allowance = roundings * jnp.finfo(images[0].dtype).eps * size / gap
    ratio = jnp.where(finite, families.distance(*images) / gap, jnp.inf)
    return _Finding(ratio, jnp.where(finite, allowance, 0), level, pair)


@partial(jax.jit, static_argnums=(0, 1, 2, 6))
def _trials(
    operator: Operator, family: Any, dtype: str, problem: Problem, key: Any, levels: Any, count: int
) -> tuple[jax.Array, _Finding]:
    """All ratios, [level, pair], and the worst finding. Trials are vmapped in small batches."""
    size, fitting = len(levels) * count, max(2**21 // problem.mdp.reward.size, 1)
    batch = max(divisor for divisor in range(1, min(fitting, size) + 1) if size % divisor == 0)
    cases = jnp.repeat(levels, count), jnp.tile(jnp.arange(count), len(levels))

    def run_batch(worst: _Finding, cases: Any) -> tuple[_Finding, jax.Array]:
        found = jax.vmap(partial(_trial, operator, family, dtype, problem, key))(*cases)
        both = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b.astype(dtype)]), worst, found)
        return jax.tree.map(lambda leaf: leaf[both.excess.argmax()], both), found.ratio

    zero, table = jnp.zeros((), dtype), jnp.zeros(problem.baseline.shape, dtype)
    nothing = _Finding(zero - jnp.inf, zero, zero, (table, table))
    worst, ratios = lax.scan(run_batch, nothing, [case.reshape(-1, batch) for case in cases])
    return ratios.reshape(-1, count), worst


def check_contraction(
    problem: Problem,
    adherence: Array = DEFAULT_ADHERENCE,
    *,
    operator: Operator = adherence_operator,
    pairs: int = 72,
    seed: int = 0,
    precision: str = "float64",
) -> ContractionReport:
    """Search for q₁, q₂ with ‖Fq₁ − Fq₂‖∞ > λ·‖q₁ − q₂‖∞, where F(q) = operator(problem, q, θ).

    Args:
        adherence: one θ or several. Values outside [0, 1] are allowed, to see the bound fail.
        operator: a JAX function that returns a [state, action] table.
        pairs: of each sampled kind (random, constant shift, random signs), over scales from 0.01
            to 1,000. Two kinds of gradient search follow.
        precision: "float64", or "float32" to test an operator as a learner would run it.
    """
    check_problem(problem)
    check_choice("precision", precision, ("float64", "float32"))
    levels = as_floats("adherence", adherence).ravel()
    if not len(levels) or not np.isfinite(levels).all():
        raise InputError(f"adherence must be finite, not {adherence!r}")
    pairs = check_count("pairs", pairs)
    with float64() if precision == "float64" else contextlib.nullcontext():
        cast, thetas = jax.tree.map(partial(_as_precision, precision), (problem, levels))
        key = jax.random.key(check_count("seed", seed, low=0))
        image = jax.eval_shape(operator, cast, cast.baseline, thetas[0])
        if getattr(image, "shape", None) != problem.baseline.shape:
            raise InputError(f"the operator must return a table of shape {problem.baseline.shape}")
        sampled, count = Fixed(families.sampled_pair, pairs), len(families.SAMPLED) * pairs
        found, worst = jax.device_get(
            _trials(operator, sampled, precision, cast, key, thetas, count)
        )
        ratios = dict(zip(families.SAMPLED, np.split(found, len(families.SAMPLED), 1), strict=True))
        for kind, family in _SEARCHES.items():
            try:
                trials = _trials(operator, family, precision, cast, key, thetas, families.SCALES)
            except (ValueError, NotImplementedError) as error:
                notify(f"no {kind} pairs, since JAX cannot differentiate the operator: {error}")
            else:
                ratios[kind], other = jax.device_get(trials)
                worst = other if other.excess > worst.excess else worst
    return ContractionReport(
        holds=bool(worst.excess <= problem.discount),
        max_ratio=float(worst.ratio),
        discount=problem.discount,
        tolerance=float(worst.allowance),
        witness=worst.pair,
        witness_adherence=float(worst.adherence),
        adherence=levels,
        ratios=ratios,
    )


def _as_precision(precision: str, leaf: Any) -> jax.Array:
    return jnp.asarray(leaf, precision if np.asarray(leaf).dtype.kind == "f" else None)
