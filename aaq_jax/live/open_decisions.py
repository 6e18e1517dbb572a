"""The decisions of an Advisor that have been advised on, and await their reports."""

from __future__ import annotations

import numbers
import threading
import uuid
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from aaq_jax.io.migrations import Header
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import quoted

DecisionId: TypeAlias = int | str | uuid.UUID


class OpenDecision(NamedTuple):
    """A state and its advice as indices, with the advice's chance if the learner knows that."""

    state: int
    advice: int
    propensity: float = 1.0


class _Identified(NamedTuple):
    decision_id: int | str
    decision: OpenDecision


class _Anonymous(NamedTuple):
    """A thread's latest decision with no identifier.

    Attributes:
        thread: None once it has been saved and loaded; it then counts as every thread's own.
        replaced: how many it has taken the place of, which were never reported.
    """

    decision: OpenDecision
    thread: int | None
    replaced: int

    @property
    def is_own(self) -> bool:
        return self.thread in (None, threading.get_ident())


def _checked(decision_id: object) -> int | str:
    if isinstance(decision_id, numbers.Integral) and not isinstance(decision_id, bool):
        return int(decision_id)
    if isinstance(decision_id, str | uuid.UUID) and str(decision_id):
        return str(decision_id)
    raise InputError(f"decision_id must be an integer, a text or a UUID, not {quoted(decision_id)}")


class OpenDecisions(NamedTuple):
    """An immutable collection. Identifiers are compared as text, so 7 and "7" are one.

    A change copies only `recent`, where None marks a closed decision. That is merged into `earlier`
    once it has √n entries, so that a call stays quick with very many decisions open.
    """

    earlier: Mapping[str, _Identified] = {}
    recent: Mapping[str, _Identified | None] = {}
    anonymous: tuple[_Anonymous, ...] = ()

    def identified(self) -> dict[str, _Identified]:
        return {key: each for key, each in {**self.earlier, **self.recent}.items() if each}

    def _get(self, key: str) -> _Identified | None:
        return self.recent[key] if key in self.recent else self.earlier.get(key)

    def _with(self, key: str, entry: _Identified | None) -> OpenDecisions:
        changed = self._replace(recent={**self.recent, key: entry})
        if len(changed.recent) ** 2 <= len(self.earlier):
            return changed
        return self._replace(earlier=changed.identified(), recent={})

    def opened(self, decision_id: DecisionId | None, decision: OpenDecision) -> OpenDecisions:
        """With no identifier, it takes the place of this thread's last such decision."""
        if decision_id is None:
            others = tuple(each for each in self.anonymous if not each.is_own)
            replaced = sum(1 + each.replaced for each in self.anonymous if each.is_own)
            latest = _Anonymous(decision, threading.get_ident(), replaced)
            return self._replace(anonymous=(*others, latest))
        checked = _checked(decision_id)
        if self._get(str(checked)):
            raise InputError(
                f"decision {quoted(checked)} is still open: report it, or drop it; its advice is "
                "in open_decisions"
            )
        return self._with(str(checked), _Identified(checked, decision))

    def closed(self, decision_id: DecisionId | None) -> tuple[OpenDecision, OpenDecisions]:
        """The decision, and all the others. With no identifier: the latest, this thread's first."""
        if decision_id is not None:
            checked = _checked(decision_id)
            if not (entry := self._get(str(checked))):
                raise InputError(
                    f"decision {quoted(checked)} is not open: it was never advised on, or has been "
                    "reported or dropped"
                )
            return entry.decision, self._with(str(checked), None)
        if not self.anonymous:
            if self.identified():
                raise InputError("every open decision has a decision_id: say which one this is")
            raise InputError("there is no advice to report on: call advise, or give the state")
        latest = max(reversed(self.anonymous), key=lambda each: each.is_own)
        others = tuple(each for each in self.anonymous if each is not latest)
        return latest.decision, self._replace(anonymous=others)

    @property
    def is_ambiguous(self) -> bool:
        """Whether a report with no identifier could belong to more than one advice."""
        return sum(1 + each.replaced for each in self.anonymous) > 1

    def awaits_report_in(self, state: int) -> bool:
        """Whether this thread's decision with no identifier is in that state."""
        return any(each.is_own and each.decision.state == state for each in self.anonymous)

    def stored(self) -> Header:
        """These names and orders are the file's format."""
        return {
            "open": [[name, *decision] for name, decision in self.identified().values()],
            "anonymous": [[each.replaced, *each.decision] for each in self.anonymous],
        }

    @staticmethod
    def from_stored(header: Header) -> OpenDecisions:
        return OpenDecisions(
            earlier={
                str(name): _Identified(name, OpenDecision(*decision))
                for name, *decision in header["open"]
            },
            anonymous=tuple(
                _Anonymous(OpenDecision(*decision), None, replaced)
                for replaced, *decision in header["anonymous"]
            ),
        )
