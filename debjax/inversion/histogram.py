"""One measured size distribution."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from debjax.errors import InputError
from debjax.tables.bin_checks import PerBin, require_amounts, require_direction, size_order

# The number of bins that single sizes are sorted into, unless another is asked for.
_BINS = 100


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Histogram:
    """A measured size distribution: how many cells were counted in each bin of size.

    Sizes outside the bins count as not observed, which is not the same as absent. The unit of size
    is free, but must be the same in all the histograms of one analysis.

    Args:
        lower: Each bin's lower edge, of shape `(bins,)`. The edges are 0 or more, in rising order.
        upper: Each bin's upper edge, of shape `(bins,)`. Bins may have gaps but may not overlap.
        counts: The number of cells in each bin, or amounts in proportion to those numbers, of
            shape `(bins,)`.
        places: A name for each bin in error messages. The default is "bin 1", "bin 2" and so on.

    Raises:
        InputError: If the bins overlap or are out of order, a count is negative, or all are 0.

    Examples:
        >>> Histogram([1, 2], [2, 4], [30, 10]).density.tolist()
        [0.75, 0.125]
    """

    lower: PerBin
    """Each bin's lower edge, of shape `(bins,)`, in the unit of size."""
    upper: PerBin
    """Each bin's upper edge, of shape `(bins,)`, in the unit of size."""
    counts: PerBin
    """The number of cells in each bin, or an amount in proportion to it, of shape `(bins,)`."""

    def __init__(self, lower: Any, upper: Any, counts: Any, places: Sequence[str] = ()):
        for name, given in (("lower", lower), ("upper", upper), ("counts", counts)):
            object.__setattr__(self, name, _numbers(given, name))
        if not len(self.lower) == len(self.upper) == len(self.counts):
            raise InputError("a histogram needs a lower edge, an upper edge and a count per bin.")
        self._check(places or [f"bin {i + 1}" for i in range(len(self.counts))])

    @classmethod
    def of_sizes(cls, sizes: Any, bins: int = _BINS) -> Self:
        """Make a histogram from the sizes of single cells.

        The bins are narrowest where most cells are. If the sizes come in steps, such as the pixels
        of an image, each bin spans a whole number of steps, so that rounding leaves no ripple.

        Args:
            sizes: The size of each cell, above 0, of shape `(cells,)`.
            bins: The number of bins. Sizes that come in steps may get fewer.

        Returns:
            A histogram whose bins reach beyond the smallest and the largest cell.

        Examples:
            >>> Histogram.of_sizes([1.1, 1.3, 1.4, 1.9, 2.2], bins=10).total
            5.0
        """
        sizes = np.sort(_numbers(sizes, "sizes"))
        if not (np.isfinite(sizes) & (sizes > 0)).all() or not len(sizes):
            raise InputError("there must be sizes, each a finite number above 0.")
        if sizes[0] == sizes[-1]:
            raise InputError(f"every size is {sizes[0]:g}, so there is no distribution.")
        logs = np.log(sizes)
        middle = np.median(logs)
        spread = 2 * np.std(logs)
        # The empty bins at both ends record that no cell was seen there.
        ends = np.arcsinh((logs[[0, -1]] + np.array([-0.4, 0.6]) - middle) / spread)
        edges = np.exp(middle + spread * np.sinh(np.linspace(ends[0], ends[1], bins + 1)))
        if step := _rounding_step(sizes):
            start = np.median(sizes[: len(sizes) - 1 + len(sizes) % 2]) + step / 2
            edges = np.unique(np.maximum(start + step * np.round((edges - start) / step), 0))
        return cls(edges[:-1], edges[1:], np.histogram(sizes, edges)[0])

    @classmethod
    def of_density(cls, density: Callable[[np.ndarray], Any], edges: Any) -> Self:
        """Make a histogram by integrating a density over each bin.

        Args:
            density: A function from an array of sizes to the amount per unit of size at each.
            edges: The edges of the bins in rising order, of shape `(bins + 1,)`.

        Returns:
            A histogram of the integrals, by four-point Gauss-Legendre quadrature.

        Examples:
            >>> Histogram.of_density(lambda size: 2 * size, [0, 1, 2]).counts.round(6).tolist()
            [1.0, 3.0]
        """
        edges = _numbers(edges, "edges")
        nodes, weights = np.polynomial.legendre.leggauss(4)
        half_widths = np.diff(edges)[:, None] / 2
        sizes = edges[:-1, None] + half_widths * (1 + nodes)
        values = np.asarray(density(sizes.ravel())).reshape(sizes.shape)
        return cls(edges[:-1], edges[1:], (values * half_widths) @ weights)

    @property
    def total(self) -> float:
        """The sum of the counts."""
        return float(self.counts.sum())

    @property
    def centres(self) -> PerBin:
        """The middle of each bin, of shape `(bins,)`, in the unit of size."""
        return (self.lower + self.upper) / 2

    @property
    def density(self) -> PerBin:
        """The share of the cells per unit of size in each bin, of shape `(bins,)`."""
        return self.counts / self.total / (self.upper - self.lower)

    @property
    def is_counted(self) -> bool:
        """Whether the counts are whole numbers, as they are when single cells were counted."""
        return bool((self.counts == np.round(self.counts)).all())

    @property
    def span(self) -> tuple[float, float]:
        """The sizes at which the first bin with cells starts and the last one ends.

        If the first starts at 0, its centre is given instead, so that both have a logarithm.
        """
        first, last = np.flatnonzero(self.counts)[[0, -1]]
        return float(self.lower[first] or self.centres[first]), float(self.upper[last])

    def moments(self, of: Callable[[np.ndarray], np.ndarray] = np.asarray) -> tuple[float, float]:
        """Compute the mean and the standard deviation of the size, or of a function of it.

        Every cell is taken to be at the centre of its bin.

        Args:
            of: A function of an array of sizes, such as `np.log`. The default is the size itself.

        Returns:
            The mean and the standard deviation, in the unit of that function.

        Examples:
            >>> Histogram([1, 3], [3, 5], [10, 10]).moments()
            (3.0, 1.0)
        """
        values = of(self.centres)
        shares = self.counts / self.total
        mean = shares @ values
        return float(mean), float(np.sqrt(shares @ (values - mean) ** 2))

    def _check(self, places: Sequence[str]) -> None:
        lower, upper, counts = self.lower, self.upper, self.counts
        size_order(lower, upper, places)
        require_direction(lower, places, ascending=True)
        require_amounts(counts, places)
        if (lower < 0).any():
            raise InputError(
                f"{places[0]}: the bin runs from {lower[0]:g} to {upper[0]:g}. Give edges of 0 or "
                "more. Sizes must not be logarithms."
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


def _rounding_step(sizes: np.ndarray) -> float:
    """Find the step, such as a pixel, that nearly all the sorted `sizes` come in, or return 0."""
    values, repeats = np.unique(sizes, return_counts=True)
    common = values[repeats >= max(2, repeats.max() / 10)]
    if len(common) < 3 or 3 * len(values) > len(sizes):
        return 0.0
    gaps = np.diff(common)
    steps = np.round(gaps / np.quantile(gaps, 0.25, method="lower")).sum()
    step = float(np.ptp(common) / steps)
    offsets = (sizes - common[0]) / step
    return step if np.mean(np.abs(offsets - np.round(offsets)) < 0.2) > 0.9 else 0.0
