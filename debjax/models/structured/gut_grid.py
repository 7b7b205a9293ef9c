"""Grids of gut content, and the move that a meal makes along one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.models.parameters import Scalar
from debjax.numerics.continuity import continuous
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import Cells, Grid, smooth_step
from debjax.numerics.nonlinear.roots import root

_ALL_BUT_EMPTY = 1e-100  # the fraction of the capacity that stands for an empty gut


@functools.partial(jax.jit, static_argnames="cells")
def grid_for_meals(capacity: Scalar, threshold: Scalar, meal: Scalar, cells: int) -> Grid:
    """Build a grid that is fine wherever the density can be steep, whatever the supply of prey.

    There are three such places. At 0 the density may be infinite. At one `meal`, predators with
    empty guts arrive. Just under the `capacity` it is steep too, most of all if the `threshold` at
    which hunting stops lies that high.
    """
    reach = threshold + meal  # no meal ends above this
    layer = capacity * (0.05 - 0.04 / (1 + (capacity / threshold) ** 4))

    def stretch(s: Array) -> Array:
        """Map gut content to a coordinate in which the edges are evenly spaced.

        Each term rises fastest where it needs cells.
        """
        empty = (s / (s + meal)) ** (1 / 3)
        first_meal = jnp.arcsinh((s - meal) / (0.02 * meal))
        full = jnp.arcsinh((s - capacity) / layer)
        anywhere = ((1 + (reach / capacity) ** 4) / (s**4 + reach**4)) ** 0.25 * s
        return 0.2 * empty + 0.025 * first_meal + 0.04 * full + 0.6 * anywhere

    least = _ALL_BUT_EMPTY * capacity
    targets = stretch(least) + (stretch(capacity) - stretch(least)) * np.arange(1, cells) / cells
    inner = root(lambda s: stretch(s) - targets, least, capacity)
    return Grid(jnp.concatenate([jnp.zeros(1), inner, capacity[None]]))


def grid_around(balance: Scalar, capacity: Scalar, threshold: Scalar, cells: int) -> Grid:
    """Build a grid for guts that all tend to the content `balance`, with a cell centred there."""
    reach = jnp.minimum(threshold, capacity)
    below = cells // 2
    centre = jnp.clip(balance, 0.002 * reach, 0.998 * reach)
    gap = jnp.minimum(centre, reach - centre) / cells
    # Cells widen beyond `reach`, where a far larger gut would use them up.
    steps = jnp.linspace(0, jnp.arcsinh((capacity - centre - gap) / reach), cells - below)
    lower = jnp.linspace(0, centre - gap, below + 1)
    return Grid(jnp.append(lower, centre + gap + reach * jnp.sinh(steps)))


@continuous
def after_meal(caught: Distribution, meal: Scalar) -> Cells:
    """Return the counts after each predator has eaten `meal`. The top cell takes any overflow.

    A `Jump` splits each cell between two centres, which spreads the guts far too much when a meal
    is only a few cells wide. So the cumulative count is shifted instead. Only the nearly empty guts
    are split, to keep their mean, since their cells are mere points beside the cell where they
    land.
    """
    grid, counts = caught.grid, caught.counts
    few = len(counts) // 10 + 1
    pointlike = counts[:few] * (1 - smooth_step(grid.centres[:few], 0.0, grid.edges[few]))
    spread = Distribution(grid, counts - jnp.pad(pointlike, (0, len(counts) - few)))
    passed = spread.below(grid.edges[1:-1] - meal)
    arrivals = jnp.maximum(jnp.diff(passed, prepend=0.0, append=spread.total), 0.0)
    return arrivals + pointlike @ grid.at(grid.centres[:few] + meal)
