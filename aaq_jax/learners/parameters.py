"""Which arrays of a user's network are learned, and one step of their optimiser."""

import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax

from aaq_jax.support.checks import InputError
from aaq_jax.support.precision import standard_promotion

Parameters: TypeAlias = Any
"""A network's own pytree, whose form only its two functions know."""


def check_optimizer(optimizer: object) -> None:
    """`optax.MultiSteps` has the two functions, but is no GradientTransformation."""
    has_both = all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))
    if optimizer is not None and (isinstance(optimizer, type) or not has_both):
        raise InputError(
            f"optimizer must be one of optax's, such as optax.adam(1e-3); not {optimizer!r}"
        )


def _is_variable(node: object) -> bool:
    """Of NNX, which need not be installed."""
    return _has_nnx_class(node, "Variable")


def _has_nnx_class(node: object, name: str) -> bool:
    kinds = type(node).__mro__
    return any(kind.__name__ == name and kind.__module__.startswith("flax.") for kind in kinds)


def for_inference(parameters: Parameters) -> Parameters:
    """Modules of NNX and Equinox are made in training mode, in which one row is a whole batch."""

    def is_module(node: object) -> bool:
        return _has_nnx_class(node, "Module")

    for node in filter(is_module, jax.tree.leaves(parameters, is_leaf=is_module)):
        node.eval()
    equinox = sys.modules.get("equinox")
    return equinox.nn.inference_mode(parameters) if equinox else parameters


def _are_learned(parameters: Parameters) -> list[bool]:
    """For each leaf. Flax says what its parameters are; elsewhere, all floats are."""
    has_collections = isinstance(parameters, Mapping) and "params" in parameters
    return [
        jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)
        and (not has_collections or getattr(path[0], "key", None) == "params")
        and (not _is_variable(node) or _has_nnx_class(node, "Param"))
        for path, node in jax.tree.leaves_with_path(parameters, is_leaf=_is_variable)
        for leaf in jax.tree.leaves(node)
    ]


def learned_part(parameters: Parameters) -> Parameters:
    """With None in place of running statistics, counters and keys."""
    leaves, structure = jax.tree.flatten(parameters)
    pairs = zip(leaves, _are_learned(parameters), strict=True)
    return jax.tree.unflatten(
        structure, [leaf if is_learned else None for leaf, is_learned in pairs]
    )


def with_learned_part(parameters: Parameters, part: Parameters) -> Parameters:
    (leaves, structure), new = jax.tree.flatten(parameters), iter(jax.tree.leaves(part))
    pairs = zip(leaves, _are_learned(parameters), strict=True)
    return jax.tree.unflatten(
        structure, [next(new) if is_learned else leaf for leaf, is_learned in pairs]
    )


def in_float32(parameters: Parameters) -> Parameters:
    """Weights are kept so, since small steps and averages are lost in 16 bits."""
    widened = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), learned_part(parameters))
    return with_learned_part(parameters, widened)


def descend(
    optimizer: optax.GradientTransformation,
    loss: Callable[[Parameters], jax.Array],
    parameters: Parameters,
    state: optax.OptState,
) -> tuple[Parameters, optax.OptState]:
    """One step. `state` is that of the `learned_part`."""

    def loss_of_part(part: Parameters) -> jax.Array:
        return loss(with_learned_part(parameters, part))

    part = learned_part(parameters)
    with standard_promotion():
        value, gradient = jax.value_and_grad(loss_of_part)(part)
        updates, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, part, value=value, grad=gradient, value_fn=loss_of_part
        )
        return with_learned_part(parameters, optax.apply_updates(part, updates)), state
