"""The built-in learners by name."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
from jax.tree_util import Partial

from aaq_jax.learners.deep.learner import dqn, is_dqn
from aaq_jax.learners.deep.values import TARGETS
from aaq_jax.learners.fitted_q import REFITTING as FITTED_PARTS
from aaq_jax.learners.fitted_q import fitted
from aaq_jax.learners.interface import AnyLearner, Learner, MemoryT
from aaq_jax.learners.model_based.learner import REFITTING as POOLED_PARTS
from aaq_jax.learners.model_based.learner import pooled
from aaq_jax.learners.refits import Refitting
from aaq_jax.learners.replay import first_rows
from aaq_jax.learners.tabular import aware, blackbox, blind
from aaq_jax.learners.task import Task
from aaq_jax.support.checks import InputError, check_choice
from aaq_jax.support.pytrees import StaticPartial, as_partial
from aaq_jax.xla.indexing import BLOCK

LEARNERS: dict[str, Callable[..., AnyLearner]] = {
    "aware": aware,
    "blind": blind,
    "blackbox": blackbox,
    "fitted": fitted,
    "pooled": pooled,
    "dqn": dqn,
}
DEFAULT_LEARNERS = ("aware", "blind", "blackbox")

_IN_PARTS = FITTED_PARTS | POOLED_PARTS

_FEWEST_ROWS = 2**17
"""A smaller replay would save nothing, and each size is compiled anew."""


def learner_named(name: str, on_arrays: bool = False) -> Callable[..., AnyLearner]:
    """What makes a built-in learner. No table holds arrays, so there `dqn` has each target."""
    check_choice("learner", name, LEARNERS)
    return partial(dqn, target=name) if on_arrays and name in TARGETS else LEARNERS[name]


def as_learner(learner: str | AnyLearner, on_arrays: bool = False) -> AnyLearner:
    """A built-in name with its defaults, or the user's Learner, ready to pass through `jit`."""
    if isinstance(learner, str):
        return learner_named(learner, on_arrays)()
    if not isinstance(learner, Learner):
        raise InputError(f"a learner must be a name or a Learner, not a {type(learner).__name__}")
    return Learner(
        as_partial(learner.init), as_partial(learner.recommend), as_partial(learner.update)
    )


def without_refits(learner: AnyLearner) -> tuple[AnyLearner, Refitting[Any] | None]:
    """A learner that only records, and its refits; or the learner itself, if it has none.

    Only a built-in update is taken apart. One that a user has wrapped makes its own refits.
    """
    update = as_partial(learner.update)
    bound = cast(object, update.func)
    function, arguments = bound, update.args
    if isinstance(bound, StaticPartial):
        function, arguments = bound.function, (bound.constant, *arguments)
    for whole, in_parts in _IN_PARTS.items():
        if function is whole:
            refitting = in_parts(*arguments)
            return learner._replace(update=Partial(refitting.record)), refitting
    return learner, None


def sized_for(learner: AnyLearner, steps: int) -> AnyLearner:
    """A learner whose runs are the same for `steps`, with no room for far more decisions."""
    if without_refits(learner)[1] is None and not is_dqn(learner):
        return learner
    # A row of observations may be large.
    rows = max(1 << (steps - 1).bit_length(), BLOCK if is_dqn(learner) else _FEWEST_ROWS)
    return learner._replace(init=Partial(StaticPartial(_init_with_rows, rows), learner.init))


def _init_with_rows(
    rows: int, init: Callable[[Task, jax.Array], MemoryT], task: Task, key: jax.Array
) -> MemoryT:
    return first_rows(init(task, key), rows)
