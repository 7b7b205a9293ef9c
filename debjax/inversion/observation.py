"""How an instrument turns a distribution on the grid into the shares of its bins."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.inversion.balance import AtEdges
from debjax.inversion.division_kernel import DivisionKernel
from debjax.inversion.histogram import Histogram, PerBin
from debjax.numerics.basis import normal_nodes

type Kind = str
"""One of the `KINDS`."""

KINDS = ("snapshot", "newborn", "dividing")
# A share that is spread over all bins, so that one stray particle cannot rule a fit.
_STRAY = 1e-7
_MOST_SHIFTS = 64


class ObservationOperator(eqx.Module):
    """One histogram.

    Attributes:
        kind: which cells it holds.
        matrix: from a density in log size at the grid's edges to what each bin holds.
        lower, upper, counts: as measured.
        weight: how many independent cells one count is worth.
    """

    kind: Kind = eqx.field(static=True)
    matrix: Float[np.ndarray, "bins edges"]
    lower: PerBin
    upper: PerBin
    counts: PerBin
    weight: Float[np.ndarray, ""]

    def shares(self, density: AtEdges, debris: tuple[Array, Array] | None) -> Float[Array, " bins"]:
        """Each bin's share. `debris` is its share of the counts, and the size of its e-folding."""
        seen = self.matrix @ density
        shares = seen / seen.sum()
        if debris is not None:
            shares = (1 - debris[0]) * shares + debris[0] * self.debris_shares(debris[1])
        return (1 - _STRAY) * shares + _STRAY / len(shares)

    def debris_shares(self, reach: Array) -> Float[Array, " bins"]:
        """Particles whose number falls exponentially with size."""
        lower, widths = self.lower - self.lower[0], self.upper - self.lower
        amounts = -jnp.exp(-lower / reach) * jnp.expm1(-widths / reach)
        return amounts / amounts.sum()


def operator_for(
    kind: Kind, histogram: Histogram, logs: np.ndarray, kernel: DivisionKernel, blur: float
) -> ObservationOperator:
    """`blur` is the sd of the logarithm of a measured size, about the true one."""
    shifts, chances = np.zeros(1), np.ones(1)
    if kind == "newborn":  # its density is that of the mothers
        fractions, chances = kernel.daughters()
        shifts = np.log(fractions)
    if blur:
        scores, odds = normal_nodes()
        shifts, chances = np.add.outer(shifts, blur * scores), np.outer(chances, odds)
    if shifts.size > _MOST_SHIFTS:
        moments = (
            np.histogram(shifts, _MOST_SHIFTS, weights=w)[0] for w in (chances * shifts, chances)
        )
        shifts, chances = moments
        shifts = shifts / np.maximum(chances, 1e-300)
    with np.errstate(divide="ignore"):
        lower, upper = np.log(histogram.lower), np.log(histogram.upper)
    matrix = np.zeros((len(lower), len(logs)))
    for shift, chance in zip(shifts.ravel(), chances.ravel(), strict=True):
        matrix += chance * (_below(logs, upper - shift) - _below(logs, lower - shift))
    counted = histogram.lower, histogram.upper, histogram.counts
    return ObservationOperator(kind, np.maximum(matrix, 0.0), *counted, np.asarray(1.0))


def _below(logs: np.ndarray, places: np.ndarray) -> Float[np.ndarray, "places edges"]:
    """Integrals up to each place of a density that is straight between the edges."""
    widths = np.diff(logs)
    covered = np.clip((places[:, None] - logs[:-1]) / widths, 0, 1)
    rising = widths * covered**2 / 2
    return np.pad(widths * covered - rising, ((0, 0), (0, 1))) + np.pad(rising, ((0, 0), (1, 0)))
