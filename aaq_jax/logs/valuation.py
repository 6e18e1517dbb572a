"""Valuing advice on rows that had no part in choosing it."""

from typing import NamedTuple

import numpy as np

from aaq_jax.logs.empirical import EmpiricalModel, Evaluation, ValueEstimate
from aaq_jax.logs.estimation import AdherenceInterval
from aaq_jax.logs.log import OutcomeLog

HELD_OUT = 1 / 3
_FEWEST_EPISODES = 30


class Valuation(NamedTuple):
    """The value fields of a Fit. They are NaN for a log that cannot give them."""

    value: float = np.nan
    value_low: float = np.nan
    value_high: float = np.nan
    baseline_value: float = np.nan
    improvement: float = np.nan
    improvement_low: float = np.nan
    improvement_high: float = np.nan


def held_out_rows(log: OutcomeLog, seed: int) -> np.ndarray:
    """A random third of the episodes, or of the rows if there are few episodes; bool [row]."""
    group = np.arange(len(log))
    if log.episode is not None and log.episode.max() + 1 >= _FEWEST_EPISODES:
        group = log.episode
    rank = np.random.default_rng(seed).permutation(group.max() + 1)
    return rank[group] < HELD_OUT * len(rank)


def start_distribution(log: OutcomeLog, named_start: int | None) -> np.ndarray:
    """The named state, or else the episodes' first states, or else all that have rows."""
    if named_start is not None:
        first_states = np.array([named_start])
    elif log.episode is not None:
        _, first_rows = np.unique(log.episode, return_index=True)
        first_states = log.state[first_rows]
    else:
        first_states = np.unique(log.state)
    return np.bincount(first_states, minlength=len(log.states)) / len(first_states)


def value_advice(
    held_out: EmpiricalModel,
    choosing: EmpiricalModel,
    chosen: Evaluation,
    adherence: AdherenceInterval,
    start: np.ndarray,
) -> Valuation:
    """`chosen` is the advice with its values on the `choosing` rows."""
    tested = held_out.evaluate(chosen.advice, adherence.value)
    at_low_end = held_out.at_adherence(tested, adherence.low).value @ start
    at_high_end = held_out.at_adherence(tested, adherence.high).value @ start
    from_adherence = abs(at_high_end - at_low_end) / 2
    rows_ratio = len(choosing.log) / len(held_out.log)

    def margin(on_held_out: ValueEstimate, on_choosing: ValueEstimate) -> float:
        # Rows that miss a rare, costly outcome look both too good and too certain. The other rows
        # may have seen it, and using their spread does not move the estimate.
        return max(
            held_out.margin(on_held_out, from_adherence),
            choosing.margin(on_choosing, from_adherence, variance_factor=rows_ratio),
        )

    value, improvement = held_out.value_and_improvement(tested, start)
    value_when_choosing, improvement_when_choosing = choosing.value_and_improvement(chosen, start)
    value_margin = margin(value, value_when_choosing)
    improvement_margin = margin(improvement, improvement_when_choosing)
    return Valuation(
        value=value.value,
        value_low=value.value - value_margin,
        value_high=value.value + value_margin,
        baseline_value=value.value - improvement.value,
        improvement=improvement.value,
        improvement_low=improvement.value - improvement_margin,
        improvement_high=improvement.value + improvement_margin,
    )
