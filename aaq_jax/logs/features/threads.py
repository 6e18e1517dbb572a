"""A thread for each fold. The matrices are small, so that beats threads inside the libraries."""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from aaq_jax.support.waiting import wait_for

Result = TypeVar("Result")

_ROWS_AT_ONCE = 200_000
"""Of a longer log, only two folds are held in memory at a time."""


@contextlib.contextmanager
def libraries_on_one_thread() -> Iterator[None]:
    import sklearn.ensemble  # noqa: F401  (a library must be loaded before it can be limited)
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield


def map_folds(
    work: Callable[[int], Result], fold: np.ndarray, tick: Callable[[], object]
) -> list[Result]:
    """`work` for each fold's number, in order. `tick` is called as each is done."""
    from threadpoolctl import threadpool_limits

    numbers, results = np.unique(fold).tolist(), []
    threads = min(os.cpu_count() or 1, len(numbers) if len(fold) <= _ROWS_AT_ONCE else 2)
    # OpenMP's limit holds only in the thread that set it.
    pool = ThreadPoolExecutor(threads, initializer=lambda: threadpool_limits(1, "openmp"))
    try:
        for task in [pool.submit(work, number) for number in numbers]:
            wait_for([task])
            results.append(task.result())
            tick()
    finally:
        pool.shutdown(cancel_futures=True)
    return results
