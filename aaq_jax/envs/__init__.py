"""Built-in problems, and adapters for others."""

from aaq_jax.envs.garnets import garnet
from aaq_jax.envs.gym import from_gymnasium, to_gymnasium
from aaq_jax.envs.ledge import shortcut
from aaq_jax.envs.machine import machine_replacement
from aaq_jax.envs.sepsis import icu_sepsis
from aaq_jax.envs.shop import MultiItemInventory, inventory, multi_item_inventory
from aaq_jax.envs.simulation import environment

__all__ = [
    "MultiItemInventory",
    "environment",
    "from_gymnasium",
    "garnet",
    "icu_sepsis",
    "inventory",
    "machine_replacement",
    "multi_item_inventory",
    "shortcut",
    "to_gymnasium",
]
