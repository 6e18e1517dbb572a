"""A sweep's result on one screen: the finding in words, and then a small table."""

import math
import textwrap
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from aaq_jax.humans.adherence import DEFAULT_ADHERENCE
from aaq_jax.support.display import Summary, format_cell

Row: TypeAlias = dict[str, Any]
"""One of `SweepResult.rows()`."""

_WIDTH, _MOST_LEVELS = 80, 11


@dataclass(frozen=True)
class SweepSummary:
    """`levels` holds the rows of each level of θ, one for each learner.

    `symbol` is what a level is called: "θ", or "mean θ" where it differs by state or by advice.
    """

    problem: str
    steps: int
    seeds: int
    symbol: str
    levels: list[list[Row]]

    def summary(self) -> Summary:
        """With one level to show, the table has a row for each learner; else, for each level."""
        # At θ = 0, and wherever else advice cannot help, all learners are alike.
        telling = [rows for rows in self.levels if _has_gain(rows)] or self.levels
        usual = min(telling, key=lambda rows: abs(rows[0]["adherence"] - DEFAULT_ADHERENCE))
        spaced = np.linspace(0, len(telling) - 1, min(len(telling), _MOST_LEVELS))
        shown = [telling[round(place)] for place in spaced]
        paragraphs = [self._finding(usual), "", self._caption(shown, len(telling))]
        lines = [line for text in paragraphs for line in _wrapped(text)]
        if len(shown) == 1:
            return Summary(lines, [self._of_learner(row) for row in usual])
        headings = [*self._of_level(usual), *(row["learner"] for row in usual)]
        table = [
            self._of_level(rows) | {f"learner {row['learner']}": self._score(row) for row in rows}
            for rows in shown
        ]
        return Summary(lines, table, headings=headings)

    def _finding(self, rows: list[Row]) -> str:
        first = rows[0]
        best, baseline = first["optimal_value"], self._value(first["baseline_value"])
        opening = f"{self.problem}: at adherence {self.symbol} = {first['adherence']:.3g},"
        after = f"After {self.steps:,} decisions,"
        if math.isnan(best):
            opening += f" the value with no advice is {baseline}."
        elif _has_gain(rows) or not math.isfinite(first["baseline_value"]):
            opening += f" the best advice raises the value from {baseline} to {self._value(best)}."
        else:
            opening += f" no advice can raise the value above the habit's {baseline}."
        if _has_gain(rows):
            found = [f"{row['learner']} {_percent(row['gain'])}%" for row in rows]
            found[0] = f"{first['learner']} gets {_percent(first['gain'])}% of that gain"
        else:
            found = [f"{row['learner']} {self._value(row['value'])}" for row in rows]
            found[0] = f"{first['learner']} reaches {self._value(first['value'])}"
        listed = " and ".join(filter(None, [", ".join(found[:-1]), found[-1]]))
        return f"{opening} {after} {listed}."

    def _caption(self, shown: list[list[Row]], telling: int) -> str:
        what = "Gain in %" if _has_gain(shown[0]) else "Value"
        text = f"{what}, from one seed"
        if self.seeds > 1:
            text = f"{what}, as the mean of {self.seeds:,} seeds ± half of its 95% interval"
        if len(shown) < telling:
            text += f", at {len(shown)} of {len(self.levels):,} levels"
        diverged = sum(row["diverged"] for rows in self.levels for row in rows)
        if diverged:
            text += f". Runs that diverged ({diverged:,}) score as no advice"
        return f"{text}:"

    def _of_learner(self, row: Row) -> dict[str, str]:
        return {
            "learner": row["learner"],
            **({"gain": self._score(row)} if _has_gain([row]) else {}),
            "value": self._value(row["value"]) if _has_gain([row]) else self._score(row),
            "estimated θ": _fixed(row["adherence_estimate"], 3),
            "reward a step": _fixed(row["average_reward"], self._decimals("average_reward")),
        }

    def _of_level(self, rows: list[Row]) -> dict[str, str]:
        cells = {self.symbol: _fixed(rows[0]["adherence"], self._level_decimals())}
        estimating = [row for row in rows if not math.isnan(row["adherence_estimate"])]
        if estimating:
            first = estimating[0]
            by = f" ({first['learner']})" if len(estimating) > 1 else ""
            cells[f"estimated θ{by}"] = _fixed(first["adherence_estimate"], 3)
        if any(not math.isnan(level[0]["optimal_value"]) for level in self.levels):
            cells["best value"] = self._value(rows[0]["optimal_value"])
        return cells

    def _score(self, row: Row) -> str:
        """The gain, or where there is none the value, with its margin of error."""
        key, show = ("gain", _percent) if _has_gain([row]) else ("value", self._value)
        margin = row[f"{key}_high"] - row[key]
        return show(row[key]) + (f" ± {show(margin)}" if math.isfinite(margin) else "")

    def _value(self, value: float) -> str:
        return _fixed(value, self._decimals("value", "optimal_value", "baseline_value"))

    def _decimals(self, *keys: str) -> int:
        """Enough for five digits of the largest number, so that a column has one format."""
        numbers = [abs(row[key]) for rows in self.levels for row in rows for key in keys]
        largest = max(filter(math.isfinite, numbers), default=0) or 1
        return max(4 - math.floor(math.log10(largest)), 0)

    def _level_decimals(self) -> int:
        levels = [rows[0]["adherence"] for rows in self.levels]
        return next((n for n in (1, 2, 3) if np.allclose(np.round(levels, n), levels)), 4)


def _has_gain(rows: list[Row]) -> bool:
    return not math.isnan(rows[0]["gain"])


def _fixed(number: float, decimals: int) -> str:
    return "-" if math.isnan(number) else f"{number:z,.{decimals}f}"


def _percent(share: float) -> str:
    return _fixed(100 * share, 1)


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(format_cell(text), _WIDTH, break_on_hyphens=False) or [""]
