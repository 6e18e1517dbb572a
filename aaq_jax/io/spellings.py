"""Which cells spell the same label, and the order of labels."""

import itertools
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from aaq_jax.io.cells import FORMULA_STARTS, Cell
from aaq_jax.io.numbers import readings
from aaq_jax.support.checks import notify
from aaq_jax.support.labels import TRUTH_VALUES, Label, Labels, as_label, number_spelled

_MOST_LISTED = 5


def label_of(cell: Cell) -> Label:
    text = unicodedata.normalize("NFC", str(cell)).strip()
    # The apostrophe with which `write_csv` keeps a spreadsheet from running a label as a formula.
    is_escaped = text.startswith("'") and text[1:].startswith(FORMULA_STARTS)
    return as_label(text[1:] if is_escaped else text)


def share_labels(
    source: str, columns: Sequence[Labels], case_sensitive: bool
) -> tuple[Labels, dict[Label, int]]:
    """The labels that columns share, and the position of each spelling; −1 for the empty one.

    Numbers come first, sorted; then names, in order of appearance. A label's first spelling stands.
    """
    plain: Callable[[Label], str] = str if case_sensitive else _folded
    truth_values = TRUTH_VALUES if _spell_truth_two_ways(columns) else {}
    numbers = _numbers_by_spelling(source, columns)
    keys = {
        spelling: truth_values.get(
            str(spelling).casefold(), numbers.get(spelling) or plain(spelling)
        )
        for spelling in dict.fromkeys(itertools.chain(*columns))
    }
    first: dict[str, Label] = {}
    for spelling, key in keys.items():
        first.setdefault(key, spelling)
    first.pop("", None)
    merged = [(own, first[key]) for own, key in keys.items() if key and own != first[key]]
    _announce_merged(source, [pair for pair in merged if plain(pair[0]) == plain(pair[1])])
    for key, label in first.items():
        bare = TRUTH_VALUES.get(key.casefold(), key.rstrip(".,;:!?"))
        if bare != key and bare in first:
            notify(
                f"{source}: {label!r} and {first[bare]!r} are read as two labels", "similar_labels"
            )
    order = sorted(first, key=lambda key: _numeric_order(first[key]))
    position = {key: index for index, key in enumerate(order)} | {"": -1}
    return tuple(first[key] for key in order), {own: position[key] for own, key in keys.items()}


def _numbers_by_spelling(source: str, columns: Sequence[Labels]) -> dict[Label, str]:
    """One column's 0.5 is another's 0.50. But where one column has both 1.1 and 1.10, they are
    codes, and each spelling is a label."""
    numbers: dict[Label, str] = {}
    for column in columns:
        if all(isinstance(label, int) or not label for label in column):
            continue
        first: dict[str, Label] = {}
        for label in column:
            if number := number_spelled(str(label)):
                numbers[label] = number
                if first.setdefault(number, label) != label:
                    notify(
                        f"{source}: {first[number]!r} and {label!r} are read as two labels",
                        "similar_labels",
                    )
                    return {}
    return numbers


def _spell_truth_two_ways(columns: Sequence[Labels]) -> bool:
    """Whether true and false are the 1 and 0 of another column, as when one holds nothing else."""
    binary = {*TRUTH_VALUES, *TRUTH_VALUES.values()}
    filled = ([label for label in own if label != ""] for own in columns)
    if not any(own and all(str(label).casefold() in binary for label in own) for own in filled):
        return False
    spelled = [binary.intersection(str(label).casefold() for label in own) for own in columns]
    has_both = any({word, digit} <= own for word, digit in TRUTH_VALUES.items() for own in spelled)
    return not has_both and bool(set.union(*spelled) & {"0", "1"})


def _announce_merged(source: str, pairs: list[tuple[Label, Label]]) -> None:
    if pairs:
        listed = ", ".join(f"{own!r} is read as {first!r}" for own, first in pairs[:_MOST_LISTED])
        if len(pairs) > _MOST_LISTED:
            listed += f", and {len(pairs) - _MOST_LISTED:,} more likewise"
        notify(
            f"{source}: {listed}; they differ only in case, and --case-sensitive "
            "(case_sensitive=True) keeps them apart",
            "labels_merged",
        )


def _numeric_order(label: Label) -> float:
    """A label's value, or ∞ for a name."""
    if isinstance(label, int):
        return label
    return min(readings(label).values(), key=abs, default=np.inf)


def _folded(label: Label) -> str:
    """The form in which two spellings of one label are equal."""
    return str(label) if isinstance(label, int) else unicodedata.normalize("NFKC", label).casefold()
