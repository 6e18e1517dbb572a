"""Shrinking an estimate toward a coarser one, by a weight that the data choose.

The two differ by chance, and perhaps in truth. If the true difference has ρ times the variance of
one row, and the finer estimate rests on n rows, their squared distance in standard errors has the
mean 1 + n·ρ. The best guess then goes a share n·ρ / (1 + n·ρ) of the way to the finer one.

The learner `pooled` uses this in JAX, and `fit` in NumPy.
"""

from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar, cast

if TYPE_CHECKING:
    from aaq_jax.support.types import Array

Cells = TypeVar("Cells", bound="Array")

FEWEST_COMPARED_ROWS = 5
"""With fewer, a cell's standard error is too rough for it to tell whether the coin is off."""


class Dispersion(NamedTuple, Generic[Cells]):
    """An estimate of ρ, which may be negative, and its standard error."""

    value: Cells
    error: Cells

    def beyond_chance(self, errors: float) -> Cells:
        """For a ρ that may be exactly 0: so it is within this many standard errors, and well beyond
        them it counts nearly in full (Breiman's garrote)."""
        by_chance = (errors * self.error) ** 2 / self.value.clip(1e-15)
        return cast(Cells, (self.value - by_chance).clip(0))


def dispersion(excess: Cells, rows: Cells, weight: Cells) -> Dispersion[Cells]:
    """ρ by moments: Σ weight·excess / Σ weight·rows. With no weight, its error is vast.

    Args:
        excess: each cell's squared distance in standard errors, less 1.
        rows: each cell's n.
    """
    information = (weight * rows).sum().clip(1e-15)
    spread = (2 * (weight**2).sum().clip(1e-15)) ** 0.5
    value, error = (weight * excess).sum() / information, spread / information
    return Dispersion(cast(Cells, value), cast(Cells, error))


def own_weight(rows: Cells, ratio: Cells | float) -> Cells:
    """n·ρ / (1 + n·ρ), elementwise."""
    return cast(Cells, rows * ratio / (1 + rows * ratio))
