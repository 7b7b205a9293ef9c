"""Cells along one axis, such as size or age, and ways to put individuals into them."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from debjax.errors import InputError
from debjax.limits import MOST_GRID_CELLS

FEWEST_CELLS = 8

type Cells = Float[Array, " cells"]


class Grid(eqx.Module):
    """The edges of the cells, increasing. They may depend on parameters, and be differentiated.

    Examples:
        >>> Grid.geometric(1, 256, 8).edges.round(9).tolist()[:4]
        [1.0, 2.0, 4.0, 8.0]
    """

    edges: Float[Array, " edges"]

    def __init__(self, edges: Any):
        self.edges = jnp.asarray(edges, float)
        if self.edges.ndim != 1 or len(self.edges) < 2:
            raise InputError("a grid needs a list of two or more edges.")

    @classmethod
    def uniform(cls, lower: ArrayLike, upper: ArrayLike, cells: int) -> Self:
        """Cells of one width."""
        return cls(_between(lower, upper, require_cells(cells)))

    @classmethod
    def geometric(cls, lower: ArrayLike, upper: ArrayLike, cells: int) -> Self:
        """Cells whose width is in proportion to their size."""
        return cls(jnp.exp(_between(jnp.log(lower), jnp.log(upper), require_cells(cells))))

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
        """Cells that are narrowest `within` some distance `around` a size, and widen beyond it.

        The edges are even in `asinh((size - around) / within)`. With `below`, that many cells lie
        below `around`, which is then an edge itself.
        """
        first, last = (jnp.arcsinh((jnp.asarray(end) - around) / within) for end in (lower, upper))
        steps = _between(first, last, require_cells(cells))
        if below is not None:
            steps = jnp.append(_between(first, 0.0, below), _between(0.0, last, cells - below)[1:])
        return cls(around + within * jnp.sinh(steps))

    @property
    def centres(self) -> Cells:
        """The middle of each cell."""
        return (self.edges[..., 1:] + self.edges[..., :-1]) / 2

    @property
    def widths(self) -> Cells:
        """The width of each cell."""
        return jnp.diff(self.edges)

    def halved(self) -> "Grid":
        """The grid with each cell cut in two."""
        pairs = jnp.stack([self.edges[:-1], self.centres], axis=1)
        return Grid(jnp.append(pairs.ravel(), self.edges[-1]))

    def at(self, size: ArrayLike) -> Float[Array, "*sizes cells"]:
        """The shares of the cells in individuals of one size, or of each of many sizes.

        They are split between the two nearest centres, which keeps both their number and their
        mean size. Beyond the outermost centres they all go into the end cell.
        """
        centres = self.centres
        passed = (jnp.asarray(size)[..., None] - centres[:-1]) / jnp.diff(centres)
        return -jnp.diff(jnp.clip(passed, 0.0, 1.0), prepend=1.0, append=0.0)

    def between(self, lower: ArrayLike, upper: ArrayLike) -> Cells:
        """The shares of the cells in the smooth hump `30 z^2 (1 - z)^2` between two sizes."""
        return jnp.diff(smooth_step(self.edges, lower, upper))

    def following(self, density: Callable[[Array], ArrayLike]) -> Cells:
        """The shares of the cells under any density, which need not integrate to 1."""
        nodes, weights = np.polynomial.legendre.leggauss(4)
        sizes = self.centres[:, None] + self.widths[:, None] * nodes / 2
        amounts = (jnp.asarray(density(sizes)) * weights * self.widths[:, None]).sum(axis=1)
        return amounts / amounts.sum()


def smooth_step(x: Array, start: ArrayLike, end: ArrayLike) -> Array:
    """From 0 at `start` to 1 at `end`, with two continuous derivatives."""
    z = jnp.clip((x - start) / (jnp.asarray(end) - start), 0.0, 1.0)
    return z**3 * (10 + z * (6 * z - 15))


def require_cells(cells: Any, name: str = "cells", fewest: int = FEWEST_CELLS) -> int:
    """`cells`, or an `InputError` if no grid can have that many."""
    if (
        isinstance(cells, bool)
        or not hasattr(cells, "__index__")
        or not fewest <= cells <= MOST_GRID_CELLS
    ):
        raise InputError(
            f"{name} must be a whole number, {fewest} to {MOST_GRID_CELLS}, not {cells!r}."
        )
    return int(cells)


def _between(first: ArrayLike, last: ArrayLike, cells: int) -> Float[Array, " edges"]:
    share = np.linspace(0, 1, cells + 1)
    return jnp.asarray(first) * (1 - share) + jnp.asarray(last) * share
