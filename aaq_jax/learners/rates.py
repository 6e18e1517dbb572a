"""Step sizes and shares of exploration: numbers, or schedules of a count."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from aaq_jax.learners.equations import default_step_size
from aaq_jax.support.checks import InputError, check_number, check_shape, is_traced
from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.pytrees import pytree
from aaq_jax.support.traces import equations_in
from aaq_jax.support.types import Numeric

Rate: TypeAlias = Numeric | Callable[[jax.Array], Numeric]
"""A number in [0, 1], which may be traced, or a schedule such as optax's."""

_ROUNDING = 1e-6
_MAY_OVERFLOW = {"mul", "integer_pow", "pow", "square", "shift_left"}
_COUNTS_AT_ONCE = 2**18


@pytree("name")
@dataclass(frozen=True, eq=False)
class Schedule:
    """A user's function of a count. Outside [0, 1] it gives NaN, which no run can overlook."""

    name: str
    function: Partial

    def __call__(self, count: jax.Array) -> jax.Array:
        rate = self.as_given(count)
        # The reciprocal of an integer that has wrapped around is below 0 by less than rounding.
        lowest = 0 if self._may_overflow() else -_ROUNDING
        return jnp.where((rate >= lowest) & (rate <= 1 + _ROUNDING), rate, jnp.nan)

    def as_given(self, count: jax.Array) -> jax.Array:
        with standard_promotion():
            return jnp.asarray(self.function(count), jnp.float32)

    def _may_overflow(self) -> bool:
        program = jax.make_jaxpr(lambda count: self.as_given(count))(np.int32(0))
        return any(
            equation.primitive.name in _MAY_OVERFLOW
            and jnp.issubdtype(
                cast(jax.core.ShapedArray, equation.outvars[0].aval).dtype, jnp.integer
            )
            for equation in equations_in(program)
        )

    def check_up_to(self, owner: str, last_count: int) -> None:
        fails = jax.jit(jax.vmap(lambda count: jnp.isnan(self(count))))
        size = min(last_count + 1, _COUNTS_AT_ONCE)
        for first in range(0, last_count + 1, size):
            counts = np.arange(first, first + size).clip(max=last_count).astype(np.int32)
            if len(wrong := counts[np.asarray(fails(counts))]):
                remedy = "clip it"
                if self._may_overflow():
                    remedy = "the count is an int32, which overflows: use count.astype('float32')"
                raise InputError(
                    f"the {self.name} of {owner} must lie in [0, 1], but at count {wrong[0]:,} its "
                    f"schedule gives {self.as_given(jnp.int32(wrong[0])):g}; {remedy}"
                )


def schedules_in(learner: object) -> list[Schedule]:
    parts = jax.tree.leaves(learner, is_leaf=lambda part: isinstance(part, Schedule))
    return [part for part in parts if isinstance(part, Schedule)]


def check_schedules(owner: str, learner: object, last_count: int) -> None:
    """For a run that has failed: raise an error if a schedule may be the cause."""
    for schedule in schedules_in(learner):
        schedule.check_up_to(owner, last_count)


def check_rate(name: str, rate: Rate) -> Rate:
    """A rate as a pytree: a number is a leaf, so that changing it does not recompile."""
    if callable(rate):
        with standard_promotion():
            _check_share(f"{name} at count 0", _at_first_count(name, rate))
        return Schedule(name, Partial(rate))
    return _check_share(name, rate)


def _at_first_count(name: str, schedule: Callable[[jax.Array], Numeric]) -> Numeric:
    try:
        return schedule(0)  # type: ignore[arg-type]
    except ZeroDivisionError:
        raise InputError(f"the schedule of {name} divides by 0: its count starts at 0") from None


def _check_share(name: str, share: Numeric) -> Numeric:
    if is_traced(share):
        check_shape(name, share, ())
        is_share = (share >= -_ROUNDING) & (share <= 1 + _ROUNDING)
        return jnp.where(is_share, share, jnp.nan)  # which `train` reports
    return np.float32(check_number(name, share, 0, 1))


def has_valid_rates(learner: object) -> jax.Array | None:
    """For a learner with traced rates, which cannot be refused; else None."""
    rates = [leaf for leaf in jax.tree.leaves(learner) if is_traced(leaf) and not leaf.shape]
    floats = [rate for rate in rates if jnp.issubdtype(rate.dtype, jnp.floating)]
    return ~jnp.stack([jnp.isnan(rate) for rate in floats]).any() if floats else None


def rate_at(rate: Rate, count: jax.Array) -> jax.Array:
    return jnp.asarray(rate(count) if callable(rate) else rate, jnp.float32)


def step_size_at(step_size: Rate | None, visits: jax.Array, discount: jax.Array) -> jax.Array:
    """α after so many earlier visits; None stands for the default."""
    return default_step_size(visits, discount) if step_size is None else rate_at(step_size, visits)
