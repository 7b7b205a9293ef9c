"""Grids of gut content, and the move that a meal makes along one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.models.parameters import Scalar
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import Cells, Grid, smooth_step
from debjax.numerics.nonlinear.roots import root

_ALL_BUT_EMPTY = 1e-100


@functools.partial(jax.jit, static_argnames="cells")
def grid_for_meals(capacity: Scalar, threshold: Scalar, meal: Scalar, cells: int) -> Grid:
    """Cells that are narrow wherever the density can be steep, whatever the supply of prey.

    That is at 0, where it may be infinite; at one `meal`, where the empty land; and under the
    `capacity`, most of all if hunting goes on up to there.
    """
    reach = threshold + meal  # no meal ends above this
    layer = capacity * (0.05 - 0.04 / (1 + (capacity / threshold) ** 4))

    def rank(s: Array) -> Array:
        """Each term rises fastest where it wants cells. The edges are even in their sum."""
        empty = (s / (s + meal)) ** (1 / 3)
        first_meal = jnp.arcsinh((s - meal) / (0.02 * meal))
        full = jnp.arcsinh((s - capacity) / layer)
        anywhere = ((1 + (reach / capacity) ** 4) / (s**4 + reach**4)) ** 0.25 * s
        return 0.2 * empty + 0.025 * first_meal + 0.04 * full + 0.6 * anywhere

    least = _ALL_BUT_EMPTY * capacity
    ranks = rank(least) + (rank(capacity) - rank(least)) * np.arange(1, cells) / cells
    inner = root(lambda s: rank(s) - ranks, least, capacity)
    return Grid(jnp.concatenate([jnp.zeros(1), inner, capacity[None]]))


def grid_around(balance: Scalar, capacity: Scalar, threshold: Scalar, cells: int) -> Grid:
    """For guts that all tend to one content. They end in one cell, which is centred there."""
    reach, below = jnp.minimum(threshold, capacity), cells // 2
    centre = jnp.clip(balance, 0.002 * reach, 0.998 * reach)
    gap = jnp.minimum(centre, reach - centre) / cells
    # Cells widen beyond `reach`, where a far larger gut would use them up.
    steps = jnp.linspace(0, jnp.arcsinh((capacity - centre - gap) / reach), cells - below)
    lower = jnp.linspace(0, centre - gap, below + 1)
    return Grid(jnp.append(lower, centre + gap + reach * jnp.sinh(steps)))


def after_meal(caught: Distribution, meal: Scalar) -> Cells:
    """The counts when each has eaten `meal`. The top cell gathers all that would pass it.

    A `Jump` splits each cell between two centres, which spreads the guts far too much when a meal
    is only a few cells wide. So the cumulative count is shifted instead. Only the nearly empty,
    who are a mere point beside the cell where they land, are split, to keep their mean.
    """
    grid, counts = caught.grid, caught.counts
    few = len(counts) // 10 + 1
    pointlike = counts[:few] * (1 - smooth_step(grid.centres[:few], 0.0, grid.edges[few]))
    spread = Distribution(grid, counts - jnp.pad(pointlike, (0, len(counts) - few)))
    passed = spread.below(grid.edges[1:-1] - meal)
    arrivals = jnp.maximum(jnp.diff(passed, prepend=0.0, append=spread.total), 0.0)
    return arrivals + pointlike @ grid.at(grid.centres[:few] + meal)
