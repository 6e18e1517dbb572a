"""The advice MDP that a log's rows imply, on any basis, and the value of advice in it."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse.linalg

from aaq_jax.humans.coin import NO_ADVICE, state_value
from aaq_jax.logs.adherence import Following
from aaq_jax.logs.identification import ADVICE
from aaq_jax.logs.inference import DivergenceError
from aaq_jax.logs.plug_in.grouping import GroupedLog
from aaq_jax.logs.plug_in.smoothers import Coordinates
from aaq_jax.logs.plug_in.views import Habit, View


class Premises(NamedTuple):
    """All that a model takes as given, beside its rows.

    Attributes:
        comparison: the basis by which rows are compared.
        uses_coin: bool [state]: the coin's estimate stands there, by the basis or for lack of rows.
        baseline: the coin's b(u|x), [state, action].
        logged_adherence: the θ of each advice in the log, [action]. Only their differences count.
        coordinates: those of the learner `fitted`.
    """

    comparison: str
    uses_coin: np.ndarray
    baseline: np.ndarray
    is_baseline_given: bool
    logged_adherence: np.ndarray
    discount: float
    advice_cost: float
    coordinates: Coordinates | None


class Evaluation(NamedTuple):
    """The values of some advice: V = Σ_views Σ_u law·Q, less the cost.

    Attributes:
        laws: each [state, action].
        habits: the habit within a view's law, if it holds one, and its weight there, [state, 1].
    """

    advice: np.ndarray
    laws: dict[View, np.ndarray]
    habits: dict[View, tuple[Habit, np.ndarray]]
    value: np.ndarray


class EmpiricalModel:
    """A state's value is the coin's estimate by `coin_weight`, [state], and else by advice."""

    def __init__(self, log: GroupedLog, premises: Premises) -> None:
        self.log, self.premises = log, premises
        self.coin_weight = premises.uses_coin.astype(np.float64)
        self._views: dict[str, View] = {}
        self._evaluations: dict[tuple[bytes, float, bytes], Evaluation] = {}

    def leaning(self, coin_weight: np.ndarray) -> Self:
        """The same rows with another weight on the coin."""
        if np.array_equal(coin_weight, self.coin_weight):
            return self
        model = copy.copy(self)
        model.coin_weight, model._evaluations = coin_weight, {}
        return model

    def _view(self, name: str, action: Callable[[], np.ndarray]) -> View:
        if name not in self._views:
            premises = self.premises
            self._views[name] = View(self.log, action(), premises.discount, premises.coordinates)
        return self._views[name]

    @property
    def taken(self) -> View:
        """All rows, by the action taken."""
        return self._view("taken", lambda: self.log.action)

    @property
    def advised(self) -> View:
        """The rows with advice, by the advice."""
        return self._view("advised", lambda: self.log.recommended)

    @property
    def habitual(self) -> View:
        """The rows that show the habit on the basis, by the action taken."""
        log = self.log
        needs_silence = self.premises.comparison == ADVICE
        shows = log.recommended == NO_ADVICE if needs_silence else log.recommended != log.action
        return self._view("habitual", lambda: np.where(shows, log.action, -1))

    @functools.cached_property
    def coin_habit(self) -> Habit:
        premises = self.premises
        return Habit.of(
            premises.baseline, not premises.is_baseline_given, self.log.counts().unasked()
        )

    @functools.cached_property
    def own_habit(self) -> Habit:
        """That of the `habitual` rows. An action counts for more the more often it was advised."""
        premises, counts = self.premises, self.log.counts()
        uses_advised = premises.comparison != ADVICE
        ignored = counts.advised * (1 - premises.logged_adherence) * uses_advised
        weights = counts._replace(advised=ignored, instead=counts.instead * uses_advised)
        shares = weights.baseline_weights(np.zeros(1))
        total = shares.sum(axis=1, keepdims=True)
        keeps = (total == 0) | (uses_advised and premises.is_baseline_given)
        law = np.where(keeps, premises.baseline, shares / total.clip(1e-300))
        return Habit.of(law, ~(keeps & premises.is_baseline_given), weights.unasked())

    def evaluate(self, advice: np.ndarray, following: Following) -> Evaluation:
        if (advice == NO_ADVICE).all():
            following = Following(0.0, np.ones_like(following.scale))
        key = advice.astype(np.int64).tobytes(), following.adherence, following.scale.tobytes()
        if key not in self._evaluations:
            self._evaluations[key] = self._evaluate(advice, following)
        return self._evaluations[key]

    @property
    def without_advice(self) -> Evaluation:
        states, actions = self.log.shape
        return self.evaluate(np.full(states, NO_ADVICE), Following(0.0, np.ones(actions)))

    def _evaluate(self, advice: np.ndarray, following: Following) -> Evaluation:
        is_advised = advice[:, None] == np.arange(len(self.log.actions))
        on_coin, premises = self.coin_weight[:, None], self.premises
        laws, habits = {}, {}
        if on_coin.any():
            adherence = following.adherence * (advice >= 0)[:, None]
            laws[self.taken] = on_coin * state_value(is_advised, self.coin_habit.law, adherence)
            habits[self.taken] = self.coin_habit, on_coin * (1 - adherence)
        if on_coin.min() < 1:
            laws[self.advised] = (1 - on_coin) * following.scale * is_advised
            on_habit = 1 - on_coin - laws[self.advised].sum(axis=1, keepdims=True)
            laws[self.habitual] = on_habit * self.own_habit.law
            habits[self.habitual] = self.own_habit, on_habit
        used = {view: law for view, law in laws.items() if law.any()}

        def step(value: np.ndarray) -> np.ndarray:
            return np.sum([(law * view.future(value)).sum(1) for view, law in used.items()], axis=0)

        reward = np.sum([(law * view.reward).sum(1) for view, law in used.items()], axis=0)
        value = self._fixed_point(step, reward - premises.advice_cost * (advice >= 0))
        largest_reward = np.abs(self.log.reward).max() + premises.advice_cost
        largest_return = largest_reward / max(1 - premises.discount, 1e-4)
        if premises.coordinates is not None and np.abs(value).max() > 10 * largest_return:
            raise DivergenceError(
                "the fitted values diverge; use the table (learner aware) for this log"
            )
        return Evaluation(advice, laws, habits, value)

    def visits(self, evaluation: Evaluation, start: np.ndarray) -> np.ndarray:
        """The discounted visits to each state from `start`."""
        used = {view: law for view, law in evaluation.laws.items() if law.any()}

        def step(visits: np.ndarray) -> np.ndarray:
            return np.sum([v.arrivals(law * visits[:, None]) for v, law in used.items()], axis=0)

        return self._fixed_point(step, start)

    def targets(self, evaluation: Evaluation) -> np.ndarray:
        """The mean of r + λ·V(x') in each group."""
        return self.log.targets(evaluation.value, self.premises.discount)

    def _fixed_point(
        self, step: Callable[[np.ndarray], np.ndarray], source: np.ndarray
    ) -> np.ndarray:
        """x = source + step(x), without a states × states matrix."""
        size = len(source)
        system = scipy.sparse.linalg.LinearOperator(
            (size, size), lambda x: x - step(x), dtype=float
        )
        solution, failed = scipy.sparse.linalg.gmres(
            system, source, rtol=1e-9, restart=128, maxiter=40
        )
        if failed or np.abs(solution).max() > 1e7 * np.abs(source).max():
            raise DivergenceError(
                f"the log's values diverge at discount {self.premises.discount:g}: "
                "some states never reach a terminal row; use a lower discount"
            )
        return solution
