"""Finite volumes for individuals that grow, die, are born and jump along one axis."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Literal, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from debjax.errors import require_known
from debjax.numerics.distribution import Distribution, Profile, evaluate_profile
from debjax.numerics.grid import Cells, Grid

type Boundary = Literal["closed", "open", "gather"]

# The density at a face is at most this many times that of the cell which it drains.
_STEEPEST = 2.0


@dataclasses.dataclass(frozen=True)
class Jump:
    """Individuals that leave their size at once, as at a meal or a division.

    Attributes:
        rate: how often one individual jumps.
        to: the size that it lands at, given its size as a column. A row of sizes for each stands
            for several outcomes.
        copies: how many individuals each outcome gives on average.
    """

    rate: Profile
    to: Callable[[Float[Array, "cells 1"]], Float[Array, "cells outcomes"]]
    copies: ArrayLike = 1.0

    @classmethod
    def division(
        cls, rate: Profile, fractions: ArrayLike = 0.5, chances: ArrayLike = 1.0
    ) -> Self:
        """Two daughters, one of which takes each of `fractions` of the mother with its chance."""
        fractions, chances = jnp.broadcast_arrays(jnp.atleast_1d(fractions), chances)
        both = jnp.append(fractions, 1 - fractions)
        return cls(rate, lambda size: size * both, jnp.tile(chances, 2))


@dataclasses.dataclass(frozen=True)
class Flow:
    """How a distribution changes. A model's `rates` give one for each state that has a grid.

    Attributes:
        change: the time derivative of the count in each cell.
        out_below, out_above: the individuals that leave through each open end in a unit of time.
        size_gain: what growth within the grid adds to the sum of all sizes in a unit of time.
        pace: the most times that a cell can be emptied in a unit of time. It sets the step.
        spill: the share of the population that a closed end is holding back.
    """

    change: Cells
    out_below: Float[Array, ""]
    out_above: Float[Array, ""]
    size_gain: Float[Array, ""]
    pace: Float[Array, ""]
    spill: Float[Array, ""]


def transport(
    n: Distribution,
    *,
    growth: Profile = 0.0,
    death: Profile = 0.0,
    births: ArrayLike = 0.0,
    jumps: Sequence[Jump] = (),
    lower: Boundary = "closed",
    upper: Boundary = "closed",
) -> Flow:
    r"""The right-hand side of $\partial_t n + \partial_x (g n) = -\mu n + B$, with jumps.

    Fluxes are upwind and of third order, limited only where they could empty a cell. Rates are
    taken at the centres, which makes the whole of second order. Numbers are conserved exactly.

    Args:
        n: the individuals.
        growth: $g$, of either sign: a function of size, one number, or a value for each edge.
        death: $\mu$: a function of size, one number, or a value for each cell.
        births: the number that enter each cell in a unit of time. For a total `B` at one size it
            is `B * n.grid.at(size)`; at an end of the grid, that is an inflow.
        jumps: see `Jump`.
        lower, upper: at an `"open"` end individuals leave. At a `"closed"` one they are held back,
            and the run is in doubt if many are. `"gather"` holds them and means to.

    Examples:
        >>> n = Distribution(Grid.uniform(0, 8, 8), jnp.ones(8))
        >>> flow = transport(n, growth=0.5, death=0.1, upper="open")
        >>> round(float(flow.out_above), 9), round(float(flow.change.sum()), 9)
        (0.5, -1.3)
    """
    for end in (lower, upper):
        require_known(end, ("closed", "open", "gather"), "kind of boundary")
    grid, counts, centres = n.grid, n.counts, n.grid.centres
    wanted = jnp.broadcast_to(evaluate_profile(growth, grid.edges), grid.edges.shape)
    passable = jnp.ones(len(grid.edges)).at[0].set(lower == "open").at[-1].set(upper == "open")
    speed = wanted * passable
    flux = _fluxes(grid, counts, speed)

    loss, gain = evaluate_profile(death, centres), births
    weight = counts * jnp.abs(centres)
    spill = (lower == "closed") * (wanted[0] < 0) * _share(counts[0], counts.sum())
    spill += (upper == "closed") * (wanted[-1] > 0) * _share(weight[-1], weight.sum())
    for jump in jumps:
        rate, landings = evaluate_profile(jump.rate, centres), jump.to(centres[:, None])
        copies = jnp.broadcast_to(jump.copies, landings.shape)
        arrivals = (grid.at(landings) * copies[..., None]).sum(axis=1)
        loss, gain = loss + rate, gain + (rate * counts) @ arrivals
        off = (lower != "gather") & (landings < grid.edges[0])
        off |= (upper != "gather") & (landings > grid.edges[-1])
        spill += _share((rate * counts) @ (copies * off).sum(1), (rate * counts) @ copies.sum(1))

    draining = jnp.maximum(speed[1:], 0.0) - jnp.minimum(speed[:-1], 0.0)
    return Flow(
        change=flux[:-1] - flux[1:] - loss * counts + gain,
        out_below=-flux[0],
        out_above=flux[-1],
        size_gain=(flux[1:-1] * jnp.diff(centres)).sum(),
        pace=jnp.max(draining * (_STEEPEST / grid.widths) + jnp.abs(loss)),
        spill=spill,
    )


def _fluxes(grid: Grid, counts: Cells, speed: Float[Array, " edges"]) -> Float[Array, " edges"]:
    # Beyond each end lie empty cells so wide that the parabola next to them is a straight line.
    widths = jnp.pad(grid.widths, 2, constant_values=1e14 * (grid.edges[-1] - grid.edges[0]))
    # The barriers stop XLA from computing these again for each neighbour that reads them.
    density = jax.lax.optimization_barrier(jnp.pad(counts, 2) * (1 / widths))

    def side(*cells: int) -> tuple[Array, Array]:
        """At each edge: a cell's density, and the rise to the edge of a parabola through three."""
        h0, h1, h2 = (widths[i : i + len(speed)] for i in cells)
        behind, own, ahead = (density[i : i + len(speed)] for i in cells)
        to_ahead = h1 * (h0 + h1) / ((h1 + h2) * (h0 + h1 + h2)) * (h1 < widths[0])
        to_behind = h1 * h2 / ((h0 + h1) * (h0 + h1 + h2)) * (h1 < widths[0])
        return own, to_ahead * (ahead - own) + to_behind * (own - behind)

    upwind = map(functools.partial(jnp.where, speed > 0), side(0, 1, 2), side(3, 2, 1))
    return jax.lax.optimization_barrier(speed * _face(*upwind))


@jax.custom_jvp
def _face(own: Array, rise: Array) -> Array:
    """`own + rise`, held between 0 and twice `own`. It has no corner, so gradients are smooth."""
    return own * (1 + _limited(own, rise)[1])


@_face.defjvp
def _face_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Written out, since the quotient rule would square a density that may be 1e-300.
    ratio, limited, slope = _limited(*primals)
    return _face(*primals), (1 + limited - ratio * slope) * tangents[0] + slope * tangents[1]


def _limited(own: Array, rise: Array) -> tuple[Array, Array, Array]:
    """The rise as a share of `own`; that share bent to stay within 1 either way; and its slope."""
    ratio = jnp.clip(rise / (jnp.abs(own) + 1e-140), -1.5, 1.5)
    excess = ratio - jnp.clip(ratio, -0.5, 0.5)
    return ratio, ratio - excess * jnp.abs(excess) / 2, 1 - jnp.abs(excess)


def _share(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1.0)
