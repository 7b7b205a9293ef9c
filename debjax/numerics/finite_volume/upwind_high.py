"""Seventh-order upwind reconstruction, for individuals that only grow.

A cohort that grows exponentially and divides in half never spreads. The third-order scheme of
`transport` sheds ripples from such a pulse, and keeping those positive widens it ten times as fast
as this scheme does.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier
from jaxtyping import Array, Float

from debjax.numerics.finite_volume.grid import Cells, Grid
from debjax.numerics.finite_volume.upwind import limited

_HALF_STENCIL = 3  # cells on either side


def upper_densities(grid: Grid, counts: Cells) -> Cells:
    """Return the density at the upper edge of each cell, limited as in `upwind.fluxes`."""
    padded = optimization_barrier(jnp.pad(counts, _HALF_STENCIL))
    face = sum(weight * padded[i : i + len(counts)] for i, weight in enumerate(_weights(grid)))
    return optimization_barrier(_limited_density(counts * (1 / grid.widths), face))


def _weights(grid: Grid) -> Float[Array, "neighbours cells"]:
    """Return the weights of the neighbouring counts in the density at each cell's upper edge.

    That density is the derivative of the Lagrange polynomial through the cumulative counts.
    """
    cells = np.arange(len(grid.widths))
    offsets = np.delete(np.arange(-_HALF_STENCIL - 1, _HALF_STENCIL + 1), _HALF_STENCIL + 1)[
        :, None
    ]
    # The stencil narrows towards each end. The last cell extrapolates from the one before.
    half_width = np.minimum(np.minimum(cells, cells[::-1]), _HALF_STENCIL)
    used = (offsets <= half_width) & (-offsets <= half_width + 1 + (cells == cells[-1]))
    distances = grid.edges[np.clip(cells + 1 + offsets, 0, len(cells))] - grid.edges[1:]
    others = used & used[:, None] & (offsets != offsets[:, None])
    factors = jnp.where(
        others, distances / jnp.where(others, distances - distances[:, None], 1.0), 1.0
    )
    derivatives = used * factors.prod(axis=1) / jnp.where(used, distances, 1.0)
    neighbours = np.arange(-_HALF_STENCIL, _HALF_STENCIL + 1)[:, None]
    between = (neighbours <= offsets.T) * 1.0 * (neighbours > 0)
    between -= (neighbours > offsets.T) * (neighbours <= 0)
    return between @ derivatives


@jax.custom_jvp
def _limited_density(own: Cells, face: Cells) -> Cells:
    return own * (1 + limited(own, face - own)[1])


@_limited_density.defjvp
def _limited_density_jvp(
    primals: tuple[Cells, Cells], tangents: tuple[Cells, Cells]
) -> tuple[Cells, Cells]:
    # Written out, since the quotient rule would square a density that may be 1e-300.
    (own, face), (d_own, d_face) = primals, tangents
    ratio, allowed, slope = limited(own, face - own)
    return own * (1 + allowed), (1 + allowed - (1 + ratio) * slope) * d_own + slope * d_face
