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

# A bin is reliable if it holds this many cells, and this share of the greatest density.
_FEWEST_CELLS, _LEAST_DENSITY = 20, 1e-3


def collins_richmond(
    snapshot: Histogram,
    newborn: Histogram,
    dividing: Histogram,
    rate: float,
    *,
    sampling: str = "population",
    degree: int = 3,
) -> PerBin:
    r"""The growth rate $V = (k / \lambda) \int_0^x (2 \psi - \phi - \lambda)$ of one cell.

    Args:
        snapshot: the sizes of all cells, $\lambda$. The result is at the centres of its bins.
        newborn, dividing: the sizes at birth, $\psi$, and at division, $\phi$, on any bins.
        rate: the population's growth rate $k$; in a lineage, ln 2 over the mean generation time.
        sampling: `"population"` or `"lineage"`, in which the integrand is $(\psi - \phi) / \ln 2$.
        degree: of the polynomials that interpolate the cumulative counts. 3 gives central
            differences; 5 or 7 suits data without noise.
    """
    x, is_population = snapshot.centres, DivisionKernel(sampling).followed == 2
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
    r"""The division rate from $b \lambda = \mathrm{births} - (V \lambda)' - k \lambda$.

    Args:
        snapshot: the sizes of all cells, $\lambda$. The result is at the centres of its bins.
        growth: $V$, as a function of an array of sizes.
        sampling: `"population"`, or `"lineage"`, in which $k = 0$ and one daughter counts.
        daughter_fraction: what a daughter takes of her mother.
        flank: `"upper"` reads divisions from the loss of large cells, and `"lower"` from the gain
            of small ones. Births from or among dividing cells are allowed for in either.
        degree: as in `collins_richmond`.
    """
    require_known(flank, ("upper", "lower"), "flank")
    kernel, x = DivisionKernel(sampling, daughter_fraction), snapshot.centres
    fractions, chances = kernel.daughters()
    if flank == "lower" and len(fractions) > 1:
        raise InputError('daughters of two sizes mix on the lower flank. Use flank="upper".')
    density = _cumulative(snapshot, x, degree)[1]
    amounts = density * (snapshot.upper - snapshot.lower)
    k = (kernel.followed - 1) * (amounts * growth(x)).sum() / (amounts @ x)

    def surplus(sizes: np.ndarray) -> np.ndarray:
        """Births less divisions."""
        _, density, slope = _cumulative(snapshot, sizes, degree)
        sizes = np.clip(sizes, *snapshot.span)
        rise = (np.asarray(growth(sizes * 1.00001)) - growth(sizes * 0.99999)) / (2e-5 * sizes)
        return np.asarray(growth(sizes)) * slope + (rise + k) * density

    # Each generation of ancestors, or of descendants, adds a term, until they leave the histogram.
    least, most = snapshot.span
    gains = kernel.followed * chances / fractions
    terms, dividing = {1.0: 1.0}, np.zeros(len(x))
    while terms and flank == "upper":
        dividing -= sum(weight * surplus(x * factor) for factor, weight in terms.items())
        terms = _mothers(terms, fractions, gains, most / least)
    generation = 1
    while flank == "lower" and most * (shrink := fractions[0] ** generation) > least:
        dividing += surplus(x * shrink) / gains[0] ** generation
        generation += 1
    return _masked(snapshot, dividing, density)


def _mothers(
    terms: dict[float, float], fractions: np.ndarray, gains: np.ndarray, largest: float
) -> dict[float, float]:
    """Weights by the ratio of size, one generation further back."""
    earlier: dict[float, float] = {}
    for factor, weight in terms.items():
        for fraction, gain in zip(fractions, gains, strict=True):
            if (ratio := float(f"{factor / fraction:.13g}")) < largest:
                earlier[ratio] = earlier.get(ratio, 0.0) + weight * gain
    return earlier


def _cumulative(histogram: Histogram, x: np.ndarray, degree: int) -> Float[np.ndarray, "3 sizes"]:
    """The share of the cells below each size, with its first and second derivative."""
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
    stencil, inside = first[:, None] + np.arange(degree + 1), (x > edges[0]) & (x < edges[-1])
    width, at = edges[first + degree] - edges[first], np.clip(x, edges[0], edges[-1])
    powers = ((edges[stencil] - at[:, None]) / width[:, None])[..., None] ** np.arange(degree + 1)
    terms = np.linalg.solve(powers, (shares[stencil] - shares[first, None])[..., None])[..., 0].T
    value, slope, bend = shares[first] + terms[0], terms[1] / width, 2 * terms[2] / width**2
    return np.array([value, slope * inside, bend * inside])


def _masked(snapshot: Histogram, flux: PerBin, density: PerBin) -> PerBin:
    reliable = (snapshot.density >= _LEAST_DENSITY * snapshot.density.max()) & (density > 0)
    if snapshot.is_counted:
        reliable &= snapshot.counts >= _FEWEST_CELLS
    return flux / np.where(reliable, density, np.nan)
