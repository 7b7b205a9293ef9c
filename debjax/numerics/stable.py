"""The shape that a population settles to while its individuals' rates stay the same."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from debjax.numerics.distribution import Distribution
from debjax.numerics.grid import Cells, Grid
from debjax.numerics.transport import Flow

_SQUARINGS = 7


def stable_shape(
    flow: Callable[[Distribution], Flow], grid: Grid, above: ArrayLike
) -> tuple[Float[Array, ""], Cells]:
    """The population's growth rate, and the share of each cell.

    They are the leading eigenvalue and eigenvector of the scheme where its limiter is idle, as it
    is for an even density. `above` must exceed the growth rate, and by no more than a few times
    the rate at which the shape settles.
    """
    matrix = jax.jacfwd(lambda counts: flow(Distribution(grid, counts)).change)(grid.widths)
    power = jnp.linalg.inv(above * jnp.eye(len(matrix)) - matrix)
    for _ in range(_SQUARINGS):
        power = power @ power
        power /= jax.lax.stop_gradient(jnp.abs(power).max())
    shape = power @ grid.widths
    shape /= shape.sum()
    positive = jnp.maximum(shape, 0.0)
    return (matrix @ shape).sum(), positive / positive.sum()
