"""Finite volumes for individuals that grow, die, are born and jump along one axis."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from debjax.errors import require_known
from debjax.numerics.finite_volume.distribution import Distribution, Profile, evaluate_profile
from debjax.numerics.finite_volume.grid import Cells
from debjax.numerics.finite_volume.upwind import STEEPEST, fluxes

type Boundary = Literal["closed", "open", "gather"]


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
    def division(cls, rate: Profile, fractions: ArrayLike = 0.5, chances: ArrayLike = 1.0) -> Self:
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
        >>> from debjax import Grid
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
    flux = fluxes(grid, counts, speed)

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
        pace=jnp.max(draining * (STEEPEST / grid.widths) + jnp.abs(loss)),
        spill=spill,
    )


def _share(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1.0)
