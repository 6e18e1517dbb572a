"""The humans that a sweep runs against: one for each level."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.adherence import LevelsLike, mappings_as_levels
from aaq_jax.humans.human import AnyHuman, Human
from aaq_jax.humans.tables import HumanTables
from aaq_jax.problems.built_in.inventory import MultiItemInventory, refuse_all_but_one_coin
from aaq_jax.problems.people import CheckedHuman, HumanLike, check_human
from aaq_jax.support.checks import InputError, check_fractions, notify
from aaq_jax.support.devices import unplaced
from aaq_jax.support.digests import Description, digest
from aaq_jax.support.pytrees import stack
from aaq_jax.support.types import Shape
from aaq_jax.training.people import for_runs, one_of
from aaq_jax.training.testbed import Learnable, table_shape

HumansLike: TypeAlias = LevelsLike | AnyHuman | Sequence[HumanLike]


@dataclass(frozen=True, eq=False)
class Levels:
    """Levels of the paper's θ; or any humans, which then have `names`.

    Attributes:
        adherence: θ, [level, …]. Of named humans its mean, or NaN where they have no table of it.
        stack: all the humans as one pytree, whose arrays have a level axis first.
    """

    adherence: np.ndarray
    stack: AnyHuman
    humans: tuple[CheckedHuman, ...] = ()
    names: tuple[str, ...] = ()

    @staticmethod
    def of_adherence(adherence: np.ndarray) -> Levels:
        table = adherence.reshape(
            len(adherence), 1, *adherence.shape[1:], *[1] * (3 - adherence.ndim)
        )
        return Levels(adherence, HumanTables(table).for_runs())

    def __len__(self) -> int:
        return len(self.adherence)

    @property
    def num_minds(self) -> int | None:
        return self.humans[0].num_minds if self.humans else None

    @property
    def kinds(self) -> tuple[CheckedHuman, ...]:
        """Enough of the humans to tell what a testbed must serve."""
        return self.humans or (self.checked(0),)

    def checked(self, level: int) -> CheckedHuman:
        if self.humans:
            return self.humans[level]
        return HumanTables.of_adherence(np.asarray(self.adherence[level]))

    def at(self, level: np.ndarray | int) -> AnyHuman:
        """One level's human, or a stack of several."""
        return jax.tree.map(lambda leaf: leaf[level], self.stack)

    def describe(self) -> list[Description]:
        """For the settings. What a user's functions do is in the digest of the runs' program."""
        if not self.humans:
            return self.adherence.tolist()
        pairs = zip(self.names, self.humans, strict=True)
        return [{"human": name, "digest": digest(human)} for name, human in pairs]

    def adherence_by_mind(self) -> np.ndarray:
        """The one θ of each mind that the adviser tells apart, or NaN; [level, mind]."""
        table = np.full((len(self), self.num_minds or 1), np.nan)
        for row, human in zip(table, self.humans, strict=False):
            is_coin = isinstance(human, HumanTables) and human.baseline is None
            if isinstance(human, HumanTables) and is_coin and not human.has_uneven_adherence:
                row[:] = human.adherence.ravel()
        return table


def check_levels(adherence: HumansLike, problem: Learnable) -> Levels:
    given = adherence if isinstance(adherence, list | tuple) else [adherence]
    shapes: list[Shape] = [()]
    if isinstance(problem, MultiItemInventory):
        refuse_all_but_one_coin(adherence)
    elif any(isinstance(each, Human) for each in given):
        humans = [check_human(each, problem) for each in cast(Sequence[HumanLike], given)]
        return _of_humans(humans, _names(given))
    else:
        adherence = mappings_as_levels(cast(LevelsLike, adherence), problem.states, problem.actions)
        shapes += [table_shape(problem)[:1], table_shape(problem)]
    levels = np.atleast_1d(check_fractions("adherence", adherence)).copy()
    if not len(levels) or levels.shape[1:] not in shapes:
        raise InputError(
            "adherence must be [level] or [level, state] or [level, state, action], "
            f"not of shape {levels.shape}"
        )
    return Levels.of_adherence(levels)


def note_list_of_levels(adherence: object, problem: Learnable) -> None:
    """`solve` and `train` read the same list as one human."""
    if isinstance(problem, MultiItemInventory) or len(problem.states) == 1:
        return
    if np.shape(cast(np.ndarray, adherence)) == (len(problem.states),):
        notify(
            f"adherence is as long as the states, and sweep reads it as {len(problem.states):,} "
            "levels, where solve and train read one human's θ by state. For that human, put it in "
            "a list: [adherence]"
        )


def _names(given: Sequence[object]) -> tuple[str, ...]:
    """Humans who share a name are numbered."""
    names = [each.name if isinstance(each, Human) else _name_adherence(each) for each in given]
    counts, so_far = Counter(names), Counter[str]()
    for level, name in enumerate(names):
        if counts[name] > 1:
            so_far[name] += 1
            names[level] = f"{name} {so_far[name]}"
    return tuple(names)


def _name_adherence(adherence: object) -> str:
    return f"θ = {adherence:g}" if isinstance(adherence, int | float) else "fixed θ"


def _of_humans(humans: list[CheckedHuman], names: tuple[str, ...]) -> Levels:
    for name, human in zip(names, humans, strict=True):
        if human.num_minds != humans[0].num_minds:
            seen = [f"{each.num_minds or 'no'} minds" for each in (humans[0], human)]
            raise InputError(
                f"the advice of one sweep has one shape, but the adviser sees {seen[0]} of "
                f"{names[0]!r} and {seen[1]} of {name!r}; make a sweep for each"
            )
    adherence = [h.adherence.mean() if isinstance(h, HumanTables) else np.nan for h in humans]
    people = [for_runs(each) for each in humans]
    forms = [(jax.tree.structure(each), _shapes_in(each)) for each in people]
    if any(form != forms[0] for form in forms):
        people = [one_of(people, k) for k in range(len(people))]
    stacked = jax.tree.map(stack, *unplaced(people))
    return Levels(np.array(adherence), stacked, tuple(humans), names)


def _shapes_in(tree: object) -> list[object]:
    return [(jnp.shape(leaf), jax.typeof(leaf).dtype) for leaf in jax.tree.leaves(tree)]
