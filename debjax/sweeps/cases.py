"""The design of a sweep: which values each of its runs gets."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

CASE = "case"
DRAW = "draw"


class Range(NamedTuple):
    """An interval to sample uniformly, or uniformly in the logarithm if it is `logged`."""

    lower: float
    upper: float
    logged: bool

    def at(self, shares: np.ndarray) -> np.ndarray:
        """Return the quantiles at these probabilities."""
        if self.logged:
            return self.lower * (self.upper / self.lower) ** shares
        return self.lower + (self.upper - self.lower) * shares


@dataclasses.dataclass(frozen=True)
class Cases:
    """The Cartesian product of several dimensions, of which the last changes fastest.

    Attributes:
        dimensions: For each dimension, the names that it sets and their values along it.
    """

    dimensions: Mapping[str, Mapping[str, Float[np.ndarray, " _length"]]]

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each dimension."""
        return tuple(len(next(iter(columns.values()))) for columns in self.dimensions.values())

    @property
    def runs(self) -> int:
        """The number of runs, which is one for each combination."""
        return math.prod(self.shape)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The values of each name along its own dimension."""
        return {
            k: values for dimension in self.dimensions.values() for k, values in dimension.items()
        }

    def rows(self, runs: np.ndarray) -> Float[np.ndarray, "runs names"]:
        """Return the values of the runs with these indices, in the order of `columns`."""
        indexed = zip(self.dimensions.values(), np.unravel_index(runs, self.shape), strict=True)
        return np.column_stack(
            [values[at] for dimension, at in indexed for values in dimension.values()]
        )


def sobol_sample(
    ranges: Mapping[str, Range], count: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draw a scrambled Sobol sequence, which fills the ranges more evenly than random points."""
    return _scaled(ranges, _sobol(len(ranges), count, rng))


def saltelli_sample(
    ranges: Mapping[str, Range], count: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draw Saltelli's design for Sobol indices, with `count * (len(ranges) + 2)` points.

    It has two samples A and B of `count` points, and then for each name a copy of A in which that
    name has its values from B.
    """
    first, second = np.hsplit(_sobol(2 * len(ranges), count, rng), 2)
    mixed = [np.where(swapped, second, first) for swapped in np.eye(len(ranges), dtype=bool)]
    return _scaled(ranges, np.vstack([first, second, *mixed]))


def _sobol(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # SciPy would prefer a power of 2
        return qmc.Sobol(size, rng=rng).random(count)


def _scaled(ranges: Mapping[str, Range], shares: np.ndarray) -> dict[str, np.ndarray]:
    return {name: one.at(shares[:, i]) for i, (name, one) in enumerate(ranges.items())}
