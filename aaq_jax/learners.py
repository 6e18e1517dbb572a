"""The built-in learners, and the Q-functions that `fitted` takes."""

from aaq_jax.learning.deep.learner import dqn
from aaq_jax.learning.fitted import fitted
from aaq_jax.learning.pooled.learner import pooled
from aaq_jax.learning.q_functions import QFunction, linear, network
from aaq_jax.learning.tabular import aware, blackbox, blind

__all__ = [
    "QFunction",
    "aware",
    "blackbox",
    "blind",
    "dqn",
    "fitted",
    "linear",
    "network",
    "pooled",
]
