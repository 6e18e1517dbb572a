"""The record of one decision, from which both the learner and the human update."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple, Self, TypeVar

import jax
from jax.tree_util import GetAttrKey

T = TypeVar("T")


class _Fields(NamedTuple):
    state: jax.Array
    recommended: jax.Array
    action: jax.Array
    reward: jax.Array
    next_state: jax.Array
    terminal: jax.Array
    step: jax.Array


class Transition(_Fields):
    """One decision and what followed. `action` is what the human did; θ and the coin are hidden.

    `step` counts from 0: for a learner the decisions of the run, and for a Human those of the
    episode. `truncated` says that the episode was cut off here without being `terminal`:
    `next_state` still has its value, but the next decision begins a new episode.

    As a tuple it has the seven fields before `truncated`, which is an attribute alone. It is a leaf
    of the pytree if it was given.

    >>> import aaq_jax as aaq
    >>> seen = aaq.Transition(0, 1, 1, 2.0, 1, False, 0, truncated=True)
    >>> round(float(aaq.make_task(aaq.envs.shortcut()).target(seen, 10.0)), 4)  # r + λ·V(x')
    11.0
    """

    _truncated: jax.Array | bool = False
    _has_eighth_leaf = False

    def __new__(
        cls,
        state: jax.Array,
        recommended: jax.Array,
        action: jax.Array,
        reward: jax.Array,
        next_state: jax.Array,
        terminal: jax.Array,
        step: jax.Array,
        truncated: jax.Array | bool | None = None,
    ) -> Self:
        made = super().__new__(cls, state, recommended, action, reward, next_state, terminal, step)
        if truncated is not None:
            made._truncated, made._has_eighth_leaf = truncated, True
        return made

    @property
    def truncated(self) -> jax.Array | bool:
        """The episode was cut off here, though it had not ended."""
        return self._truncated

    def _replace(self, **changes: jax.Array | bool) -> Self:  # type: ignore[override]
        truncated = changes.pop("truncated", None)
        made = super()._replace(**changes)  # type: ignore[arg-type]
        vars(made).update(vars(self))
        if truncated is not None:
            made._truncated, made._has_eighth_leaf = truncated, True
        return made

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, truncated={self.truncated!r})"


def _flatten(seen: Transition) -> tuple[list[tuple[GetAttrKey, object]], bool]:
    names = [*seen._fields, *["truncated"] * seen._has_eighth_leaf]
    return [(GetAttrKey(name), getattr(seen, name)) for name in names], seen._has_eighth_leaf


def _unflatten(has_eighth_leaf: bool, children: Iterable[jax.Array]) -> Transition:
    leaves = list(children)
    seen = Transition(*leaves[:7])
    if has_eighth_leaf:  # it may be None, as in the `in_axes` of `vmap`
        seen._truncated, seen._has_eighth_leaf = leaves[7], True
    return seen


jax.tree_util.register_pytree_with_keys(Transition, _flatten, _unflatten)


def call_own_code(function: Callable[[Transition], T], seen: Transition) -> T:
    """`function(seen)`, for a user's code, which may pair `seen` with a Transition of its own.

    If that one was made without `truncated`, the two differ as pytrees and the call fails. It is
    then made again with the flag as a plain attribute.
    """
    try:
        return function(seen)
    except (TypeError, ValueError) as error:
        with_seven_leaves = Transition(*seen)
        with_seven_leaves._truncated = seen.truncated
        try:
            return function(with_seven_leaves)
        except (TypeError, ValueError):
            raise error from None
