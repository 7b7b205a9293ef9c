"""The classical formulas, which read rates straight from the stable distribution.

They follow Collins and Richmond (1962) and Metz and Diekmann (1986), section I.4.4, for cells that
do not die. Each returns a value at the centre of each bin, and NaN in the unreliable tails.
"""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from debjax.errors import InputError, require_known
from debjax.inversion.division_kernel import DivisionKernel
from debjax.inversion.histogram import Histogram, PerBin

# A bin of counts is reliable only if it holds at least this many cells.
_FEWEST_CELLS = 20
# Any bin is reliable only if its density is at least this share of the greatest.
_LEAST_DENSITY = 1e-3


def collins_richmond(
    snapshot: Histogram,
    newborn: Histogram,
    dividing: Histogram,
    rate: float,
    *,
    sampling: str = "population",
    degree: int = 3,
) -> PerBin:
    r"""Compute how fast single cells of each size grow, by the Collins-Richmond formula.

    In a population in steady exponential growth, with no death, a cell of size :math:`x` grows at

    .. math::

        V(x) = \frac{k}{\lambda(x)} \int_0^x \bigl(2 \psi(y) - \phi(y) - \lambda(y)\bigr) \, dy,

    where :math:`\lambda`, :math:`\psi` and :math:`\phi` are probability densities of size. In a
    lineage, the integrand is :math:`(\psi - \phi) / \ln 2`. The formula does not smooth the data
    and gives no intervals; `invert` does both.

    Args:
        snapshot: The sizes of all cells, :math:`\lambda`.
        newborn: The sizes at birth, :math:`\psi`, on any bins.
        dividing: The sizes at division, :math:`\phi`, on any bins.
        rate: The population's growth rate :math:`k`, per unit of time. For a lineage, give ln 2
            over the mean generation time.
        sampling: `"population"` if both daughters of a division stay in the sample, or
            `"lineage"` if only one is followed, as in a mother machine.
        degree: The degree of the polynomials that interpolate the cumulative counts. 3 gives
            central differences; 5 or 7 suits data without noise.

    Returns:
        :math:`V` at `snapshot.centres`, of shape `(bins,)`, in size per unit of time. It is NaN in
        bins with fewer than 20 counted cells, or under a thousandth of the greatest density.

    Examples:
        Cells that grow at :math:`V = x` and divide at size 2 have the density :math:`2 / x^2`.

        >>> snapshot = Histogram.of_density(lambda x: 2 / x**2, np.linspace(1, 2, 26))
        >>> newborn = Histogram.of_density(np.ones_like, np.linspace(0.99, 1.01, 4))
        >>> dividing = Histogram.of_density(np.ones_like, np.linspace(1.98, 2.02, 4))
        >>> growth = collins_richmond(snapshot, newborn, dividing, rate=1.0)
        >>> snapshot.centres[[2, 12, 22]].round(2).tolist(), growth[[2, 12, 22]].round(2).tolist()
        ([1.1, 1.5, 1.9], [1.1, 1.5, 1.9])
    """
    x = snapshot.centres
    is_population = DivisionKernel(sampling).followed == 2
    below, density, _ = _cumulative(snapshot, x, degree)
    born, divided = (_cumulative(one, x, degree)[0] for one in (newborn, dividing))
    flux = 2 * born - divided - below if is_population else (born - divided) / np.log(2)
    return _masked(snapshot, rate * flux, density)


def direct_division_rate(
    snapshot: Histogram,
    growth: Callable[[np.ndarray], Any],
    *,
    sampling: str = "population",
    daughter_fraction: float = 0.5,
    flank: Literal["upper", "lower"] = "upper",
    degree: int = 3,
) -> PerBin:
    r"""Compute the division rate at each size from a snapshot and a known law of growth.

    In steady growth with no death, the density of sizes :math:`\lambda` and the division rate
    :math:`b` satisfy

    .. math::

        b \lambda = \mathrm{births} - (V \lambda)' - k \lambda,

    where the births come from the divisions of larger cells, and the population's growth rate
    :math:`k` follows from :math:`V` and :math:`\lambda`. The formula differentiates the histogram,
    so it magnifies noise; `invert` smooths the data and gives intervals.

    Args:
        snapshot: The sizes of all cells, :math:`\lambda`.
        growth: The growth rate :math:`V` of one cell, in size per unit of time, as a function of an
            array of sizes.
        sampling: `"population"` if both daughters of a division stay in the sample, or
            `"lineage"` if only one is followed, in which case :math:`k = 0`.
        daughter_fraction: The share of her mother's size that one daughter takes.
        flank: `"upper"` reads divisions from the loss of large cells, and `"lower"` from the gain
            of small ones. Both allow for an overlap of the sizes at birth and at division.
        degree: The degree of the polynomials that interpolate the cumulative counts. 3 gives
            central differences; 5 or 7 suits data without noise.

    Returns:
        :math:`b` at `snapshot.centres`, of shape `(bins,)`, per unit of time. It is NaN in bins
        with fewer than 20 counted cells, or under a thousandth of the greatest density.

    Examples:
        With :math:`V = x`, the density :math:`x^{-4}` above the sizes of newborns means that
        :math:`b = 2`.

        >>> snapshot = Histogram.of_density(lambda x: x**-4, np.linspace(1, 1.9, 46))
        >>> direct_division_rate(snapshot, growth=lambda x: x)[[10, 30]].round(1).tolist()
        [2.0, 2.0]
    """
    require_known(flank, ("upper", "lower"), "flank")
    kernel = DivisionKernel(sampling, daughter_fraction)
    x = snapshot.centres
    fractions, probabilities = kernel.daughters()
    if flank == "lower" and len(fractions) > 1:
        raise InputError('daughters of two sizes mix on the lower flank. Use flank="upper".')
    density = _cumulative(snapshot, x, degree)[1]
    amounts = density * (snapshot.upper - snapshot.lower)
    k = (kernel.followed - 1) * (amounts * growth(x)).sum() / (amounts @ x)

    def net_births(sizes: np.ndarray) -> np.ndarray:
        """Return the births less the divisions, per unit of size and time."""
        _, density, slope = _cumulative(snapshot, sizes, degree)
        sizes = np.clip(sizes, *snapshot.span)
        growth_slope = (np.asarray(growth(sizes * 1.00001)) - growth(sizes * 0.99999)) / (
            2e-5 * sizes
        )
        return np.asarray(growth(sizes)) * slope + (growth_slope + k) * density

    # Each generation of ancestors, or of descendants, adds a term, until they leave the histogram.
    smallest, largest = snapshot.span
    gains = kernel.followed * probabilities / fractions
    dividing = np.zeros(len(x))
    if flank == "upper":
        terms = {1.0: 1.0}
        while terms:
            dividing -= sum(weight * net_births(x * factor) for factor, weight in terms.items())
            terms = _mothers(terms, fractions, gains, largest / smallest)
    else:
        generation = 1
        while largest * (shrink := fractions[0] ** generation) > smallest:
            dividing += net_births(x * shrink) / gains[0] ** generation
            generation += 1
    return _masked(snapshot, dividing, density)


def _mothers(
    terms: dict[float, float], fractions: np.ndarray, gains: np.ndarray, largest: float
) -> dict[float, float]:
    """Go one generation back. `terms` gives ancestors' weights by their size over the cell's."""
    earlier: dict[float, float] = {}
    for factor, weight in terms.items():
        for fraction, gain in zip(fractions, gains, strict=True):
            if (ratio := float(f"{factor / fraction:.13g}")) < largest:
                earlier[ratio] = earlier.get(ratio, 0.0) + weight * gain
    return earlier


def _cumulative(histogram: Histogram, x: np.ndarray, degree: int) -> Float[np.ndarray, "3 sizes"]:
    """Interpolate the share of the cells below each size, with its first two derivatives."""
    if degree not in (3, 5, 7) or len(histogram.counts) < degree:
        raise InputError(f"degree must be 3, 5 or 7, and at most the number of bins, not {degree}.")
    # A bin that is missing between two others counts as empty.
    wide = histogram.lower[1:] - histogram.upper[:-1] > 0.01 * np.diff(histogram.lower)
    edges = np.append(histogram.lower[0], histogram.upper)
    shares = np.append(0.0, np.cumsum(histogram.counts)) / histogram.total
    gaps = np.flatnonzero(wide) + 1
    edges = np.insert(edges, gaps + 1, histogram.lower[gaps])
    shares = np.insert(shares, gaps + 1, shares[gaps])

    first = np.clip(np.searchsorted(edges, x) - (degree + 1) // 2, 0, len(edges) - degree - 1)
    stencil = first[:, None] + np.arange(degree + 1)
    inside = (x > edges[0]) & (x < edges[-1])
    width = edges[first + degree] - edges[first]
    at = np.clip(x, edges[0], edges[-1])
    powers = ((edges[stencil] - at[:, None]) / width[:, None])[..., None] ** np.arange(degree + 1)
    terms = np.linalg.solve(powers, (shares[stencil] - shares[first, None])[..., None])[..., 0].T
    value = shares[first] + terms[0]
    slope = terms[1] / width
    curvature = 2 * terms[2] / width**2
    return np.array([value, slope * inside, curvature * inside])


def _masked(snapshot: Histogram, flux: PerBin, density: PerBin) -> PerBin:
    """Divide a flux by the density, with NaN in the bins that hold too little to be reliable."""
    reliable = (snapshot.density >= _LEAST_DENSITY * snapshot.density.max()) & (density > 0)
    if snapshot.is_counted:
        reliable &= snapshot.counts >= _FEWEST_CELLS
    return flux / np.where(reliable, density, np.nan)
