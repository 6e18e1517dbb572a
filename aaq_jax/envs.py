"""Built-in problems, and adapters for others."""

from aaq_jax.problems.adapters.gymnasium import from_gymnasium, to_gymnasium
from aaq_jax.problems.adapters.gymnax import from_gymnax
from aaq_jax.problems.built_in.garnet import garnet
from aaq_jax.problems.built_in.icu_sepsis import icu_sepsis
from aaq_jax.problems.built_in.inventory import MultiItemInventory, inventory, multi_item_inventory
from aaq_jax.problems.built_in.machine_replacement import machine_replacement
from aaq_jax.problems.built_in.shortcut import shortcut
from aaq_jax.problems.sampling import environment

__all__ = [
    "MultiItemInventory",
    "environment",
    "from_gymnasium",
    "from_gymnax",
    "garnet",
    "icu_sepsis",
    "inventory",
    "machine_replacement",
    "multi_item_inventory",
    "shortcut",
    "to_gymnasium",
]
