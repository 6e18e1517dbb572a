"""The advice MDP that a log's rows imply, on any basis, and the value of advice in it."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse.linalg

from aaq_jax.humans.coin import NO_ADVICE, state_value
from aaq_jax.logs.adherence import PlannedAdherence
from aaq_jax.logs.identification import ADVICE
from aaq_jax.logs.inference import DivergenceError
from aaq_jax.logs.plug_in.q_tables import BaselinePolicy, GroupedLog, QEstimator
from aaq_jax.logs.plug_in.smoothers import Coordinates


class Specification(NamedTuple):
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
    """The values of some advice: V = Σ_u policy·Q, summed over the estimators, less the cost.

    Attributes:
        policies: each [state, action].
        habits: the baseline within an estimator's policy, if any, and its weight, [state, 1].
    """

    advice: np.ndarray
    policies: dict[QEstimator, np.ndarray]
    habits: dict[QEstimator, tuple[BaselinePolicy, np.ndarray]]
    value: np.ndarray


class EmpiricalMDP:
    """A state's value is the coin's estimate by `coin_weight`, [state], and else by advice."""

    def __init__(self, log: GroupedLog, specification: Specification) -> None:
        self.log, self.specification = log, specification
        self.coin_weight = specification.uses_coin.astype(np.float64)
        self._estimators: dict[str, QEstimator] = {}
        self._evaluations: dict[tuple[bytes, float, bytes], Evaluation] = {}

    def with_coin_weight(self, coin_weight: np.ndarray) -> Self:
        """The same rows with another weight on the coin."""
        if np.array_equal(coin_weight, self.coin_weight):
            return self
        model = copy.copy(self)
        model.coin_weight, model._evaluations = coin_weight, {}
        return model

    def _estimator(self, name: str, action: Callable[[], np.ndarray]) -> QEstimator:
        if name not in self._estimators:
            specification = self.specification
            self._estimators[name] = QEstimator(
                self.log, action(), specification.discount, specification.coordinates
            )
        return self._estimators[name]

    @property
    def taken(self) -> QEstimator:
        """All rows, by the action taken."""
        return self._estimator("taken", lambda: self.log.action)

    @property
    def advised(self) -> QEstimator:
        """The rows with advice, by the advice."""
        return self._estimator("advised", lambda: self.log.recommended)

    @property
    def habitual(self) -> QEstimator:
        """The rows that show the habit on the basis, by the action taken."""
        log = self.log
        needs_silence = self.specification.comparison == ADVICE
        shows = log.recommended == NO_ADVICE if needs_silence else log.recommended != log.action
        return self._estimator("habitual", lambda: np.where(shows, log.action, -1))

    @functools.cached_property
    def coin_habit(self) -> BaselinePolicy:
        specification = self.specification
        return BaselinePolicy.of(
            specification.baseline, not specification.is_baseline_given, self.log.counts().unasked()
        )

    @functools.cached_property
    def own_habit(self) -> BaselinePolicy:
        """That of the `habitual` rows. An action counts for more the more often it was advised."""
        specification, counts = self.specification, self.log.counts()
        uses_advised = specification.comparison != ADVICE
        ignored = counts.advised * (1 - specification.logged_adherence) * uses_advised
        weights = counts._replace(advised=ignored, instead=counts.instead * uses_advised)
        shares = weights.baseline_weights(np.zeros(1))
        total = shares.sum(axis=1, keepdims=True)
        keeps = (total == 0) | (uses_advised and specification.is_baseline_given)
        policy = np.where(keeps, specification.baseline, shares / total.clip(1e-300))
        return BaselinePolicy.of(
            policy, ~(keeps & specification.is_baseline_given), weights.unasked()
        )

    def evaluate(self, advice: np.ndarray, planned: PlannedAdherence) -> Evaluation:
        if (advice == NO_ADVICE).all():
            planned = PlannedAdherence(0.0, np.ones_like(planned.scale))
        key = advice.astype(np.int64).tobytes(), planned.adherence, planned.scale.tobytes()
        if key not in self._evaluations:
            self._evaluations[key] = self._evaluate(advice, planned)
        return self._evaluations[key]

    @property
    def without_advice(self) -> Evaluation:
        states, actions = self.log.shape
        return self.evaluate(np.full(states, NO_ADVICE), PlannedAdherence(0.0, np.ones(actions)))

    def _evaluate(self, advice: np.ndarray, planned: PlannedAdherence) -> Evaluation:
        is_advised = advice[:, None] == np.arange(len(self.log.actions))
        on_coin, specification = self.coin_weight[:, None], self.specification
        policies, habits = {}, {}
        if on_coin.any():
            adherence = planned.adherence * (advice >= 0)[:, None]
            acted = state_value(is_advised, self.coin_habit.policy, adherence)
            policies[self.taken] = on_coin * acted
            habits[self.taken] = self.coin_habit, on_coin * (1 - adherence)
        if on_coin.min() < 1:
            policies[self.advised] = (1 - on_coin) * planned.scale * is_advised
            on_habit = 1 - on_coin - policies[self.advised].sum(axis=1, keepdims=True)
            policies[self.habitual] = on_habit * self.own_habit.policy
            habits[self.habitual] = self.own_habit, on_habit
        used = [(q, policy) for q, policy in policies.items() if policy.any()]

        def step(value: np.ndarray) -> np.ndarray:
            return np.sum([(policy * q.future(value)).sum(1) for q, policy in used], axis=0)

        reward = np.sum([(policy * q.reward).sum(1) for q, policy in used], axis=0)
        value = self._fixed_point(step, reward - specification.advice_cost * (advice >= 0))
        largest_reward = np.abs(self.log.reward).max() + specification.advice_cost
        largest_return = largest_reward / max(1 - specification.discount, 1e-4)
        if specification.coordinates is not None and np.abs(value).max() > 10 * largest_return:
            raise DivergenceError(
                "the fitted values diverge; use the table (learner aware) for this log"
            )
        return Evaluation(advice, policies, habits, value)

    def visits(self, evaluation: Evaluation, start: np.ndarray) -> np.ndarray:
        """The discounted visits to each state from `start`."""
        used = [(q, policy) for q, policy in evaluation.policies.items() if policy.any()]

        def step(visits: np.ndarray) -> np.ndarray:
            return np.sum([q.arrivals(policy * visits[:, None]) for q, policy in used], axis=0)

        return self._fixed_point(step, start)

    def targets(self, evaluation: Evaluation) -> np.ndarray:
        """The mean of r + λ·V(x') in each group."""
        return self.log.targets(evaluation.value, self.specification.discount)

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
                f"the log's values diverge at discount {self.specification.discount:g}: "
                "some states never reach a terminal row; use a lower discount"
            )
        return solution
