"""The steps of a fit, in their order."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aaq_jax.logs.adherence import Adherence, estimate_adherence
from aaq_jax.logs.changes import Changes, find_changes
from aaq_jax.logs.checks import assignment, assumptions
from aaq_jax.logs.cross_fitting import CrossFitted
from aaq_jax.logs.design import Design, arrange, beyond_models, check_clusters
from aaq_jax.logs.diagnostics import Diagnostic, Veto, block, widest_veto
from aaq_jax.logs.effects import Effects, estimate_effects
from aaq_jax.logs.history import MODERATORS, TIME, History, Order
from aaq_jax.logs.intervals import Clusters, Interval
from aaq_jax.logs.log import Log
from aaq_jax.logs.nuisances import CellMeans, Nuisances
from aaq_jax.logs.options import COIN, FIRST_ANSWER, INFORMED, Options
from aaq_jax.logs.reading.given import policy_of
from aaq_jax.logs.rule import Rule, names_read_by
from aaq_jax.logs.scores import DivergenceError, Valuer
from aaq_jax.logs.valuation import Valuation, immediate_valuer, value_advice
from aaq_jax.logs.workers import Workers
from aaq_jax.support.checks import InputError


class Study(NamedTuple):
    """A log of all the table's rows, its design, and the baseline and rule that came with it."""

    whole: Log
    design: Design
    baseline: np.ndarray | None
    rule: Rule | None


class Findings(NamedTuple):
    """`nuisances` are of the log as it came; `valued` has the history too, if that was used."""

    diagnostics: list[Diagnostic]
    nuisances: Nuisances
    valued: Nuisances
    adherence: Adherence
    effects: Effects = Effects()
    changes: Changes = Changes()
    history: History | None = None
    valuation: Valuation = Valuation()
    comparisons: tuple[assumptions.Comparison, ...] = ()

    def after_vetoes(self) -> "Findings":
        """With all that a check doubts made null."""
        veto = widest_veto(self.diagnostics)
        kept = [each for each in self.diagnostics if each.kind == "note" or veto == Veto.RULE]
        found = self._replace(diagnostics=kept)
        if veto >= Veto.RULE:
            shown = self.valuation if self.valuation.rule is None else Valuation()
            found = found._replace(valuation=shown if veto == Veto.RULE else Valuation())
        if veto >= Veto.EFFECTS:
            found = found._replace(effects=Effects(), changes=Changes(), comparisons=())
        if veto >= Veto.ADHERENCE:
            found = found._replace(
                adherence=Adherence(Interval(), np.nan * self.adherence.baseline)
            )
        return found


def analyse(study: Study, options: Options, workers: Callable[[], Workers]) -> Findings:
    found = _estimate(study, options, workers)
    effect = found.effects.arms[1].effect_interval if found.effects.arms else Interval()
    each_row = 1 - options.discount * found.valued.log.is_sequence
    gain = Interval(*(each_row * end for end in found.valuation.improvement))
    if widest_veto(found.diagnostics) < Veto.ADHERENCE:
        found.diagnostics.extend(assignment.check_attrition(study.whole, effect, gain))
    return found.after_vetoes()


def _estimate(study: Study, options: Options, workers: Callable[[], Workers]) -> Findings:
    whole, design = study.whole, study.design
    nuisances = _nuisances(arrange(whole, design), options, workers)
    log = nuisances.log
    assignment.refuse_mediators(nuisances, design.randomised is not None)
    baseline = (
        study.baseline if study.baseline is None or not log.features else study.baseline[log.state]
    )
    adherence = estimate_adherence(nuisances, baseline)
    diagnostics = list(adherence.diagnostics)
    if design.basis == FIRST_ANSWER:
        diagnostics += assumptions.check_first_answers(whole, adherence)
    elif design.basis is not None:
        diagnostics += assignment.check_cluster_sizes(nuisances)
        diagnostics += assignment.check_assignment(nuisances, options.propensity_model is not None)
        diagnostics += [
            *assignment.check_positivity(nuisances),
            *assignment.check_hidden_advice(nuisances),
        ]
    found = Findings(diagnostics, nuisances, nuisances, adherence)
    if widest_veto(diagnostics) >= Veto.EFFECTS:
        return found
    if log.reward is None or design.basis is None:
        diagnostics.append(_nothing_to_value(log))
        return found._replace(changes=find_changes(whole, nuisances, adherence, Effects()))

    immediate = immediate_valuer(nuisances, design.basis, options)
    effects = estimate_effects(immediate, adherence)
    found = found._replace(
        effects=effects, changes=find_changes(whole, nuisances, adherence, effects)
    )
    try:
        return _with_values(found, study, immediate, baseline, options, workers)
    except DivergenceError:
        message = "the values diverge, as they do if episodes may never end"
        diagnostics.append(block(Veto.VALUES, "values_diverge", message, "give a lower discount"))
        return found


def _nuisances(log: Log, options: Options, workers: Callable[[], Workers]) -> Nuisances:
    check_clusters(log, clusters := Clusters.of(log))
    if log.features:
        return CrossFitted(log, clusters, options, workers())
    return CellMeans(log, clusters, options.seed)


def _nothing_to_value(log: Log) -> Diagnostic:
    if log.reward is None:
        return block(
            Veto.RULE, "no_outcome", "the log has no outcome", "give --columns reward=NAME"
        )
    message = "a first answer gives θ, but not what the advice was worth"
    remedy = "give --columns initial_reward=NAME, or --randomised showing if chance withheld some"
    return block(Veto.RULE, "no_comparison", message, remedy)


def _with_values(
    found: Findings,
    study: Study,
    immediate: Valuer,
    baseline: np.ndarray | None,
    options: Options,
    workers: Callable[[], Workers],
) -> Findings:
    basis, diagnostics, nuisances = str(study.design.basis), found.diagnostics, found.nuisances
    history = _history(found, study, options)
    if history is not None and (cause := _obstacle_to_history(nuisances.log, options)):
        if options.history:
            raise InputError(f"--history cannot be used here: {cause}")
        if history.is_sequence:
            message = f"earlier advice changes people, and that cannot be modelled: {cause}"
            diagnostics.append(block(Veto.VALUES, "change_not_modelled", message))
            return found
        history = None  # the values are then means over the log's own times
    if history is not None:
        nuisances = _nuisances(arrange(study.whole, study.design, history), options, workers)
        immediate = immediate_valuer(nuisances, basis, options)
    found = found._replace(valued=nuisances, history=history)
    if nuisances.log.is_sequence and options.discount:
        diagnostics += assumptions.check_markov(nuisances, history is not None)
        if widest_veto(diagnostics) >= Veto.VALUES:
            return found
    given = None if study.rule is None else policy_of(study.rule, nuisances.log)
    valuation = value_advice(immediate, found.adherence, baseline, options, history, given)
    comparisons: tuple[assumptions.Comparison, ...] = ()
    if valuation.errors and history is None:  # in a history, advice acts apart from the action
        comparisons = assumptions.compare_compliers(nuisances, *valuation.errors)
    refuted = assumptions.check_assumption(basis, comparisons)
    diagnostics += list(refuted if basis in (INFORMED, COIN) else ()) or valuation.diagnostics
    return found._replace(valuation=valuation, comparisons=comparisons)


def _history(found: Findings, study: Study, options: Options) -> History | None:
    """That of a stored rule, if it has one, and all else that the log shows to matter."""
    history = found.changes.history(options.history)
    if study.rule is None or study.rule._context.history_of is None:
        return history
    needed = {*names_read_by(study.rule), *(history.moderators if history else ())}
    moderators = tuple(name for name in MODERATORS if name in needed)
    return History(moderators, study.rule._context.memory, options.history or moderators != (TIME,))


def _obstacle_to_history(log: Log, options: Options) -> str:
    if options.rests_on_adherence:
        return "--assume informed, --assume coin and --adherence need one θ for all rows"
    if options.is_smooth:
        return "the learner fitted reads states alone"
    if log.is_sequence and (order := Order.of(log)) is not None:
        goes_on = log.next_row >= 0
        if not goes_on.any() or np.mean(order.next_row()[goes_on] != log.next_row[goes_on]) > 0.1:
            return "a person's rows lie in several episodes at once; give --columns episode="
    return beyond_models(log)
