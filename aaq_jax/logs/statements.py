"""What a fit rests on and what it found, in plain words and in the log's labels."""

import numpy as np

from aaq_jax.logs.bases import ADVICE, BASES, COIN, INFORMED, NEEDS, Footing
from aaq_jax.logs.coin_test import COMPARISONS, LEVEL, Comparison
from aaq_jax.logs.estimation import AdherenceInterval
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.support.labels import Label, Labels

_FEW_ROWS = 900
_FEW_UNUSUAL_ROWS = 10

_BY_CHANCE = "the advice shown depended on {logged} and on chance alone"
_ASSUMPTIONS = {
    ADVICE: f"The values assume only that {_BY_CHANCE}.",
    INFORMED: f"The values assume that {_BY_CHANCE}, and that who follows it is a matter of "
    "chance too. Habits may rest on what the log does not hold.",
    COIN: "The values assume that people follow advice by chance, and that nothing outside the "
    "log moves both what they do and what comes of it.",
}
_WHAT_IF = (
    " For another θ than the log's, they assume that those who would newly follow, or stop, are "
    "like those who follow now, and that habits stay as they are."
)


_MARKOV = (
    " Over a sequence, the features must also hold all that carries over to the next decision."
)

ONE_DECISION = "each row is one decision"
ADVICE_SAW_MORE = (
    "rests on the advice depending on the state alone, which the hidden advice refutes"
)
ADVICE_WENT_BY_PERSON = (
    "rests on the advice not depending on the person, which this log rejects; give the person's "
    "column among the --features"
)
ADVICE_WENT_BY_TIME = (
    "rests on nothing else changing over time, since the share of such cases that got advice did; "
    "give each period's share as a propensity column, or --assume advice if nothing else changed"
)
ADVICE_HAD_NO_CHANCE = (
    "rests on every case having had a chance of other advice, but some propensities are at or near "
    "0 or 1 where those of similar cases are not; make what decided it a feature, leave those rows "
    "out, or give --assume advice if they are like the others"
)
ADVICE_WAS_BARRED = (
    "rests on every case having had a chance of each advice that similar cases got, but one is "
    "rarer than its propensities allow, as if it was ruled out for some; make what ruled it out a "
    "feature, correct the propensities, or give --assume advice if those cases are like the others"
)
REFUTATIONS = (
    ADVICE_SAW_MORE,
    ADVICE_WENT_BY_PERSON,
    ADVICE_WENT_BY_TIME,
    ADVICE_HAD_NO_CHANCE,
    ADVICE_WAS_BARRED,
)
"""The caveats under which no advice is chosen."""

ENDINGS_GO_BY_VISIT = (
    "rests on endings that follow from the state, but here they depend on the number of the visit; "
    "give the state as --features, or put the step into it"
)
USE_COMPUTED_ADVICE = (
    "hidden advice goes with what people did or with the outcome, so the advice rests on more than "
    "the state. θ allows for that, but rows with different advice are not comparable, and none is "
    "chosen; to learn when to show it, give the state and the advice's column as --features"
)


def layout(log: Log) -> str:
    """What kind of log it is."""
    rows = f"{len(log):,} rows"
    if not isinstance(log, OutcomeLog):
        return f"{rows}, with no outcomes"
    if log.terminal.all():
        return f"{rows}; {ONE_DECISION}"
    if log.episode is None or log.begins is None:
        return f"{rows}, each with its next state"
    endings = f"{log.terminal.sum():,} end" if log.terminal.any() else "none ends"
    return f"{rows} in {log.begins.sum():,} episodes, of which {endings}"


def assumption(basis: int, is_what_if: bool, has_features: bool, is_sequence: bool) -> str:
    text = _ASSUMPTIONS[basis].format(logged="the features" if has_features else "the logged state")
    return (
        text + (_MARKOV if has_features and is_sequence else "") + (_WHAT_IF if is_what_if else "")
    )


def share_text(share: float) -> str:
    """A percentage that is 0 or 100 only if the share is."""
    if share in (0, 1) or 0.0995 <= share < 0.99:
        return f"{share:.0%}"
    return "under 0.1%" if share < 0.001 else f"{min(share, 0.999):.1%}"


def caveat(
    basis: int | None, p_value: float, is_tested: bool, evidence: tuple[Comparison, ...]
) -> str:
    """What must stand beside the number; empty if nothing must."""
    if basis == COIN and p_value < LEVEL:
        return "rests on the coin, which this log rejects"
    if basis == COIN and not is_tested:
        return "rests on the coin, which is untested" + (" in some states" if p_value > 0 else "")
    if basis == COIN:
        return "rests on the coin, which passed a test that proves little"
    decliners_differ = any(seen.group == COMPARISONS[0][0] and seen.is_clear for seen in evidence)
    if basis == INFORMED and p_value < LEVEL and decliners_differ:
        return "rests on following by chance, which this log rejects"
    if basis == INFORMED and not is_tested:
        return "rests on following by chance, which only rows with no advice can test"
    return ""


def p_text(p_value: float) -> str:
    """Far out in the tail, the normal approximation says no more than that p is tiny."""
    return "p < 1e-06" if p_value < 1e-6 else f"p = {p_value:.2g}"


def number_text(number: float) -> str:
    """Three digits, or all before the point."""
    return f"{number:,.0f}" if 999.5 <= abs(number) < 1e12 else f"{number:z.3g}"


def describe_comparison(seen: Comparison) -> str:
    where = "" if seen.state is None else f"in state {seen.state!r}, "
    size = sorted([abs(seen.low), abs(seen.high)])
    return (
        f'{where}those who did "{seen.action}" {seen.group} fared '
        f"{'worse' if seen.difference < 0 else 'better'} than those who did it {seen.other_group}, "
        f"by {number_text(abs(seen.difference))}"
        + (
            f" ({number_text(size[0])} to {number_text(size[1])})"
            if seen.low * seen.high > 0
            else ""
        )
    )


def describe_adherence(by_advice: dict[Label, AdherenceInterval], most: int = 4) -> str:
    """Of many advices, the least and the most followed."""
    ordered = sorted(by_advice.items(), key=lambda item: item[1].value)
    listed = ordered if len(ordered) <= most else [*ordered[: most // 2], *ordered[-most // 2 :]]
    return ", ".join(
        f'{level.value:.2f} ({level.low:.2f} to {level.high:.2f}) for "{advice}"'
        for advice, level in listed
    )


def rejection(
    p_value: float, evidence: tuple[Comparison, ...], by_advice: dict[Label, AdherenceInterval]
) -> str:
    findings = [describe_comparison(seen) for seen in evidence[:1]]
    if by_advice or not findings:
        levels = f": θ is {describe_adherence(by_advice)}" if by_advice else ""
        findings.append(f"some advice is followed more than other advice{levels}")
    return f"the log rejects the paper's coin ({p_text(p_value)}): {'; and '.join(findings)}"


def footing_cautions(
    footing: Footing, only_coin: np.ndarray, never_shown: np.ndarray, states: Labels
) -> list[str]:
    """Why a basis is strong, or an interval wide.

    Args:
        only_coin: bool [state]: the state's rows allow no other basis.
        never_shown: bool [state]: the given rule's advice has no row there.
    """
    notes = []
    if never_shown.any():
        notes.append(
            f"in {_some(states, never_shown)} the rule's advice was never shown, so only the coin "
            "can value it"
        )
    if (lacking := footing.unsupported & ~never_shown).any():
        notes.append(
            f"the basis {BASES[footing.stated]} needs {NEEDS[footing.stated]}, and there are too "
            f"few in {_some(states, lacking)}; the intervals are widened, and no advice is chosen "
            "there"
        )
    if footing.stated == COIN and only_coin.any():
        notes.append(
            f"in {_some(states, only_coin)} no row shows the habit under other advice or "
            "none, so the values rest on the coin, untested there: they are wrong if people act "
            "on what the log does not hold. To be free of that, withhold advice at random from "
            "10 or more rows of every state, or merge states"
        )
    return notes


def _some(states: Labels, marked: np.ndarray) -> str:
    first = states[int(marked.argmax())]
    return (
        f"state {first!r}" if marked.sum() == 1 else f"{marked.sum():,} states (such as {first!r})"
    )


def sample_cautions(targets: np.ndarray) -> list[str]:
    notes = []
    if len(targets) < _FEW_ROWS:
        notes.append(
            f"only {len(targets)} rows value the advice, so its interval may be too narrow"
        )
    unusual = (np.abs(targets - np.median(targets)) > 1e-9 * np.abs(targets).max()).sum()
    if unusual < _FEW_UNUSUAL_ROWS:
        notes.append(
            f"the outcome differs from the usual one in only {unusual} of the rows; if rare "
            "outcomes matter, the intervals are too narrow"
        )
    return notes


def value_cautions(log: OutcomeLog, targets: np.ndarray, guessed_adherence: bool) -> list[str]:
    notes = sample_cautions(targets)
    if guessed_adherence:
        notes.append(
            "values are for θ = 0, the low end of the range, and their intervals reach over all "
            "of it; set adherence to ask more"
        )
    without_rows = np.setdiff1d(log.next_state[~log.terminal], log.state)
    if len(without_rows):
        notes.append(
            f"{len(without_rows):,} states, such as {log.states[without_rows[0]]!r}, are reached "
            "but have no rows, so they take the log's average value; if episodes end there, add a "
            "terminal column"
        )
    return notes
