"""A thread for each fold. The matrices are small, so that beats threads inside the libraries."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias, TypeVar

from tqdm import tqdm

from aaq_jax.logs import thresholds
from aaq_jax.support.display import has_error_stream
from aaq_jax.support.waiting import wait_for

Item = TypeVar("Item")
Result = TypeVar("Result")
Tick: TypeAlias = Callable[[], object]

_ROWS_AT_ONCE = 200_000
"""Of a longer log, only two folds are held in memory at a time."""

_PASSES = 4
"""Over the folds: for the advice, the action, the outcome and the rule."""


@contextlib.contextmanager
def working_on_folds(has_features: bool, progress: bool) -> Iterator[Tick]:
    """Keeps the libraries to one thread, and gives what moves the progress bar on by a fold."""
    if not has_features:
        yield lambda: None
        return
    import sklearn.ensemble  # noqa: F401  (a library must be loaded before it can be limited)
    from threadpoolctl import threadpool_limits

    bar = tqdm(
        total=_PASSES * thresholds.FOLDS,
        bar_format="cross-fitting {percentage:3.0f}%|{bar}| {elapsed}",
        disable=not (progress and has_error_stream()),
        leave=False,
    )
    with bar, threadpool_limits(1):
        yield lambda: bar.n < bar.total and bar.update()


def in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], rows: int, tick: Tick = lambda: None
) -> list[Result]:
    """`work` for each item, in order, on a log of so many rows. `tick` follows each."""
    from threadpoolctl import threadpool_limits

    threads = min(os.cpu_count() or 1, thresholds.FOLDS if rows <= _ROWS_AT_ONCE else 2)
    # OpenMP's limit holds only in the thread that set it.
    pool = ThreadPoolExecutor(threads, initializer=lambda: threadpool_limits(1, "openmp"))
    results = []
    try:
        for task in [pool.submit(work, item) for item in items]:
            wait_for([task])
            results.append(task.result())
            tick()
    finally:
        pool.shutdown(cancel_futures=True)
    return results
