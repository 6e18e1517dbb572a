"""`jit` that keeps only the latest programs.

JAX keeps each program for as long as its function lives, and each maps memory. A process that meets
a few hundred problems of different sizes would crash at Linux's limit on such maps. Here each form
of the arguments gets a function of its own, which can be let go. Functions that all problems
share keep a trace for each shape, so they are cleared now and then. No user's function is touched.
"""

import collections
import contextlib
import functools
import gc
import inspect
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, Generic, TypeVar

import jax

T = TypeVar("T")

_KEPT = 96
"""A default sweep has about a dozen."""


class _Store:
    """For each function and form: a copy of the function, and its jitted forms by their options."""

    def __init__(self) -> None:
        self.lock, self.holders, self.dropped = threading.RLock(), 0, 0
        self.latest: collections.OrderedDict[
            Hashable, tuple[Callable[..., object], dict[str, jax.stages.Wrapped]]
        ] = collections.OrderedDict()

    def trim(self) -> None:
        while not self.holders and len(self.latest) > _KEPT:
            self.latest.popitem(last=False)
            self.dropped += 1
        if self.dropped >= _KEPT:
            self.dropped = 0
            _clear_shared()


_STORE = _Store()
_SHARED: weakref.WeakSet[Callable[..., object]] = weakref.WeakSet()


def shared_jit(
    function: Callable[..., T], static: tuple[str, ...] = (), donate: tuple[str, ...] = ()
) -> Callable[..., T]:
    """`jax.jit`, cleared now and then. For calls inside a program, or too short for a `Program`."""
    jitted = jax.jit(function, static_argnames=static, donate_argnames=donate)
    with _STORE.lock:
        _SHARED.update([function, jitted])  # the function keeps its traces when `jitted` is gone
    return jitted


def _clear_shared() -> None:
    """Ours, and JAX's such as `jnp.where`, of which each problem leaves about a hundred traces.

    A program that is compiled already does not need them. JAX has no list of its own.
    """
    kind = type(jax.jit(_clear_shared))
    ours: list[Any] = [each if type(each) is kind else jax.jit(each) for each in _SHARED]
    of_jax = [
        each
        for each in gc.get_objects()
        if type(each) is kind and str(getattr(each, "__module__", "")).startswith("jax.")
    ]
    for jitted in ours + of_jax:
        jitted.clear_cache()


class Program(Generic[T]):
    """`jax.jit(function, …)`. Those of one function share their traces, whatever their options."""

    def __init__(
        self,
        function: Callable[..., T],
        static: tuple[str, ...] = (),
        donate: tuple[str, ...] = (),
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._function, self._signature = function, inspect.signature(function)
        self._static, self._donate, self._options = static, donate, dict(options or {})

    def _jitted(self, *arguments: object, **keywords: object) -> jax.stages.Wrapped:
        named = dict(self._signature.bind(*arguments, **keywords).arguments)
        constants = tuple(named.pop(name, None) for name in self._static)
        leaves, structure = jax.tree.flatten(list(named.values()))
        key = self._function, constants, structure, *(getattr(x, "shape", ()) for x in leaves)
        with _STORE.lock:
            copy, by_options = _STORE.latest.pop(key, (self._copy(), {}))
            _STORE.latest[key] = copy, by_options
            _STORE.trim()
            if (name := repr(self._options)) not in by_options:
                by_options[name] = jax.jit(
                    copy,
                    static_argnames=self._static,
                    donate_argnames=self._donate,
                    compiler_options=self._options or None,
                )
            return by_options[name]

    def _copy(self) -> Callable[..., object]:
        function = self._function
        return functools.wraps(function)(lambda *given, **named: function(*given, **named))

    def __call__(self, *arguments: object, **keywords: object) -> T:
        return self._jitted(*arguments, **keywords)(*arguments, **keywords)  # type: ignore[no-any-return]

    def shapes(self, *arguments: object) -> T:
        """Of its result, as from `jax.eval_shape`."""
        return jax.eval_shape(self._jitted(*arguments), *arguments)

    def trace(self, *arguments: object, **keywords: object) -> jax.stages.Traced:
        return self._jitted(*arguments, **keywords).trace(*arguments, **keywords)

    def lower(self, *arguments: object, **keywords: object) -> jax.stages.Lowered:
        return self._jitted(*arguments, **keywords).lower(*arguments, **keywords)


def program(
    *static: str, options: Mapping[str, Any] | None = None
) -> Callable[[Callable[..., T]], Program[T]]:
    """A decorator, given the names of the static arguments and any options for the compiler."""
    return lambda function: Program(function, static, options=options)


@contextlib.contextmanager
def holding_programs() -> Iterator[None]:
    """For work that needs all of its programs until it ends, however many they are."""
    with _STORE.lock:
        _STORE.holders += 1
    try:
        yield
    finally:
        with _STORE.lock:
            _STORE.holders -= 1
            _STORE.trim()
