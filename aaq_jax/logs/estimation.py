"""How often the people in a log followed advice."""

from typing import NamedTuple

import numpy as np
import scipy.special

from aaq_jax.humans.adherence import agreement_variance, score_interval
from aaq_jax.humans.contrast import Counts, contrast_interval, contrast_variance, estimate_baseline
from aaq_jax.support.labels import Labels


class Adherence(NamedTuple):
    """θ̂ with a 95% interval; or NaN with the range that the data allow."""

    value: float
    low: float
    high: float


def _sums(counts: Counts, baseline: np.ndarray) -> list[np.ndarray]:
    """The sums of an AdherenceEstimate, for each state."""
    opportunity = counts.advised * (1 - baseline)
    parts = counts.followed - counts.advised * baseline, opportunity, opportunity * baseline
    return [part.sum(axis=-1) for part in parts]


def estimate_adherence(counts: Counts, baseline: np.ndarray | None) -> Adherence:
    if baseline is not None:
        agreement, opportunity, overlap = (part.sum() for part in _sums(counts, baseline))
        low, high = score_interval(agreement, opportunity, overlap)
        value = np.clip(agreement / opportunity, 0, 1) if opportunity > 0 else np.nan
        return Adherence(float(value), float(low), float(high))
    found = Adherence(*contrast_interval(counts))
    shown = counts.advised > 0
    if np.isnan(found.value) and shown.any():
        # Habit alone could explain all agreement, and θ cannot pass the least agreement seen.
        z = scipy.special.ndtri(1 - 0.05 / shown.sum())
        highs = score_interval(counts.followed[shown], counts.advised[shown], 0, z)[1]
        return found._replace(high=float(highs.min()))
    return found


def cautions(
    counts: Counts, baseline: np.ndarray | None, found: Adherence, states: Labels
) -> list[str]:
    """What a reader of this estimate should be told."""
    if not counts.advised.any():
        return ["no row shows advice, so the log says nothing about adherence"]
    if np.isnan(found.value) and baseline is not None:
        return ["the advice never differs from the baseline, so the log cannot tell adherence"]
    if np.isnan(found.value):
        return [
            "the log cannot tell adherence from habit, since no state was seen under different "
            f"advice or without any: θ may be anything from 0 to {found.high:.3f}. Give the "
            "baseline, or log some decisions with other advice or none"
        ]
    notes = []
    if found.high - found.low > 0.5:
        notes.append(
            f"the log says little about adherence: θ is {found.low:.2f} to {found.high:.2f}"
        )
    if baseline is None:
        agreement, opportunity = counts.contrast()
        variance = contrast_variance(counts, estimate_baseline(counts, found.value), found.value)
    else:
        agreement, opportunity, overlap = _sums(counts, baseline)
        variance = agreement_variance(opportunity, overlap, found.value)
    # Pearson's test, over the states with enough rows for it to be trusted.
    tested = np.flatnonzero((variance >= 3) & (opportunity > 0))
    scores = (agreement - found.value * opportunity)[tested] / np.sqrt(variance[tested])
    if len(tested) > 1 and scipy.special.chdtrc(len(tested) - 1, (scores**2).sum()) < 0.001:
        least, most = (
            f"{np.clip(agreement[x] / opportunity[x], 0, 1):.2f} in state {states[x]!r}"
            for x in tested[[scores.argmin(), scores.argmax()]]
        )
        notes.append(f"adherence differs by state: about {least}, {most}; θ is their average")
    return notes
