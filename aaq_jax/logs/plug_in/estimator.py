"""The value of advice in the MDP that a log implies, with its influence by the delta method."""

import contextlib
import functools
from dataclasses import replace

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.interval import NORMAL_95
from aaq_jax.logs import thresholds
from aaq_jax.logs.adherence import Adherence
from aaq_jax.logs.censoring import censoring_weights, endings_depend_on_visit
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.identification import COIN, INFORMED, Identification, is_unanimous, trimmed
from aaq_jax.logs.inference import (
    DivergenceError,
    Estimate,
    assign_folds,
    rare_outcome_size,
    unseen_outcome_bound,
)
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.nuisances import Nuisances
from aaq_jax.logs.options import Options
from aaq_jax.logs.plug_in.model import EmpiricalMDP, Evaluation, Specification
from aaq_jax.logs.plug_in.policy_iteration import PolicyIteration, shrinkage_weights
from aaq_jax.logs.plug_in.q_tables import Grouping
from aaq_jax.logs.plug_in.smoothers import smooth_coordinates
from aaq_jax.logs.policy_value import Estimates, PolicyValue, Selection
from aaq_jax.logs.study import Study
from aaq_jax.support.checks import InputError

_FEWEST_SPLITS, _MOST_SPLITS = 3, 12
_MOST_ROWS_SPLIT = 3_000_000
"""Of all splits together. It limits the time for a long log."""


class PlugIn:
    """The plug-in, or certainty-equivalent, estimator (Mannor, Simester, Sun and Tsitsiklis 2007).

        V = (I − λ·P̂)⁻¹·r̂,    value = Σ start(x)·V(x)

    P̂ and r̂ are the means of the rows that the basis takes for each state's advice. For one decision
    it is the stratified difference in means.
    """

    def __init__(
        self,
        study: Study,
        nuisances: Nuisances,
        adherence: Adherence,
        identification: Identification,
        options: Options,
    ) -> None:
        log = study.log
        assert isinstance(log, OutcomeLog)
        self._nuisances, self._adherence, self._options = nuisances, adherence, options
        self._allowed = identification.overlap.of_advice
        self._planned = adherence.planned(options.adherence)
        self._start_rows = log.begins if study.start is None else None
        self._start = log.start_distribution() if study.start is None else study.start
        uses_coin, self._lacks_baseline = _fallback_states(
            nuisances, adherence, identification, options
        )
        specification = Specification(
            identification.comparison,
            uses_coin,
            adherence.baseline,
            study.baseline is not None,
            adherence.of_each_advice(),
            options.discount,
            options.advice_cost,
            smooth_coordinates(log) if options.shares_rows else None,
        )
        self.censoring = censoring_weights(log, nuisances, options.discount)
        self._rare_size = rare_outcome_size(nuisances.residuals(np.arange(len(log)), log.reward))
        self._grouping = Grouping(replace(log, weight=nuisances.weights * self.censoring))
        self._model = EmpiricalMDP(self._grouping.part(), specification)
        self.targets = log.targets(self._model.without_advice.value, options.discount)
        self._unseen_bound = unseen_outcome_bound(self.targets[self.censoring > 0])
        self._baseline = self._estimate(self._model, self._model.without_advice, self._start)

    def evaluate(self, advice: np.ndarray) -> PolicyValue:
        model, what_if = self._model, self._options.adherence
        advice = trimmed(advice, self._allowed)
        value = self._estimate(model, model.evaluate(advice, self._planned), self._start)
        ends = (self._adherence.planned(what_if, end) for end in (1, 2))
        at_low, at_high = (model.evaluate(advice, end).value @ self._start for end in ends)
        found = PolicyValue(
            advice, Estimates(value, self._baseline), from_adherence=abs(at_high - at_low) / 2
        )
        uses_coin = model.coin_weight.min() == 1
        if uses_coin or not model.log.has_actions:
            return found
        if model.habitual.counts.sum(axis=1).min() >= thresholds.MANY_ROWS:
            return found
        # Few rows of habit may all miss a rare, costly outcome, and then look both too good and too
        # certain. The other rows may have seen it.
        shrunk = self._shrunk
        evaluations = shrunk.evaluate(advice, self._planned), shrunk.without_advice
        value, baseline = (self._estimate(shrunk, each, self._start) for each in evaluations)
        return found._replace(shrunk=Estimates(value, baseline))

    @functools.cached_property
    def _shrunk(self) -> EmpiricalMDP:
        """With each state's estimates shrunk toward the coin's, as far as the two agree."""
        return self._model.with_coin_weight(shrinkage_weights(self._model, self._planned))

    def learn(self) -> PolicyValue:
        """Some advice must be clearly good in its state, and all of it must beat silence.

        The coin's estimates are precise, so they help to choose, but never to value. They would
        find a gain at any θ, so they count only if advice is clearly followed.
        """
        is_followed = self._adherence.overall.low > 0 or self._options.adherence is not None
        model, min_visits = self._shrunk if is_followed else self._model, self._options.min_visits
        iteration = PolicyIteration(self._planned, model.coin_weight, self._allowed, min_visits)
        steps = iteration.steps(model)
        if (first := next(steps)).excess_z > 0:
            *_, last = first, *steps
            excess_z = min(first.excess_z, self._test_as_a_whole(model, iteration, last.advice))
            if excess_z > 0:
                found, tentative = self.evaluate(last.advice), np.flatnonzero(last.is_tentative)
                selection = Selection(excess_z, self._optimism(found, iteration))
                needed_coin = model is not self._model and self._fails_without_coin(iteration)
                return found._replace(
                    selection=selection, tentative=tentative, needed_coin=needed_coin
                )
        return self.evaluate(model.without_advice.advice)._replace(had_candidates=first.tests > 0)

    def diagnostics(self, advice: np.ndarray) -> list[Diagnostic]:
        log, found = self._grouping.log, []
        if len(empty := np.setdiff1d(log.next_state[log.goes_on], log.state)):
            first = log.states[empty[0]]
            found.append(diagnose("states_without_rows", states=len(empty), state=first))
        if endings_depend_on_visit(log, self._nuisances, self._options.discount):
            found.append(diagnose("endings_depend_on_visit"))
        return found

    def _estimate(self, model: EmpiricalMDP, found: Evaluation, start: np.ndarray) -> Estimate:
        """A row's influence is its error times the discounted visits that it stands for."""
        groups, targets = model.log, model.targets(found)
        visits = model.visits(found, start)[:, None]
        influence, leverage = np.zeros(len(groups)), np.zeros(len(groups))
        unseen, bounds = [], []
        for estimator, policy in found.policies.items():
            fitted = estimator.residuals(found.value, targets)
            weight = estimator.smoother.transpose(policy * visits)
            leverage += estimator.at_groups(weight)
            influence += estimator.at_groups(weight) * fitted.errors
            unseen.append(weight * np.sqrt(fitted.unseen_squares))
            is_guess = estimator.smoother.guessed | self._lacks_baseline[:, None]
            bounds.append(policy * visits * is_guess * self._unseen_bound)
            if estimator in found.habits:
                habit, share = found.habits[estimator]
                effect = share * visits * habit.deviations(fitted.q)
                is_habit = groups.action != groups.recommended
                influence += estimator.at_groups(effect * habit.leverage) * is_habit
                unseen.append(effect * np.sqrt(habit.unseen))

        log, group, value = self._grouping.log, self._grouping.group, float(found.value @ start)
        by_row = influence[group] + leverage[group] * (log.reward - groups.reward[group])
        by_row *= log.weights
        if (first := self._start_rows) is not None and start is self._start:
            by_row += first * (found.value[log.state] - value) / first.sum()
        errors = np.array(unseen) * groups.inflation**0.5
        return Estimate(
            value, by_row, log.weights * leverage[group], errors, np.array(bounds), self._rare_size
        )

    def _fails_without_coin(self, iteration: PolicyIteration) -> bool:
        """Whether no advice is clearly good by the estimates that were not shrunk."""
        unshrunk = iteration._replace(coin_weight=self._model.coin_weight)
        return bool(next(unshrunk.steps(self._model)).excess_z <= 0)

    def _test_as_a_whole(
        self, model: EmpiricalMDP, iteration: PolicyIteration, advice: np.ndarray
    ) -> float:
        """A test in one state takes the values of later states on trust. This one does not."""
        if (advice == NO_ADVICE).all():
            return -np.inf
        log = self._grouping.log
        start = (log.visits > 0) / np.count_nonzero(log.visits)
        with_advice, without = (
            self._estimate(model, evaluation, start)
            for evaluation in (model.evaluate(advice, iteration.tested), model.without_advice)
        )
        gain = with_advice.minus(without)
        return NORMAL_95 * ((gain.value - gain.bias_bound) / max(gain.margin(log), 1e-300) - 1)

    def _optimism(self, found: PolicyValue, iteration: PolicyIteration) -> float:
        """By how much chosen advice looks too good on the rows that chose it, by cross-validation.

        Each fold values this advice, and the advice that the other folds would choose without it.
        The first has seen the fold's luck and the second has not, so the optimism is the mean
        difference. It is 0 if every choice is the same.
        """
        log, options = self._grouping.log, self._options
        precision = thresholds.SEED_NOISE * found.estimates.improvement.standard_error
        by_split: list[float] = []
        for repeat in range(np.clip(_MOST_ROWS_SPLIT // len(log), _FEWEST_SPLITS, _MOST_SPLITS)):
            fold, differences = assign_folds(log, options.seed, repeat), []
            for number in range(fold.max() + 1):
                with contextlib.suppress(DivergenceError):  # as if the fold has no ending
                    differences.append(
                        self._held_out_difference(found.advice, iteration, fold == number)
                    )
            by_split += [float(np.mean(differences))] if differences else []
            count = len(by_split)
            if count >= _FEWEST_SPLITS and np.std(by_split, ddof=1) <= precision * count**0.5:
                break
        if not by_split:
            raise InputError(
                f"the log's values diverge at discount {options.discount:g} on every fold of its "
                "rows, so the advice cannot be valued fairly; use a lower discount"
            )
        return max(float(np.mean(by_split)), 0.0)

    def _held_out_difference(
        self, advice: np.ndarray, iteration: PolicyIteration, held_out: np.ndarray
    ) -> float:
        """On these rows, of this advice over that which the other rows choose."""
        specification = self._model.specification
        *_, last = iteration.steps(EmpiricalMDP(self._grouping.part(~held_out), specification))
        if np.array_equal(rival := last.advice, advice):
            return 0.0
        own = EmpiricalMDP(self._grouping.part(held_out), specification)
        ours, theirs = (own.evaluate(each, self._planned).value for each in (advice, rival))
        return float((ours - theirs) @ self._start)


def _fallback_states(
    nuisances: Nuisances, adherence: Adherence, identification: Identification, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """The states that take the coin's estimate, and those where it is a guess; both bool [state].

    A sequence passes through states without overlap too, so they need some value.
    """
    lacks, comparison = ~identification.overlap.of_baseline, identification.comparison
    if comparison != INFORMED:
        return lacks | (comparison == COIN), lacks
    log, is_certain = nuisances.log, is_unanimous(nuisances, adherence)
    habit_rows = np.bincount(log.state, log.action != log.recommended, len(log.states))
    if not options.shares_rows:
        lacks = lacks | ((habit_rows == 0) & (log.visits > 0) & ~is_certain)
    return lacks | (is_certain & (habit_rows < thresholds.FEW_ROWS)), lacks
