"""A thread for each fold. The matrices are small, so that beats threads inside the libraries."""

import contextlib
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from aaq_jax.support.display import has_error_stream
from aaq_jax.support.waiting import wait_for

Item = TypeVar("Item")
Result = TypeVar("Result")

_LONG_LOG = 100_000
"""Of a longer log, only two folds are held in memory at a time."""


class Workers(contextlib.ExitStack):
    """The threads of one fit, which end with its `with` block.

    Until `start`, work is done in turn, since cell means need neither threads nor scikit-learn.
    """

    def __init__(self, rows: int, progress: bool) -> None:
        super().__init__()
        # One more than the cores, or the last of an odd number of folds would run alone.
        self._threads = min((os.cpu_count() or 1) + 1, 5 if rows <= _LONG_LOG else 2)
        self._is_seen = progress and has_error_stream()
        self._pool: ThreadPoolExecutor | None = None

    def start(self) -> None:
        """From now on the libraries keep to one thread each."""
        if self._pool is not None:
            return
        import sklearn.ensemble  # noqa: F401  (a library must be loaded before it can be limited)

        libraries, text = ThreadpoolController(), "cross-fitting: {n} models, {elapsed}"
        self._bar = tqdm(bar_format=text, disable=not self._is_seen, leave=False)
        self.enter_context(self._bar)
        self.enter_context(libraries.limit(limits=1))
        # OpenMP's limit holds only in the thread that set it.
        self._pool = ThreadPoolExecutor(
            self._threads, initializer=lambda: libraries.limit(limits=1, user_api="openmp")
        )
        self.callback(self._pool.shutdown, cancel_futures=True)

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`work` for each item, in order. It must not call this again, or all threads may wait."""
        if self._pool is None:
            return list(map(work, items))
        results = []
        for task in [self._pool.submit(work, item) for item in items]:
            wait_for([task])
            results.append(task.result())
            self._bar.update()
        return results
