"""What each advice is worth: the coin's prediction, corrected as far as the rows show it to be off.

The mean target of the rows with one advice differs from the prediction in two ways:

    outcomes   an action turns out differently under this advice, as when the human knows more
    choices    people take other actions than the coin says, as when θ differs by advice

Each gap is shrunk toward 0. With both in full, and Q at its means, the coin has no say left.
Tables here are [state, advice], and the last advice is silence.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aaq_jax.humans.coin import state_value
from aaq_jax.humans.contrast import Counts
from aaq_jax.learners.model_based.experience import Experience, Targets, entries
from aaq_jax.support.shrinkage import FEWEST_COMPARED_ROWS, dispersion, own_weight


class Coin(NamedTuple):
    """The paper's human: θ, one number or [state, 1]; and b(u|x), [state, action]."""

    adherence: jax.Array
    baseline: jax.Array

    def values(self, q: jax.Array) -> jax.Array:
        habitual = self._habitual(q)
        return jnp.hstack([state_value(q, habitual, self.adherence), habitual])

    def variance_of_values(self, variance: jax.Array) -> jax.Array:
        """From that of each Q, without the habit's part, which all advice shares."""
        of_habit = (self.baseline**2 * variance).sum(axis=1, keepdims=True)
        return self.adherence**2 * jnp.hstack([variance, of_habit])

    def variance_of_choices(self, q: jax.Array) -> jax.Array:
        """Of Q(x,u), over the action that is taken."""
        advantage = self.advantage(q)
        return (self.values(advantage**2) - self.values(advantage) ** 2).clip(0)

    def advantage(self, q: jax.Array) -> jax.Array:
        return q - self._habitual(q)

    def _habitual(self, q: jax.Array) -> jax.Array:
        """Unlike `baseline_mean`, for a finite Q and in any order, which is far less to compile."""
        return (q * self.baseline).sum(axis=1, keepdims=True)


class Gaps(NamedTuple):
    """A table, or a number, for each of the two ways in which the coin can be off."""

    outcomes: jax.Array
    choices: jax.Array


class Correction:
    """The weights of the gaps for one set of rows, as estimated at one V.

    Attributes:
        doubt: the variance that the unknown rest of the gaps adds to each advice's value.
    """

    def __init__(
        self,
        experience: Experience,
        counts: Counts[jax.Array],
        coin: Coin,
        value: jax.Array,
        targets: Targets,
        q: jax.Array,
    ) -> None:
        self._coin = coin
        self._rows = jnp.hstack([counts.advised, counts.unadvised.sum(axis=1, keepdims=True)])
        gaps = self._gaps(experience, value, targets.mean, q)
        compared, noise = _comparisons(counts, self._rows, targets)
        least = 1e-6 * targets.total_variance
        in_state = targets.scatter.sum(1, keepdims=True) / targets.rows.sum(1, keepdims=True).clip(
            1
        )
        # The floor keeps one unforeseen action from counting as proof against the coin.
        of_choices = coin.variance_of_choices(q) + 0.01 * in_state + least
        ratios = Gaps(
            _bias(
                (gaps.outcomes * self._rows) ** 2 / (noise + least),
                jnp.where(noise > least, compared, 0),
            ),
            _bias(gaps.choices**2 * self._rows / of_choices, self._rows),
        )
        on_outcomes = own_weight(compared, ratios.outcomes)
        # A human who knows more chooses by it, so the coin is then no guide to choices either.
        on_choices = jnp.maximum(own_weight(self._rows, ratios.choices), on_outcomes)
        self._weights = Gaps(on_outcomes, on_choices)
        # Where the coin passes, all weights are 0, and the sweeps need not read the rows for them.
        rows_to_read = jnp.where(on_choices.any(), experience.filled, 0)
        self._experience = experience._replace(filled=rows_to_read)
        self.doubt = (
            ratios.outcomes * (1 - on_outcomes) * in_state
            + ratios.choices * (1 - on_choices) * of_choices
        )

    def _gaps(
        self, experience: Experience, value: jax.Array, mean: jax.Array, q: jax.Array
    ) -> Gaps:
        rows = self._rows.clip(1)
        centred = self._coin.advantage(q)  # small, so that it adds up accurately
        outcomes = experience.by_advice(experience.errors(value, mean))
        chosen = experience.by_advice(lambda block: entries(centred, block.pair))
        return Gaps(outcomes / rows, chosen / rows - self._coin.values(centred))

    def values(self, value: jax.Array, mean: jax.Array, q: jax.Array) -> jax.Array:
        """Before the cost of advice. `mean` holds the pairs' plain mean targets at this V."""
        gaps, weights = self._gaps(self._experience, value, mean, q), self._weights
        correction = weights.outcomes * gaps.outcomes + weights.choices * gaps.choices
        return self._coin.values(q) + correction


def _bias(squared: jax.Array, rows: jax.Array) -> jax.Array:
    """ρ from squared gaps in standard errors. The coin may be exactly right."""
    found = dispersion(squared - 1, rows, (rows >= FEWEST_COMPARED_ROWS).astype(jnp.float32))
    return found.beyond_chance(1)


def _comparisons(
    counts: Counts[jax.Array], rows: jax.Array, targets: Targets
) -> tuple[jax.Array, jax.Array]:
    """The rows that tell of each gap in outcomes, and the variance of its sum under the coin.

    Of an action's n rows, the k with this advice count as k·(1 − k/n): they tell nothing unless
    the action was also taken under another. Where it was not the advice, k is not stored, and is
    taken to be binomial.
    """
    taken, unasked = targets.rows.clip(1), counts.unasked()

    def for_advice(table: jax.Array) -> jax.Array:
        return jnp.pad(table, ((0, 0), (0, 1)))

    def mean_over_others(table: jax.Array, weight: jax.Array) -> jax.Array:
        """Over the actions that are not the advice."""
        total, weights = (
            part.sum(axis=1, keepdims=True) - for_advice(part) for part in (weight * table, weight)
        )
        return total / weights.clip(1)

    as_advised = counts.followed * (1 - counts.followed / taken)
    others = rows - for_advice(counts.followed)
    other_unasked = (unasked.sum(axis=1, keepdims=True) - for_advice(unasked)).clip(1)
    overlap = mean_over_others(1 / taken, unasked)
    overlap += (others - 1) * mean_over_others(unasked / taken, unasked) / other_unasked
    otherwise = (others * (1 - overlap)).clip(0)
    noise = mean_over_others(targets.variance, jnp.where(targets.rows > 1, unasked, 0)).clip(0)
    variance = for_advice(as_advised * targets.variance) + otherwise * noise
    return for_advice(as_advised) + otherwise, variance
