"""The value of a given rule, or of one that is learned and then confirmed on held-out rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.adherence import Adherence
from aaq_jax.logs.diagnostics import Diagnostic, Veto, block, interval_text, share_text
from aaq_jax.logs.history import History
from aaq_jax.logs.importance import SHOWN
from aaq_jax.logs.intervals import Estimate, Interval
from aaq_jax.logs.nuisances.base import NEGLIGIBLE_SHARE
from aaq_jax.logs.nuisances.regressions import FeatureValuer
from aaq_jax.logs.options import Options
from aaq_jax.logs.questions import (
    assumed_importance,
    check_adherence,
    check_dead_ends,
    users_question,
    valuer_for,
)
from aaq_jax.logs.scores import Candidate, Plan, Scores, Valuer


class Valuation(NamedTuple):
    """`rule` is None unless it is confirmed, and `diagnostics` then say why.

    Attributes:
        reference: the value of no advice or, with `is_practice`, of the log's own practice.
        errors: of r + λ·V(x') under the reference, and each row's weight.
        is_compared: bool [row, arm], with features: where a rule may give each advice.
    """

    diagnostics: Sequence[Diagnostic] = ()
    rule: Candidate | None = None
    reference: Interval = Interval()
    value: Interval = Interval()
    improvement: Interval = Interval()
    as_logged: Interval = Interval()
    is_practice: bool = False
    errors: tuple[np.ndarray, np.ndarray] | None = None
    is_compared: np.ndarray | None = None


class _Estimator(NamedTuple):
    """Where weights rest on θ̂, `nudged` moves it a step, and `influence` is θ̂'s in steps."""

    valuer: Valuer
    nudged: Valuer | None = None
    influence: np.ndarray | float = 0.0

    def improvement(self, plan: Plan) -> tuple[Estimate, Scores]:
        """As `Valuer.improvement`, with θ̂'s own error by the delta method."""
        found, scores = self.valuer.improvement(plan)
        if self.nudged is None:
            return found, scores
        change = self.nudged.improvement(plan)[0].value - found.value
        return found._replace(influence=found.influence + change * self.influence), scores


def value_advice(
    immediate: Valuer,
    adherence: Adherence,
    baseline: np.ndarray | None,
    options: Options,
    history: History | None,
    given: np.ndarray | None,
) -> Valuation:
    """`given` is the policy to value; with none, a rule is learned."""
    if options.rests_on_adherence and (unknown := check_adherence(adherence, options)):
        return Valuation([unknown])
    theta, as_shown = adherence.overall, immediate.question.importance
    level = theta.value if theta.is_known else min(options.adherence or 0, theta.high)
    importance = assumed_importance(as_shown, level, baseline, options)
    question = users_question(immediate.question._replace(importance=importance), options)
    if dead_ends := check_dead_ends(question):
        return Valuation([dead_ends])
    estimator = _Estimator(valuer_for(question, options, history, immediate))
    if options.rests_on_adherence and adherence.contrast is not None:
        step = max(theta.error, 1e-3) * (-1 if level > 0.5 else 1)
        moved = question._replace(
            importance=assumed_importance(as_shown, level + step, baseline, options)
        )
        influence = Estimate.ratio(
            adherence.contrast.agreement, adherence.contrast.opportunity
        ).influence
        estimator = _Estimator(
            estimator.valuer, valuer_for(moved, options, history, immediate), influence / step
        )
    return _value(estimator, given)


def _value(estimator: _Estimator, given: np.ndarray | None) -> Valuation:
    valuer, question = estimator.valuer, estimator.valuer.question
    interval, is_practice = valuer.nuisances.clusters.interval, question.importance.is_practice
    if not valuer.has_reference.any():
        return Valuation([_no_overlap(Veto.VALUES, "no case has rows without advice")])
    reference, scores = estimator.improvement([])
    unknown = _share_of_visits(scores, ~valuer.has_reference)
    if question.discount and unknown > NEGLIGIBLE_SHARE:
        cause = f"{share_text(unknown)} of the visits are to cases that always got advice"
        return Valuation([_no_overlap(Veto.VALUES, cause)])
    without = interval(reference) if unknown <= NEGLIGIBLE_SHARE else Interval()
    as_logged = None if is_practice else _of_fixed(estimator, np.full(len(valuer.log), SHOWN))
    # Comparing by the action takes the rows as they are, whatever their propensities were.
    weight = 1 if question.importance.is_by_action else valuer.nuisances.weight
    found = Valuation(
        reference=without,
        value=without,
        as_logged=interval(as_logged[0]) if isinstance(as_logged, tuple) else Interval(),
        is_practice=is_practice,
        errors=(scores.errors, question.censoring * weight),
        is_compared=valuer.compares if isinstance(valuer, FeatureValuer) else None,
    )
    result = _of_learned(estimator) if given is None else _of_fixed(estimator, given)
    if isinstance(result, Diagnostic):
        return found._replace(diagnostics=[result], value=without if given is None else Interval())
    gain, candidate = result
    value = interval(reference.plus(gain)) if without.is_known else without
    valued = found._replace(improvement=(gained := interval(gain)), value=value)
    rounding = 1e-9 * np.ptp(question.reward) + 1e-13 * np.abs(question.reward).max()
    if gained.low > rounding:
        return valued._replace(rule=candidate)
    what = "on held-out rows, the best rule" if given is None else "the given rule"
    verdict = "is a loss" if gained.high < 0 else "does not show a gain"
    message = f"{what} adds {interval_text(*gained)}, which {verdict}"
    why = block(Veto.RULE, "no_gain", message, "", **gained.named("improvement"))
    return (found if given is None else valued)._replace(diagnostics=[why])


def _of_fixed(estimator: _Estimator, policy: np.ndarray) -> tuple[Estimate, Candidate] | Diagnostic:
    """It counts as silent where the log cannot value it, if that is in few of its visits."""
    valuer, importance = estimator.valuer, estimator.valuer.question.importance
    advises = policy != NO_ADVICE
    if valuer.log.passes_on or (policy == SHOWN).any():  # the adviser may have nothing to show
        advises &= importance.can_show[valuer.nuisances.case]
    if not advises.any():
        return block(Veto.RULE, "no_gain", "the rule gives no advice in this log")
    allowed, share = advises & valuer.allows(policy), 1.0
    if allowed.any():
        gain, scores = estimator.improvement(valuer.fixed(np.where(allowed, policy, NO_ADVICE)))
        share = _share_of_visits(scores, ~allowed & (advises | importance.is_practice))
        if share <= NEGLIGIBLE_SHARE:
            return gain, Candidate(None, policy)
    message = (
        f"in {share_text(share)} of its visits, the rule does what the log seldom or never did"
    )
    remedy = "value a rule that keeps to what the log has tried"
    return block(Veto.RULE, "rule_outside_overlap", message, remedy, share=share)


def _of_learned(estimator: _Estimator) -> tuple[Estimate, Candidate] | Diagnostic:
    valuer = estimator.valuer
    if not valuer.can_learn:
        return _no_overlap(Veto.RULE, "no case has enough rows of two options")
    plan, rule = valuer.forward()
    if (rule.policy == NO_ADVICE).all() or all((own.policy == NO_ADVICE).all() for _, own in plan):
        return block(
            Veto.RULE,
            "no_gain",
            "in no case does advice clearly gain, in the rows that a rule is learned from",
        )
    gain, scores = estimator.improvement(plan)
    silent = _share_of_visits(scores, (rule.policy == NO_ADVICE) & valuer.log.is_eligible)
    if valuer.question.importance.is_practice and silent > NEGLIGIBLE_SHARE:
        return _no_overlap(
            Veto.RULE, f"in {share_text(silent)} of the visits, no advice has enough rows"
        )
    return gain, rule


def _share_of_visits(scores: Scores, rows: np.ndarray) -> float:
    visits = scores.visits.clip(0)
    return float(visits @ rows / max(visits.sum(), 1e-300))


def _no_overlap(veto: Veto, cause: str) -> Diagnostic:
    remedy = "withhold advice at random in every case, or merge states, or give them as features"
    return block(veto, "no_overlap", f"the log cannot compare its options: {cause}", remedy)
