"""A population that is counted in the cells of a finite-volume grid."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from debjax.errors import InputError
from debjax.numerics.continuity import continuous
from debjax.numerics.finite_volume.grid import Cells, Grid

type Profile = ArrayLike | Callable[[Array], ArrayLike]
"""A quantity that varies with size: one number, an array of values, or a function of size."""


def evaluate_profile(profile: Profile, sizes: Array) -> Array:
    """Return the profile's value at each of `sizes`, or one number if it is a constant."""
    return jnp.asarray(profile(sizes) if callable(profile) else profile, float)


class Distribution(eqx.Module):
    """A size distribution: the number of individuals in each cell of a grid.

    Sizes are in the unit of the grid's axis. Numbers are in the unit of `counts`, which may be a
    concentration such as individuals per millilitre.

    Args:
        grid: The cells.
        counts: The number of individuals in each cell, with shape `(cells,)`.

    Attributes:
        grid: The cells.
        counts: The number in each cell, as a float array with shape `(cells,)`.

    Raises:
        InputError: If `grid` is not a `Grid`, or there is not one count for each cell.

    Examples:
        >>> n = Distribution(Grid([0, 1, 2, 4]), [2, 4, 2])
        >>> float(n.total), float(n.mean), n.density.tolist()
        (8.0, 1.625, [2.0, 4.0, 1.0])
    """

    grid: Grid
    counts: Cells

    def __init__(self, grid: Grid, counts: Any):
        self.grid = grid
        self.counts = jnp.asarray(counts, float)
        if not isinstance(grid, Grid) or self.counts.shape != (len(grid.edges) - 1,):
            raise InputError("a distribution needs a Grid, and one count for each of its cells.")

    @property
    def density(self) -> Cells:
        """The number per unit of size, averaged over each cell, with shape `(cells,)`."""
        return self.counts / self.grid.widths

    @property
    def total(self) -> Float[Array, ""]:
        """The number of individuals in all cells together."""
        return self.counts.sum(axis=-1)

    @property
    def mean(self) -> Float[Array, ""]:
        """The mean size, with each individual at its cell's centre. It is 0 if there are none."""
        return self._average(self.grid.centres)

    @property
    @continuous
    def sd(self) -> Float[Array, ""]:
        """The standard deviation of size between the cells' centres. It is 0 if all are empty."""
        variance = self._average((self.grid.centres - self.mean) ** 2)
        return jnp.sqrt(jnp.where(variance > 0, variance, 1.0)) * (variance > 0)

    def integral(self, each: Profile) -> Float[Array, ""]:
        """Sum a quantity, such as a feeding rate, over all individuals, by the midpoint rule.

        Args:
            each: The quantity for one individual: a function of size, one number, or an array with
                shape `(cells,)`.

        Returns:
            A scalar, in the unit of `each` times that of the counts.

        Examples:
            >>> n = Distribution(Grid([0, 1, 2, 4]), [2, 4, 2])
            >>> float(n.integral(lambda size: size))
            13.0
        """
        return (evaluate_profile(each, self.grid.centres) * self.counts).sum()

    @continuous
    def below(self, sizes: ArrayLike) -> Array:
        """Count the individuals that are smaller than each of `sizes`.

        The cumulative count is exact at the edges. Between them it is a monotone cubic Hermite
        interpolant, so the density that it implies is continuous and never negative.

        Args:
            sizes: One size, or an array of sizes with any shape.

        Returns:
            The numbers, with the shape of `sizes`. They are 0 below the grid and `total` above it.

        Examples:
            >>> float(Distribution(Grid([0, 1, 2, 4]), [2, 4, 2]).below(2.0))
            6.0
        """
        edges, widths = self.grid.edges, self.grid.widths
        density = self.density
        left, right = density[:-1], density[1:]
        inner = (left * widths[1:] + right * widths[:-1]) / (widths[1:] + widths[:-1])
        # A cubic is monotone if neither end is steeper than three times its chord.
        inner = jnp.minimum(inner, 3 * jnp.minimum(left, right))
        first, last = (
            jnp.maximum(2 * density[i] - inner[i], 0.0) if len(inner) else density[i]
            for i in (0, -1)
        )
        faces = jnp.concatenate([first[None], inner, last[None]])

        i = jnp.clip(jnp.searchsorted(edges, sizes, side="right") - 1, 0, len(widths) - 1)
        z = (sizes - edges[i]) / widths[i]
        z = jnp.where(z < 0, 0.0, jnp.where(z > 1, 1.0, z))
        correction = (faces[i] - density[i]) * (1 - z) - (faces[i + 1] - density[i]) * z
        before = jnp.cumsum(self.counts) - self.counts
        return before[i] + z * (self.counts[i] + widths[i] * (1 - z) * correction)

    @continuous
    def within(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """Count the individuals between two sizes, with the interpolation that `below` uses.

        Args:
            lower: The lower size of one bin, or an array with that of each bin.
            upper: The upper size of each bin.

        Returns:
            The number in each bin, with the shape of `lower` and `upper` broadcast together.

        Examples:
            >>> float(Distribution(Grid([0, 1, 2, 4]), [2, 4, 2]).within(1.0, 4.0))
            6.0
        """
        return jnp.maximum(self.below(upper) - self.below(lower), 0.0)

    def peak(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, ""]:
        """Estimate the greatest density between two sizes.

        If the densest cell in that range is denser than both its neighbours, the estimate is the
        top of a parabola through the three. Otherwise it is that cell's own density.

        Args:
            lower: The lower end of the range, a scalar.
            upper: The upper end of the range, a scalar.

        Returns:
            A scalar number per unit of size, which is 0 if no cell's centre lies in the range.

        Examples:
            >>> float(Distribution(Grid([0, 1, 2, 3]), [1, 13, 1]).peak(0, 3))
            14.0
        """
        centres, density = self.grid.centres, self.density
        inside = (centres >= lower) & (centres <= upper)
        top = jnp.argmax(jnp.where(inside, density, -1.0))
        i = jnp.clip(top, 1, len(centres) - 2)
        left, right = (
            (density[j + 1] - density[j]) / (centres[j + 1] - centres[j]) for j in (i - 1, i)
        )
        quadratic = (right - left) / (centres[i + 1] - centres[i - 1])
        slope = left + quadratic * (centres[i] - centres[i - 1])
        is_maximum = (top == i) & (left > 0) & (right < 0)
        # A cell holds the parabola's mean, which is below its value at the centre.
        rise = slope * (slope / jnp.where(is_maximum, -4 * quadratic, 1.0))
        rise -= quadratic * self.grid.widths[i] ** 2 / 12
        return (density[top] + jnp.where(is_maximum, rise, 0.0)) * inside.any()

    @continuous
    def _average(self, each: Cells) -> Float[Array, ""]:
        shares = self.counts / jnp.where(self.total > 0, self.total, 1.0)
        return (each * shares).sum(axis=-1)
