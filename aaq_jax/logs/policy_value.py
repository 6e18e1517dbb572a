"""What both estimators of a policy's value give, and the verdict on it."""

from typing import NamedTuple, Protocol

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs import thresholds
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.inference import Estimate, Selection, Valuation, valuation
from aaq_jax.logs.log import Log
from aaq_jax.logs.models.policy import Policy


class PolicyValue(NamedTuple):
    """Some advice, [case], with its value and that of no advice.

    Attributes:
        from_adherence: the half-width that θ's own interval adds to the value's.
        tentative: the cases whose advice is probably better than none, but not clearly so.
        had_candidates: some advice had the rows to be tested.
        model: with features, the advice as a function of them.
        shrunk: a second value and baseline, if the intervals are to hold theirs too.
    """

    advice: np.ndarray
    value: Estimate
    baseline: Estimate
    selection: Selection = Selection()
    from_adherence: float = 0.0
    tentative: np.ndarray = np.zeros(0, np.int64)
    had_candidates: bool = True
    model: Policy | None = None
    shrunk: tuple[Estimate, ...] = ()

    @property
    def advises(self) -> bool:
        return bool((self.advice != NO_ADVICE).any())

    def valuation(self, log: Log) -> Valuation:
        found = valuation(self.value, self.baseline, log, self.selection, self.from_adherence)
        if not self.shrunk:
            return found
        value, baseline = self.shrunk
        return found.widened_to(
            valuation(value, baseline, log, self.selection, self.from_adherence)
        )


class Estimator(Protocol):
    """`targets` are r + λ·V(x') with no advice later on, and `censoring` their weights; [row]."""

    targets: np.ndarray
    censoring: np.ndarray

    def evaluate(self, advice: np.ndarray) -> PolicyValue:
        """Of given advice, [case], which is trimmed to where the log has overlap."""

    def learn(self) -> PolicyValue:
        """Of the advice that looks best. It has yet to pass `confirm_gain`."""

    def diagnostics(self, advice: np.ndarray) -> list[Diagnostic]:
        """On the estimator's own assumptions, for this advice."""


def confirm_gain(found: PolicyValue, min_visits: int) -> tuple[PolicyValue, list[Diagnostic]]:
    """Learned advice, if it passed its test and its estimate is a gain; or else none, and why."""
    if found.advises and found.selection.excess_z > 0 and found.value.value > found.baseline.value:
        return found, []
    model = found.model and found.model._replace(advantages={})
    silence = np.full(len(found.advice), NO_ADVICE)
    why = (
        diagnose("no_gain")
        if found.had_candidates
        else diagnose("no_overlap", min_visits=min_visits)
    )
    return PolicyValue(
        silence, found.baseline, found.baseline, model=model, shrunk=found.shrunk[1:] * 2
    ), [why]


def check_sample(targets: np.ndarray) -> list[Diagnostic]:
    """Whether there are rows enough, and unusual outcomes enough, for a normal interval."""
    found = []
    if len(targets) < thresholds.SMALL_LOG:
        found.append(diagnose("few_rows", rows=len(targets)))
    unusual = (np.abs(targets - np.median(targets)) > 1e-9 * np.abs(targets).max()).sum()
    if unusual < thresholds.FEW_ROWS:
        found.append(diagnose("rare_outcome", rows=unusual))
    return found
