"""The built-in learners, and the Q-functions that `fitted` takes."""

from aaq_jax.learners.deep.learner import dqn
from aaq_jax.learners.fitted_q import fitted
from aaq_jax.learners.model_based.learner import pooled
from aaq_jax.learners.q_functions import QFunction, linear, network
from aaq_jax.learners.tabular import aware, blackbox, blind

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
