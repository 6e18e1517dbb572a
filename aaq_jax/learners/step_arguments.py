"""The check of what a user's own agent hands to `td_error`."""

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.support.checks import InputError, check_fractions, check_number, is_traced
from aaq_jax.support.types import Numeric
from aaq_jax.xla.tables import Row

_SUM_TOLERANCE = 1e-2  # a softmax in bfloat16 misses 1 by nearly this


def as_rows(**rows: jax.Array) -> list[jax.Array]:
    """Arrays with one entry for each action. A table's `Row` stays one."""
    arrays = [row if isinstance(row, Row) else jnp.asarray(row) for row in rows.values()]
    shapes = [array.shape for array in arrays]
    if len(shapes[0]) != 1 or len(set(shapes)) > 1:
        raise InputError(
            f"{', '.join(rows)} need one entry for each action, not the shapes "
            f"{', '.join(map(str, shapes))}. For a batch, use vmap"
        )
    return arrays  # type: ignore[return-value]


def check_step(
    action: Numeric,
    reward: Numeric,
    discount: Numeric,
    baseline: jax.Array,
    adherence: Numeric,
    cost: Numeric | None,
) -> None:
    """Shapes always, and each value that is not traced."""
    cost = 0 if cost is None else cost
    fractions = {"discount": discount, "adherence": adherence}
    numbers = {"action": action, "reward": reward, "advice_cost": cost, **fractions}
    for name, value in numbers.items():
        if shape := np.shape(value):
            raise InputError(f"{name} must be one number, not {shape}. For a batch, use vmap")
    for name, value in fractions.items():
        if not is_traced(value):
            check_fractions(name, value)
    if not jnp.issubdtype(kind := jnp.result_type(action), jnp.integer):
        raise InputError(f"action must be an integer index, not {kind.name}")
    if not is_traced(action) and not 0 <= int(action) < len(baseline):
        raise InputError(
            f"action must be what the human did, from 0 to {len(baseline) - 1}, not {action}"
        )
    if not is_traced(cost):
        check_number("advice_cost", cost, low=0)
    is_known = not isinstance(baseline, Row) and not is_traced(baseline, discount)
    if is_known and float(discount):  # after an ending, nothing of the next state counts
        total = check_fractions("next_baseline", baseline).sum()
        if abs(total - 1) > _SUM_TOLERANCE:
            raise InputError(f"next_baseline must sum to 1, not {total:g}")
