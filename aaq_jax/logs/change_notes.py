"""A change in people, in words; and what it means for the value of a rule."""

from dataclasses import replace

import numpy as np

from aaq_jax.logs import thresholds
from aaq_jax.logs.changes import ADHERENCE, EFFECT, Change, Changes
from aaq_jax.logs.diagnostics import Diagnostic, diagnose, number_text
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.reading.earlier_rows import (
    LAST_OUTCOME,
    MODERATORS,
    RECENT_ADVICE,
    TIME,
)

QUANTITY_WORDS = {ADHERENCE: "adherence", EFFECT: "the effect of advice"}
MODERATOR_WORDS = {
    TIME: "time",
    RECENT_ADVICE: "recent advice",
    LAST_OUTCOME: "the outcome of the last followed advice",
}


def describe_change(change: Change) -> str:
    size, low, high = map(number_text, change.size)
    over = f"as that goes from {number_text(change.start)} to {number_text(change.end)}"
    over = f"over the first {change.end:,.0f} decisions" if change.moderator == TIME else over
    ends = change.at_start, change.at_end
    levels = " from about {} to {},".format(*map(number_text, ends))
    if change.quantity == ADHERENCE and not 0 <= min(ends) <= max(ends) <= 1:
        levels = ""  # the line is too rough to say where θ starts and ends
    return (
        f"{QUANTITY_WORDS[change.quantity]} {'falls' if change.slope < 0 else 'rises'} with "
        f"{MODERATOR_WORDS[change.moderator]},{levels} a change of {size} ({low} to {high}) {over}"
    )


def diagnose_changes(
    changes: Changes, log: Log, advised: np.ndarray, has_history: bool
) -> list[Diagnostic]:
    """A note on what changes, and a caveat for a rule that would advise at another rate.

    A sequence whose features hold all that moves allows for the change, as far as the log's own
    recent advice reaches. Any other value holds only at about the log's rate of advice.
    That of a sequence does not even hold there, since it weighs an episode's first steps most.

    Args:
        advised: bool: by the rule, for each row that was valued.
    """
    if not changes.clear:
        return []
    assert log.earlier is not None
    clearest = changes.clear[0]
    size, low, high = clearest.size
    note = diagnose(
        "adherence_changes",
        evidence="; and ".join(map(describe_change, changes.clear)),
        **{name: getattr(clearest, name) for name in ("quantity", "moderator", "slope", "p_value")},
        size=size,
        low=low,
        high=high,
    )
    note = replace(note, remedy="") if has_history else note
    logged, planned = np.mean(log.recommended >= 0), advised.sum() / len(log)
    least, most = logged - thresholds.SMALL_SHARE, logged + thresholds.SMALL_SHARE
    is_modelled = all(each.moderator in changes.modelled for each in changes.clear)
    if advised.any() and is_modelled and _is_sequence_of_whose(log):
        recent = log.earlier[:, MODERATORS.index(RECENT_ADVICE)]
        lowest, heavy, highest = np.quantile(recent, [0.01, 0.9, 0.99])
        least, most = min(least, lowest), max(most, highest)
        # A rule that keeps advising those who had most advice drives them beyond the log.
        if (after_much := advised[recent >= heavy].mean()) > most:
            planned = after_much
    if not advised.any():
        return [note]
    if not least <= planned <= most:
        return [note, diagnose("advice_rate_differs", planned=planned, logged=logged)]
    if not is_modelled and isinstance(log, OutcomeLog) and log.goes_on.any():
        return [note, diagnose("change_not_modelled")]
    return [note]


def _is_sequence_of_whose(log: Log) -> bool:
    """Whether the episodes are the people who change, so that a value holds all later effects."""
    if not isinstance(log, OutcomeLog) or log.episode is None or log.whose is None:
        return False
    return bool(log.goes_on.any()) and len(np.unique(log.episode)) == len(np.unique(log.whose))
