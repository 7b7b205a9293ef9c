"""Which values each run of a sweep gets."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

CASE, DRAW = "case", "draw"


class Range(NamedTuple):
    """Values from which to sample: evenly, or evenly in their logarithms."""

    lower: float
    upper: float
    logged: bool

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The values that these shares of the range lie below."""
        if self.logged:
            return self.lower * (self.upper / self.lower) ** shares
        return self.lower + (self.upper - self.lower) * shares


@dataclasses.dataclass(frozen=True)
class Cases:
    """Every combination of one place along each dimension. The last changes fastest.

    Attributes:
        dimensions: for each, the names that it sets, and their values along it.
    """

    dimensions: Mapping[str, Mapping[str, Float[np.ndarray, " _length"]]]

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each dimension."""
        return tuple(len(next(iter(columns.values()))) for columns in self.dimensions.values())

    @property
    def runs(self) -> int:
        """How many combinations there are."""
        return math.prod(self.shape)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """Each name's values along its own dimension."""
        return {k: values for own in self.dimensions.values() for k, values in own.items()}

    def rows(self, runs: np.ndarray) -> Float[np.ndarray, "runs names"]:
        """The values of these runs, in the order of `columns`."""
        places = zip(self.dimensions.values(), np.unravel_index(runs, self.shape), strict=True)
        return np.column_stack([values[at] for own, at in places for values in own.values()])


def sobol_sample(
    ranges: Mapping[str, Range], count: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Points that fill the ranges more evenly than random ones."""
    return _scaled(ranges, _sobol(len(ranges), count, rng))


def saltelli_sample(
    ranges: Mapping[str, Range], count: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Two samples A and B of `count` points; and then, for each name, A with its values from B."""
    first, second = np.hsplit(_sobol(2 * len(ranges), count, rng), 2)
    mixed = [np.where(swapped, second, first) for swapped in np.eye(len(ranges), dtype=bool)]
    return _scaled(ranges, np.vstack([first, second, *mixed]))


def _sobol(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # SciPy would prefer a power of 2
        return qmc.Sobol(size, rng=rng).random(count)


def _scaled(ranges: Mapping[str, Range], shares: np.ndarray) -> dict[str, np.ndarray]:
    return {name: one.at(shares[:, i]) for i, (name, one) in enumerate(ranges.items())}
