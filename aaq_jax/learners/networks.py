"""Neural networks: the built-in perceptron, and a user's own as a pair of functions."""

from __future__ import annotations

import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from aaq_jax.learners.features import standardised
from aaq_jax.learners.parameters import Parameters, for_inference, learned_part
from aaq_jax.support.checks import InputError, check_count
from aaq_jax.support.pytrees import Constant, StaticPartial, as_partial, is_constant
from aaq_jax.support.types import Numeric, Shape

Layers: TypeAlias = list[tuple[jax.Array, jax.Array]]
"""The weights and the bias of each layer."""

Init: TypeAlias = Callable[[jax.Array, jax.Array], Parameters]
Apply: TypeAlias = Callable[[Parameters, jax.Array], jax.Array]


class Module(Protocol):
    """Such as one of Flax."""

    def init(self, key: jax.Array, observation: jax.Array, /) -> Parameters: ...

    def apply(self, parameters: Parameters, observation: jax.Array, /) -> jax.Array: ...


NetworkLike: TypeAlias = tuple[Init, Apply] | Module | Callable[[int], tuple[Init, Apply] | Module]
"""A pair, anything with those two methods, or a function from the number of outputs to either."""


def check_widths(hidden: int | Sequence[int]) -> tuple[int, ...]:
    """One number is one layer."""
    widths = hidden if isinstance(hidden, Iterable) else [hidden]
    return tuple(check_count("a hidden layer's width", width) for width in widths)


def encode(coordinates: jax.Array | None, index: Numeric, count: int) -> jax.Array:
    """One of `count` states or actions as an input: its coordinates, or its one-hot code."""
    if coordinates is None:
        return jax.nn.one_hot(index, count, dtype=jnp.float32)
    return standardised(coordinates)[index]


def init_layers(key: jax.Array, inputs: int, hidden: tuple[int, ...], outputs: Shape) -> Layers:
    """Random hidden layers, and an output layer of zeros."""
    widths = [inputs, *hidden]
    draw_weights = jax.nn.initializers.lecun_normal()
    keys = jax.random.split(key, len(hidden))
    layers = [
        (draw_weights(layer_key, (inputs, width), jnp.float32), jnp.zeros(width, jnp.float32))
        for layer_key, (inputs, width) in zip(keys, itertools.pairwise(widths), strict=True)
    ]
    last = jnp.zeros((widths[-1], *outputs), jnp.float32), jnp.zeros(outputs, jnp.float32)
    return [*layers, last]


def apply_layers(layers: Layers, inputs: jax.Array) -> jax.Array:
    """For one input, of any shape."""
    *hidden_layers, (output_weights, output_bias) = layers
    activation = inputs.ravel()
    for weights, bias in hidden_layers:
        activation = jax.nn.silu(activation @ weights + bias)
    return activation @ output_weights + output_bias


class Network(NamedTuple):
    """Two pure functions that are told how many outputs are wanted. It is a pytree.

    init(outputs, key, observation) -> parameters
    apply(outputs, parameters, observation) -> [output]
    """

    init: Callable[[int, jax.Array, jax.Array], Parameters]
    apply: Callable[[int, Parameters, jax.Array], jax.Array]


def perceptron(hidden: int | Sequence[int]) -> Network:
    init = StaticPartial(_init_perceptron, check_widths(hidden))
    return Network(Partial(init), Partial(_apply_perceptron))


def is_perceptron(network: Network) -> bool:
    return getattr(network.apply, "func", None) is _apply_perceptron


def _init_perceptron(
    hidden: tuple[int, ...], outputs: int, key: jax.Array, observation: jax.Array
) -> Layers:
    return init_layers(key, observation.size, hidden, (outputs,))


def _apply_perceptron(outputs: int, layers: Layers, observation: jax.Array) -> jax.Array:
    return apply_layers(layers, observation)


def own_network(given: NetworkLike) -> Network:
    # A module of Equinox or NNX is callable too, but on an observation.
    is_by_outputs = inspect.isroutine(given) or isinstance(given, type | functools.partial)
    make = as_partial(given) if is_by_outputs else Partial(_for_any_outputs, _as_pair(given))  # type: ignore[arg-type]
    return Network(Partial(_init_own, make), Partial(_apply_own, make))


def _is_module(given: object) -> bool:
    return hasattr(given, "init") and hasattr(given, "apply")


def _as_pair(given: object) -> tuple[Init, Apply]:
    pair = (given.init, given.apply) if _is_module(given) else given  # type: ignore[attr-defined]
    if not isinstance(pair, tuple | list) or len(pair) != 2 or not all(map(callable, pair)):
        raise InputError(
            "network must be a pair, init(key, observation) and apply(parameters, observation); "
            f"or a function from the number of outputs to such a pair. Not a {type(given).__name__}"
            ". With Equinox or NNX, let init build the module, and apply call it"
        )
    return as_partial(pair[0]), as_partial(pair[1])


def _for_any_outputs(pair: tuple[Init, Apply], outputs: int) -> tuple[Init, Apply]:
    return pair


def _init_own(
    make: Callable[[int], object], outputs: int, key: jax.Array, observation: jax.Array
) -> Parameters:
    """Leaves that are no arrays, such as the activation in a module of Equinox, are not learned."""

    def as_leaf(leaf: object) -> object:
        if not isinstance(leaf, jax.Array | np.ndarray):
            return Constant(leaf)
        return jnp.asarray(leaf, jnp.float32 if leaf.dtype == np.float64 else leaf.dtype)

    init, _ = _as_pair(make(outputs))
    parameters = jax.tree.map(as_leaf, for_inference(init(key, observation)))
    if not jax.tree.leaves(learned_part(parameters)):
        raise InputError("the network has nothing to learn: its parameters must be floats")
    return parameters


def _apply_own(
    make: Callable[[int], object], outputs: int, parameters: Parameters, observation: jax.Array
) -> jax.Array:
    def as_given(leaf: object) -> object:
        return leaf.value if isinstance(leaf, Constant) else leaf

    _, apply = _as_pair(make(outputs))
    values = apply(jax.tree.map(as_given, parameters, is_leaf=is_constant), observation)
    if getattr(values, "shape", None) != (outputs,):
        found = f"shape {values.shape}" if hasattr(values, "shape") else type(values).__name__
        raise InputError(
            f"for one observation, the network must return {outputs} values here, not {found}. "
            "That is one for each action, and more with silence or a seen mind: for those, give "
            "network=lambda outputs: (init, apply)"
        )
    return values.astype(jnp.float32)
