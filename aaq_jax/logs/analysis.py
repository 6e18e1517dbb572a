"""The steps of a fit, in their order."""

from typing import NamedTuple

import numpy as np

from aaq_jax.logs.adherence import Adherence, estimate_adherence
from aaq_jax.logs.changes import Changes, find_changes
from aaq_jax.logs.checks import assignment, assumptions
from aaq_jax.logs.cross_fitting import CrossFitted
from aaq_jax.logs.design import Study, arrange, beyond_models, check_clusters
from aaq_jax.logs.diagnostics import Diagnostic, Veto, block, widest_veto
from aaq_jax.logs.effects import Effects, estimate_effects
from aaq_jax.logs.history import MODERATORS, TIME, History, Order
from aaq_jax.logs.intervals import Clusters, Interval
from aaq_jax.logs.log import Log
from aaq_jax.logs.nuisances import CellMeans, Nuisances
from aaq_jax.logs.options import FIRST_ANSWER, Options
from aaq_jax.logs.scores import DivergenceError, Valuer
from aaq_jax.logs.valuation import Valuation, immediate_valuer, value_advice
from aaq_jax.logs.workers import Workers
from aaq_jax.support.checks import InputError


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
        if veto >= Veto.VALUES or (veto == Veto.RULE and self.valuation.rule is not None):
            found = found._replace(valuation=Valuation())
        if veto >= Veto.EFFECTS:
            found = found._replace(effects=Effects(), changes=Changes(), comparisons=())
        if veto >= Veto.ADHERENCE:
            unknown = Adherence(Interval(), np.nan * self.adherence.baseline)
            found = found._replace(adherence=unknown)
        return found


def analyse(study: Study, progress: bool) -> Findings:
    with Workers(len(study.whole), progress) as workers:
        found = _estimate(study, _nuisances(study, workers))
    effect = found.effects.arms[1].effect_interval if found.effects.arms else Interval()
    each_row = 1 - study.options.discount * found.valued.log.is_sequence
    gain = Interval(*(each_row * end for end in found.valuation.improvement))
    if widest_veto(found.diagnostics) < Veto.ADHERENCE:
        found.diagnostics.extend(assignment.check_attrition(study.whole, effect, gain))
    return found.after_vetoes()


def _nuisances(study: Study, workers: Workers, history: History | None = None) -> Nuisances:
    log = arrange(study.whole, study.design, history)
    check_clusters(log, clusters := Clusters.of(log))
    return (CrossFitted if log.features else CellMeans)(log, clusters, study.options, workers)


def _estimate(study: Study, nuisances: Nuisances) -> Findings:
    whole, log, basis = study.whole, nuisances.log, study.design.basis
    assignment.refuse_mediators(nuisances, study.design.randomised is not None)
    adherence = estimate_adherence(nuisances, study.baseline_in(log))
    diagnostics = list(adherence.diagnostics)
    if basis == FIRST_ANSWER:
        diagnostics += assumptions.check_first_answers(whole, adherence)
    elif basis is not None:
        diagnostics += assignment.check_cluster_sizes(nuisances)
        diagnostics += assignment.check_assignment(nuisances)
        diagnostics += assignment.check_positivity(nuisances)
        diagnostics += assignment.check_hidden_advice(nuisances)
    found = Findings(diagnostics, nuisances, nuisances, adherence)
    if widest_veto(diagnostics) >= Veto.EFFECTS:
        return found
    if log.reward is None or basis is None:
        diagnostics.append(_nothing_to_value(log))
        return found._replace(changes=find_changes(whole, nuisances, adherence, Effects()))

    immediate = immediate_valuer(nuisances, basis)
    effects = estimate_effects(immediate, adherence)
    changes = find_changes(whole, nuisances, adherence, effects)
    found = found._replace(effects=effects, changes=changes)
    try:
        return _with_values(found, study, immediate)
    except DivergenceError:
        message = "the values diverge, as they do if episodes may never end"
        diagnostics.append(block(Veto.VALUES, "values_diverge", message, "give a lower discount"))
        return found


def _nothing_to_value(log: Log) -> Diagnostic:
    if log.reward is None:
        remedy = "give --columns reward=NAME"
        return block(Veto.RULE, "no_outcome", "the log has no outcome", remedy)
    message = "a first answer gives θ, but not what the advice was worth"
    remedy = "give --columns initial_reward=NAME, or --randomised showing if chance withheld some"
    return block(Veto.RULE, "no_comparison", message, remedy)


def _with_values(found: Findings, study: Study, immediate: Valuer) -> Findings:
    basis, diagnostics, nuisances = study.design.basis, found.diagnostics, found.nuisances
    options, history = study.options, _history(study, found.changes)
    if history is not None and (cause := _obstacle_to_history(nuisances.log, options)):
        if options.history:
            raise InputError(f"--history cannot be used here: {cause}")
        if history.is_sequence:
            message = f"earlier advice changes people, and that cannot be modelled: {cause}"
            diagnostics.append(block(Veto.VALUES, "change_not_modelled", message))
            return found
        history = None  # the values are then means over the log's own times
    if history is not None:
        nuisances = _nuisances(study, nuisances.workers, history)
        immediate = immediate_valuer(nuisances, basis)
    found = found._replace(valued=nuisances, history=history)
    if nuisances.log.is_sequence and options.discount:
        diagnostics += assumptions.check_markov(nuisances, history is not None)
        if widest_veto(diagnostics) >= Veto.VALUES:
            return found
    valuation = value_advice(study, immediate, found.adherence, history)
    comparisons: tuple[assumptions.Comparison, ...] = ()
    if valuation.errors and history is None:  # in a history, advice acts apart from the action
        comparisons = assumptions.compare_compliers(nuisances, *valuation.errors)
    diagnostics += list(assumptions.check_assumption(basis, comparisons)) or valuation.diagnostics
    return found._replace(valuation=valuation, comparisons=comparisons)


def _history(study: Study, changes: Changes) -> History | None:
    """That of a stored rule, if it has one, and all else that the log shows to matter."""
    history = changes.history(study.options.history)
    if study.rule is None or study.rule._context.history_of is None:
        return history
    needed = {each.name for each in study.rule._form.features}
    needed.update(history.moderators if history else ())
    moderators = tuple(name for name in MODERATORS if name in needed)
    is_sequence = study.options.history or moderators != (TIME,)
    return History(moderators, study.rule._context.memory, is_sequence)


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
