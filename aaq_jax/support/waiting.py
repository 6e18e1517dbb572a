"""Waiting for other threads so that Ctrl-C still works."""

from collections.abc import Collection
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import TypeVar

T = TypeVar("T")

_WAKE_SECONDS = 0.1


def wait_for(tasks: Collection[Future[T]]) -> None:
    """Until all are done, or one fails. On Windows, Ctrl-C cannot end a wait that is untimed."""
    while True:
        done, pending = wait(tasks, _WAKE_SECONDS, FIRST_EXCEPTION)
        if not pending or any(task.exception() for task in done):
            return
