"""A sweep's result on one screen: the finding in words, and then a small table."""

import math
import textwrap
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from aaq_jax.humans.adherence import DEFAULT_ADHERENCE
from aaq_jax.support.display import Summary, format_cell

Row: TypeAlias = dict[str, Any]
"""One of `SweepResult.rows()`."""

_WIDTH, _MOST_LEVELS, _MOST_MINDS = 80, 11, 10
_LEVEL_WIDTH, _MOST_NAMED = 15, 5

_WEIGHTED = (
    "The weighted θ is what a learner estimates: the true θ, averaged over its decisions whose "
    "advice was not the habit."
)

_ENDLESS = "Episodes that do not end have no return; a Simulator's horizon would end them."

_RESTARTS = {
    "uniform": " Episodes start at random states while learning.",
    "start": " Episodes start at the problem's start.",
    "reset": " Episodes start at the simulator's reset.",
}

_MOST_LEARNERS_BESIDE_ESTIMATE = 3
"""More leave no room on the screen for a column of θ̂."""


@dataclass(frozen=True)
class SweepSummary:
    """`levels` holds the rows of each level of θ or each Human, one for each learner.

    If `adherence_varies`, by state or by advice, a level is its mean. θ̂ weighs states and advice by
    their decisions, so it is shown only beside θ weighted in the same way.
    """

    problem: str
    steps: int
    seeds: int
    restart: str | None
    release: str | None
    adherence_varies: bool
    levels: list[list[Row]]

    def summary(self) -> Summary:
        """With one level to show, the table has a row for each learner; else, for each level."""
        telling = [rows for rows in self.levels if not self._is_trivial(rows)] or self.levels
        usual = telling[0]
        if "human" not in usual[0]:
            usual = min(telling, key=lambda rows: abs(rows[0]["adherence"] - DEFAULT_ADHERENCE))
        spaced = np.linspace(0, len(telling) - 1, min(len(telling), _MOST_LEVELS))
        shown = [telling[round(place)] for place in spaced]
        is_long = len(shown) > 1 and self._is_too_wide(usual)
        if is_long:
            cell = 2 + max(len(self._score(row, all(map(_has_gain, shown)))) for row in usual)
            room = (_WIDTH - max(len(row["learner"]) for row in usual)) // (cell + 1)
            spaced = np.linspace(0, len(telling) - 1, min(len(telling), max(room, 2)))
            spaced[abs(spaced - telling.index(usual)).argmin()] = telling.index(usual)
            shown = [telling[round(place)] for place in spaced]
        # Where advice cannot help there is no gain, but a learner can still do harm.
        as_gain = all(map(_has_gain, shown))
        paragraphs = [
            self._finding(usual) + _RESTARTS.get(str(self.restart), ""),
            *self._on_adherence(usual),
        ]
        paragraphs += [_ENDLESS] * math.isnan(usual[0].get("episode_return", 0))
        paragraphs += [f"These runs are those of aaq-jax {self.release}."] * bool(self.release) + [
            ""
        ]
        paragraphs.append(self._caption(as_gain, len(shown), len(telling)))
        lines = [line for text in paragraphs for line in _wrapped(text)]
        if len(shown) == 1:
            return Summary(lines, [self._of_learner(row) for row in usual])
        if is_long:
            return self._by_learner(lines, shown, as_gain)
        headings = [*self._of_level(usual), *(row["learner"] for row in usual)]
        table = [
            self._of_level(rows)
            | {f"learner {row['learner']}": self._score(row, as_gain) for row in rows}
            for rows in shown
        ]
        return Summary(lines, table, headings=headings)

    def _is_too_wide(self, rows: list[Row]) -> bool:
        """For a column of each learner, as with a grid."""
        return sum(max(len(row["learner"]) + 2, 12) for row in rows) > _WIDTH - _LEVEL_WIDTH

    def _by_learner(self, lines: list[str], shown: list[list[Row]], as_gain: bool) -> Summary:
        names = [next(iter(self._of_level(rows).items())) for rows in shown]
        headings = [cell if key == "human" else f"{key} = {cell}" for key, cell in names]
        table = [
            {"learner": rows[0]["learner"]}
            | {f"level {k}": self._score(row, as_gain) for k, row in enumerate(rows)}
            for rows in zip(*shown, strict=True)
        ]
        return Summary(lines, table, headings=["learner", *headings])

    def _is_trivial(self, rows: list[Row]) -> bool:
        """At θ = 0 every learner gets the habit's value, unless advice has a cost."""
        values = {self._value(row[key]) for row in rows for key in ("value", "baseline_value")}
        return "human" not in rows[0] and rows[0]["adherence"] == 0 and len(values) == 1

    def _finding(self, rows: list[Row]) -> str:
        first = rows[0]
        best, baseline = first["optimal_value"], self._value(first["baseline_value"])
        level = "a mean adherence of" if self.adherence_varies else "adherence θ ="
        opening = f"{self.problem}: at {level} {first['adherence']:g},"
        if "human" in first:
            opening = f"{self.problem}: for the human {first['human']!r},"
        after = f"After {self.steps:,} decision{'s' * (self.steps != 1)},"
        if math.isnan(best):
            margin = first.get("baseline_margin", 0)
            baseline += f" ± {self._value(margin)}" * (margin > 0)
            opening += f" the value with no advice is {baseline}."
        elif first.get("upper_bound") and _has_gain(rows):
            opening += (
                f" whose mind is hidden, advice cannot raise the value from {baseline} past an "
                f"upper bound of {self._value(best)}."
            )
        elif _has_gain(rows) or (best > first["baseline_value"] and self._value(best) != baseline):
            opening += f" the best advice raises the value from {baseline} to {self._value(best)}."
        else:
            opening += f" even the best advice adds nothing to the habit's value of {baseline}."
        if len(rows) > _MOST_NAMED:
            ranked = sorted(rows, key=lambda row: np.nan_to_num(row["value"], nan=-np.inf))
            after += f" the best and the worst of {len(rows):,} learners:"
            rows = [first := ranked[-1], ranked[0]]
        if _has_gain(rows):
            found = [f"{row['learner']} {_percent(row['gain'])}%" for row in rows]
            found[0] = f"{first['learner']} gets {_percent(first['gain'])}% of that gain"
        else:
            found = [f"{row['learner']} {self._value(row['value'])}" for row in rows]
            found[0] = f"{first['learner']} reaches {self._value(first['value'])}"
        listed = " and ".join(filter(None, [", ".join(found[:-1]), found[-1]]))
        return f"{opening} {after} {listed}."

    def _on_adherence(self, rows: list[Row]) -> list[str]:
        """θ̂ by mind; or what a weighted θ is, if the table has one."""
        if "adherence_estimate_by_mind" not in rows[0]:
            return [_WEIGHTED] * any(map(_has_estimand, self._estimating(rows)))
        lines = []
        for row in rows:
            estimate, truth = (
                ", ".join(_fixed(level, 2) for level in row[f"adherence_{key}"][:_MOST_MINDS])
                + ", …" * (len(row[f"adherence_{key}"]) > _MOST_MINDS)
                for key in ("estimate_by_mind", "estimand")
            )
            if not np.isnan(row["adherence_estimate_by_mind"]).all():
                is_known = not np.isnan(row["adherence_estimand"]).all()
                beside = f" (true: {truth})" * is_known
                lines.append(f"{row['learner']} estimates θ by mind as {estimate}{beside}.")
        return lines

    def _estimating(self, rows: list[Row]) -> list[Row]:
        """Those whose one θ̂ can be shown."""
        return [
            row
            for row in rows
            if not math.isnan(row["adherence_estimate"])
            and "adherence_estimate_by_mind" not in row
            and (_has_estimand(row) or not self.adherence_varies)
        ]

    def _caption(self, as_gain: bool, shown: int, telling: int) -> str:
        what = "Gain in %" if as_gain else "Value"
        text = f"{what}, from one seed"
        if self.seeds > 1:
            text = f"{what}, as the mean of {self.seeds:,} seeds ± half of its 95% interval"
            text += ", which includes the rollouts' error" * (
                "baseline_margin" in self.levels[0][0]
            )
        if shown < telling:
            text += f", at {shown} of {len(self.levels):,} levels"
        diverged = sum(row["diverged"] for rows in self.levels for row in rows)
        if diverged:
            text += f". Runs that diverged ({diverged:,}) score as no advice"
        return f"{text}:"

    def _of_learner(self, row: Row) -> dict[str, str]:
        cells = {"learner": row["learner"]}
        if _has_gain([row]):
            cells |= {"gain": self._score(row, as_gain=True), "value": self._value(row["value"])}
        else:
            cells["value"] = self._score(row, as_gain=False)
        has_weighted = any(
            _has_estimand(each) for rows in self.levels for each in self._estimating(rows)
        )
        if "adherence_estimate_by_mind" not in row and (has_weighted or not self.adherence_varies):
            cells["estimated θ"] = _fixed(row["adherence_estimate"], 3)
        if has_weighted:
            is_shown = self._estimating([row])
            cells["weighted θ"] = _fixed(row["adherence_estimand"] if is_shown else math.nan, 3)
        if any(not math.isnan(x.get("episode_return", math.nan)) for x in chain(*self.levels)):
            return cells | {
                "episode return": self._in_format_of(row["episode_return"], "episode_return")
            }
        return cells | {
            "reward a step": self._in_format_of(row["average_reward"], "average_reward")
        }

    def _of_level(self, rows: list[Row]) -> dict[str, str]:
        symbol = "mean θ" if self.adherence_varies else "θ"
        if "human" in rows[0]:
            cells = {"human": rows[0]["human"]}
        else:
            cells = {symbol: _fixed(rows[0]["adherence"], self._level_decimals())}
        if (estimating := self._estimating(rows)) and len(rows) <= _MOST_LEARNERS_BESIDE_ESTIMATE:
            first = estimating[0]
            by = f" ({first['learner']})" if len(estimating) > 1 else ""
            cells[f"estimated θ{by}"] = _fixed(first["adherence_estimate"], 3)
            if any(_has_estimand(row) for level in self.levels for row in level):
                cells["weighted θ"] = _fixed(first["adherence_estimand"], 3)
        if any(not math.isnan(level[0]["optimal_value"]) for level in self.levels):
            at_most = "≤ " * rows[0].get("upper_bound", False)
            cells["best value"] = at_most + self._value(rows[0]["optimal_value"])
        return cells

    def _score(self, row: Row, as_gain: bool) -> str:
        """The gain or the value, with its margin of error."""
        key, show = ("gain", _percent) if as_gain else ("value", self._value)
        margin = row[f"{key}_high"] - row[key]
        return show(row[key]) + (f" ± {show(margin)}" if math.isfinite(margin) else "")

    def _value(self, value: float) -> str:
        return self._in_format_of(value, "value", "optimal_value", "baseline_value")

    def _in_format_of(self, number: float, *keys: str) -> str:
        """In the one format of those columns, which shows five digits of their largest number."""
        numbers = [abs(row[key]) for rows in self.levels for row in rows for key in keys]
        largest = max(filter(math.isfinite, numbers), default=0) or 1
        exponent = math.floor(math.log10(largest))
        if -4 <= exponent < 10 or not math.isfinite(number):
            return _fixed(number, max(4 - exponent, 0))
        return f"{_fixed(number / 10.0**exponent, 4)}e{exponent}"

    def _level_decimals(self) -> int:
        levels = [rows[0]["adherence"] for rows in self.levels]
        return next((n for n in range(1, 6) if np.allclose(np.round(levels, n), levels)), 6)


def _has_gain(rows: list[Row]) -> bool:
    return not math.isnan(rows[0]["gain"])


def _has_estimand(row: Row) -> bool:
    return not np.isnan(row.get("adherence_estimand", math.nan)).all()


def _fixed(number: float, decimals: int) -> str:
    return "-" if math.isnan(number) else f"{number:z,.{decimals}f}"


def _percent(share: float) -> str:
    return _fixed(100 * share, 1)


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(format_cell(text), _WIDTH, break_on_hyphens=False) or [""]
