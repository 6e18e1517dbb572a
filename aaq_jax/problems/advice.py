"""Advice in the forms that users give it: indices, labels or probabilities."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.problems.policies import (
    PolicyByLabel,
    Spaces,
    check_actions,
    check_probabilities,
    pair_with_states,
    policy_from_labels,
)
from aaq_jax.support.checks import SUM_TOLERANCE, InputError, is_traced, notify
from aaq_jax.support.labels import Label, Labels, in_label_order, is_missing, is_numbering
from aaq_jax.support.types import Array

AdviceLike: TypeAlias = ArrayLike | Sequence[Label | None] | PolicyByLabel

_NAME = "recommendation"
_FLOAT32_SUM_TOLERANCE = 1e-5
_USE_A_MAPPING = "to give labels, pass a dict {state: action}"


def check_advice(advice: AdviceLike, spaces: Spaces) -> Array:
    """Advice as action indices, int32 [state], or as probabilities, [state, action].

    An index of `NO_ADVICE` and a row of zeros are no advice. Of traced advice, only the shape and
    the dtype can be checked.
    """
    if is_traced(spaces.available):
        spaces = spaces._replace(available=np.ones(spaces.available.shape, bool))
    if (by_state := _as_mapping(advice)) is not None:
        return _from_labels(by_state, spaces)
    if is_traced(advice):
        return _check_form(jnp.asarray(advice), spaces)
    try:
        array = np.asarray(in_label_order(cast(ArrayLike, advice), spaces.states))
    except ValueError:
        raise InputError(f"the rows of {_NAME} must be equally long") from None
    if array.ndim == 0:
        if array.dtype.kind == "i" and array == NO_ADVICE:
            return np.full(len(spaces.states), NO_ADVICE, np.int32)
        raise InputError(
            f"{_NAME} must hold advice for each state, not be a {type(advice).__name__}"
        )
    if array.ndim == 1 and array.dtype.kind in "OU":
        # NumPy would spell a list's NaN as text.
        return _from_label_list(
            list(advice) if isinstance(advice, Sequence) else array.tolist(), spaces
        )
    _check_form(array, spaces)
    if array.ndim == 2:
        tolerance = _FLOAT32_SUM_TOLERANCE if array.dtype == np.float32 else SUM_TOLERANCE
        return check_probabilities(_NAME, array, spaces, tolerance=tolerance, may_be_silent=True)
    may_hold_labels = not isinstance(advice, np.ndarray | jax.Array)
    if may_hold_labels and _reads_two_ways(array.tolist(), spaces.actions):
        notify(f"the numbers in {_NAME} are read as positions among the actions; {_USE_A_MAPPING}")
    return check_actions(_NAME, array, spaces, may_be_silent=True)


def check_advice_by_mind(advice: AdviceLike, spaces: Spaces, minds: int | None) -> Array:
    """As `check_advice`, for the pairs of a state and a mind: [state · mind(, action)].

    Advice may have a mind axis after that of states. Without one, it is the same in all minds.
    """
    if minds is None:
        try:
            return check_advice(advice, spaces)
        except InputError as error:
            if not _has_extra_axis(advice):
                raise
            raise InputError(f"{error}. Advice by mind needs a human whose mind is seen") from None
    if not _has_extra_axis(advice):
        return check_advice(advice, spaces).repeat(minds, axis=0)
    table = jnp.asarray(advice) if is_traced(advice) else _as_table(advice)
    if table.shape[:2] != (len(spaces.states), minds):
        raise InputError(
            f"{_NAME} by state and mind must have shape {(len(spaces.states), minds)}, "
            f"not {table.shape[:2]}"
        )
    if not is_traced(table) and _may_be_probabilities(np.asarray(table), spaces):
        notify(
            f"the whole numbers in {_NAME} are read as an action for each state and mind; "
            "to give probabilities, pass floats"
        )
    by_mind = _check_each("mind", table.swapaxes(0, 1), spaces, None)
    return by_mind.swapaxes(0, 1).reshape(-1, *by_mind.shape[2:])


def _may_be_probabilities(table: np.ndarray, spaces: Spaces) -> bool:
    """Whether whole numbers by state and mind are also a policy. A plan's or a run's are int32."""
    if table.shape != spaces.available.shape or table.dtype.kind not in "iu":
        return False
    return bool(table.dtype != np.int32 and table.min() >= 0 and table.sum(axis=1).max() == 1)


def _as_table(advice: object) -> np.ndarray:
    try:
        table = np.asarray(advice)
    except ValueError:
        raise InputError(f"the rows of {_NAME} must be equally long") from None
    return np.asarray(advice, object) if table.dtype.kind == "U" else table


def check_advice_by_step(
    advice: AdviceLike, spaces: Spaces, horizon: int, minds: int | None = None
) -> Array:
    """As `check_advice_by_mind`, with a step axis first: `horizon` long, or 1 if all agree."""
    if not _has_extra_axis(advice) or _is_one_step_by_mind(advice, spaces, minds):
        return check_advice_by_mind(advice, spaces, minds)[None]
    by_step = cast(Sequence[AdviceLike], advice)
    if len(by_step) != horizon:
        raise InputError(f"{_NAME} has {len(by_step):,} steps, but the horizon is {horizon:,}")
    return _check_each("step", by_step, spaces, minds)


def _is_one_step_by_mind(advice: AdviceLike, spaces: Spaces, minds: int | None) -> bool:
    if minds is None:
        return False
    try:
        table = jnp.asarray(advice) if is_traced(advice) else np.asarray(advice)
    except ValueError:  # the steps are in different forms
        return False
    axes = 3 if table.dtype.kind == "f" else 2
    return table.ndim == axes and table.shape[:2] == (len(spaces.states), minds)


def _check_each(
    axis: str, parts: Sequence[AdviceLike] | Array, spaces: Spaces, minds: int | None
) -> Array:
    """The advice of each step, or of each mind, stacked in one form."""
    if isinstance(parts, jax.Array) and is_traced(parts):
        return jax.vmap(lambda own: check_advice_by_mind(own, spaces, minds))(parts)
    checked = []
    for number, own in enumerate(parts):
        try:
            checked.append(check_advice_by_mind(own, spaces, minds))
        except InputError as error:
            raise InputError(f"{axis} {number}: {error}") from None
    arrays = jnp if is_traced(checked) else np
    if any(own.ndim == 2 for own in checked):
        actions = np.arange(len(spaces.actions), dtype=np.int32)
        checked = [
            own if own.ndim == 2 else (own[:, None] == actions).astype(float) for own in checked
        ]
    return arrays.stack(checked)


def _has_extra_axis(advice: object) -> bool:
    """Rows of floats are one advice's probabilities. Any other rows are by step or by mind."""
    if isinstance(advice, np.ndarray | jax.Array) and advice.dtype.kind != "O":
        return advice.ndim >= 3 or (advice.ndim == 2 and advice.dtype.kind not in "fb")
    if not isinstance(advice, list | tuple | np.ndarray):
        return False
    rows = [row for row in advice if isinstance(row, Collection) and not isinstance(row, str)]
    is_flat = all(isinstance(row, list | tuple | np.ndarray) and np.ndim(row) == 1 for row in rows)
    if not rows or not is_flat:
        return bool(rows)
    has_floats = any(isinstance(x, float | np.floating) and x == x for row in rows for x in row)
    return not has_floats


def _check_form(advice: Array, spaces: Spaces) -> Array:
    states, actions = spaces.available.shape
    if advice.shape not in ((states,), (states, actions)):
        raise InputError(
            f"{_NAME} must have shape ({states},), an action for each state, or "
            f"({states}, {actions}), their probabilities; not {advice.shape}"
        )
    if advice.ndim == 1 and advice.dtype.kind not in "iu":
        raise InputError(f"{_NAME} must hold integer indices, not {advice.dtype.name} values")
    return advice


def _as_mapping(advice: object) -> PolicyByLabel | None:
    """A mapping; or a DataFrame or a Series of labels, whose rows may be few and in any order."""
    if isinstance(advice, Mapping):
        if is_traced(advice):
            raise InputError(f"traced {_NAME} must be an array, [state] or [state, action]")
        return advice
    if not hasattr(advice, "to_dict") or not hasattr(advice, "index"):
        return None
    is_frame = hasattr(advice, "columns")
    holds_indices = np.asarray(advice).dtype.kind in "iu"
    if not is_frame and (is_numbering(advice.index) or holds_indices):
        return None
    if len(repeated := advice.index[advice.index.duplicated()]):
        raise InputError(f"{_NAME} names the state {repeated[0]} twice")
    return advice.to_dict("index") if is_frame else advice.to_dict()


def _from_label_list(labels: Sequence[Label | None], spaces: Spaces) -> np.ndarray:
    given = [label for label in labels if not is_missing(label)]
    if _reads_two_ways(given, spaces.actions):
        raise InputError(f"the numbers in {_NAME} may be labels or positions; {_USE_A_MAPPING}")
    if _are_whole_numbers(given) and not set(given) <= {NO_ADVICE, *spaces.actions}:
        raise InputError(f"{_NAME}: None goes with labels; among indices, use NO_ADVICE")
    return _from_labels(pair_with_states(_NAME, labels, spaces), spaces)


def _are_whole_numbers(entries: Sequence[object]) -> bool:
    return all(isinstance(entry, numbers.Integral) for entry in entries)


def _reads_two_ways(entries: Sequence[object], actions: Labels) -> bool:
    """Whether the entries are valid both as labels and as positions, with different meanings."""
    if not _are_whole_numbers(entries):
        return False
    distinct = set(entries) - {NO_ADVICE}
    valid_both_ways = distinct <= set(actions) & set(range(len(actions)))
    return valid_both_ways and any(k in distinct and k != label for k, label in enumerate(actions))


def _from_labels(by_state: PolicyByLabel, spaces: Spaces) -> np.ndarray:
    def is_silence(choice: object) -> bool:
        spells_no_advice = str(choice) == str(NO_ADVICE) and NO_ADVICE not in spaces.actions
        return spells_no_advice or is_missing(choice)

    choices = {state: None if is_silence(choice) else choice for state, choice in by_state.items()}
    try:
        policy = policy_from_labels(choices, spaces)
    except InputError as error:
        raise InputError(f"{_NAME}: {error}") from None
    if any(isinstance(choice, Mapping) for choice in choices.values()):
        tolerance = _FLOAT32_SUM_TOLERANCE  # the numbers may have been float32 once
        return check_probabilities(_NAME, policy, spaces, tolerance=tolerance, may_be_silent=True)
    chosen = np.where(policy.any(axis=1), policy.argmax(axis=1), NO_ADVICE)
    return check_actions(_NAME, chosen, spaces, may_be_silent=True)
