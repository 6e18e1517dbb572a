"""What a reader of a fit with features should be told."""

import numpy as np

from aaq_jax.logs.bases import COIN
from aaq_jax.logs.features.case_log import CaseLog
from aaq_jax.logs.features.cases import is_far
from aaq_jax.logs.features.importance import Importance
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.question import Question
from aaq_jax.logs.statements import share_text

_FEW_EPISODES = 100
_STEADY, _FEW = 0.95, 0.05

NO_ADHERENCE = (
    "without θ, no advice can be valued; --adherence THETA asks what it would be worth on the "
    "basis coin"
)


def cautions(log: OutcomeLog, importance: Importance, basis: int, question: Question) -> list[str]:
    notes = []
    episodes = len(log) if log.begins is None else int(log.begins.sum())
    if episodes < _FEW_EPISODES:
        notes.append(
            f"the values rest on few episodes ({episodes}), and may be far off; a lower discount "
            "or fewer features would steady them"
        )
    if basis == COIN and question.assume is None:
        notes.append(
            "similar cases hardly ever got different advice, so the values rest on the coin, "
            "untested: they are wrong if people act on what the log does not hold. To be free of "
            "that, withhold advice at random from some cases of every kind"
        )
    if (guessed := np.mean(~importance.is_covered[:, -1])) >= 0.005:
        notes.append(
            f"for {share_text(guessed)} of the cases the log does not show what comes of no "
            "advice, so the rule gives none there; their logged outcomes stand in, and widen the "
            "intervals"
        )
    return notes


def caveats(
    source: CaseLog,
    log: OutcomeLog,
    question: Question,
    advice: np.ndarray,
    carryover: str,
) -> tuple[str, ...]:
    """`advice` is what was valued, [case]."""
    found = []
    if carryover:
        found.append(
            "rests on the features holding all that carries over, which this log rejects: "
            + carryover
        )
    if name := _outgrown_feature(source, log, question.discount):
        found.append(
            f"counts on the rule going on when {name} has left the log's range, where it gives no "
            f"advice; mark the endings as terminal, or leave {name} out of the features"
        )
    if question.rule is not None and (dropped := np.mean((question.rule != advice)[log.state])):
        found.append(
            f"counts no advice for {share_text(dropped)} of the cases, where the log cannot "
            "compare the given advice with none"
        )
    return tuple(found)


def _outgrown_feature(source: CaseLog, log: OutcomeLog, discount: float) -> str:
    """One that moves one way, as a visit's number does, and would go on to where no row is."""
    is_cut, goes_on = log.next_state < 0, ~log.terminal & (log.next_state >= 0)
    if not is_cut.any():
        return ""
    horizon = 1 / max(1 - discount * (1 - log.terminal.mean()), 1 / len(log))
    for feature, values in zip(source.encoding.features, source.cases.values.T, strict=True):
        own = values[log.state]
        moves = (values[log.next_state] - own)[goes_on]
        moves = moves[np.isfinite(moves)]
        if not (feature.knots and moves.any()):
            continue
        pace = moves.mean()
        is_last = own == feature.knots[-1 if pace > 0 else 0]
        ends_there = log.terminal[is_last].sum() > is_cut[is_last].sum()
        leaving = is_far(feature, own[is_cut] + pace * horizon).sum()
        is_steady = np.mean(moves * pace >= 0) >= _STEADY
        if is_steady and not ends_there and leaving > _FEW * (~goes_on).sum():
            return feature.name
    return ""
