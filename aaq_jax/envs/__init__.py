"""Built-in problems, and adapters for others."""

from aaq_jax.envs._environment import environment
from aaq_jax.envs._garnet import garnet
from aaq_jax.envs._gymnasium import from_gymnasium, to_gymnasium
from aaq_jax.envs._gymnax import from_gymnax
from aaq_jax.envs._icu_sepsis import icu_sepsis
from aaq_jax.envs._inventory import MultiItemInventory, inventory, multi_item_inventory
from aaq_jax.envs._machine_replacement import machine_replacement
from aaq_jax.envs._shortcut import shortcut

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
