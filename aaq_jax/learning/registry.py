"""The built-in learners by name."""

from collections.abc import Callable
from typing import Any

from aaq_jax.learning.fitted import fitted
from aaq_jax.learning.interface import Learner, as_pytree
from aaq_jax.learning.tabular import aware, blackbox, blind
from aaq_jax.support.checks import InputError, check_choice

LEARNERS: dict[str, Callable[..., Learner]] = {
    "aware": aware,
    "blind": blind,
    "blackbox": blackbox,
    "fitted": fitted,
}
DEFAULT_LEARNERS = ("aware", "blind", "blackbox")


def as_learner(learner: Any) -> Learner:
    """A built-in name with its defaults, or the user's Learner, ready to pass through `jit`."""
    if isinstance(learner, str):
        check_choice("learner", learner, LEARNERS)
        return LEARNERS[learner]()
    if not isinstance(learner, Learner):
        raise InputError(f"a learner must be a name or a Learner, not a {type(learner).__name__}")
    return as_pytree(learner)
