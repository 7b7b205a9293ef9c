"""The finite-volume form of a population balance equation: growth, death, birth and jumps."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from debjax.errors import require_known
from debjax.numerics.continuity import continuous
from debjax.numerics.finite_volume.distribution import Distribution, Profile, evaluate_profile
from debjax.numerics.finite_volume.grid import Cells, Grid
from debjax.numerics.finite_volume.upwind import STEEPEST, fluxes
from debjax.numerics.searching import count_below

type Boundary = Literal["closed", "open", "gather"]

# Up to this many cells for each outcome of a jump, a dense matrix is quicker than adding by index.
_CELLS_FOR_AN_OUTCOME = 48


@dataclasses.dataclass(frozen=True)
class Jump:
    """A process that changes an individual's size at once, such as a meal or a division.

    Pass it to `transport`. An individual that jumps leaves its cell, and its copies arrive at their
    new sizes, where `Grid.at` shares them between cells.

    Attributes:
        rate: The number of jumps per individual per unit of time: a function of size, one number,
            or an array with shape `(cells,)`.
        to: A function from the sizes before the jump, with shape `(cells, 1)`, to the sizes after
            it, with shape `(cells, outcomes)`.
        copies: The mean number of individuals that one jump gives at each outcome. It is broadcast
            to shape `(cells, outcomes)`.

    Examples:
        >>> meal = Jump(rate=0.2, to=lambda size: size + 1)
        >>> meal.to(jnp.array([[1.0], [2.0]])).tolist()
        [[2.0], [3.0]]
    """

    rate: Profile
    to: Callable[[Float[Array, "cells 1"]], Float[Array, "cells outcomes"]]
    copies: ArrayLike = 1.0

    @classmethod
    def division(cls, rate: Profile, fractions: ArrayLike = 0.5, chances: ArrayLike = 1.0) -> Self:
        """Return the jump by which a mother divides into two daughters that share her size.

        Args:
            rate: The number of divisions per individual per unit of time, as for `Jump`.
            fractions: The fraction of the mother's size that one daughter takes; the other takes
                the rest. It is one number, or an array with one for each way of dividing.
            chances: The probability of each of the `fractions`, which should sum to 1. One number
                is shared equally among them.

        Returns:
            A jump with two outcomes for each fraction.

        Examples:
            >>> Jump.division(0.1, fractions=0.25).to(jnp.array([[4.0]])).tolist()
            [[1.0, 3.0]]
        """
        fractions = jnp.atleast_1d(fractions)
        if not jnp.ndim(chances):
            chances = jnp.asarray(chances) / len(fractions)
        fractions, chances = jnp.broadcast_arrays(fractions, chances)
        both = jnp.append(fractions, 1 - fractions)
        return cls(rate, lambda size: size * both, jnp.tile(chances, 2))


@dataclasses.dataclass(frozen=True)
class Flow:
    """The rate of change of a distribution, as `transport` returns it.

    A model's `rates` give one for each state that has a grid. All fields but `change` are scalars.

    Attributes:
        change: The time derivative of the count in each cell, with shape `(cells,)`.
        out_below: The number that leave through an open lower end per unit of time.
        out_above: The number that leave through an open upper end per unit of time.
        size_gain: What growth within the grid adds to the sum of all sizes per unit of time.
        pace: A bound on the rate at which any cell empties, per unit of time. Its inverse is the
            longest Euler step that keeps the counts positive (the CFL limit).
        spill: A measure of how much the grid's ends truncate the population. It adds the fraction
            of the number held at a closed lower end, that of the summed size held at a closed upper
            end, and that of each jump's arrivals which land off the grid. An end that gathers adds
            nothing.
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
    r"""Return the rate of change of a population whose individuals grow, die, are born and jump.

    It is the finite-volume form of the population balance (McKendrick-von Foerster) equation for
    the density :math:`n(x, t)` at size :math:`x`, with the gains and losses of the jumps added:

    .. math::

        \partial_t n + \partial_x (g n) = -\mu n + B

    Fluxes are upwind and of third order, and are limited only where they could empty a cell. Rates
    are taken at the centres, which makes the whole scheme of second order. Numbers are conserved
    exactly.

    Args:
        n: The population.
        growth: The growth rate :math:`g`, in size per unit of time and of either sign: a function
            of size, one number, or a value for each edge, with shape `(cells + 1,)`.
        death: The death rate :math:`\mu`, per unit of time: a function of size, one number, or an
            array with shape `(cells,)`.
        births: The number that enter each cell per unit of time, with shape `(cells,)`. For a total
            `B` at one size it is `B * n.grid.at(size)`; at an end of the grid, that is an inflow.
        jumps: The processes that change sizes at once, each a `Jump`.
        lower: The boundary condition at the first edge. At an `"open"` end individuals leave. At a
            `"closed"` end they are held back, and the run is in doubt if many are. `"gather"` holds
            them back on purpose, and raises no doubt.
        upper: The boundary condition at the last edge, with the same choices.

    Returns:
        A `Flow`, which a model's `rates` return for this state. Its `change` is the time derivative
        of the counts, with shape `(cells,)`. Its `out_below` and `out_above` are the numbers that
        leave through each end per unit of time.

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
    edge_growth = jnp.broadcast_to(evaluate_profile(growth, grid.edges), grid.edges.shape)
    passable = jnp.ones(len(grid.edges)).at[0].set(lower == "open").at[-1].set(upper == "open")
    speed = edge_growth * passable
    flux = fluxes(grid, counts, speed)

    loss, gain = evaluate_profile(death, centres), births
    spill = _held_back(n, edge_growth, lower, upper)
    for jump in jumps:
        rate, landings = evaluate_profile(jump.rate, centres), jump.to(centres[:, None])
        copies = jnp.broadcast_to(jump.copies, landings.shape)
        loss, gain = loss + rate, gain + _arrivals(grid, rate * counts, landings, copies)
        spill += _off_grid(grid, rate * counts, landings, copies, (lower, upper))

    return Flow(
        change=flux[:-1] - flux[1:] - loss * counts + gain,
        out_below=-flux[0],
        out_above=flux[-1],
        size_gain=(flux[1:-1] * jnp.diff(centres)).sum(),
        pace=_pace(grid, speed, loss),
        spill=spill,
    )


@continuous
def _arrivals(grid: Grid, jumping: Cells, landings: Array, copies: Array) -> Cells:
    """Return the number that a jump brings to each cell, shared between cells as by `Grid.at`."""
    cells, outcomes = len(jumping), landings.shape[1]
    if cells <= _CELLS_FOR_AN_OUTCOME * outcomes:
        return jumping @ (grid.at(landings) * copies[..., None]).sum(axis=1)
    # Each row is one outcome, so that the rows run along the cells.
    centres, landings, copies = grid.centres, landings.T, copies.T
    below = jnp.clip(count_below(centres, landings, or_equal=True) - 1, 0, cells - 2)
    passed = jnp.clip((landings - centres[below]) / jnp.diff(centres)[below], 0.0, 1.0)
    arrivals = jnp.zeros(cells)
    for cell, share in ((below, copies * (1 - passed)), (below + 1, copies * passed)):
        arrivals = arrivals.at[cell].add(share * jumping, mode="clip")
    return arrivals


# The pace and the spill only watch the run, so their comparisons are no switches of its rates.
@continuous
def _pace(grid: Grid, speed: Array, loss: Array) -> Array:
    """Return a bound on the rate at which any cell empties."""
    draining = jnp.maximum(speed[1:], 0.0) - jnp.minimum(speed[:-1], 0.0)
    return jnp.max(draining * (STEEPEST / grid.widths) + jnp.abs(loss))


@continuous
def _held_back(n: Distribution, edge_growth: Array, lower: Boundary, upper: Boundary) -> Array:
    """Return the fractions of the population that press against the closed ends."""
    weight = n.counts * jnp.abs(n.grid.centres)
    below = (lower == "closed") * (edge_growth[0] < 0) * _fraction(n.counts[0], n.counts.sum())
    return below + (upper == "closed") * (edge_growth[-1] > 0) * _fraction(weight[-1], weight.sum())


@continuous
def _off_grid(
    grid: Grid, jumping: Cells, landings: Array, copies: Array, ends: tuple[Boundary, Boundary]
) -> Array:
    """Return the fraction of a jump's arrivals that land beyond an end that does not gather."""
    beyond = (ends[0] != "gather") & (landings < grid.edges[0])
    beyond |= (ends[1] != "gather") & (landings > grid.edges[-1])
    return _fraction(jumping @ (copies * beyond).sum(1), jumping @ copies.sum(1))


def _fraction(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1.0)
