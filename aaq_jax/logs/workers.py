"""A thread for each fold. The matrices are small, so that beats threads inside the libraries."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from aaq_jax.logs import thresholds
from aaq_jax.support.display import has_error_stream
from aaq_jax.support.waiting import wait_for

Item = TypeVar("Item")
Result = TypeVar("Result")

_ROWS_AT_ONCE = 100_000
"""Of a longer log, only two folds are held in memory at a time."""

_PASSES = 4
"""Over the folds: for the advice, the action, the outcome and the rule."""


class Workers(NamedTuple):
    """The threads of one fit, and its progress bar. By default work is done in turn, unseen."""

    pool: ThreadPoolExecutor | None = None
    bar: tqdm | None = None

    def map(
        self, work: Callable[[Item], Result], items: Iterable[Item], are_folds: bool = False
    ) -> list[Result]:
        """`work` for each item, in order. It must not call this again, or all threads may wait."""
        if self.pool is None:
            return list(map(work, items))
        results = []
        for task in [self.pool.submit(work, item) for item in items]:
            wait_for([task])
            results.append(task.result())
            if are_folds and self.bar is not None and self.bar.n < self.bar.total:
                self.bar.update()
        return results


@contextlib.contextmanager
def cross_fitting_workers(rows: int, progress: bool) -> Iterator[Workers]:
    """Within this block the libraries keep to one thread each."""
    import sklearn.ensemble  # noqa: F401  (a library must be loaded before it can be limited)

    libraries = ThreadpoolController()
    # One more than the cores, or the last of an odd number of folds would run alone.
    threads = min((os.cpu_count() or 1) + 1, thresholds.FOLDS if rows <= _ROWS_AT_ONCE else 2)
    # OpenMP's limit holds only in the thread that set it.
    pool = ThreadPoolExecutor(
        threads, initializer=lambda: libraries.limit(limits=1, user_api="openmp")
    )
    bar = tqdm(
        total=_PASSES * thresholds.FOLDS,
        bar_format="cross-fitting {percentage:3.0f}%|{bar}| {elapsed}",
        disable=not (progress and has_error_stream()),
        leave=False,
    )
    with bar, libraries.limit(limits=1):
        try:
            yield Workers(pool, bar)
        finally:
            pool.shutdown(cancel_futures=True)
