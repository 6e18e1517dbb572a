"""Results as compact tables, in a terminal and in a notebook."""

import html
import math
import sys
from collections.abc import Mapping, Sequence
from typing import NamedTuple

_SCREENFUL = 36
_WIDEST_NUMBER = 24
"""A column that is wider holds prose, and is set flush left."""

_IN_ASCII = {"θ": "theta", "λ": "lambda", "ε": "epsilon", "α": "alpha", "−": "-", "±": "+/-"}
_IN_ASCII |= {"…": "...", "∞": "inf", "×": "x", "≤": "<=", "≥": ">=", "‖": "||", "·": "*"}


def has_error_stream() -> bool:
    """A program with no console, as under pythonw, has none."""
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def printable(text: str, stream: object = None) -> str:
    """The text in what `stream`, by default standard output, can encode: θ may become theta."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"

    def spelled(character: str) -> str:
        escaped = character.encode(encoding, "backslashreplace").decode(encoding)
        return character if escaped == character else _IN_ASCII.get(character, escaped)

    return text if text.isascii() else "".join(map(spelled, text))


def tell(message: str) -> None:
    """Write a line to standard error, if there is any. `print` would fall back on the output."""
    if has_error_stream():
        print(printable(message, sys.stderr), file=sys.stderr)


def format_cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e9 else f"{value:.3e}"
    # Labels come from files, and a control character would be a command to the terminal.
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


class Summary(NamedTuple):
    """Lines of prose, and under them rows that share their keys; of which `most` are ever shown.

    The keys head the columns, unless there are `headings`, which may be a user's text.
    """

    lines: Sequence[str]
    rows: Sequence[Mapping[str, object]]
    most: int | None = None
    headings: Sequence[str] = ()

    def _grid(self, limit: int | None) -> list[list[str]]:
        """The header and at most `limit` rows, as text."""
        if not self.rows:
            return []
        keys = [key.replace("_", " ") for key in self.rows[0]]
        header = list(map(format_cell, self.headings)) or keys
        body = [
            [format_cell(value) for value in row.values()] for row in self.rows[:limit][: self.most]
        ]
        if hidden := len(self.rows) - len(body):
            body.append([f"… {hidden:,} more"] + [""] * (len(header) - 1))
        return [header, *body]

    def text(self, limit: int | None = None) -> str:
        grid = [[printable(cell) for cell in row] for row in self._grid(limit)]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        formats = [f"<{width}" if width > _WIDEST_NUMBER else f">{width}" for width in widths]
        table = "\n".join("  ".join(map(format, row, formats)).rstrip() for row in grid)
        prose = printable("\n".join(map(format_cell, self.lines)))
        return "\n\n".join(part for part in (prose, table) if part)

    def html(self, limit: int | None = None) -> str:
        def tagged(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        rows = "".join(
            f"<tr>{tagged('th' if number == 0 else 'td', row)}</tr>"
            for number, row in enumerate(self._grid(limit))
        )
        # The classes stop a notebook from typesetting a label such as "$5 to $9" as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}{tagged('div', self.lines)}<table>{rows}</table></div>"


class Displayed:
    """Shows itself through `_summary`, cut to a screenful."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text(_SCREENFUL)

    def _repr_html_(self) -> str:
        return self._summary().html(_SCREENFUL)
