"""Knowing a function by what it computes: the program that JAX traces, with its constants."""

import functools
import gc
import hashlib
import re
import weakref
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from aaq_jax.support.checks import is_traced
from aaq_jax.support.digests import describe

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")


class Trace(NamedTuple):
    """One version of JAX gives equal digests only to equal programs.

    Attributes:
        digest: None if a constant is itself traced.
        calls_python: part of the work is in a callback, which the digest cannot see.
    """

    digest: str | None
    calls_python: bool


def trace_of(function: Callable[..., object], *arguments: object, afresh: bool = False) -> Trace:
    """Of the arguments, only the shapes count.

    JAX narrows a 64-bit NumPy constant once, and uses that copy for as long as any program holds
    it, even after the array is edited in place. With `afresh`, all programs are then dropped.
    """
    if afresh:
        program = _program_of(function, arguments)
        trace, copies = _summarise(program), _narrowed_copies(program)
        del program
        if not _are_held_elsewhere(copies):
            return trace
        jax.clear_caches()
        gc.collect()
    return _summarise(_program_of(function, arguments))


def _program_of(function: Callable[..., object], arguments: tuple[object, ...]) -> ClosedJaxpr:
    # A new function, since JAX would remember what an old one did with the globals of that time.
    return jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)


def _narrowed_copies(program: ClosedJaxpr) -> list[weakref.ref[object]]:
    """The constants that JAX has made of NumPy arrays."""
    return [
        weakref.ref(constant)
        for constant in constants_in(program)
        if type(constant).__name__ == "TypedNdArray" and np.ndim(np.asarray(constant))
    ]


def _are_held_elsewhere(copies: list[weakref.ref[object]]) -> bool:
    if any(copy() is not None for copy in copies):
        gc.collect()
    return any(copy() is not None for copy in copies)


def _summarise(program: ClosedJaxpr) -> Trace:
    names = {equation.primitive.name for equation in equations_in(program)}
    calls_python = any("callback" in name and "debug" not in name for name in names)
    if is_traced(list(constants_in(program))):
        return Trace(None, calls_python)
    digest = hashlib.sha256()
    for line in _spelled_out(program):
        digest.update(f"{line}\n".encode())
    return Trace(digest.hexdigest()[:16], calls_python)


Program = ClosedJaxpr | Jaxpr


def inner_programs(equation: JaxprEqn) -> list[Program]:
    """Such as the body of a loop."""
    return [part for part in jax.tree.leaves(equation.params) if isinstance(part, Program)]


def equations_in(program: Program) -> Iterator[JaxprEqn]:
    """Those of inner programs too."""
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations_in(inner)


def inputs_read(program: ClosedJaxpr) -> list[bool]:
    """For each input, whether any equation takes it, or it is an output."""
    taken = (atom for equation in program.eqns for atom in equation.invars)
    read = {*map(id, taken), *map(id, program.jaxpr.outvars)}
    return [id(variable) in read for variable in program.jaxpr.invars]


def constants_in(program: Program) -> Iterator[object]:
    """The arrays and the numbers that are fixed in a program, or in its inner ones."""
    yield from getattr(program, "consts", ())
    for equation in program.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in inner_programs(equation):
            yield from constants_in(inner)


def _spelled_out(program: Program) -> Iterator[object]:
    """The program in full, but for the names that its author chose. JAX's own print is abridged."""
    jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
    numbers: dict[object, int] = {}

    def spell(atom: object) -> object:
        if isinstance(atom, Literal):
            return _spell_constant(atom.val), _spell_type(atom.aval)
        is_new = atom not in numbers
        return numbers.setdefault(atom, len(numbers)), is_new and _spell_type(
            getattr(atom, "aval", "")
        )

    yield [_spell_constant(constant) for constant in getattr(program, "consts", ())]
    yield [spell(variable) for variable in (*jaxpr.constvars, *jaxpr.invars)]
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        yield name, [spell(atom) for atom in (*equation.invars, *equation.outvars)]
        # A custom derivative that is still unused when tracing ends has no effect.
        if not name.startswith(("custom_jvp", "custom_vjp", "debug")):
            yield [
                (k, _spell_setting(v)) for k, v in sorted(equation.params.items()) if k != "name"
            ]
        for inner in inner_programs(equation):
            yield from _spelled_out(inner)
    yield [spell(atom) for atom in jaxpr.outvars]


@functools.lru_cache(maxsize=1024)
def _spell_type(shape_and_dtype: object) -> str:
    """JAX is slow to print them, and a program has only a few."""
    return str(shape_and_dtype)


def _spell_constant(value: object) -> object:
    return describe(value if isinstance(value, jax.Array) else np.asarray(value))


def _spell_setting(value: object) -> object:
    if isinstance(value, tuple | list):
        return [_spell_setting(part) for part in value]
    if isinstance(value, np.ndarray | jax.Array):
        return _spell_constant(value)
    if isinstance(value, Program) or (callable(value) and not isinstance(value, type)):
        return None
    return _ADDRESS.sub("", repr(value))
