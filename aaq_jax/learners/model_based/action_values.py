"""Q by the action taken, as the posterior mean of a mixed model of the targets:

    Y = level + φ(x,u)·β + m(x) + e(x,u) + noise

φ is smooth in the coordinates, m is a state's own term and e a pair's. Each has a Gaussian prior,
whose variance is estimated. So a term that explains nothing drops out, and with enough rows a
pair's Q is its own mean, whatever the coordinates say.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

from aaq_jax.learners.features import item_by_item
from aaq_jax.learners.model_based.experience import Targets
from aaq_jax.learners.model_based.smooth_bases import Bases
from aaq_jax.learners.q_functions import exact_matmul, gram_matrix, outer_products
from aaq_jax.support.shrinkage import Dispersion, dispersion, own_weight

_HABIT_CLASSES = 7
"""Pairs whose b(u|x) is above ¼, above ⅛, and so on. The actions that people often take may
differ more, or less, than those that they never take; so each class has its own variance of e."""

_CLASS_SPREAD = 5.0
"""How far a class's variance may lie from that of all pairs, as a multiple of it."""

_SMOOTH_PRIOR, _SMOOTH_PRIOR_WEIGHT = 0.5, 0.3
"""The variance of β before any data, and the coefficients that this guess is worth."""

_CAUTION, _HALF_CAUTION = 2.0, 0.1
"""The most that is taken off a Q, in standard deviations of a target; and the variance of the
smooth fit, as a share of theirs, at which half of that is."""

_SMOOTH_DOUBT = 40.0
"""The smooth fit's variance takes its features to be right, and only actions far from the best
one show a slope well. So exploring counts that variance this many times."""

_SCALE_PRIOR_ROWS = 4
"""The rows that the variance in all states counts for, beside a state's own."""


class Variances(NamedTuple):
    """The priors' variances, as shares of the variance of all targets.

    Attributes:
        pair: of e, [habit class].
        state: of m.
        smooth: of β for the features of the state alone, and for those that involve the action.
    """

    pair: jax.Array
    state: jax.Array
    smooth: jax.Array

    @staticmethod
    def init() -> Variances:
        pair = jnp.full(_HABIT_CLASSES, 0.1, jnp.float32)
        return Variances(pair, jnp.float32(0.3), jnp.ones(2, jnp.float32))


class _Posterior(NamedTuple):
    """`coarse` is a pair's Q without e, and `state_residual` a state's mean less the smooth fit."""

    coefficients: jax.Array
    coarse: jax.Array
    state_residual: jax.Array


class _SmoothVariance(NamedTuple):
    """The posterior variance of φ·β in two parts: a pair's distance from its state's mean, and
    that mean. Apart, a precise contrast is not lost in the rounding of an imprecise level."""

    of_contrast: jax.Array
    covariance: jax.Array
    of_centre: jax.Array

    def with_centre(self, share: jax.Array | float) -> jax.Array:
        """Of the contrast plus this share of the state's mean, [state, action]."""
        return (self.of_contrast + share * (2 * self.covariance + share * self.of_centre)).clip(0)


class MixedModel:
    """The model for one set of rows and variances. It is linear in the pairs' mean targets."""

    def __init__(
        self, bases: Bases, variances: Variances, targets: Targets, baseline: jax.Array
    ) -> None:
        self._bases, self._variances, self._targets = bases, variances, targets
        rows, self._noise = targets.rows, targets.noise_share
        halvings = -jnp.log2(baseline.clip(1e-9)) - 1
        self._habit_class = halvings.clip(0, _HABIT_CLASSES - 1).astype(jnp.int32)
        self._pair_variance = variances.pair[self._habit_class]
        self._own = own_weight(rows, self._pair_variance / self._noise)
        # With e and m integrated out, β is a weighted regression on two kinds of row: each pair's
        # distance from its state's mean, and each state's mean.
        self._precision = rows / (self._noise + rows * self._pair_variance)
        in_state = self._precision.sum(axis=1)
        self._share_of_state = self._precision / in_state.clip(1e-20)[:, None]
        self._state_own = own_weight(in_state, variances.state)
        self._state_precision = in_state / (1 + in_state * variances.state)
        self._centre = exact_matmul(self._share_of_state, bases.by_action)
        # [state, feature, action]: with the long axis last, the work on it is vectorised.
        centred = bases.by_action.T[None] - self._centre[:, :, None]
        weighted = centred * self._precision[:, None]
        within = jnp.einsum("xia,xja->xij", weighted, centred, precision="highest")
        between = self._state_precision[:, None, None] * outer_products(self._centre)
        self._shape = bases.by_state.shape[1], bases.by_action.shape[1]
        self._ridge = 1 / jnp.where(bases.group == 1, variances.smooth[1], variances.smooth[0])
        gram = gram_matrix(bases.by_state, within + between, self._ridge, jitter=1e-5)
        self._covariance = _inverse(gram)
        self._smooth_variance = self._variance_of_the_fit(centred)
        self._fit = self._posterior(targets.mean)

    def _posterior(self, mean: jax.Array) -> _Posterior:
        by_state, by_action = self._bases
        state_mean = (self._share_of_state * mean).sum(axis=1)
        level = (self._state_precision * state_mean).sum() / self._state_precision.sum()
        within = exact_matmul(self._precision * (mean - state_mean[:, None]), by_action)
        between = (self._state_precision * (state_mean - level))[:, None] * self._centre
        # The constant feature's sum within a state is 0, but for rounding.
        is_constant = jnp.arange(self._shape[1], dtype=jnp.int32)[None] == 0
        by_row = jnp.where(is_constant, 0, within) + between
        moment = exact_matmul(by_state.T, by_row)
        coefficients = (self._covariance * moment.reshape(1, -1)).sum(axis=-1)
        slopes = exact_matmul(by_state, coefficients.reshape(self._shape))
        residual = state_mean - level - (slopes * self._centre).sum(axis=1)
        coarse = exact_matmul(slopes, by_action.T) + (level + self._state_own * residual)[:, None]
        return _Posterior(coefficients, coarse, residual)

    def q(self, mean: jax.Array | None = None) -> jax.Array:
        """From the pairs' mean targets, by default the model's own; both [state, action]."""
        coarse = (self._fit if mean is None else self._posterior(mean)).coarse
        return coarse + self._own * ((self._targets.mean if mean is None else mean) - coarse)

    def _variance_of_the_fit(self, centred: jax.Array) -> _SmoothVariance:
        i, j = self._shape
        products = outer_products(self._bases.by_state).reshape(-1, i * i)
        blocks = self._covariance.reshape(i, j, i, j).swapaxes(1, 2).reshape(i * i, j * j)
        in_state = exact_matmul(products, blocks).reshape(-1, j, j)
        with_centre = (in_state * self._centre[:, None]).sum(axis=-1)
        of_centre = (with_centre * self._centre).sum(axis=-1, keepdims=True)
        return _SmoothVariance(
            (exact_matmul(in_state, centred) * centred).sum(axis=1),
            exact_matmul(with_centre, self._bases.by_action.T) - of_centre,
            of_centre,
        )

    def _state_scale(self, prior_rows: float) -> jax.Array:
        """The variance around the coarse fit in each state over that in all, [state, 1]."""
        rows, mean, scatter = self._targets.rows, self._targets.mean, self._targets.scatter
        squares = (scatter + rows * (mean - self._fit.coarse) ** 2).sum(axis=1, keepdims=True)
        freedom = (rows.sum(axis=1, keepdims=True) - 1).clip(0)
        overall = (squares.sum() / freedom.sum().clip(1)).clip(1e-20)
        return (squares / overall + prior_rows) / (freedom + prior_rows).clip(1)

    def doubt(self) -> jax.Array:
        """The variance of each Q against the others of its state, [state, action]."""
        smooth = _SMOOTH_DOUBT * self._smooth_variance.of_contrast.clip(0)
        share = (1 - self._own) * self._pair_variance + (1 - self._own) ** 2 * smooth
        return share * self._state_scale(_SCALE_PRIOR_ROWS) * self._targets.total_variance

    def caution(self) -> jax.Array:
        """What to take off each Q for resting on the smooth fit, [state, action].

        Its prior flattens a peak, and its errors are largest at the edges, so that with few rows
        its maximum jumps there. This fades like a variance, and is 0 on a state's average row.
        """
        variance = self._smooth_variance.with_centre(1.0)
        risk = (1 - self._own) * variance / (variance + _HALF_CAUTION)
        risk -= (self._share_of_state * risk).sum(axis=1, keepdims=True)
        return _CAUTION * risk * jnp.sqrt(self._targets.total_variance)

    def next_variances(self) -> Variances:
        """One step toward the variances of greatest restricted likelihood."""
        return Variances(
            self._next_pair_variance(),
            self._next_state_variance(),
            self._next_smooth_variance(),
        )

    def _next_pair_variance(self) -> jax.Array:
        """A pair's distance from the coarse fit is held against its own noise, state by state.

        Against the pooled noise, a pair that is merely noisy would pass for a different one.
        """
        targets, precision = self._targets, self._precision
        of_fit = self._smooth_variance.with_centre(1 - self._state_own[:, None])
        of_state = self._variances.state * (1 - self._state_own)
        leverage = precision * (of_fit + of_state[:, None])
        # The precision of the distance from a fit that leaves this pair out.
        left_out = (precision * (1 - leverage)).clip(1e-10)
        scale, rows = self._state_scale(0), targets.rows.clip(1)
        squared = (precision * (targets.mean - self._fit.coarse)) ** 2 / left_out
        found = (squared - left_out * targets.variance / rows) / targets.total_variance
        excess = found / scale.clip(1e-10) - (1 - left_out * self._noise / rows)
        # A state whose targets hardly vary says nothing about how its actions differ.
        say = jnp.where(targets.rows > 1, left_out * scale / (scale + 0.1), 0)

        def among(members: jax.Array) -> Dispersion[jax.Array]:
            wanted = excess + left_out * self._pair_variance
            return dispersion(wanted, left_out, jnp.where(members, say, 0))

        overall = _variance_share(among(jnp.bool_(True)))
        classes = jnp.arange(_HABIT_CLASSES, dtype=jnp.int32)[:, None, None]
        own = jax.vmap(among)(classes == self._habit_class[None])
        weight = own_weight(own.error**-2, (_CLASS_SPREAD * overall) ** 2)
        pooled = overall + weight * (own.value - overall)
        return _variance_share(Dispersion(pooled, own.error * jnp.sqrt(weight)))

    def _next_state_variance(self) -> jax.Array:
        precision = self._state_precision
        leverage = precision * self._smooth_variance.of_centre[:, 0].clip(0)
        left_out = (precision * (1 - leverage)).clip(1e-10)
        squared = (precision * self._fit.state_residual) ** 2 / left_out
        excess = squared / self._targets.total_variance - 1 + left_out * self._variances.state
        found = dispersion(excess, left_out, left_out)
        # States that are merely noisier than the rest would pass for different ones.
        return _variance_share(found._replace(value=found.beyond_chance(3)))

    def _next_smooth_variance(self) -> jax.Array:
        """MacKay's rule: Σ β² over the number of coefficients that the data determine."""
        variances = jnp.where(jnp.eye(len(self._ridge), dtype=bool), self._covariance, 0).sum(
            axis=1
        )
        determined = (1 - self._ridge * variances).clip(0)
        squares = self._fit.coefficients**2 / self._targets.total_variance

        def by_group(terms: jax.Array) -> jax.Array:
            groups = jnp.arange(2, dtype=jnp.int32)[:, None]
            return jnp.where(self._bases.group[None] == groups, terms[None], 0).sum(axis=1)

        total = by_group(squares) + _SMOOTH_PRIOR_WEIGHT * _SMOOTH_PRIOR
        return (total / (by_group(determined) + _SMOOTH_PRIOR_WEIGHT)).clip(1e-6, 1e4)


@item_by_item
def _inverse(gram: jax.Array) -> jax.Array:
    return cho_solve(cho_factor(gram), jnp.eye(len(gram), dtype=gram.dtype))


def _variance_share(found: Dispersion[jax.Array]) -> jax.Array:
    """Never 0, or a term that has dropped out could never show that it is needed."""
    return jnp.maximum(found.value, found.error / 10).clip(1e-7, 2)
