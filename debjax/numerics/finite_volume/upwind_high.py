"""Upwind densities of seventh order, for individuals that only grow.

A cohort that grows exponentially and divides in half never spreads. The third order of `transport`
sheds ripples from such a pulse, and keeping those positive widens it ten times as fast as here.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier
from jaxtyping import Array, Float

from debjax.numerics.finite_volume.grid import Cells, Grid
from debjax.numerics.finite_volume.upwind import limited

_REACH = 3  # cells on either side


def upper_densities(grid: Grid, counts: Cells) -> Cells:
    """The density at the upper edge of each cell, limited as in `upwind.fluxes`."""
    padded = optimization_barrier(jnp.pad(counts, _REACH))
    face = sum(weight * padded[i : i + len(counts)] for i, weight in enumerate(_weights(grid)))
    return optimization_barrier(_bent(counts * (1 / grid.widths), face))


def _weights(grid: Grid) -> Float[Array, "neighbours cells"]:
    """Of the counts around each cell, in the slope of the polynomial through their running sum."""
    cells = np.arange(len(grid.widths))
    offsets = np.delete(np.arange(-_REACH - 1, _REACH + 1), _REACH + 1)[:, None]
    # The stencil narrows towards each end. The last cell extrapolates from the one before.
    reach = np.minimum(np.minimum(cells, cells[::-1]), _REACH)
    used = (offsets <= reach) & (-offsets <= reach + 1 + (cells == cells[-1]))
    away = grid.edges[np.clip(cells + 1 + offsets, 0, len(cells))] - grid.edges[1:]
    others = used & used[:, None] & (offsets != offsets[:, None])
    factors = jnp.where(others, away / jnp.where(others, away - away[:, None], 1.0), 1.0)
    slopes = used * factors.prod(axis=1) / jnp.where(used, away, 1.0)
    neighbours = np.arange(-_REACH, _REACH + 1)[:, None]
    between = (neighbours <= offsets.T) * 1.0 * (neighbours > 0)
    between -= (neighbours > offsets.T) * (neighbours <= 0)
    return between @ slopes


@jax.custom_jvp
def _bent(own: Cells, face: Cells) -> Cells:
    return own * (1 + limited(own, face - own)[1])


@_bent.defjvp
def _bent_jvp(primals: tuple[Cells, Cells], tangents: tuple[Cells, Cells]) -> tuple[Cells, Cells]:
    # Written out, since the quotient rule would square a density that may be 1e-300.
    (own, face), (d_own, d_face) = primals, tangents
    wanted, allowed, slope = limited(own, face - own)
    return own * (1 + allowed), (1 + allowed - (1 + wanted) * slope) * d_own + slope * d_face
