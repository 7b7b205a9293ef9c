"""Growth and division on a grid, such that a division keeps number and biomass exactly."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from debjax.models.structured.daughters import Daughters
from debjax.numerics.continuity import continuous
from debjax.numerics.finite_volume.distribution import Distribution, Profile, evaluate_profile
from debjax.numerics.finite_volume.grid import Cells, Grid
from debjax.numerics.finite_volume.stable import stable_shape
from debjax.numerics.finite_volume.transport import Flow
from debjax.numerics.finite_volume.upwind import STEEPEST
from debjax.numerics.finite_volume.upwind_high import upper_densities

# Division may empty a cell of the grid this many times as fast as growth does. A pole of the
# division rate would otherwise set the step.
_FASTEST_DIVISION = 2.0
# At the longest step that keeps counts positive, the seventh order is only just stable.
_MARGIN = 1.1


@dataclasses.dataclass(frozen=True)
class Turnover:
    """The result of growth and division on a grid.

    Attributes:
        flow: the whole rate of change of the population.
        dividing: the divisions per unit of time in each cell of the grid.
        newborn: the births per unit of time in each cell of the grid.
    """

    flow: Flow
    dividing: Cells
    newborn: Cells


def doubling_grid(cells: int, doublings: int) -> Grid:
    """Build a grid from 0 to 1 that is geometric over the top `doublings`, and even below.

    Each doubling has the same number of cells, so that half of one cell is exactly another.
    """
    each = cells // (doublings + 1)
    geometric = 2.0 ** (np.arange(-doublings * each, 1) / each)
    even = np.linspace(0, geometric[0], cells - doublings * each, endpoint=False)
    return Grid(np.append(even, geometric))


def grow_and_divide(
    n: Distribution,
    V: Profile,
    b: Profile,
    daughters: Daughters,
    *,
    death: Profile = 0.0,
    activity: ArrayLike = 1.0,
) -> Turnover:
    """Compute the change of cells that grow at `activity * V` and divide at `activity * b`.

    Cells that reach the top of the grid divide there.
    """
    grid, centres = n.grid, n.grid.centres
    crossing = evaluate_profile(V, centres) / grid.widths
    rate = continuous(jnp.minimum)(evaluate_profile(b, centres), _FASTEST_DIVISION * crossing)
    rate *= activity
    loss = rate + evaluate_profile(death, centres)
    speed = evaluate_profile(V, grid.edges[1:]) * activity
    flux = speed * upper_densities(grid, n.counts)
    # Those that reach the top are mothers too, so sizes run from each centre to the next or to 1.
    sizes = jnp.append(centres, grid.edges[-1])
    dividing = rate * n.counts
    born = _newborns(grid, sizes, jnp.append(dividing, flux[-1]), daughters)
    none = jnp.zeros(())
    flow = Flow(
        change=born - jnp.diff(flux, prepend=0.0) - loss * n.counts,
        out_below=none,
        out_above=none,
        size_gain=flux @ jnp.diff(sizes),
        pace=continuous(jnp.max)(speed * (_MARGIN * STEEPEST / grid.widths) + loss),
        spill=none,
    )
    return Turnover(flow, dividing.at[-1].add(flux[-1]), born)


def stable_counts(grid: Grid, V: Profile, b: Profile, daughters: Daughters) -> Cells:
    """Return the stable size distribution of `grow_and_divide`, as a fraction in each cell."""
    speed = evaluate_profile(V, grid.centres)
    hazard = jnp.cumsum(evaluate_profile(b, grid.centres) / speed * grid.widths)
    mother = grid.widths[0] + grid.widths[1:] @ jnp.exp(-hazard[:-1])
    generation = (jnp.diff(jnp.clip(grid.edges, daughters.q * mother, mother)) / speed).sum()
    # A rough generation time gives a rate that lies above the population's growth rate.
    above = (np.log(daughters.followed) + 0.3) / generation
    return stable_shape(lambda n: grow_and_divide(n, V, b, daughters).flow, grid, above)[1]


@continuous
def _newborns(grid: Grid, mothers: Array, dividing: Array, daughters: Daughters) -> Cells:
    """Return the births in each cell, from mothers of the given sizes that divide at given rates.

    Each daughter is shared between the two nearest centres, as by `Grid.at`.
    """
    centres = grid.centres
    sizes = mothers * daughters.q
    below = jnp.searchsorted(centres[1:-1], sizes)
    gaps = jnp.diff(centres)[below]
    if daughters.h is None:
        upper = jnp.clip((sizes - centres[below]) / gaps, 0.0, 1.0)
        born = jnp.zeros_like(centres).at[below].add(dividing * (daughters.followed * (1 - upper)))
        return born.at[below + 1].add(dividing * (daughters.followed * upper))
    # Sharing adds a variance of gap^2 / 6, so the hump, with its width^2 / 28, gives that up.
    widths = 2 * mothers * daughters.h
    widths = widths**2 / jnp.sqrt(widths**2 + 28 / 6 * gaps**2) + 1e-12
    return dividing @ (daughters.followed * _hump_shares(centres, sizes, widths))


def _hump_shares(centres: Cells, means: Array, widths: Array) -> Float[Array, "humps cells"]:
    """Return the average of `Grid.at` over each hump of daughter sizes, in closed form."""
    least = (means - widths / 2)[:, None]
    widths = widths[:, None]
    z = jnp.clip((least + widths - centres) / widths, 0.0, 1.0)
    excess = widths * z**4 * (2.5 + z * (z - 3)) + jnp.maximum(least - centres, 0.0)
    passed = jnp.where(centres[1:] <= least, 1.0, -jnp.diff(excess) / jnp.diff(centres))
    return jnp.maximum(-jnp.diff(passed, prepend=1.0, append=0.0), 0.0)
