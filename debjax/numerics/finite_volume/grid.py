"""A one-dimensional finite-volume grid, and ways to distribute individuals over its cells."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from debjax.errors import InputError
from debjax.limits import MOST_GRID_CELLS
from debjax.numerics.continuity import continuous

FEWEST_CELLS = 8

type Cells = Float[Array, " cells"]


class Grid(eqx.Module):
    """The cells into which an axis, such as size or age, is divided.

    The edges may depend on a model's parameters, and can be differentiated with respect to them.
    Every size below is in the unit of the axis, which the model chooses.

    Args:
        edges: The increasing boundaries of the cells, with shape `(cells + 1,)`. Their order is
            checked if they are a list or a NumPy array.

    Attributes:
        edges: The boundaries of the cells, as a float array with shape `(cells + 1,)`.

    Raises:
        InputError: If `edges` is not a list of two or more numbers, or if they fall.

    Examples:
        >>> grid = Grid([0, 1, 2, 4])
        >>> grid.centres.tolist(), grid.widths.tolist()
        ([0.5, 1.5, 3.0], [1.0, 1.0, 2.0])
    """

    edges: Float[Array, " edges"]

    def __init__(self, edges: Any):
        self.edges = jnp.asarray(edges, float)
        if self.edges.ndim != 1 or len(self.edges) < 2:
            raise InputError("a grid needs a list of two or more edges.")
        # Edges that JAX has worked out from parameters may have no values yet.
        plain = isinstance(edges, list | tuple | np.ndarray) and all(map(np.isscalar, edges))
        if plain and (np.diff(edges) < 0).any():
            raise InputError("a grid's edges must rise. Sort them.")

    @classmethod
    def uniform(cls, lower: ArrayLike, upper: ArrayLike, cells: int) -> Self:
        """Return a grid whose cells all have the same width.

        Args:
            lower: The first edge.
            upper: The last edge.
            cells: The number of cells, at least 8.

        Returns:
            The grid.

        Examples:
            >>> Grid.uniform(0, 4, 8).edges.tolist()[:4]
            [0.0, 0.5, 1.0, 1.5]
        """
        return cls(_linspace(lower, upper, require_cells(cells)))

    @classmethod
    def geometric(cls, lower: ArrayLike, upper: ArrayLike, cells: int) -> Self:
        """Return a grid whose edges are evenly spaced in the logarithm of size.

        Args:
            lower: The first edge, which must be above 0.
            upper: The last edge.
            cells: The number of cells, at least 8.

        Returns:
            The grid. The width of each cell is proportional to its size.

        Examples:
            >>> Grid.geometric(1, 256, 8).edges.round(9).tolist()[:4]
            [1.0, 2.0, 4.0, 8.0]
        """
        return cls(jnp.exp(_linspace(jnp.log(lower), jnp.log(upper), require_cells(cells))))

    @classmethod
    def graded(
        cls,
        lower: ArrayLike,
        upper: ArrayLike,
        cells: int,
        *,
        around: ArrayLike,
        within: ArrayLike,
        below: int | None = None,
    ) -> Self:
        """Return a grid whose cells are narrowest near one size and widen away from it.

        The edges are evenly spaced in `asinh((size - around) / within)`.

        Args:
            lower: The first edge.
            upper: The last edge.
            cells: The number of cells, at least 8.
            around: The size at which the cells are narrowest.
            within: The distance from `around` over which the cells stay narrow.
            below: The number of cells below `around`. If it is given, `around` is itself an edge,
                and each side is spaced on its own.

        Returns:
            The grid.

        Examples:
            >>> float(Grid.graded(0, 10, 8, around=2, within=0.5, below=3).edges[3])
            2.0
        """
        first, last = (jnp.arcsinh((jnp.asarray(end) - around) / within) for end in (lower, upper))
        steps = _linspace(first, last, require_cells(cells))
        if below is not None:
            steps = jnp.append(
                _linspace(first, 0.0, below), _linspace(0.0, last, cells - below)[1:]
            )
        return cls(around + within * jnp.sinh(steps))

    @property
    def centres(self) -> Cells:
        """The midpoint of each cell, with shape `(cells,)`."""
        return (self.edges[..., 1:] + self.edges[..., :-1]) / 2

    @property
    def widths(self) -> Cells:
        """The width of each cell, with shape `(cells,)`."""
        return jnp.diff(self.edges)

    def halved(self) -> "Grid":
        """Refine the grid by cutting each cell at its midpoint.

        Returns:
            A grid with the same ends and twice as many cells.

        Examples:
            >>> Grid([0, 1, 3]).halved().edges.tolist()
            [0.0, 0.5, 1.0, 2.0, 3.0]
        """
        pairs = jnp.stack([self.edges[:-1], self.centres], axis=1)
        return Grid(jnp.append(pairs.ravel(), self.edges[-1]))

    @continuous
    def at(self, size: ArrayLike) -> Float[Array, "*sizes cells"]:
        """Distribute individuals of exactly one size over the cells.

        They are split between the two nearest centres, which preserves both their number and their
        mean size (the fixed-pivot technique). Beyond the outermost centres they all go into the end
        cell.

        Args:
            size: One size, or an array of sizes with any shape.

        Returns:
            The fraction in each cell, with shape `(*size.shape, cells)`. The last axis sums to 1.

        Examples:
            >>> (100 * Grid([0, 1, 2]).at(0.75)).tolist()
            [75.0, 25.0]
        """
        centres = self.centres
        passed = (jnp.asarray(size)[..., None] - centres[:-1]) / jnp.diff(centres)
        return -jnp.diff(jnp.clip(passed, 0.0, 1.0), prepend=1.0, append=0.0)

    def between(self, lower: ArrayLike, upper: ArrayLike) -> Cells:
        """Distribute individuals over the cells in a smooth hump between two sizes.

        The density is :math:`30 z^2 (1 - z)^2`, where :math:`z` runs from 0 to 1 across the hump.

        Args:
            lower: The size at which the hump begins.
            upper: The size at which it ends.

        Returns:
            The fraction in each cell, with shape `(cells,)`. The fractions sum to 1 if the whole
            hump lies on the grid.

        Examples:
            >>> Grid([0, 1, 2, 3]).between(0, 2).tolist()
            [0.5, 0.5, 0.0]
        """
        return jnp.diff(smooth_step(self.edges, lower, upper))

    def following(self, density: Callable[[Array], ArrayLike]) -> Cells:
        """Distribute individuals over the cells in proportion to a density.

        Each cell is integrated by four-point Gauss-Legendre quadrature.

        Args:
            density: A function that maps an array of sizes to the density at each. It need not
                integrate to 1.

        Returns:
            The fraction in each cell, with shape `(cells,)`. The fractions sum to 1.

        Examples:
            >>> Grid([0, 1, 2]).following(lambda size: size).round(9).tolist()
            [0.25, 0.75]
        """
        nodes, weights = np.polynomial.legendre.leggauss(4)
        sizes = self.centres[:, None] + self.widths[:, None] * nodes / 2
        amounts = (jnp.asarray(density(sizes)) * weights * self.widths[:, None]).sum(axis=1)
        return amounts / amounts.sum()


@continuous
def smooth_step(x: Array, start: ArrayLike, end: ArrayLike) -> Array:
    """Rise from 0 at `start` to 1 at `end` along a quintic with two continuous derivatives."""
    z = jnp.clip((x - start) / (jnp.asarray(end) - start), 0.0, 1.0)
    return z**3 * (10 + z * (6 * z - 15))


def require_cells(cells: Any, name: str = "cells", fewest: int = FEWEST_CELLS) -> int:
    """Return `cells` as an integer, or raise an `InputError` if no grid can have that many."""
    if (
        isinstance(cells, bool)
        or not hasattr(cells, "__index__")
        or not fewest <= cells <= MOST_GRID_CELLS
    ):
        raise InputError(
            f"{name} must be a whole number, {fewest} to {MOST_GRID_CELLS}, not {cells!r}."
        )
    return int(cells)


def _linspace(first: ArrayLike, last: ArrayLike, cells: int) -> Float[Array, " edges"]:
    share = np.linspace(0, 1, cells + 1)
    return jnp.asarray(first) * (1 - share) + jnp.asarray(last) * share
