"""The stable size distribution, which a population approaches while its rates stay constant."""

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
    """Find the population's growth rate and stable distribution by shifted inverse iteration.

    They are the leading eigenvalue and eigenvector of the scheme, linearised at a uniform density,
    where its limiter is inactive.

    Args:
        flow: The function that gives a distribution's rate of change.
        grid: The cells.
        above: The shift. It should exceed the growth rate, by no more than the distance from that
            to the next eigenvalue.

    Returns:
        The growth rate, and the fraction of the population in each cell.
    """
    _, operator = jax.linearize(lambda counts: flow(Distribution(grid, counts)).change, grid.widths)
    identity = jnp.eye(len(grid.widths))
    shifted = jax.lax.stop_gradient(above * identity - jax.vmap(operator, out_axes=1)(identity))
    factors = lu_factor(shifted)

    def iterate(shape: Cells, _: None) -> tuple[Cells, Array]:
        # Inverse iteration, as a correction: the factors then need no derivative.
        derivative = operator(shape)
        shape += lu_solve(factors, derivative - derivative.sum() * shape)
        return shape / shape.sum(), derivative.sum()

    first = lu_solve(factors, jax.lax.stop_gradient(grid.widths))
    shape, rates = jax.lax.scan(iterate, first / first.sum(), length=_ITERATIONS)
    positive = jnp.maximum(shape, 0.0)
    return rates[-1], positive / positive.sum()
