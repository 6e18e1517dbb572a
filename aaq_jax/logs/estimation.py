"""How often the people in a log followed advice, and what their habits are."""

from typing import NamedTuple

import numpy as np
import scipy.special

from aaq_jax.humans.contrast import Counts, contrast_interval, contrast_variance, estimate_baseline
from aaq_jax.humans.estimate import agreement_variance, score_interval
from aaq_jax.support.labels import Labels

_FEWEST_HABIT_ROWS = 30


class AdherenceInterval(NamedTuple):
    """θ̂ with a 95% interval; or NaN with the range that the data allow."""

    value: float
    low: float
    high: float

    @property
    def identified(self) -> bool:
        return not np.isnan(self.value)


class LoggedBaseline(NamedTuple):
    """b(u|x), [state, action], and the rows behind each state's; ∞ where it was given."""

    law: np.ndarray
    rows: np.ndarray

    @staticmethod
    def given(law: np.ndarray) -> "LoggedBaseline":
        return LoggedBaseline(law, np.full(len(law), np.inf))

    @staticmethod
    def estimated(counts: Counts[np.ndarray], adherence: float) -> "LoggedBaseline":
        """It is uniform in a state with no rows."""
        law = estimate_baseline(counts, adherence)
        law[law.sum(axis=1) == 0] = 1 / law.shape[1]
        return LoggedBaseline(law, counts.unasked().sum(axis=1))

    def is_deterministic(self) -> np.ndarray:
        """The states in which the human surely has one habit, bool [state]."""
        looks_so = self.law.max(axis=1) > 1 - 1e-6
        if np.isinf(self.rows).all():
            return looks_so
        # One mixed state suggests that the others only look deterministic.
        return looks_so & (self.rows >= _FEWEST_HABIT_ROWS) & looks_so[self.rows >= 2].all()


def _sums_by_state(
    counts: Counts[np.ndarray], baseline: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The agreement, the opportunity and the overlap of an AdherenceEstimate, each [state]."""
    agreement = counts.followed - counts.advised * baseline
    opportunity = counts.advised * (1 - baseline)
    return agreement.sum(axis=-1), opportunity.sum(axis=-1), (opportunity * baseline).sum(axis=-1)


def estimate_adherence(
    counts: Counts[np.ndarray], baseline: np.ndarray | None
) -> AdherenceInterval:
    if baseline is not None:
        agreement, opportunity, overlap = (sums.sum() for sums in _sums_by_state(counts, baseline))
        low, high = score_interval(agreement, opportunity, overlap)
        value = np.clip(agreement / opportunity, 0, 1) if opportunity > 0 else np.nan
        return AdherenceInterval(float(value), float(low), float(high))
    found = AdherenceInterval(*contrast_interval(counts))
    shown = counts.advised > 0
    if found.identified or not shown.any():
        return found
    # Habit alone could explain all agreement, and θ cannot pass the least agreement seen.
    z = scipy.special.ndtri(1 - 0.05 / shown.sum())
    _, highs = score_interval(counts.followed[shown], counts.advised[shown], 0, z)
    return found._replace(high=float(highs.min()))


def adherence_cautions(
    counts: Counts[np.ndarray],
    baseline: np.ndarray | None,
    found: AdherenceInterval,
    states: Labels,
    compare_states: bool,
) -> list[str]:
    """What a reader of this estimate should be told."""
    if not counts.advised.any():
        return ["no row shows advice, so the log says nothing about adherence"]
    if not found.identified and baseline is not None:
        return ["the advice never differs from the baseline, so the log cannot tell adherence"]
    if not found.identified:
        return [
            "the log cannot tell adherence from habit, since too few like cases were seen under "
            f"different advice or without any: θ may be anything from 0 to {found.high:.3f}. Give "
            "the baseline, or log some decisions with other advice or none"
        ]
    notes = []
    if found.high - found.low > 0.5:
        notes.append(
            f"the log says little about adherence: θ is {found.low:.2f} to {found.high:.2f}"
        )
    if compare_states and (
        difference := _difference_by_state(counts, baseline, found.value, states)
    ):
        notes.append(f"adherence differs by state: about {difference}; θ is their average")
    return notes


def _difference_by_state(
    counts: Counts[np.ndarray], baseline: np.ndarray | None, adherence: float, states: Labels
) -> str | None:
    """The two extremes, if Pearson's test rejects one θ for all the states with enough rows."""
    if baseline is None:
        agreement, opportunity = counts.contrast()
        variance = contrast_variance(counts, estimate_baseline(counts, adherence), adherence)
    else:
        agreement, opportunity, overlap = _sums_by_state(counts, baseline)
        variance = agreement_variance(opportunity, overlap, adherence)
    tested = np.flatnonzero((variance >= 3) & (opportunity > 0))
    if len(tested) < 2:
        return None
    scores = (agreement - adherence * opportunity)[tested] / np.sqrt(variance[tested])
    if scipy.special.chdtrc(len(tested) - 1, (scores**2).sum()) >= 0.001:
        return None
    return ", ".join(
        f"{np.clip(agreement[state] / opportunity[state], 0, 1):.2f} in state {states[state]!r}"
        for state in tested[[scores.argmin(), scores.argmax()]]
    )
