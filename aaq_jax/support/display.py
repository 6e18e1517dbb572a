"""Results as compact tables, in a terminal and in a notebook."""

import html
import math
from collections.abc import Sequence
from typing import Any, NamedTuple


def cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e9 else f"{value:.3e}"
    # Labels come from files, and a control character would be a command to the terminal.
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


class Summary(NamedTuple):
    """Lines of prose, and under them rows that share their keys."""

    lines: Sequence[str]
    rows: Sequence[dict[str, Any]]

    def _grid(self, limit: int | None) -> list[list[str]]:
        if not self.rows:
            return []
        header = [key.replace("_", " ") for key in self.rows[0]]
        body = [[cell(value) for value in row.values()] for row in self.rows[:limit]]
        hidden = len(self.rows) - len(body)
        more = [[f"… {hidden:,} more"] + [""] * (len(header) - 1)] if hidden else []
        return [header, *body, *more]

    def text(self, limit: int | None = None) -> str:
        grid = self._grid(limit)
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        formats = [f"<{width}" if width > 24 else f">{width}" for width in widths]  # prose: left
        table = ["  ".join(map(format, row, formats)).rstrip() for row in grid]
        return "\n\n".join(filter(None, ["\n".join(map(cell, self.lines)), "\n".join(table)]))

    def html(self, limit: int | None = None) -> str:
        def tagged(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        grid = self._grid(limit)
        rows = "".join(f"<tr>{tagged('td' if i else 'th', r)}</tr>" for i, r in enumerate(grid))
        # The classes stop a notebook from typesetting a label such as "$5 to $9" as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}{tagged('div', self.lines)}<table>{rows}</table></div>"


class Displayed:
    """Shows itself through `_summary`, cut to a screenful."""

    _SHOWN = 36

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text(self._SHOWN)

    def _repr_html_(self) -> str:
        return self._summary().html(self._SHOWN)
