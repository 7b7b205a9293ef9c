"""Individuals counted in the cells of a grid."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from debjax.errors import InputError
from debjax.numerics.finite_volume.grid import Cells, Grid

type Profile = ArrayLike | Callable[[Array], ArrayLike]
"""Something that varies with size: one number, a value for each place, or a function of size."""


def evaluate_profile(profile: Profile, sizes: Array) -> Array:
    """The profile's value at each of `sizes`, or one number if it is the same for all."""
    return jnp.asarray(profile(sizes) if callable(profile) else profile, float)


class Distribution(eqx.Module):
    """The number of individuals in each cell of a grid.

    Examples:
        >>> n = Distribution(Grid([0, 1, 2, 4]), [2, 4, 2])
        >>> float(n.total), float(n.mean), n.density.tolist()
        (8.0, 1.625, [2.0, 4.0, 1.0])
    """

    grid: Grid
    counts: Cells

    def __init__(self, grid: Grid, counts: Any):
        self.grid, self.counts = grid, jnp.asarray(counts, float)
        if not isinstance(grid, Grid) or self.counts.shape != (len(grid.edges) - 1,):
            raise InputError("a distribution needs a Grid, and one count for each of its cells.")

    @property
    def density(self) -> Cells:
        """The number per unit of size, averaged over each cell."""
        return self.counts / self.grid.widths

    @property
    def total(self) -> Float[Array, ""]:
        """The number of individuals."""
        return self.counts.sum(axis=-1)

    @property
    def mean(self) -> Float[Array, ""]:
        """Their mean size; 0 if there are none."""
        return self._average(self.grid.centres)

    @property
    def sd(self) -> Float[Array, ""]:
        """The standard deviation of their sizes; 0 if there are none."""
        variance = self._average((self.grid.centres - self.mean) ** 2)
        return jnp.sqrt(jnp.where(variance > 0, variance, 1.0)) * (variance > 0)

    def integral(self, each: Profile) -> Float[Array, ""]:
        """The sum over all individuals of `each`, a function of size such as a feeding rate."""
        return _sum(evaluate_profile(each, self.grid.centres) * self.counts)

    def below(self, sizes: ArrayLike) -> Array:
        """The number smaller than each of `sizes`, from a smooth density that is never negative."""
        edges, widths, density = self.grid.edges, self.grid.widths, self.density
        left, right = density[:-1], density[1:]
        inner = (left * widths[1:] + right * widths[:-1]) / (widths[1:] + widths[:-1])
        # A cubic never falls if neither end is steeper than three times its chord.
        inner = jnp.minimum(inner, 3 * jnp.minimum(left, right))
        first, last = (
            jnp.maximum(2 * density[i] - inner[i], 0.0) if len(inner) else density[i]
            for i in (0, -1)
        )
        faces = jnp.concatenate([first[None], inner, last[None]])

        i = jnp.clip(jnp.searchsorted(edges, sizes, side="right") - 1, 0, len(widths) - 1)
        z = (sizes - edges[i]) / widths[i]
        z = jnp.where(z < 0, 0.0, jnp.where(z > 1, 1.0, z))
        bend = (faces[i] - density[i]) * (1 - z) - (faces[i + 1] - density[i]) * z
        before = jnp.cumsum(self.counts) - self.counts
        return before[i] + z * (self.counts[i] + widths[i] * (1 - z) * bend)

    def within(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """The number between each pair of sizes."""
        return jnp.maximum(self.below(upper) - self.below(lower), 0.0)

    def peak(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, ""]:
        """The greatest density between two sizes, from a parabola through the highest cell."""
        centres, density = self.grid.centres, self.density
        inside = (centres >= lower) & (centres <= upper)
        top = jnp.argmax(jnp.where(inside, density, -1.0))
        i = jnp.clip(top, 1, len(centres) - 2)
        left, right = (
            (density[j + 1] - density[j]) / (centres[j + 1] - centres[j]) for j in (i - 1, i)
        )
        bend = (right - left) / (centres[i + 1] - centres[i - 1])
        slope = left + bend * (centres[i] - centres[i - 1])
        crest = (top == i) & (left > 0) & (right < 0)
        # A cell holds the parabola's mean, which is below its value at the centre.
        rise = slope * (slope / jnp.where(crest, -4 * bend, 1.0))
        rise -= bend * self.grid.widths[i] ** 2 / 12
        return (density[top] + jnp.where(crest, rise, 0.0)) * inside.any()

    def _average(self, each: Cells) -> Float[Array, ""]:
        shares = self.counts / jnp.where(self.total > 0, self.total, 1.0)
        return (each * shares).sum(axis=-1)


@jax.custom_jvp
def _sum(terms: Cells) -> Float[Array, ""]:
    """XLA adds one term after another. Adding eighths of the array first uses vector lanes."""
    part = len(terms) // 8
    eighths = (terms[i * part : (i + 1) * part] for i in range(8))
    return reduce(jnp.add, eighths).sum() + terms[8 * part :].sum()


_sum.defjvp(lambda terms, changes: (_sum(*terms), jnp.sum(*changes)))
