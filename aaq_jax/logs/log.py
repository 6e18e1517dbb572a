"""A decision log as arrays, and sums over the groups of its rows."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.models.features import Feature
from aaq_jax.support.labels import Labels

FEW_ROWS = 10
"""The usual least count for a normal approximation."""

_MOST_LEVELS = 6


class Partition(NamedTuple):
    """The rows by one variable: by state, or by a feature's categories or quartiles."""

    variable: str
    labels: list[str]
    group: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Log:
    """Checked columns, [row]. Labels are indices, with −1 for none or for what is unknown.

    An episode's rows are in their order of time. A role that the table lacks is None.

    Attributes:
        titles: the user's name for the column of each role.
        is_ours: `simulate` or an Advisor wrote it, so chance picked its advice.
        no_advice: the table's values for none, other than a blank.
        row: the position in the table.
        is_complete: bool: the row has all that an estimate needs.
        is_lost: bool: it has a known advice, but no state or outcome.
        recommended: the advice that was shown.
        computed: the advice whether it was shown or not, if some was hidden.
        is_assigned: bool: the adviser was on, if it was then silent in some rows.
        is_eligible: bool: the row could get advice.
        propensity: the logged chance of the row's own advice, or of none.
        is_of_showing: that chance is only of whether some advice was shown.
        is_cost: the rewards are minus the table's outcomes.
        initial, initial_reward: the answer before the advice, and the reward that it would have
            had.
        next_row: the row that follows in the episode.
        next_state: −1 where the record stops although the episode did not end (censoring).
        visit: the row's number in its episode, from 0, if the order is known.
        periods: [row, k]: the span of time that it lies in, by each of the columns `clocks`.
        values, next_values: [row, feature]. Without the second, the next case is `next_row`'s.
        passes_on: all advice counts as one, "show the adviser's own".
    """

    source: str
    titles: Mapping[str, str]
    is_ours: bool
    states: Labels
    actions: Labels
    no_advice: Labels
    row: np.ndarray
    is_complete: np.ndarray
    is_lost: np.ndarray
    state: np.ndarray
    recommended: np.ndarray
    action: np.ndarray
    is_eligible: np.ndarray
    next_row: np.ndarray
    next_state: np.ndarray
    terminal: np.ndarray
    visit: np.ndarray | None
    periods: np.ndarray
    clocks: tuple[str, ...]
    episode: np.ndarray | None
    step: np.ndarray | None
    reward: np.ndarray | None
    is_cost: bool
    computed: np.ndarray | None
    is_assigned: np.ndarray | None
    propensity: np.ndarray | None
    is_of_showing: bool
    initial: np.ndarray | None
    initial_reward: np.ndarray | None
    person: np.ndarray | None
    people: Labels
    features: tuple[Feature, ...]
    values: np.ndarray
    next_values: np.ndarray | None
    passes_on: bool = False

    def __len__(self) -> int:
        return len(self.state)

    @functools.cached_property
    def shown(self) -> np.ndarray:
        """bool [row]: it is in the arm with advice."""
        is_by_flag = self.passes_on and self.is_assigned is not None
        return np.asarray(self.is_assigned) if is_by_flag else self.recommended >= 0

    @functools.cached_property
    def advice(self) -> np.ndarray:
        """What rows are compared by: an action, or 0 for the adviser's own; or `NO_ADVICE`."""
        return np.where(self.shown, 0, NO_ADVICE) if self.passes_on else self.recommended

    @property
    def num_options(self) -> int:
        return 2 if self.passes_on else len(self.actions) + 1

    @property
    def option(self) -> np.ndarray:
        """`advice`, with none as the last index, so that it can be counted."""
        return self.advice % self.num_options

    @property
    def own_advice(self) -> np.ndarray:
        """Shown or hidden."""
        return self.recommended if self.computed is None else self.computed

    @functools.cached_property
    def sole_advice(self) -> int | None:
        """The only advice that the log holds; None if there are several."""
        used = np.flatnonzero(np.bincount(self.own_advice[self.own_advice >= 0]))
        return int(used[0]) if len(used) == 1 else None

    @property
    def has_actions(self) -> bool:
        return "action" in self.titles

    @property
    def followed(self) -> np.ndarray:
        """bool [row]. With no action, all advice that was shown counts as followed."""
        agrees = self.action == self.recommended if self.has_actions else True
        return (self.recommended >= 0) & agrees

    @property
    def could_follow(self) -> np.ndarray:
        """bool [row]: advice was shown, and the action is known."""
        return (self.recommended >= 0) & (self.action >= 0)

    @property
    def is_sequence(self) -> bool:
        return not self.terminal.all()

    @property
    def is_cut(self) -> np.ndarray:
        """bool [row]: the episode went on, and the log does not say where to."""
        is_by_row = bool(self.features) and self.next_values is None
        return ~self.terminal & ((self.next_row if is_by_row else self.next_state) < 0)

    @functools.cached_property
    def partitions(self) -> list[Partition]:
        if not self.features:
            return [Partition(self.title("state"), list(map(str, self.states)), self.state)]
        columns = zip(self.features, self.values.T, strict=True)
        return [Partition(feature.name, *feature.groups(values)) for feature, values in columns]

    def covariates(self) -> list[tuple[str, str, np.ndarray]]:
        """(the feature, in words, the column): each number, and indicators of common categories."""
        if not self.features:
            title, states = self.title("state"), sorted(commonest(self.state, _MOST_LEVELS))
            columns = [(title, f"{title} is {self.states[k]}", self.state == k) for k in states]
            return columns if len(columns) > 1 else []
        columns = []
        for feature, values in zip(self.features, self.values.T, strict=True):
            name = feature.name
            if feature.knots:
                columns.append((name, name, values))
            else:
                for k in sorted(commonest(np.nan_to_num(values, nan=-1).astype(int), _MOST_LEVELS)):
                    columns.append((name, f"{name} is {feature.categories[k]}", values == k))
            if np.isnan(values).any():
                columns.append((name, f"{name} is missing", np.isnan(values)))
        return columns

    def title(self, role: str) -> str:
        return self.titles.get(role, role)

    def take(self, rows: np.ndarray) -> Self:
        """A row whose next is not among `rows` has no `next_row`."""
        columns = {each.name: getattr(self, each.name) for each in fields(self)}
        taken = {name: x[rows] for name, x in columns.items() if isinstance(x, np.ndarray)}
        place = np.full(len(self) + 1, -1)
        place[:-1][rows] = np.arange(len(taken["row"]))
        return replace(self, **taken | {"next_row": place[taken["next_row"]]})

    def with_feature(
        self, feature: Feature, values: np.ndarray, next_values: np.ndarray | None = None
    ) -> Self:
        """One that the log has already is not added. With no `next_values`, no feature has any."""
        if any(each.name == feature.name for each in self.features):
            return self
        following = None
        if next_values is not None and (self.next_values is not None or not self.features):
            earlier = self.values if self.next_values is None else self.next_values
            following = np.column_stack([earlier, next_values])
        return replace(
            self,
            features=(*self.features, feature),
            values=np.column_stack([self.values, values]),
            next_values=following,
        )


def commonest(column: np.ndarray, most: int) -> list[int]:
    """The labels of a column that have `FEW_ROWS` rows, the commonest first."""
    rows = np.bincount(column[column >= 0])
    return [k for k in np.argsort(-rows, kind="stable")[:most].tolist() if rows[k] >= FEW_ROWS]


def group_means(
    group: np.ndarray, values: np.ndarray, weight: np.ndarray | None = None
) -> np.ndarray:
    """For each row, the mean of `values` in its group. Groups are numbered from 0."""
    sums = np.bincount(group, values if weight is None else weight * values)
    return (sums / np.bincount(group, weight).clip(1e-300))[group]


def totals(
    case: np.ndarray, label: np.ndarray, weight: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """Of the weights, [case, label]. The label −1 is the last."""
    cell = case * shape[1] + label % shape[1]
    return np.bincount(cell, weight, shape[0] * shape[1]).reshape(shape)


def numbered(keys: np.ndarray) -> np.ndarray:
    """The rows' groups, numbered from 0 in the order of their keys."""
    return np.unique(keys, return_inverse=True)[1]
