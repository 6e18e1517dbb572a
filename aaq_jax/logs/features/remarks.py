"""What a reader of a fit with features should be told."""

import numpy as np

from aaq_jax.logs.bases import COIN
from aaq_jax.logs.features.importance import Importance
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.question import Question
from aaq_jax.logs.statements import share_text

NO_ADHERENCE = (
    "without θ, no advice can be valued; --adherence THETA asks what it would be worth on the "
    "basis coin"
)


def cautions(
    log: OutcomeLog, importance: Importance, basis: int, question: Question, advice: np.ndarray
) -> list[str]:
    """`advice` is what was valued, [case]."""
    notes = []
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
    if question.rule is not None and (dropped := np.mean((question.rule != advice)[log.state])):
        notes.append(
            f"for {share_text(dropped)} of the cases the log cannot compare the rule's advice with "
            "none, so the rule is valued as silent there"
        )
    return notes
