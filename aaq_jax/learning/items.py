"""Linear algebra for a learner that may be running as one of several items."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from aaq_jax.learning.task import ITEM_AXIS
from aaq_jax.xla.portable import one_matrix_at_a_time

Result = TypeVar("Result")


def item_by_item(function: Callable[..., Result]) -> Callable[..., Result]:
    """A routine of LAPACK's, which among several items takes their matrices in turn.

    Only there does a sweep on a CPU batch it, on several threads at once. Any other run keeps the
    plain call.
    """

    def call(*arrays: jax.Array) -> Result:
        try:
            lax.axis_size(ITEM_AXIS)
        except NameError:
            return function(*arrays)
        return one_matrix_at_a_time(function)(*arrays)

    return call
