"""What the outcomes in a log add: the basis, the coin's test, advice and its value."""

from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs import statements
from aaq_jax.logs.advantages import coin_weights
from aaq_jax.logs.bases import COIN, INFORMED, MINOR_SHARE, Allowance, Footing, find_footing
from aaq_jax.logs.choosing import Choice, Chooser
from aaq_jax.logs.coin_test import LEVEL, OutcomeTest, combined_p_value, compare_outcomes
from aaq_jax.logs.empirical import EmpiricalModel, Following, Premises
from aaq_jax.logs.log import Grouping, OutcomeLog
from aaq_jax.logs.people import People, study_people
from aaq_jax.logs.question import Question
from aaq_jax.logs.valuation import Valuation, Valuer, start_distribution
from aaq_jax.support.checks import InputError

LEAST_SCALABLE_ADHERENCE = 0.05
"""Below this θ, the log's advice has done too little to be scaled up to another θ."""

_FEW_HABIT_ROWS = 30


class Findings(NamedTuple):
    """The defaults are for a log with no outcomes. `is_tested` is said of the basis.

    `caveats` must stand beside the values, with that of the basis.
    """

    choice: Choice
    test: OutcomeTest = OutcomeTest([], ())
    valuation: Valuation = Valuation()
    basis: int | None = None
    is_tested: bool = False
    notes: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()


def study_outcomes(log: OutcomeLog, people: People, question: Question) -> Findings:
    allowance = Allowance.of(people.counts, people.found.high if people.found.identified else 1)
    footing = _footing(allowance, people, question)
    premises = Premises(
        footing,
        people.baseline,
        people.logged_adherence(),
        question.discount,
        question.advice_cost,
        question.features,
    )
    grouping = Grouping(log)
    model = EmpiricalModel(grouping.part(), premises)
    targets = log.targets(model.without_advice.value, question.discount)
    test = compare_outcomes(log, targets)
    is_rejected = combined_p_value(test.p_values + people.p_values) < LEVEL
    chooser = _chooser(model, people, question, is_rejected and question.assume != "coin")
    choice, valuation = _choose_and_value(grouping, model, chooser, people, question)

    basis = footing.stated if question.adherence is None else max(footing.stated, INFORMED)
    # A basis is tested where the rows would allow a weaker one.
    untested_rows = allowance.visits[(allowance.weakest >= basis) & ~allowance.is_settled].sum()
    is_tested = bool(test.p_values) and untested_rows <= MINOR_SHARE * len(log)
    only_coin = (allowance.weakest == COIN) & (allowance.visits > 0) & (question.assume is None)
    guesses_adherence = basis == COIN and not people.found.identified and question.adherence is None
    notes = statements.value_cautions(log, targets, guesses_adherence)
    notes += statements.footing_cautions(
        footing, only_coin, _never_shown(people, question), log.states
    )
    if guesses_adherence and (choice.advice != NO_ADVICE).any():
        # At θ = 0 all advice is worth exactly nothing, which is no finding about this advice.
        at_most = question._replace(adherence=people.found.high, rule=choice.advice, assume="coin")
        valuation = valuation.reaching(
            study_outcomes(log, study_people(log, at_most), at_most).valuation
        )
        choice = choice._replace(tentative=(choice.advice != NO_ADVICE) & (question.rule is None))
    caveats = (statements.ENDINGS_GO_BY_VISIT,) if _endings_go_by_visit(log, question) else ()
    return Findings(choice, test, valuation, basis, is_tested, tuple(notes), caveats)


def _endings_go_by_visit(log: OutcomeLog, question: Question) -> bool:
    """Among rows of one state and action, as when every episode has four visits."""
    if log.begins is None or log.begins.all() or not log.terminal.any() or not question.discount:
        return False
    pair, rows = (log.state, log.action), log.total().clip(1e-300)
    ends, visit = (
        x - (log.total(x) / rows)[pair] for x in (1.0 * log.terminal, log.visit_numbers())
    )
    scale = np.linalg.norm(ends) * np.linalg.norm(visit)
    return bool(abs(ends @ visit) > max(4 * np.linalg.norm(ends * visit), 0.1 * scale, 1e-6))


def _never_shown(people: People, question: Question) -> np.ndarray:
    """The states with rows in which a given rule's advice has none; bool [state]."""
    advised, rule = people.counts.advised, question.rule
    if rule is None:
        return np.zeros(len(advised), bool)
    rows = advised[range(len(rule)), rule] if question.features is None else advised.sum(0)[rule]
    has_rows = (advised + people.counts.unadvised).any(axis=1)
    return (rule != NO_ADVICE) & (rows == 0) & has_rows


def _footing(allowance: Allowance, people: People, question: Question) -> Footing:
    """Only the coin can value advice that was never shown, or scale up advice that did nothing."""
    needs_coin = _never_shown(people, question) | ~people.counts.advised.any()
    if question.adherence is not None and people.found.low < LEAST_SCALABLE_ADHERENCE:
        needs_coin[:] = True
    allowance = allowance._replace(weakest=np.where(needs_coin, COIN, allowance.weakest))
    return find_footing(allowance, question.assume, shares_rows=question.features is not None)


def _following(people: People, question: Question, end: int = 0) -> Following:
    """`end` is 0 for the estimate of θ, and 1 or 2 for the low or the high end of its interval."""
    scale = np.ones(people.counts.advised.shape[1])
    if question.adherence is not None and people.found.identified:
        logged = [people.by_advice.get(action, people.found)[end] for action in range(len(scale))]
        scale = question.adherence / np.clip(logged, LEAST_SCALABLE_ADHERENCE, 1)
    return Following(people.planned[end], scale)


def _chooser(
    model: EmpiricalModel, people: People, question: Question, distrusts_coin: bool
) -> Chooser:
    """A coin that the log has rejected gets no say, not even where nothing else is left.

    Nor is any advice chosen from rows that are known not to be comparable.
    """
    footing, following = model.premises.footing, _following(people, question)
    if people.refutation and question.assume is None:
        return Chooser(following, model.coin_weight, np.zeros_like(footing.unsupported), 1)
    if distrusts_coin:
        may_advise = ~footing.unsupported & (footing.by_state != COIN)
        return Chooser(following, model.coin_weight, may_advise, question.min_visits)
    weights = coin_weights(model, following)
    return Chooser(following, weights, ~footing.unsupported, question.min_visits)


def _choose_and_value(
    grouping: Grouping, model: EmpiricalModel, chooser: Chooser, people: People, question: Question
) -> tuple[Choice, Valuation]:
    start = start_distribution(grouping.log, question.start)
    valuer, optimism = Valuer(grouping, model, chooser.following, start), 0.0
    if question.rule is not None:
        choice = Choice.given(question.rule)
    else:
        choice = chooser.choose(model)
        if valuer.looks_harmful(choice.advice):
            choice = Choice.given(model.without_advice.advice)
        if (choice.advice != NO_ADVICE).any():
            optimism = valuer.optimism(choice.advice, chooser, question.seed)
    if np.isnan(optimism):
        raise InputError(
            f"the log's values diverge at discount {question.discount:g} on every fifth of its "
            "rows, so the advice cannot be valued fairly; use a lower discount"
        )
    ends = _following(people, question, 1), _following(people, question, 2)
    valuation = valuer.valuation(choice, ends, optimism)

    # Few rows of habit may all miss a rare, costly outcome, and then look both too good and too
    # certain. The other rows may have seen it, and heeding them does not move the estimate.
    leaning = model.leaning(chooser.coin_weight)
    if leaning is not model and model.habitual.counts.sum(axis=1).min() < _FEW_HABIT_ROWS:
        with_coin = Valuer(grouping, leaning, chooser.following, start)
        valuation = valuation.reaching(with_coin.valuation(choice, ends, optimism))
    return choice, valuation
