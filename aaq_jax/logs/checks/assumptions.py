"""Whether the log refutes what values assume: a first answer, the coin, or a Markov case."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aaq_jax.logs.adherence import Adherence
from aaq_jax.logs.checks import ASSUMPTION_LEVEL, FEW, LEVEL
from aaq_jax.logs.diagnostics import Diagnostic, Veto, block, interval_text, p_text
from aaq_jax.logs.history import MODERATORS, USUAL_MEMORY, Order
from aaq_jax.logs.intervals import Clusters, Interval, bonferroni
from aaq_jax.logs.log import FEW_ROWS, Log, commonest, group_means
from aaq_jax.logs.nuisances import NEGLIGIBLE_SHARE, Nuisances
from aaq_jax.logs.options import COIN, INFORMED
from aaq_jax.logs.reading.roles import INITIAL_REWARD
from aaq_jax.support.labels import Label

FOLLOWED, DECLINED = "advised to", "advised otherwise"


def check_first_answers(whole: Log, adherence: Adherence) -> Iterator[Diagnostic]:
    """The first answer's outcome is what no advice would have brought, unless the two outcomes
    differ where no advice asked for a change: with none, with advice that agreed, or with the
    answer kept."""
    assert whole.reward is not None and whole.initial_reward is not None
    gain, kept = whole.reward - whole.initial_reward, whole.action == whole.initial
    kinds = {
        "no advice was shown": whole.recommended < 0,
        "the advice agreed with the first answer": whole.recommended == whole.initial,
        "the first answer was kept": kept,
    }
    clusters = Clusters.of(whole)
    for where, rows in kinds.items():
        rows = rows & whole.is_complete
        found = clusters.slope(np.where(rows, gain, 0), 1.0 * rows)
        if found.p_value < ASSUMPTION_LEVEL / len(kinds):
            yield block(
                Veto.EFFECTS,
                "first_answer_not_kept",
                f"outcomes differ from {whole.title(INITIAL_REWARD)} by {interval_text(*found)} "
                f"where {where}, so it is no control",
                "if some advice was withheld at random, give --columns initial_reward= "
                "--randomised showing",
                gain=found.value,
            )
            return
    before, after = (x[kept & whole.is_complete] for x in (whole.initial_reward, whole.reward))
    if (
        len(before) >= FEW_ROWS
        and (before - before.mean()) @ after < -0.5 * len(before) * before.std() * after.std()
    ):
        message = f"{whole.title(INITIAL_REWARD)} has the other sign than the outcome"
        yield block(Veto.EFFECTS, "initial_reward_mismatch", message, "give both alike")
    elif not adherence.overall.low > 0:
        message = "people switch toward the advice no more than they do anyway"
        yield block(Veto.RULE, "no_adherence", message)


class Comparison(NamedTuple):
    """The outcomes of two groups that took the same action in like cases: a difference, at 95%."""

    action: Label
    group: str
    other_group: str
    difference: float
    low: float
    high: float

    @property
    def interval(self) -> Interval:
        return Interval(self.difference, self.low, self.high)


def compare_compliers(
    nuisances: Nuisances, outcome: np.ndarray, weight: np.ndarray
) -> tuple[Comparison, ...]:
    """If people follow by chance and know nothing that the log lacks, then given the case and the
    action, the advice says nothing of the outcome. The clearest comparison is first."""
    log = nuisances.log
    if log.passes_on or not log.has_actions:
        return ()
    weight = weight * (log.action >= 0)
    errors = nuisances.residuals(outcome, weight, by=log.action)

    def compare(task: tuple[int, str]) -> Comparison:
        action, group = task
        rows = weight * (log.action == action) * (group == FOLLOWED or ~log.followed)
        marked = log.followed if group == FOLLOWED else log.shown
        difference = Interval()
        if min(np.count_nonzero(rows * side) for side in (marked, ~marked)) >= FEW_ROWS:
            own = nuisances.residuals(1.0 * marked, rows)
            if own @ own >= FEW_ROWS / 4:
                difference = nuisances.clusters.slope(errors * np.sqrt(rows), own * np.sqrt(rows))
        other = "of their own accord" if group == FOLLOWED else "unadvised"
        return Comparison(log.actions[action], group, other, *difference)

    tasks = itertools.product(commonest(log.action, 4), (FOLLOWED, DECLINED))
    found = [each for each in nuisances.workers.map(compare, tasks) if each.interval.is_known]
    least = 1e-6 * np.abs(outcome).max()
    found = [each for each in found if max(each.high - each.low, abs(each.difference)) > least]
    return tuple(sorted(found, key=lambda each: each.interval.p_value))


def coin_p_value(comparisons: tuple[Comparison, ...]) -> float:
    return bonferroni(each.interval.p_value for each in comparisons)


def check_assumption(
    basis: str | None, comparisons: tuple[Comparison, ...]
) -> Iterator[Diagnostic]:
    """Under the basis informed, only those who declined advice must be like the unadvised."""
    comparisons = tuple(each for each in comparisons if basis == COIN or each.group == DECLINED)
    remedy = "compare by the advice shown, with --randomised or --assume advice"
    if basis in (INFORMED, COIN) and (p_value := coin_p_value(comparisons)) < ASSUMPTION_LEVEL:
        first = comparisons[0]
        message = (
            f"the log refutes --assume {basis} ({p_text(p_value)}): among those who did "
            f"{first.action!r}, outcomes differ by {interval_text(*first.interval)} with the "
            "advice that they had"
        )
        code = "coin_rejected" if basis == COIN else "informed_rejected"
        yield block(Veto.VALUES, code, message, remedy, p_value=p_value)


def check_markov(nuisances: Nuisances, has_history: bool) -> Iterator[Diagnostic]:
    """Given the case, earlier rows should predict neither the reward nor the next case."""
    log, clusters = nuisances.log, nuisances.clusters
    if log.episode is None or log.visit is None or log.reward is None or not log.visit.any():
        return
    order, goes_on = Order.by("episode", log.episode), log.next_row >= 0
    shown, now = nuisances.surprise, nuisances.reward_errors
    expected = log.reward - now
    expected -= group_means(log.advice + 1, expected)
    later = nuisances.residuals(expected[log.next_row], goes_on, by=log.advice)

    def predicts(cause: np.ndarray, errors: np.ndarray, least: float) -> bool:
        """Significantly, and by `least` for one of its own standard deviations."""
        found = clusters.slope(errors, cause := (cause - cause.mean()) * (errors != 0))
        return found.p_value < LEVEL / 4 and abs(found.value) * cause.std() > least

    spread = float(log.reward.std())
    earlier = order.total(expected - expected.mean()) / log.visit.clip(1)
    remedy = (
        "add features that hold what carries over, or name the episodes as person for the effect "
        "on one row"
    )
    # Three features hold only most of any memory, so with a history more is forgiven.
    least = spread * (2 * NEGLIGIBLE_SHARE if has_history else FEW)
    past = order.recent(shown, USUAL_MEMORY), order.total(shown) / np.sqrt(log.visit + 1)
    if any(predicts(cause, errors, least) for cause in past for errors in (now, later)):
        message = (
            "earlier advice predicts outcomes, given the case, so the case does not hold all that "
            "it leaves behind"
        )
        yield block(Veto.VALUES, "past_advice_matters", message, remedy)
    elif predicts(earlier, now, NEGLIGIBLE_SHARE * spread) or predicts(
        earlier, later, max(later.std() / 10, spread / 200)
    ):
        columns = [x for name, _, x in log.covariates() if name not in MODERATORS]
        moves = (
            clusters.slope(goes_on * np.nan_to_num(1.0 * x[log.next_row] - x), goes_on * shown)
            for x in columns
        )
        if any(each.p_value < LEVEL / len(columns) for each in moves):
            message = (
                "the case only stands for a lasting trait, and advice moves it, perhaps without "
                "moving the trait"
            )
            yield block(Veto.VALUES, "past_rows_matter", message, remedy)
