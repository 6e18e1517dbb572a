"""The paper's inventory problem, with one item or with many."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aaq_jax.model.mdp import BYTES_PER_OUTCOME, MDP
from aaq_jax.model.problem import DEFAULT_DISCOUNT, Problem
from aaq_jax.support.arrays import Array
from aaq_jax.support.checks import (
    SUM_TOLERANCE,
    InputError,
    as_floats,
    check_choice,
    check_count,
    check_fits,
    check_number,
)


class Terms(NamedTuple):
    """The economics of one item."""

    price: Array
    order_cost: Array
    holding_cost: Array
    holds_leftover: Array


def trade(terms: Terms, capacity: int, stock: Array, order: Array, demand: Array) -> Any:
    """One period, elementwise, in NumPy or JAX: (next stock, reward).

    x' = clip(x + u − d, 0, capacity) and r = price·min(x + u, d) − c·u − h·held, where `held`
    is max(0, x − u) as the paper prints it, or the leftover x'.
    """
    left = (stock + order - demand).clip(0)
    next_stock = left.clip(max=capacity)
    held = terms.holds_leftover * next_stock + (1 - terms.holds_leftover) * (stock - order).clip(0)
    income = terms.price * (stock + order - left)
    return next_stock, income - terms.order_cost * order - terms.holding_cost * held


@dataclass(frozen=True, eq=False, repr=False)
class MultiItemInventory:
    """Independent items that one human orders together, with one coin for the whole order.

    The joint Q is exactly the sum of the items' Q. Index or iterate to get each item's Problem,
    which is built on demand; `sweep` learns all the items at once, with one shared θ̂.
    """

    terms: Terms  # each [item]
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
        next_stock, reward = trade(terms, units[-1], *np.ix_(units, units, demand))
        probability = np.broadcast_to(self.demand[item, demand], reward.shape)
        mdp = MDP(next_stock, probability, reward, start=units == self.start_stock[item])
        return Problem(mdp, self.baseline[item], self.discount, (), (), self.name, units, units)

    def __repr__(self) -> str:
        return f"MultiItemInventory({len(self)} items, discount {self.discount})"


def multi_item_inventory(
    items: int,
    *,
    capacity: int = 100,
    price: Array = 4.0,
    order_cost: Array = 2.0,
    holding_cost: Array = 1.0,
    holding: str = "printed",
    max_demand: Array = None,
    demand: Array = None,
    reorder_point: Array = None,
    order_up_to: Array = None,
    start_stock: Array = 0,
    discount: float = DEFAULT_DISCOUNT,
) -> MultiItemInventory:
    """`inventory` for several items. All but capacity, holding and discount may differ by item."""
    items, capacity = check_count("items", items), check_count("capacity", capacity)
    check_choice("holding", holding, ("printed", "leftover"))
    check_fits(f"an inventory of {items:,} items", 32.0 * items * (capacity + 1) ** 2)
    if check_number("discount", discount, 0, 1) == 1:
        raise InputError("discount must be below 1: the inventory problem never ends")

    def each(name: str, values: Array, most: int | None = None) -> np.ndarray:
        array = as_floats(name, values)
        if array.shape not in ((), (items,)):
            raise InputError(f"{name} must be one number, or one for each of the {items} items")
        array = np.broadcast_to(array, items).tolist()
        if most is None:
            return np.array([check_number(name, value) for value in array])
        return np.array([check_count(name, value, 0, most) for value in array])

    if demand is None:
        most = each("max_demand", capacity if max_demand is None else max_demand, 10**6)[:, None]
        demand = (np.arange(most.max() + 1) <= most) / (most + 1)
    elif max_demand is not None:
        raise InputError("give demand or max_demand, not both")
    demand = np.atleast_2d(as_floats("demand", demand))
    if demand.ndim != 2 or len(demand) not in (1, items):
        raise InputError(f"demand must be one distribution, or one for each of the {items} items")
    if not (demand >= 0).all() or np.abs(demand.sum(axis=1) - 1).max() > SUM_TOLERANCE:
        raise InputError("demand must hold the probabilities of 0, 1, 2, … units, summing to 1")
    check_fits(
        f"an inventory of capacity {capacity:,}",
        BYTES_PER_OUTCOME * (capacity + 1) ** 2 * demand.shape[1],
    )
    reorder_point = round(0.2 * capacity) if reorder_point is None else reorder_point
    order_up_to = round(0.6 * capacity) if order_up_to is None else order_up_to
    low = each("reorder_point", reorder_point, capacity + 1)[:, None]
    full = each("order_up_to", order_up_to, capacity)[:, None]
    stock = np.arange(capacity + 1)
    terms = Terms(
        each("price", price),
        each("order_cost", order_cost),
        each("holding_cost", holding_cost),
        np.full(items, float(holding == "leftover")),
    )
    return MultiItemInventory(
        terms,
        np.broadcast_to(demand / demand.sum(axis=1, keepdims=True), (items, demand.shape[1])),
        np.where(stock < low, (full - stock).clip(0), 0),
        each("start_stock", start_stock, capacity),
        float(discount),
    )


def inventory(**parameters: Any) -> Problem:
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
    """
    return multi_item_inventory(1, **parameters)[0]
