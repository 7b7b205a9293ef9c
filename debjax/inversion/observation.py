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
"""Which cells a histogram holds. It is one of the `KINDS`."""

KINDS = ("snapshot", "newborn", "dividing")
# A share that is spread over all bins, so that one stray particle cannot rule a fit.
_STRAY = 1e-7
# More shifts of log size than this, from unequal division and blur together, are merged.
_MOST_SHIFTS = 64


class ObservationOperator(eqx.Module):
    """One histogram, with the linear map from a density on the grid to its bins.

    Attributes:
        kind: Which cells the histogram holds.
        matrix: The map from a density in log size, at the grid's edges, to what each bin holds.
        lower: The lower edge of each bin.
        upper: The upper edge of each bin.
        counts: The count in each bin.
        weight: The number of independent cells that one count stands for.
    """

    kind: Kind = eqx.field(static=True)
    matrix: Float[np.ndarray, "bins edges"]
    lower: PerBin
    upper: PerBin
    counts: PerBin
    weight: Float[np.ndarray, ""]

    def shares(self, density: AtEdges, debris: tuple[Array, Array] | None) -> Float[Array, " bins"]:
        """Return the share of the counts that each bin should hold.

        `debris` holds the debris's share of the counts, and the size over which it falls e-fold.
        """
        seen = self.matrix @ density
        shares = seen / seen.sum()
        if debris is not None:
            shares = (1 - debris[0]) * shares + debris[0] * self.debris_shares(debris[1])
        return (1 - _STRAY) * shares + _STRAY / len(shares)

    def debris_shares(self, decay_size: Array) -> Float[Array, " bins"]:
        """Return each bin's share of particles whose number falls exponentially with size."""
        lower, widths = self.lower - self.lower[0], self.upper - self.lower
        amounts = -jnp.exp(-lower / decay_size) * jnp.expm1(-widths / decay_size)
        return amounts / amounts.sum()


def operator_for(
    kind: Kind, histogram: Histogram, logs: np.ndarray, kernel: DivisionKernel, blur: float
) -> ObservationOperator:
    """Make the operator of a histogram, for a grid whose edges have these logarithms.

    `blur` is the standard deviation of the logarithm of a measured size, about the true one.
    """
    shifts, probabilities = np.zeros(1), np.ones(1)
    if kind == "newborn":  # its density is that of the mothers
        fractions, probabilities = kernel.daughters()
        shifts = np.log(fractions)
    if blur:
        nodes, node_weights = normal_nodes()
        shifts, probabilities = (
            np.add.outer(shifts, blur * nodes),
            np.outer(probabilities, node_weights),
        )
    if shifts.size > _MOST_SHIFTS:
        moments = (
            np.histogram(shifts, _MOST_SHIFTS, weights=w)[0]
            for w in (probabilities * shifts, probabilities)
        )
        shifts, probabilities = moments
        shifts = shifts / np.maximum(probabilities, 1e-300)
    with np.errstate(divide="ignore"):
        lower, upper = np.log(histogram.lower), np.log(histogram.upper)
    matrix = np.zeros((len(lower), len(logs)))
    for shift, probability in zip(shifts.ravel(), probabilities.ravel(), strict=True):
        matrix += probability * (_below(logs, upper - shift) - _below(logs, lower - shift))
    counted = histogram.lower, histogram.upper, histogram.counts
    return ObservationOperator(kind, np.maximum(matrix, 0.0), *counted, np.asarray(1.0))


def _below(logs: np.ndarray, limits: np.ndarray) -> Float[np.ndarray, "limits edges"]:
    """Return the matrix that integrates a piecewise linear density up to each of the `limits`."""
    widths = np.diff(logs)
    covered = np.clip((limits[:, None] - logs[:-1]) / widths, 0, 1)
    rising = widths * covered**2 / 2
    return np.pad(widths * covered - rising, ((0, 0), (0, 1))) + np.pad(rising, ((0, 0), (1, 0)))
