"""Growth and division on a grid, such that a division keeps number and biomass exactly."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from debjax.models.structured.cell_cycle import Daughters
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
    """The whole change of a population, and each cell's mothers and newborns in a unit of time."""

    flow: Flow
    dividing: Cells
    newborn: Cells


def doubling_grid(cells: int, doublings: int) -> Grid:
    """Sizes from 0 to 1: geometric over the top `doublings`, and even below them.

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
    """Cells grow at `activity * V` and divide at `activity * b`, or else on reaching the top."""
    grid, centres = n.grid, n.grid.centres
    crossing = evaluate_profile(V, centres) / grid.widths
    rate = jnp.minimum(evaluate_profile(b, centres), _FASTEST_DIVISION * crossing) * activity
    loss = rate + evaluate_profile(death, centres)
    speed = evaluate_profile(V, grid.edges[1:]) * activity
    flux = speed * upper_densities(grid, n.counts)
    # Those that reach the top are mothers too, so sizes run from each centre to the next or to 1.
    sizes, dividing = jnp.append(centres, grid.edges[-1]), rate * n.counts
    born = _newborns(grid, sizes, jnp.append(dividing, flux[-1]), daughters)
    none = jnp.zeros(())
    flow = Flow(
        change=born - jnp.diff(flux, prepend=0.0) - loss * n.counts,
        out_below=none,
        out_above=none,
        size_gain=flux @ jnp.diff(sizes),
        pace=jnp.max(speed * (_MARGIN * STEEPEST / grid.widths) + loss),
        spill=none,
    )
    return Turnover(flow, dividing.at[-1].add(flux[-1]), born)


def stable_counts(grid: Grid, V: Profile, b: Profile, daughters: Daughters) -> Cells:
    """The share of each cell of the grid in balanced growth, by `grow_and_divide`."""
    speed = evaluate_profile(V, grid.centres)
    hazard = jnp.cumsum(evaluate_profile(b, grid.centres) / speed * grid.widths)
    mother = grid.widths[0] + grid.widths[1:] @ jnp.exp(-hazard[:-1])
    generation = (jnp.diff(jnp.clip(grid.edges, daughters.q * mother, mother)) / speed).sum()
    above = (np.log(daughters.followed) + 0.3) / generation
    return stable_shape(lambda n: grow_and_divide(n, V, b, daughters).flow, grid, above)[1]


def _newborns(grid: Grid, mothers: Array, dividing: Array, daughters: Daughters) -> Cells:
    """Each daughter is shared between the two nearest centres, as by `Grid.at`."""
    centres, sizes = grid.centres, mothers * daughters.q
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
    """The average of `Grid.at` over each hump, in closed form."""
    least, widths = (means - widths / 2)[:, None], widths[:, None]
    z = jnp.clip((least + widths - centres) / widths, 0.0, 1.0)
    excess = widths * z**4 * (2.5 + z * (z - 3)) + jnp.maximum(least - centres, 0.0)
    passed = jnp.where(centres[1:] <= least, 1.0, -jnp.diff(excess) / jnp.diff(centres))
    return jnp.maximum(-jnp.diff(passed, prepend=1.0, append=0.0), 0.0)
