"""The shape that a population settles to while its individuals' rates stay the same."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, ArrayLike, Float

from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import Cells, Grid
from debjax.numerics.finite_volume.transport import Flow

_ITERATIONS = 40


def stable_shape(
    flow: Callable[[Distribution], Flow], grid: Grid, above: ArrayLike
) -> tuple[Float[Array, ""], Cells]:
    """The population's growth rate, and the share of each cell.

    They are the leading eigenvalue and eigenvector of the scheme where its limiter is idle, as it
    is for an even density. `above` should exceed the growth rate, by no more than the distance
    from that to the next eigenvalue.
    """
    _, change = jax.linearize(lambda counts: flow(Distribution(grid, counts)).change, grid.widths)
    identity = jnp.eye(len(grid.widths))
    shifted = jax.lax.stop_gradient(above * identity - jax.vmap(change, out_axes=1)(identity))
    factors = lu_factor(shifted)

    def improved(shape: Cells, _: None) -> tuple[Cells, Array]:
        # Inverse iteration, as a correction: the factors then need no derivative.
        slope = change(shape)
        shape += lu_solve(factors, slope - slope.sum() * shape)
        return shape / shape.sum(), slope.sum()

    first = lu_solve(factors, jax.lax.stop_gradient(grid.widths))
    shape, rates = jax.lax.scan(improved, first / first.sum(), length=_ITERATIONS)
    positive = jnp.maximum(shape, 0.0)
    return rates[-1], positive / positive.sum()
