"""What both estimators of a policy's value give, its intervals, and the verdict on it."""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.special

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.interval import NORMAL_95
from aaq_jax.logs import thresholds
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.inference import Estimate
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.models.policy import Policy
from aaq_jax.logs.options import Options


class Selection(NamedTuple):
    """What choosing a rule on the rows that value it has done. The defaults are for a given rule.

    Attributes:
        excess_z: the standard errors by which it passed the test for a gain.
        optimism: by how much its estimate is too high.
        instability: the share by which its variance is too low.
    """

    excess_z: float = np.inf
    optimism: float = 0.0
    instability: float = 0.0


class Valuation(NamedTuple):
    """The value fields of a Fit. They are NaN for a log that cannot give them."""

    value: float = np.nan
    value_low: float = np.nan
    value_high: float = np.nan
    baseline_value: float = np.nan
    improvement: float = np.nan
    improvement_low: float = np.nan
    improvement_high: float = np.nan

    def shifted(self, by: float) -> "Valuation":
        levels = "value", "value_low", "value_high", "baseline_value"
        return self._replace(**{name: getattr(self, name) + by for name in levels})

    def widened_to(self, other: "Valuation") -> "Valuation":
        """The same estimates, with intervals that hold the other's too."""
        return self._replace(
            value_low=min(self.value_low, other.value_low),
            value_high=max(self.value_high, other.value_high),
            improvement_low=min(self.improvement_low, other.improvement_low),
            improvement_high=max(self.improvement_high, other.improvement_high),
        )


class Estimates(NamedTuple):
    """Of the value of some advice, and of that of none."""

    value: Estimate
    baseline: Estimate

    @property
    def improvement(self) -> Estimate:
        """The difference of policy values. For one advice, the intention-to-treat effect."""
        return self.value.minus(self.baseline)

    def without_advice(self) -> "Estimates":
        return Estimates(self.baseline, self.baseline)


class PolicyValue(NamedTuple):
    """Some advice, [case], with what is known of its value.

    Attributes:
        from_adherence: the half-width that θ's own interval adds to the value's.
        tentative: the cases whose advice is probably better than none, but not clearly so.
        had_candidates: some advice had the rows to be tested.
        needed_coin: it passed the test only with the help of the coin's estimates.
        model: with features, the advice as a function of them.
        shrunk: second estimates, if the intervals are to hold theirs too.
    """

    advice: np.ndarray
    estimates: Estimates
    selection: Selection = Selection()
    from_adherence: float = 0.0
    tentative: np.ndarray = np.zeros(0, np.int64)
    had_candidates: bool = True
    needed_coin: bool = False
    model: Policy | None = None
    shrunk: Estimates | None = None

    @property
    def advises(self) -> bool:
        return bool((self.advice != NO_ADVICE).any())

    def without_advice(self) -> "PolicyValue":
        return PolicyValue(
            np.full(len(self.advice), NO_ADVICE),
            self.estimates.without_advice(),
            model=self.model and self.model._replace(advantages={}),
            shrunk=self.shrunk and self.shrunk.without_advice(),
        )

    def valuation(self, log: OutcomeLog, discount: float) -> Valuation:
        """The value and the improvement, each with the 95% interval

            estimate − optimism ± ( √(margin² + instability·margin_improvement² + from_adherence²)
                                    + bias bound )

        A rule is only given if it passes a test, so the bottom is lowered by the mean error of an
        estimate that did: the inverse Mills ratio of `excess_z`, in standard errors (Heckman 1979).
        Folds choose from fewer rows, and so overstate the optimism: the top gets it back, up to one
        margin.
        """
        found = self._valuation(self.estimates, log)
        if self.shrunk:
            found = found.widened_to(self._valuation(self.shrunk, log))
        return found.shifted(log.value_of_offset(discount))

    def _valuation(self, estimates: Estimates, log: Log) -> Valuation:
        excess_z, optimism, instability = self.selection
        improvement, excess_z = estimates.improvement, min(excess_z, 40)  # or its square overflows
        of_improvement = improvement.margin(log)
        mills_ratio = np.exp(-(excess_z**2) / 2) / (2 * np.pi) ** 0.5 / scipy.special.ndtr(excess_z)
        selection_bias = mills_ratio * of_improvement / NORMAL_95
        extra_variance = instability * of_improvement**2 + self.from_adherence**2

        def interval(estimate: Estimate) -> tuple[float, float, float]:
            margin = np.sqrt(estimate.margin(log) ** 2 + extra_variance) + estimate.bias_bound
            middle = estimate.value - optimism
            low, high = middle - margin - selection_bias, middle + margin + min(optimism, margin)
            return float(middle), float(low), float(high)

        value, baseline = estimates
        return Valuation(*interval(value), baseline.value, *interval(improvement))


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


def confirm_gain(found: PolicyValue, options: Options) -> tuple[PolicyValue, list[Diagnostic]]:
    """Learned advice, if it passed its test and its estimate is a gain; or else none, and why."""
    if found.advises and found.selection.excess_z > 0 and found.estimates.improvement.value > 0:
        return found, []
    if found.had_candidates:
        return found.without_advice(), [diagnose("no_gain", advice_cost=options.advice_cost)]
    return found.without_advice(), [diagnose("no_overlap", min_visits=options.min_visits)]


def check_interval(policy: PolicyValue, valuation: Valuation) -> list[Diagnostic]:
    """Whether the improvement of the advice that is given may be 0 or less."""
    if not policy.advises or valuation.improvement_low > 0:
        return []
    if valuation.improvement_high < 0:
        return [diagnose("worse_than_no_advice", high=valuation.improvement_high)]
    found = [diagnose("gain_unconfirmed", low=valuation.improvement_low)]
    return [*found, diagnose("chosen_by_coin")] if policy.needed_coin else found


def check_range(log: OutcomeLog, valuation: Valuation, options: Options) -> list[Diagnostic]:
    """Large weights on a few rows can give a value that no sequence of these rewards could have."""
    is_sequence = not log.terminal.all()
    if is_sequence and options.discount == 1:
        return []
    rewards = (
        log.reward if log.initial_reward is None else np.append(log.reward, log.initial_reward)
    )
    ends = np.array([rewards.min() - options.advice_cost, rewards.max()]) + log.offset
    ends = np.append(ends, ends / (1 - options.discount * is_sequence))
    if not log.terminal.any():
        ends = ends[2:]
    least, most = ends.min(), ends.max()
    slack = thresholds.SMALL_SHARE * (most - least) + 1e-6 * np.abs(ends).max()
    for value in valuation.baseline_value, valuation.value:
        if not least - slack <= value <= most + slack:
            return [diagnose("impossible_value", value=value, least=least, most=most)]
    return []


def check_sample(targets: np.ndarray) -> list[Diagnostic]:
    """Whether there are rows enough, and unusual outcomes enough, for a normal interval."""
    found = []
    if len(targets) < thresholds.SMALL_LOG:
        found.append(diagnose("few_rows", rows=len(targets)))
    unusual = (np.abs(targets - np.median(targets)) > 1e-9 * np.abs(targets).max()).sum()
    if unusual < thresholds.FEW_ROWS:
        found.append(diagnose("rare_outcome", rows=unusual))
    return found
