"""The human as three pure functions over an immutable mind."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Concatenate, Generic, TypeAlias, TypeVar

import jax

from aaq_jax.humans.events import STANDARD_RESPONSES, Events
from aaq_jax.humans.transition import Transition
from aaq_jax.support.checks import InputError, check_count
from aaq_jax.support.display import printable
from aaq_jax.support.pytrees import as_partial, pytree
from aaq_jax.support.types import Array, Numeric

Mind = TypeVar("Mind")
"""A human's own state, which may be any pytree."""

_PARAMETERS = {
    "init": ("key",),
    "act": ("key", "mind", "observation", "advice", "habit"),
    "update": ("key", "mind", "transition"),
    "observe": ("mind",),
}


def _check_signature(name: str, function: Callable[..., object]) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # some built-in functions have none
        return
    try:
        signature.bind(*_PARAMETERS[name])
    except TypeError:
        raise InputError(
            f"a Human's {name} must take ({', '.join(_PARAMETERS[name])}), not {signature}"
        ) from None


@pytree("num_minds", "name")
@dataclass(frozen=True, eq=False, repr=False)
class Human(Generic[Mind]):
    """A person who is advised, as three pure JAX functions over an immutable `mind`.

        init(key) -> mind
        act(key, mind, observation, advice, habit) -> action
        update(key, mind, transition) -> mind

    It stands wherever θ does. Each episode begins with a mind from `init`. `observation` is the
    state's index or a Simulator's array, `advice` an action's index or `NO_ADVICE`, and `habit` an
    action drawn from the problem's baseline. `update` gets the decision as a Transition.

    It is a pytree. Its parameters may be traced values that the functions close over, or the
    arguments of a `jax.tree_util.Partial`.

    Attributes:
        observe: what the adviser sees of the mind, as an index below `num_minds`. Advice is then
            [state, mind]. Default: nothing, and advice is [state].
        num_minds: how many values `observe` has.
        name: shown in tables and figures.

    The other fields serve a run, and may change.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> def act(key, was_advised, observation, advice, habit):  # never twice running
    ...     return aaq.human_action(key, advice, habit, 0.9 * ~was_advised)
    >>> def update(key, was_advised, transition):
    ...     return transition.recommended != aaq.NO_ADVICE
    >>> touchy = aaq.Human(lambda key: False, act, update, observe=lambda mind: mind, num_minds=2)
    >>> run = aaq.train(jax.random.key(0), aaq.envs.machine_replacement(), touchy, steps=20_000)
    >>> run.recommendation.shape, [round(float(each), 1) for each in run.adherence_estimate]
    ((10, 2), [0.9, 0.0])
    """

    init: Callable[[jax.Array], Mind]
    act: Callable[Concatenate[jax.Array, Mind, jax.Array, jax.Array, jax.Array, ...], Numeric]
    update: Callable[[jax.Array, Mind, Transition], Mind]
    observe: Callable[[Mind], Numeric] | None = None
    num_minds: int | None = None
    name: str = "human"
    # What a mind's moves may depend on; and (mind, state, advice) -> θ, where that is known.
    events: Events = field(default=STANDARD_RESPONSES, init=False)
    adherence_to: Callable[[Mind, jax.Array, jax.Array], jax.Array] | None = field(
        default=None, init=False
    )

    def __post_init__(self) -> None:
        for name in "init", "act", "update", *["observe"] * (self.observe is not None):
            if not callable(function := getattr(self, name)):
                raise InputError(
                    f"a Human's {name} must be a function, not a {type(function).__name__}"
                )
            _check_signature(name, function)
            vars(self)[name] = as_partial(function)
        if (self.observe is None) != (self.num_minds is None):
            raise InputError(
                "give a Human both observe and num_minds, the number of its values; or neither, "
                "if the adviser sees nothing of the mind"
            )
        if self.num_minds is not None:
            vars(self)["num_minds"] = check_count("num_minds", self.num_minds)
        vars(self)["name"] = str(self.name)

    @property
    def start(self) -> Array | None:
        """The distribution of an episode's first mind, [mind], for a human from `aaq.humans`."""
        from aaq_jax.humans.tables import tables_in  # which builds on this module

        tables = tables_in(self)
        return tables.dynamics.start if tables and tables.dynamics else None

    def seen(self, mind: Mind) -> Numeric:
        """The index that the adviser sees; 0 if the mind is hidden."""
        return 0 if self.observe is None else self.observe(mind)

    def replace(self, **changes: object) -> Human[Mind]:
        """A checked copy with some attributes changed. `observe=None` hides the mind."""
        if "observe" in changes and changes["observe"] is None:
            changes.setdefault("num_minds", None)
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        sight = "hidden" if self.num_minds is None else f"seen as one of {self.num_minds:,}"
        return printable(f"Human({self.name!r}, whose mind is {sight})")


AnyHuman: TypeAlias = Human[Any]
"""A Human whose kind of mind does not matter."""
