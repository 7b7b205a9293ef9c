"""One measured size distribution."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from debjax.errors import InputError

type PerBin = Float[np.ndarray, " bins"]

# Edges that were rounded for printing may overlap by this share of a bin.
OVERLAP = 1e-3
_BINS = 100


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Histogram:
    """What was counted in each bin. Sizes outside the bins are unobserved, and not absent.

    Args:
        lower, upper: each bin's edges, in order of size.
        counts: whole numbers of cells, or amounts in proportion to them.
        places: how a message names each bin.

    Examples:
        >>> Histogram([1, 2], [2, 4], [30, 10]).density.tolist()
        [0.75, 0.125]
    """

    lower: PerBin
    upper: PerBin
    counts: PerBin

    def __init__(self, lower: Any, upper: Any, counts: Any, places: Sequence[str] = ()):
        for name, given in (("lower", lower), ("upper", upper), ("counts", counts)):
            object.__setattr__(self, name, _numbers(given, name))
        if not len(self.lower) == len(self.upper) == len(self.counts):
            raise InputError("a histogram needs a lower edge, an upper edge and a count per bin.")
        self._check(np.array(places or [f"bin {i + 1}" for i in range(len(self.counts))]))

    @classmethod
    def of_sizes(cls, sizes: Any, bins: int = _BINS) -> Self:
        """Bin single sizes, finely where most are. Sizes that come in steps are kept whole."""
        sizes = np.sort(_numbers(sizes, "sizes"))
        if not (np.isfinite(sizes) & (sizes > 0)).all() or not len(sizes):
            raise InputError("there must be sizes, each a finite number above 0.")
        if sizes[0] == sizes[-1]:
            raise InputError(f"every size is {sizes[0]:g}, so there is no distribution.")
        logs = np.log(sizes)
        middle, within = np.median(logs), 2 * np.std(logs)
        # The empty bins at both ends say that nobody was seen there.
        ends = np.arcsinh((logs[[0, -1]] + np.array([-0.4, 0.6]) - middle) / within)
        edges = np.exp(middle + within * np.sinh(np.linspace(ends[0], ends[1], bins + 1)))
        if step := _step(sizes):
            start = np.median(sizes[: len(sizes) - 1 + len(sizes) % 2]) + step / 2
            edges = np.unique(np.maximum(start + step * np.round((edges - start) / step), 0))
        return cls(edges[:-1], edges[1:], np.histogram(sizes, edges)[0])

    @classmethod
    def of_density(cls, density: Callable[[np.ndarray], Any], edges: Any) -> Self:
        """What a density, given as a function of an array of sizes, puts between `edges`."""
        edges, (nodes, weights) = _numbers(edges, "edges"), np.polynomial.legendre.leggauss(4)
        halves = np.diff(edges)[:, None] / 2
        sizes = edges[:-1, None] + halves * (1 + nodes)
        values = np.asarray(density(sizes.ravel())).reshape(sizes.shape)
        return cls(edges[:-1], edges[1:], (values * halves) @ weights)

    @property
    def total(self) -> float:
        """The sum of the counts."""
        return float(self.counts.sum())

    @property
    def centres(self) -> PerBin:
        """The middle of each bin."""
        return (self.lower + self.upper) / 2

    @property
    def density(self) -> PerBin:
        """The share of the cells per unit of size."""
        return self.counts / self.total / (self.upper - self.lower)

    @property
    def is_counted(self) -> bool:
        """Whether the counts are whole numbers, as of single cells."""
        return bool((self.counts == np.round(self.counts)).all())

    @property
    def span(self) -> tuple[float, float]:
        """From the first to the last bin that holds anything, and above 0."""
        first, last = np.flatnonzero(self.counts)[[0, -1]]
        return float(self.lower[first] or self.centres[first]), float(self.upper[last])

    def moments(self, of: Callable[[np.ndarray], np.ndarray] = np.asarray) -> tuple[float, float]:
        """The mean and the standard deviation of a function of size."""
        values, shares = of(self.centres), self.counts / self.total
        mean = shares @ values
        return float(mean), float(np.sqrt(shares @ (values - mean) ** 2))

    def _check(self, places: np.ndarray) -> None:
        lower, upper, counts = self.lower, self.upper, self.counts
        for i in np.flatnonzero(~(np.isfinite(upper) & (lower >= 0) & (lower < upper))):
            raise InputError(
                f"{places[i]}: the bin runs from {lower[i]:g} to {upper[i]:g}. Give two finite "
                "edges of 0 or more, the lower first. Sizes must not be logarithms."
            )
        for i in np.flatnonzero(~(np.isfinite(counts) & (counts >= 0))):
            raise InputError(
                f"{places[i]}: a bin cannot hold {counts[i]:g}. Mend it. If a blank was "
                "subtracted, give the raw counts and allow for debris."
            )
        widths = upper - lower
        slack = OVERLAP * np.minimum(widths[1:], widths[:-1])
        for i in np.flatnonzero(lower[1:] < upper[:-1] - slack):
            raise InputError(
                f"{places[i + 1]}: the bin {lower[i + 1]:g} to {upper[i + 1]:g} follows the bin "
                f"{lower[i]:g} to {upper[i]:g}. Bins must be in order of size and not overlap. If "
                "the table holds several samples, choose one with where."
            )
        if not counts.any():
            what = f"all {len(counts)} bins hold 0" if len(counts) else "there are no bins"
            raise InputError(f"the histogram is empty: {what}. Check the file and the column.")


def _numbers(values: Any, name: str) -> np.ndarray:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        array = np.zeros(())
    if array.ndim != 1:
        raise InputError(f"{name} must be a list of numbers.")
    return array


def _step(sizes: np.ndarray) -> float:
    """The pixel or the rounding of which nearly all sorted `sizes` are multiples; 0 if none."""
    values, repeats = np.unique(sizes, return_counts=True)
    common = values[repeats >= max(2, repeats.max() / 10)]
    if len(common) < 3 or 3 * len(values) > len(sizes):
        return 0.0
    gaps = np.diff(common)
    steps = np.round(gaps / np.quantile(gaps, 0.25, method="lower")).sum()
    step = float(np.ptp(common) / steps)
    offsets = (sizes - common[0]) / step
    return step if np.mean(np.abs(offsets - np.round(offsets)) < 0.2) > 0.9 else 0.0
