"""Third-order upwind fluxes between cells, with a smooth positivity-preserving limiter."""

import jax
import jax.numpy as jnp
from jax.lax import optimization_barrier
from jaxtyping import Array, Float

from debjax.numerics.continuity import continuous
from debjax.numerics.finite_volume.grid import Cells, Grid

STEEPEST = 2.0
"""The density at an edge is at most this many times that of the cell which it drains."""

type Edges = Float[Array, " edges"]


@continuous
def fluxes(grid: Grid, counts: Cells, speed: Edges) -> Edges:
    """Return the number that cross each edge upwards per unit of time. None enter from outside.

    The density at an edge is reconstructed from the parabola through the upwind cell and its two
    neighbours. Where this differs from the upwind cell's own density by more than half, it is
    limited to between 0 and `STEEPEST` times that density. Unlike the usual limiters, this one is
    differentiable, so a run stays smooth in its parameters, and it does not clip smooth peaks.
    """
    # Beyond each end lie empty cells so wide that the parabola next to them is a straight line.
    widths = jnp.pad(grid.widths, 2, constant_values=1e14 * (grid.edges[-1] - grid.edges[0]))

    def weights(*cells: int) -> tuple[Edges, Edges]:
        behind, own, ahead = (widths[i : i + len(speed)] for i in cells)
        share = own / (behind + own + ahead) * (own < widths[0])
        return share * (behind + own) / (own + ahead), share * ahead / (behind + own)

    # Here and below, barriers stop XLA from computing a value again for each cell that reads it.
    density = optimization_barrier(jnp.pad(counts * (1 / grid.widths), 2))
    return optimization_barrier(_flux(density, speed, weights(0, 1, 2), weights(3, 2, 1)))


@jax.custom_jvp
def _flux(
    density: Array, speed: Edges, up: tuple[Edges, Edges], down: tuple[Edges, Edges]
) -> Edges:
    own, rise = _upwind(_windows(density), speed, up, down)
    return speed * own * (1 + limited(own, rise)[1])


@_flux.defjvp
def _flux_jvp(primals: tuple, tangents: tuple) -> tuple[Edges, Edges]:
    # Written out, since the quotient rule would square a density that may be 1e-300.
    (density, speed, up, down), (d_density, d_speed, d_up, d_down) = primals, tangents
    own, rise = _upwind(_windows(density), speed, up, down)
    ratio, allowed, slope = limited(own, rise)
    face, on_own, slope = optimization_barrier(
        (own * (1 + allowed), 1 + allowed - ratio * slope, slope)
    )
    d_own, d_rise = _upwind(optimization_barrier(_windows(d_density)), speed, up, down)
    d_rise += _upwind(_windows(density), speed, d_up, d_down)[1]
    d_face = on_own * d_own + slope * d_rise
    return speed * face, speed * d_face + face * d_speed


def _windows(density: Array) -> list[Edges]:
    """Return, for each edge, the densities of the two cells below it and the two above."""
    return [density[i : len(density) - 3 + i] for i in range(4)]


def _upwind(
    cells: list[Edges], speed: Edges, up: tuple[Edges, Edges], down: tuple[Edges, Edges]
) -> tuple[Edges, Edges]:
    """Return each edge's upwind density, and the parabola's rise from that to the edge."""
    middle = cells[2] - cells[1]
    rise_up = up[0] * middle + up[1] * (cells[1] - cells[0])
    rise_down = down[1] * (cells[2] - cells[3]) - down[0] * middle
    return jnp.where(speed > 0, cells[1], cells[2]), jnp.where(speed > 0, rise_up, rise_down)


@continuous
def limited(own: Edges, rise: Edges) -> tuple[Edges, Edges, Edges]:
    """Limit the rise from a cell's density `own` to the density at its edge.

    Returns:
        The ratio `rise / own`, clipped to 1.5 either way; the limited ratio, which lies between -1
        and 1; and the derivative of the second with respect to the first.
    """
    ratio = jnp.clip(rise / (jnp.abs(own) + 1e-140), -1.5, 1.5)
    excess = ratio - jnp.clip(ratio, -0.5, 0.5)
    return ratio, ratio - excess * jnp.abs(excess) / 2, 1 - jnp.abs(excess)
