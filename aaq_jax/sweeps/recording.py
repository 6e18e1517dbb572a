"""Turning the snapshots of a chunk's runs into their records, which is mostly scoring."""

import collections
import math
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.humans.coin import state_value
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.io.packing import as_bytes
from aaq_jax.learners.policy import Policy
from aaq_jax.support.pytrees import bytes_of
from aaq_jax.support.waiting import wait_for
from aaq_jax.sweeps.grid import Grid, Records
from aaq_jax.sweeps.jax_settings import with_callers_settings
from aaq_jax.sweeps.programs import Snapshot
from aaq_jax.sweeps.scoring import Scorer

_FEWEST_RUNS, _MOST_RUNS = 32, 2**15
"""In the piece of a snapshot that one thread scores."""


class Recorder:
    """Fills `records`, of runs at `levels`, a checkpoint at a time.

    Args:
        threads: that score while an accelerator goes on learning. With 0, the caller scores.
        backlog_bytes: how much the snapshots that wait for those threads may take.
    """

    def __init__(
        self,
        grid: Grid,
        scorer: Scorer,
        records: Records,
        levels: np.ndarray,
        threads: int = 0,
        backlog_bytes: float = 0,
    ) -> None:
        self._grid, self._scorer, self._records, self._levels = grid, scorer, records, levels
        self._threads, self._backlog_bytes = threads, backlog_bytes
        self._pool = ThreadPoolExecutor(threads) if threads else None
        self._backlog: collections.deque[list[Future[None]]] = collections.deque()

    def close(self) -> None:
        """End the threads, and drop what they have not begun."""
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def record(self, seen: Snapshot, checkpoint: int) -> None:
        """`seen` is on the host. Its records are sure to be there only after `wait`."""
        runs = len(self._records["value"])
        if self._pool is None:
            return self._fill(seen, slice(0, runs), checkpoint)
        self.wait(leaving=int(self._backlog_bytes // bytes_of(seen)))
        size = int(np.clip(math.ceil(runs / self._threads), _FEWEST_RUNS, _MOST_RUNS))
        pieces = (slice(first, min(first + size, runs)) for first in range(0, runs, size))
        fill = with_callers_settings(self._fill)
        self._backlog.append([self._pool.submit(fill, seen, rows, checkpoint) for rows in pieces])

    def wait(self, leaving: int = 0) -> None:
        """Until at most so many checkpoints are still to be scored."""
        while len(self._backlog) > leaving:
            wait_for(pieces := self._backlog.popleft())
            for piece in pieces:
                piece.result()

    def _fill(self, seen: Snapshot, rows: slice, checkpoint: int) -> None:
        grid, levels, size = self._grid, self._levels[rows], rows.stop - rows.start
        seen = jax.tree.map(lambda leaf: leaf[rows], seen)
        records = {name: array[rows] for name, array in self._records.items()}
        is_last = checkpoint == len(grid.checkpoints) - 1

        def by_run(array: ArrayLike) -> np.ndarray:
            """[run, everything else]."""
            return np.asarray(array).reshape(size, -1)

        learned, diverged = seen.learned, by_run(seen.learned.diverged).any(axis=1)
        estimate = np.full((size, 1), np.nan)
        if seen.adherence_estimate is not None:
            estimate[:] = by_run(seen.adherence_estimate)[:, :1]  # several items share it
        if isinstance(learned, Policy):
            scores = self._scorer.of_policies(learned, levels)
            if is_last:
                stored = as_bytes(learned, size)
                records["policies"][:, : stored.shape[1]] = stored
        else:
            best, habitual = by_run(learned.best).copy(), by_run(learned.habitual).copy()
            best[diverged] = habitual[diverged] = np.nan
            # A learner with no estimate of θ takes its advice to be followed.
            believed_value = state_value(best, habitual, np.nan_to_num(estimate, nan=1))
            scores = self._scorer.of_tables(by_run(learned.advice), believed_value, levels)
            if is_last:
                advice = records["recommendation"]
                advice[:] = learned.advice.reshape(advice.shape)
        earned = by_run(seen.earned.exact()).sum(axis=1)
        curves: dict[str, np.ndarray | float] = {
            **scores,
            "adherence_estimate": estimate[:, 0],
            "average_reward": earned / grid.checkpoints[checkpoint],
            "diverged": np.asarray(diverged),
        }
        curves |= dict.fromkeys(
            ["adherence_estimate_by_mind", "episodes", "summed_returns"], np.nan
        )
        if seen.episodes is not None:
            curves["episodes"] = seen.episodes.finished.exact()
            curves["summed_returns"] = seen.episodes.returns.exact()
        if (by_mind := seen.adherence_estimate_by_mind) is not None and grid.levels.num_minds:
            curves["adherence_estimate_by_mind"] = np.where(
                by_run(seen.has_evidence), by_run(by_mind), np.nan
            )
        if grid.keep_estimand:
            estimand = self._estimand(seen.estimand, levels)
            curves["adherence_estimand"] = (
                estimand[:, 0] if grid.levels.num_minds is None else estimand
            )
        for name in curves.keys() & records.keys():
            records[name][:, checkpoint] = curves[name]

    def _estimand(self, sums: AdherenceEstimate | None, levels: np.ndarray) -> np.ndarray:
        """[run, mind]; NaN where no decision has told anything of θ."""
        if sums is None:
            return self._grid.levels.adherence_by_mind()[levels]
        with np.errstate(invalid="ignore"):
            return (sums.agreement.exact() / sums.opportunity.exact()).reshape(len(levels), -1)
