"""The paper's inventory problem, with one item or with many."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypedDict, TypeVar, Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.humans.human import Human
from aaq_jax.problems.mdp import BYTES_PER_OUTCOME, MDP
from aaq_jax.problems.policies import DEFAULT_DISCOUNT
from aaq_jax.problems.problem import Problem
from aaq_jax.support.checks import (
    SUM_TOLERANCE,
    InputError,
    as_floats,
    check_choice,
    check_count,
    check_number,
)
from aaq_jax.support.resources import check_fits

Amount = TypeVar("Amount", np.ndarray, jax.Array)


class Terms(NamedTuple, Generic[Amount]):
    """The economics of one item. `holds_leftover` is 1 or 0, and picks the holding cost's form."""

    price: Amount
    order_cost: Amount
    holding_cost: Amount
    holds_leftover: Amount


def trade(
    terms: Terms[Amount], capacity: int, stock: Amount, order: Amount, demand: Amount
) -> tuple[Amount, Amount]:
    """One period, elementwise, in NumPy or JAX: (next stock, reward).

    x' = clip(x + u − d, 0, capacity) and r = price·min(x + u, d) − c·u − h·held, where `held`
    is max(0, x − u) as the paper prints it, or the leftover x'.
    """

    def as_float(units: Amount) -> Amount:
        return units.astype(terms.price.dtype)

    unsold = (stock + order - demand).clip(0)
    next_stock = unsold.clip(max=capacity)
    sold = as_float(stock + order - unsold)
    leftover, as_printed = as_float(next_stock), as_float((stock - order).clip(0))
    held = terms.holds_leftover * leftover + (1 - terms.holds_leftover) * as_printed
    reward = terms.price * sold - terms.order_cost * as_float(order) - terms.holding_cost * held
    return next_stock, reward


@dataclass(frozen=True, eq=False, repr=False)
class MultiItemInventory:
    """Independent items that one human orders together, with one coin for the whole order.

    The joint Q is exactly the sum of the items' Q. Index or iterate to get each item's Problem,
    which is built on demand; `train` and `sweep` learn all the items at once, with one shared θ̂.

    >>> import aaq_jax as aaq
    >>> shop = aaq.envs.multi_item_inventory(3, capacity=5)
    >>> [item.mdp.num_states for item in shop]
    [6, 6, 6]
    """

    terms: Terms[np.ndarray]  # each [item]
    demand: np.ndarray  # [item, units]
    baseline: np.ndarray  # the order for each stock, [item, stock]
    start_stock: np.ndarray  # [item]
    discount: float
    name: str = "inventory"

    def __len__(self) -> int:
        return len(self.demand)

    def __iter__(self) -> Iterator[Problem]:
        return (self[item] for item in range(len(self)))

    def __getitem__(self, item: int) -> Problem:
        units = np.arange(self.baseline.shape[1])
        demand = np.flatnonzero(self.demand[item])
        terms = Terms(*(term[item] for term in self.terms))
        next_stock, reward = trade(terms, len(units) - 1, *np.ix_(units, units, demand))
        probability = np.broadcast_to(self.demand[item, demand], reward.shape)
        mdp = MDP(next_stock, probability, reward, start=units == self.start_stock[item])
        return Problem(
            mdp,
            self.baseline[item],
            self.discount,
            name=self.name,
            state_coordinates=units,
            action_coordinates=units,
        )

    def __repr__(self) -> str:
        return f"MultiItemInventory({len(self)} items, discount {self.discount})"


def multi_item_inventory(
    items: int,
    *,
    capacity: int = 100,
    price: ArrayLike = 4.0,
    order_cost: ArrayLike = 2.0,
    holding_cost: ArrayLike = 1.0,
    holding: str = "printed",
    max_demand: ArrayLike | None = None,
    demand: ArrayLike | None = None,
    reorder_point: ArrayLike | None = None,
    order_up_to: ArrayLike | None = None,
    start_stock: ArrayLike = 0,
    discount: float = DEFAULT_DISCOUNT,
) -> MultiItemInventory:
    """`inventory` for several items. All but capacity, holding and discount may differ by item.

    >>> import aaq_jax as aaq
    >>> cheap, dear = aaq.envs.multi_item_inventory(2, capacity=5, price=[3, 6])
    >>> bool(aaq.solve(cheap, 0.7).start_value < aaq.solve(dear, 0.7).start_value)
    True
    """
    items, capacity = check_count("items", items), check_count("capacity", capacity)
    check_choice("holding", holding, ("printed", "leftover"))
    check_fits(f"an inventory of {items:,} items", 32.0 * items * (capacity + 1) ** 2)
    check_number("discount", discount, 0, 1)

    if demand is None:
        most = capacity if max_demand is None else max_demand
        demand = _uniform_demand(_units_by_item("max_demand", most, items, 10**6))
    elif max_demand is not None:
        raise InputError("give demand or max_demand, not both")
    demand = _check_demand(demand, items)
    check_fits(
        f"an inventory of capacity {capacity:,}",
        BYTES_PER_OUTCOME * (capacity + 1) ** 2 * demand.shape[1],
    )
    if reorder_point is None:
        reorder_point = round(0.2 * capacity)
    if order_up_to is None:
        order_up_to = round(0.6 * capacity)
    reorder_point = _units_by_item("reorder_point", reorder_point, items, capacity + 1)
    order_up_to = _units_by_item("order_up_to", order_up_to, items, capacity)
    stock = np.arange(capacity + 1)
    shortfall = (order_up_to[:, None] - stock).clip(0)
    terms = Terms(
        price=_numbers_by_item("price", price, items),
        order_cost=_numbers_by_item("order_cost", order_cost, items),
        holding_cost=_numbers_by_item("holding_cost", holding_cost, items),
        holds_leftover=np.full(items, float(holding == "leftover")),
    )
    return MultiItemInventory(
        terms,
        demand,
        baseline=np.where(stock < reorder_point[:, None], shortfall, 0),
        start_stock=_units_by_item("start_stock", start_stock, items, capacity),
        discount=float(discount),
    )


def _by_item(name: str, values: ArrayLike, items: int) -> list[float]:
    array = as_floats(name, values)
    if array.shape not in ((), (items,)):
        raise InputError(f"{name} must be one number, or one for each of the {items} items")
    return np.broadcast_to(array, items).tolist()


def _numbers_by_item(name: str, values: ArrayLike, items: int) -> np.ndarray:
    return np.array([check_number(name, value) for value in _by_item(name, values, items)])


def _units_by_item(name: str, values: ArrayLike, items: int, most: int) -> np.ndarray:
    return np.array([check_count(name, value, 0, most) for value in _by_item(name, values, items)])


def _uniform_demand(max_demand: np.ndarray) -> np.ndarray:
    """[item] → the probabilities of 0, 1, 2, … units, [item, units]."""
    units = np.arange(max_demand.max() + 1)
    return (units <= max_demand[:, None]) / (max_demand[:, None] + 1)


def _check_demand(demand: ArrayLike, items: int) -> np.ndarray:
    demand = np.atleast_2d(as_floats("demand", demand))
    if demand.ndim != 2 or len(demand) not in (1, items):
        raise InputError(f"demand must be one distribution, or one for each of the {items} items")
    total = demand.sum(axis=1, keepdims=True)
    if not (demand >= 0).all() or np.abs(total - 1).max() > SUM_TOLERANCE:
        raise InputError("demand must hold the probabilities of 0, 1, 2, … units, summing to 1")
    return np.broadcast_to(demand / total, (items, demand.shape[1]))


class InventoryParameters(TypedDict, total=False):
    """The keywords of `inventory`."""

    capacity: int
    price: float
    order_cost: float
    holding_cost: float
    holding: str
    max_demand: int | None
    demand: ArrayLike | None
    reorder_point: int | None
    order_up_to: int | None
    start_stock: int
    discount: float


def inventory(**parameters: Unpack[InventoryParameters]) -> Problem:
    """A shop that orders u units with x in stock, and then meets a random demand.

    Args:
        capacity: stock and orders run from 0 to this (100).
        price, order_cost, holding_cost: a unit (4, 2 and 1).
        holding: "printed" charges for max(0, x − u), as the paper does; "leftover" for x'.
        max_demand: demand is uniform from 0 to this (the capacity).
        demand: instead, the probabilities of 0, 1, 2, … units.
        reorder_point, order_up_to: the baseline (s, S) rule orders up to S when x < s
            (20% and 60% of the capacity).
        start_stock: the first state (0).
        discount: λ (0.9).

    >>> import aaq_jax as aaq
    >>> shop = aaq.envs.inventory(capacity=5, reorder_point=2, order_up_to=4)
    >>> shop.baseline.argmax(axis=1).tolist()  # the habit's order at each stock
    [4, 3, 0, 0, 0, 0]
    """
    return multi_item_inventory(1, **parameters)[0]


def refuse_all_but_one_coin(adherence: object) -> None:
    levels = adherence if isinstance(adherence, Sequence) else [adherence]
    if any(isinstance(level, Human) for level in levels):
        raise InputError(
            "for several items, give θ and not a Human: one coin decides on the whole order"
        )
    if any(isinstance(level, Mapping) for level in levels):
        raise InputError(
            "for several items, θ cannot differ by advice: one coin decides on the whole order"
        )
