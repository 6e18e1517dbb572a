"""A thread for each fold. The matrices are small, so that beats threads inside the libraries."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from aaq_jax.support.display import has_error_stream
from aaq_jax.support.waiting import wait_for

Item = TypeVar("Item")
Result = TypeVar("Result")

_LONG_LOG = 100_000
"""Of a longer log, only two folds are held in memory at a time."""


class Workers(NamedTuple):
    """The threads of one fit, and its count of finished tasks. By default work is done in turn."""

    pool: ThreadPoolExecutor | None = None
    bar: tqdm | None = None

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`work` for each item, in order. It must not call this again, or all threads may wait."""
        if self.pool is None or self.bar is None:
            return list(map(work, items))
        results = []
        for task in [self.pool.submit(work, item) for item in items]:
            wait_for([task])
            results.append(task.result())
            self.bar.update()
        return results


@contextlib.contextmanager
def workers_on_demand(rows: int, progress: bool) -> Iterator[Callable[[], Workers]]:
    """They start at the first call, since cell means need neither threads nor scikit-learn."""
    with contextlib.ExitStack() as stack:
        yield functools.cache(lambda: stack.enter_context(_threads(rows, progress)))


@contextlib.contextmanager
def _threads(rows: int, progress: bool) -> Iterator[Workers]:
    """Within this block the libraries keep to one thread each."""
    import sklearn.ensemble  # noqa: F401  (a library must be loaded before it can be limited)

    libraries = ThreadpoolController()
    # One more than the cores, or the last of an odd number of folds would run alone.
    threads = min((os.cpu_count() or 1) + 1, 5 if rows <= _LONG_LOG else 2)
    # OpenMP's limit holds only in the thread that set it.
    pool = ThreadPoolExecutor(
        threads, initializer=lambda: libraries.limit(limits=1, user_api="openmp")
    )
    is_seen = progress and has_error_stream()
    bar = tqdm(bar_format="cross-fitting: {n} models, {elapsed}", disable=not is_seen, leave=False)
    with bar, libraries.limit(limits=1):
        try:
            yield Workers(pool, bar)
        finally:
            pool.shutdown(cancel_futures=True)
