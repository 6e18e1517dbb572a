"""What a fit found out about its log, as data. Notes and caveats are rendered from these."""

import string
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from aaq_jax.logs.messages import TEMPLATES, Kind

Figure: TypeAlias = float | str | list[str] | None

_SUBJECT = "the estimate "


@dataclass(frozen=True)
class Diagnostic:
    """One finding of `fit`, in `Fit.diagnostics`.

    Attributes:
        code: a name that later releases keep. Test this, and not the words.
        message: what was found.
        remedy: what to do about it; "" if nothing need be done, or if the message says so.
        figures: the numbers and names behind the message.
        blocks_rule: it is a reason why this fit chose no advice.
        kind: "note", which is also issued as a warning; "caveat", which must stand beside the
            values; or "verdict", on whether the advice shows a gain.

    >>> import aaq_jax as aaq
    >>> log = aaq.simulate(aaq.envs.machine_replacement(), 0.7, unadvised=0.3)
    >>> [(each.code, each.blocks_rule) for each in aaq.fit(log, advice_cost=50).diagnostics]
    [('no_gain', True)]
    """

    code: str
    message: str
    remedy: str = ""
    figures: Mapping[str, Figure] = field(default_factory=dict, hash=False)
    blocks_rule: bool = False
    kind: Kind = "note"

    def __str__(self) -> str:
        return f"{self.message}; {self.remedy}" if self.remedy else self.message


def diagnose(code: str, **figures: Figure | np.generic) -> Diagnostic:
    """The diagnostic of this code, with its figures written into the words of `messages.py`."""
    template = TEMPLATES[code]
    plain = {name: x.item() if isinstance(x, np.generic) else x for name, x in figures.items()}
    message, remedy = (_Formatter().format(text, **plain) for text in template[:2])
    subject = _SUBJECT if template.kind == "caveat" else ""
    return Diagnostic(code, subject + message, remedy, plain, template.blocks_rule, template.kind)


def render_notes(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    return tuple(str(each) for each in diagnostics if each.kind == "note")


def render_caveat(diagnostics: Iterable[Diagnostic]) -> str:
    """With no subject, so that it can follow "The estimate" or "The rule"."""
    caveats = (str(each).removeprefix(_SUBJECT) for each in diagnostics if each.kind == "caveat")
    return ", and ".join(caveats)


class _Formatter(string.Formatter):
    """It also knows the formats `share` and `p`, and `net` for a cost that may be 0."""

    def format_field(self, value: object, format_spec: str) -> str:
        if format_spec in ("share", "p") and isinstance(value, float | int):
            return share_text(value) if format_spec == "share" else p_text(value)
        if format_spec == "net":
            return f", net of its cost of {value:g}," if value else ""
        return format(value, format_spec)


def share_text(share: float) -> str:
    """A percentage that is 0 or 100 only if the share is."""
    if share in (0, 1) or 0.0995 <= share < 0.99:
        return f"{share:.0%}"
    return "under 0.1%" if share < 0.001 else f"{min(share, 0.999):.1%}"


def p_text(p_value: float) -> str:
    """Far out in the tail, the normal approximation says no more than that p is tiny."""
    return "p < 1e-06" if p_value < 1e-6 else f"p = {p_value:.2g}"


def number_text(number: float) -> str:
    """Three digits, or all before the point."""
    return f"{number:,.0f}" if 999.5 <= abs(number) < 1e12 else f"{number:z.3g}"
