"""Growth and division on a grid, such that a division keeps number and biomass exactly."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from debjax.models.structured.cell_cycle import Daughters
from debjax.numerics.distribution import Distribution, Profile, evaluate_profile
from debjax.numerics.grid import Cells, Grid
from debjax.numerics.transport import Flow, transport

# Division may empty a cell of the grid this many times as fast as growth does. A pole of the
# division rate would otherwise set the step.
_FASTEST_DIVISION = 2.0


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
    rate = activity * jnp.minimum(evaluate_profile(b, centres), _FASTEST_DIVISION * crossing)
    flow = transport(
        n,
        growth=activity * evaluate_profile(V, grid.edges),
        death=rate + evaluate_profile(death, centres),
        upper="open",
    )
    mothers, dividing = jnp.append(centres, grid.edges[-1]), rate * n.counts
    born = _newborns(grid, mothers, jnp.append(dividing, flow.out_above), daughters)
    whole = dataclasses.replace(
        flow,
        change=flow.change + born,
        out_above=jnp.zeros(()),
        size_gain=flow.size_gain + flow.out_above * grid.widths[-1] / 2,
    )
    return Turnover(whole, dividing.at[-1].add(flow.out_above), born)


def _newborns(grid: Grid, mothers: Array, dividing: Array, daughters: Daughters) -> Cells:
    """Each daughter is shared between the two nearest centres, as by `Grid.at`."""
    centres, sizes = grid.centres, daughters.q * mothers
    below = jnp.searchsorted(centres[1:-1], sizes)
    gaps = jnp.diff(centres)[below]
    if daughters.h is None:
        upper = jnp.clip((sizes - centres[below]) / gaps, 0.0, 1.0)
        born = jnp.zeros_like(centres).at[below].add(dividing * (daughters.followed * (1 - upper)))
        return born.at[below + 1].add(dividing * (daughters.followed * upper))
    # Sharing adds a variance of gap^2 / 6, so the hump, with its width^2 / 28, gives that up.
    widths = 2 * daughters.h * mothers
    widths = widths**2 / jnp.sqrt(widths**2 + 28 / 6 * gaps**2) + 1e-12
    return dividing @ (daughters.followed * _hump_shares(centres, sizes, widths))


def _hump_shares(centres: Cells, means: Array, widths: Array) -> Float[Array, "humps cells"]:
    """The average of `Grid.at` over each hump, in closed form."""
    least, widths = (means - widths / 2)[:, None], widths[:, None]
    z = jnp.clip((least + widths - centres) / widths, 0.0, 1.0)
    excess = widths * z**4 * (2.5 + z * (z - 3)) + jnp.maximum(least - centres, 0.0)
    passed = jnp.where(centres[1:] <= least, 1.0, -jnp.diff(excess) / jnp.diff(centres))
    return jnp.maximum(-jnp.diff(passed, prepend=1.0, append=0.0), 0.0)
