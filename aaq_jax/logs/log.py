"""A decision log as arrays."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from aaq_jax.humans.contrast import Counts
from aaq_jax.support.labels import Labels


@dataclass(frozen=True, kw_only=True)
class Log:
    """Checked columns, [row], with cases and actions as indices and −1 for no advice.

    Attributes:
        states, state: the cases, and each row's. With features, every row is a case of its own.
        titles: the user's name for the column of each role.
        computed: the advice whether it was shown or not, if the log has hidden advice.
        no_advice: the user's own label for none in that column, if they gave one.
        person: who decided, as an index into `people`; −1 if that is not known.
        period: in which eighth of the log's steps the row lies.
        propensity: the logged chance of the row's own advice, or of none.
        is_of_showing: that chance is of showing any advice, and does not tell which.
        weight: of each row in every sum; None for 1.
        has_actions: the log says what was done. If not, `action` is 0 throughout.
        initial: the answer before the advice, as an action.
        eligible: bool: a rule may give the row advice. It is then a part of the case.
        is_assigned: bool: the adviser was on, if it was then silent in some rows, and the log does
            not say what it would have advised in the others.
        earlier: float [row, 3]: what the earlier rows of the person hold; see `earlier_rows.py`.
        whose: the person or the episode to which those earlier rows belong.
    """

    states: Labels
    actions: Labels
    state: np.ndarray
    recommended: np.ndarray
    action: np.ndarray
    titles: Mapping[str, str] = field(default_factory=dict)
    computed: np.ndarray | None = None
    no_advice: Labels = ()
    person: np.ndarray | None = None
    people: Labels = ()
    period: np.ndarray | None = None
    propensity: np.ndarray | None = None
    is_of_showing: bool = False
    weight: np.ndarray | None = None
    has_actions: bool = True
    initial: np.ndarray | None = None
    eligible: np.ndarray | None = None
    is_assigned: np.ndarray | None = None
    earlier: np.ndarray | None = None
    whose: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.state)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.states), len(self.actions)

    @property
    def option(self) -> np.ndarray:
        """The advice, with none as the last option and not as −1."""
        return self.recommended % (len(self.actions) + 1)

    @property
    def followed(self) -> np.ndarray:
        """bool [row]. With no action, all advice that was shown counts as followed."""
        return self.action == self.recommended if self.has_actions else self.recommended >= 0

    @property
    def sole_advice(self) -> int | None:
        """The only advice that the log holds, shown or hidden; None if there are several."""
        advice = self.recommended if self.computed is None else self.computed
        used = np.flatnonzero(np.bincount(advice[advice >= 0]))
        return int(used[0]) if len(used) == 1 else None

    @property
    def eligible_cases(self) -> np.ndarray:
        """bool [case]."""
        eligible = np.ones(len(self.states), bool)
        eligible[self.state] = True if self.eligible is None else self.eligible
        return eligible

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def visits(self) -> np.ndarray:
        """The rows of each case."""
        return np.bincount(self.state, minlength=len(self.states))

    def take(self, rows: np.ndarray) -> Self:
        columns = {name: x[rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return dataclasses.replace(self, **columns)

    def total(
        self, values: np.ndarray | float = 1.0, action: np.ndarray | None = None
    ) -> np.ndarray:
        """The weighted sum of `values` by state and `action` (default: the one taken)."""
        states, actions = self.shape
        pair = self.state * actions + (self.action if action is None else action)
        return np.bincount(pair, self.weights * values, states * actions).reshape(self.shape)

    def counts(self) -> Counts[np.ndarray]:
        shown, followed = self.recommended >= 0, self.recommended == self.action
        return Counts(
            advised=self.total(shown, self.recommended.clip(0)),
            followed=self.total(followed),
            instead=self.total(shown & ~followed),
            unadvised=self.total(~shown),
        )

    def cell_means(self, values: np.ndarray) -> np.ndarray:
        """For each row, the plain mean of `values` over the rows of its state and advice."""
        _, cell = np.unique(self.state * (len(self.actions) + 1) + self.option, return_inverse=True)
        return (np.bincount(cell, values) / np.bincount(cell))[cell]


@dataclass(frozen=True, kw_only=True)
class OutcomeLog(Log):
    """A log that also holds what followed each decision, as advice needs.

    Attributes:
        next_state: −1 where an episode is cut off (censored).
        begins: bool: the rows at which episodes begin, if the log tells.
        is_cost: the rewards are minus the table's outcomes.
        offset: what `centred` has taken off each reward.
        initial_reward: the reward that the answer before the advice would have had.
    """

    reward: np.ndarray
    next_state: np.ndarray
    terminal: np.ndarray
    episode: np.ndarray | None = None
    begins: np.ndarray | None = None
    is_cost: bool = False
    offset: float = 0.0
    initial_reward: np.ndarray | None = None

    @property
    def goes_on(self) -> np.ndarray:
        """The rows that neither end nor are cut off."""
        return ~self.terminal & (self.next_state >= 0)

    def centred(self) -> Self:
        """With the median reward as 0, since sums would lose the digits of a small effect.

        That moves all values alike only if every row ends its episode, or none does.
        """
        if self.terminal.any() != self.terminal.all():
            return self
        offset = float(np.quantile(self.reward, 0.5, method="lower"))
        initial = None if self.initial_reward is None else self.initial_reward - offset
        return dataclasses.replace(
            self, reward=self.reward - offset, offset=offset, initial_reward=initial
        )

    @property
    def outcome_sign(self) -> int:
        """The outcome as the user wrote it is this times reward + offset."""
        return -1 if self.is_cost else 1

    def value_of_offset(self, discount: float) -> float:
        return self.offset if self.terminal.any() else self.offset / (1 - discount)

    def start_distribution(self) -> np.ndarray:
        """[state]: the episodes' first states, or else all that have rows."""
        first = np.unique(self.state) if self.begins is None else self.state[self.begins]
        return np.bincount(first, minlength=len(self.states)) / len(first)

    def since_start(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` over the earlier rows of each row's episode."""
        if self.episode is None or self.begins is None:
            return np.zeros(len(self))
        order, sums = np.argsort(self.episode, kind="stable"), np.empty(len(self))
        first = np.maximum.accumulate(np.where(self.begins[order], np.arange(len(self)), 0))
        before = values[order].cumsum() - values[order]
        sums[order] = before - before[first]
        return sums

    def next_rows(self) -> np.ndarray:
        """The row that follows each in its episode; −1 if the log has none."""
        following = np.full(len(self), -1)
        if self.episode is not None and self.begins is not None:
            order = np.argsort(self.episode, kind="stable")
            goes_on = (np.diff(self.episode[order]) == 0) & ~self.begins[order[1:]]
            following[order[:-1][goes_on]] = order[1:][goes_on]
        return following

    def visit_numbers(self) -> np.ndarray:
        """0 for an episode's first row, and so on."""
        return self.since_start(np.ones(len(self)))

    def targets(self, value: np.ndarray, discount: float) -> np.ndarray:
        """r + λ·V(x') of each row."""
        return self.reward + discount * self.goes_on * value[self.next_state]
