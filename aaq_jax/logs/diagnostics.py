"""What a fit found out about its log, as data."""

import enum
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

Figure: TypeAlias = float | str | list[str] | None
Kind: TypeAlias = Literal["note", "verdict"]


class Veto(enum.IntEnum):
    """What a finding makes null. Each includes those before it."""

    NOTHING = 0
    RULE = 1
    VALUES = 2
    EFFECTS = 3
    ADHERENCE = 4


@dataclass(frozen=True)
class Diagnostic:
    """One finding of `fit`, in `Fit.diagnostics`.

    Attributes:
        code: a name that later releases keep. Test this, and not the words.
        message: what was found.
        remedy: what to do about it; "" if nothing need be done, or if the message says so.
        figures: the numbers and names behind the message.
        kind: "note", which is also issued as a warning; or "verdict", on whether advice gains.

    >>> import aaq_jax as aaq
    >>> log = aaq.simulate(aaq.envs.machine_replacement(), 0.7, unadvised=0.3)
    >>> [(each.code, each.blocks_rule) for each in aaq.fit(log, advice_cost=50).diagnostics]
    [('no_gain', True)]
    """

    code: str
    message: str
    remedy: str = ""
    figures: Mapping[str, Figure] = field(default_factory=dict, hash=False)
    kind: Kind = "note"
    _veto: Veto = field(default=Veto.NOTHING, repr=False)

    @property
    def blocks_rule(self) -> bool:
        """It is a reason why there is no rule. Whatever else it doubts is NaN."""
        return self._veto >= Veto.RULE

    def __str__(self) -> str:
        return f"{self.message}; {self.remedy}" if self.remedy else self.message


def block(veto: Veto, code: str, message: str, remedy: str = "", **figures: Figure) -> Diagnostic:
    kind: Kind = "verdict" if veto == Veto.RULE else "note"
    return Diagnostic(code, message, remedy, figures, kind, veto)


def widest_veto(diagnostics: Iterable[Diagnostic]) -> Veto:
    return max((each._veto for each in diagnostics), default=Veto.NOTHING)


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


def interval_text(value: float, low: float, high: float) -> str:
    """With as many decimals as show three digits of the interval's width."""
    if not 1e-7 < high - low < 1e12:
        return number_text(value) + (f" ({low:.3g} to {high:.3g})" if high > low + 1e-12 else "")
    style = f"z,.{max(2 - int(f'{high - low:e}'.partition('e')[2]), 0)}f"
    return f"{value:{style}} ({low:{style}} to {high:{style}})"
