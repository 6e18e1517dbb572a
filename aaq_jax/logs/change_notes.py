"""A change in people, in words; and what it means for the value of a rule."""

from dataclasses import replace

import numpy as np

from aaq_jax.logs import thresholds
from aaq_jax.logs.changes import ADHERENCE, EFFECT, PERCENTILES, Change, Changes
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
    LAST_OUTCOME: "how the last advice turned out",
}


def describe_change(change: Change) -> str:
    size, low, high = map(number_text, change.size)
    span = f"from {number_text(change.start)} to {number_text(change.end)}"
    over = f"over the first {change.end:,.0f} decisions" if change.moderator == TIME else ""
    levels = np.array([change.at_start, change.at_end])
    first, last = map(number_text, levels.clip(0, 1) if change.quantity == ADHERENCE else levels)
    return (
        f"{QUANTITY_WORDS[change.quantity]} {'falls' if change.slope < 0 else 'rises'} with "
        f"{MODERATOR_WORDS[change.moderator]}, from about {first} to {last}, a change of {size} "
        f"({low} to {high}) {over or f'as that goes {span}'}"
    )


def diagnose_changes(changes: Changes, log: Log, advised: int) -> list[Diagnostic]:
    """A note on what changes, and a caveat for a rule that would advise so many of the log's rows.

    A sequence whose features hold all that moves allows for the change, as far as the log's own
    recent advice reaches. Any other value holds only at about the log's rate of advice.
    """
    if not changes.clear:
        return []
    assert log.earlier is not None
    clearest = changes.clear[0]
    size, low, high = clearest.size
    is_modelled = _is_sequence_of_whose(log) and all(
        each.moderator in changes.modelled for each in changes.clear
    )
    note = diagnose(
        "adherence_changes",
        evidence="; and ".join(map(describe_change, changes.clear)),
        **{name: getattr(clearest, name) for name in ("quantity", "moderator", "slope", "p_value")},
        size=size,
        low=low,
        high=high,
    )
    logged, planned = np.mean(log.recommended >= 0), advised / len(log)
    least, most = logged - thresholds.SMALL_SHARE, logged + thresholds.SMALL_SHARE
    if is_modelled:
        note = replace(note, remedy="")
        seen = np.quantile(log.earlier[:, MODERATORS.index(RECENT_ADVICE)], PERCENTILES)
        least, most = min(least, seen[0]), max(most, seen[1])
    if not advised or least <= planned <= most:
        return [note]
    return [note, diagnose("advice_rate_differs", planned=planned, logged=logged)]


def _is_sequence_of_whose(log: Log) -> bool:
    """Whether the episodes are the people who change, so that a value holds all later effects."""
    if not isinstance(log, OutcomeLog) or log.episode is None or log.whose is None:
        return False
    return bool(log.goes_on.any()) and len(np.unique(log.episode)) == len(np.unique(log.whose))
