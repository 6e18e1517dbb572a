"""The built-in learners by name."""

from collections.abc import Callable

from aaq_jax.learning.fitted import fitted
from aaq_jax.learning.interface import AnyLearner, Learner
from aaq_jax.learning.pooled.learner import pooled
from aaq_jax.learning.tabular import aware, blackbox, blind
from aaq_jax.support.checks import InputError, check_choice
from aaq_jax.support.pytrees import as_partial

LEARNERS: dict[str, Callable[..., AnyLearner]] = {
    "aware": aware,
    "blind": blind,
    "blackbox": blackbox,
    "fitted": fitted,
    "pooled": pooled,
}
DEFAULT_LEARNERS = ("aware", "blind", "blackbox")


def as_learner(learner: str | AnyLearner) -> AnyLearner:
    """A built-in name with its defaults, or the user's Learner, ready to pass through `jit`."""
    if isinstance(learner, str):
        check_choice("learner", learner, LEARNERS)
        return LEARNERS[learner]()
    if not isinstance(learner, Learner):
        raise InputError(f"a learner must be a name or a Learner, not a {type(learner).__name__}")
    return Learner(
        as_partial(learner.init), as_partial(learner.recommend), as_partial(learner.update)
    )
