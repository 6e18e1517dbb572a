"""Is an operator on Q-tables a λ-contraction in the sup-norm?"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.adherence import DEFAULT_ADHERENCE
from aaq_jax.arrays import Array, float64
from aaq_jax.checks import InputError, as_floats, check_choice, check_count, notify
from aaq_jax.display import Displayed, Summary
from aaq_jax.planning.exact import check_problem
from aaq_jax.planning.model import adherence_operator
from aaq_jax.problem import Problem
from aaq_jax.theory import pairs as families

Operator = Callable[[Problem, Array, Array], Array]

_SAMPLED = {
    "random": families.random_pair,
    "shift": families.shifted_pair,
    "signs": families.signed_pair,
}
_SEARCHED = {"steepest": families.steepest_pair, "search": families.searched_pair}
_SEARCHES = 6  # one at each scale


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


def _trial(
    operator: Operator,
    family: Any,
    dtype: str,
    problem: Problem,
    key: Any,
    level: Array,
    index: Any,
) -> tuple[jax.Array, jax.Array, families.Pair]:
    """(ratio, rounding allowance, pair). Unavailable actions' entries are no part of the table."""
    available = problem.mdp.available

    def apply(q: jax.Array) -> jax.Array:
        return jnp.where(available, operator(problem, jnp.where(available, q, 0), level), 0)

    made = family(apply, families.Draw.make(key, index, available.shape, dtype))
    pair = jnp.where(available, made[0], 0), jnp.where(available, made[1], 0)
    images, gap = (apply(pair[0]), apply(pair[1])), families.distance(*pair)
    finite = jnp.isfinite(images[0]).all() & jnp.isfinite(images[1]).all()
    # Each image sums `outcomes` terms, whose rounding errors add up like a random walk.
    roundings = 8 + problem.mdp.reward.shape[-1] ** 0.5
    size = sum(jnp.abs(table).max() for table in (*pair, *images))
    allowance = roundings * jnp.finfo(images[0].dtype).eps * size / gap
    return (
        jnp.where(finite, families.distance(*images) / gap, jnp.inf),
        jnp.where(finite, allowance, 0),
        pair,
    )


_one_trial = jax.jit(_trial, static_argnums=(0, 1, 2))


@partial(jax.jit, static_argnums=(0, 1, 2, 6))
def _trials(
    operator: Operator, family: Any, dtype: str, problem: Problem, key: Any, levels: Any, count: int
) -> tuple[jax.Array, jax.Array]:
    """Ratios and allowances, [level, pair], vmapped in batches that stay small."""
    cases = jnp.repeat(levels, count), jnp.tile(jnp.arange(count), len(levels))
    size = len(levels) * count
    fitting = max(2**21 // problem.mdp.reward.size, 1)
    batch = max(divisor for divisor in range(1, min(fitting, size) + 1) if size % divisor == 0)
    trial = partial(_trial, operator, family, dtype, problem, key)
    found = lax.map(lambda case: trial(*case)[:2], cases, batch_size=batch)
    return found[0].reshape(-1, count), found[1].reshape(-1, count)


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
    counts = dict.fromkeys(_SAMPLED, check_count("pairs", pairs)) | dict.fromkeys(
        _SEARCHED, _SEARCHES
    )
    kinds, found = _SAMPLED | _SEARCHED, {}
    with float64() if precision == "float64" else contextlib.nullcontext():
        cast, thetas = jax.tree.map(partial(_as_precision, precision), (problem, levels))
        key = jax.random.key(check_count("seed", seed, low=0))
        image = jax.eval_shape(operator, cast, cast.baseline, thetas[0])
        if getattr(image, "shape", None) != problem.baseline.shape:
            raise InputError(f"the operator must return a table of shape {problem.baseline.shape}")
        for kind, family in kinds.items():
            try:
                trials = _trials(operator, family, precision, cast, key, thetas, counts[kind])
            except (ValueError, NotImplementedError) as error:
                if kind in _SAMPLED:
                    raise
                notify(f"no {kind} pairs, since JAX cannot differentiate the operator: {error}")
            else:
                found[kind] = np.array(trials, np.float64)
        sure = {kind: ratio - allowance for kind, (ratio, allowance) in found.items()}
        worst = max(sure, key=lambda kind: sure[kind].max())
        level, index = np.unravel_index(sure[worst].argmax(), sure[worst].shape)
        again = _one_trial(operator, kinds[worst], precision, cast, key, thetas[level], index)
    ratio, allowance = found[worst][:, level, index].tolist()
    return ContractionReport(
        holds=ratio <= problem.discount + allowance,
        max_ratio=ratio,
        discount=problem.discount,
        tolerance=allowance,
        witness=(np.asarray(again[2][0]), np.asarray(again[2][1])),
        witness_adherence=float(levels[level]),
        adherence=levels,
        ratios={kind: values[0] for kind, values in found.items()},
    )


def _as_precision(precision: str, leaf: Any) -> jax.Array:
    return jnp.asarray(leaf, precision if np.asarray(leaf).dtype.kind == "f" else None)
