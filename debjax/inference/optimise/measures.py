"""The scales on which the ends of intervals are sought.

The distance of a value from its estimate is counted in `asinh((value - centre) / size)`, which is
linear near the centre and logarithmic beyond the size. A positive quantity has its centre at 0.
Downwards its size is tiny, since the data may rule out only values that are very small. Upwards
its size is one that the data notice, since its estimate may be all but 0.
"""

import numpy as np
from jaxtyping import Float, Int

from debjax.inference.derived import Quantity, QuantityReader
from debjax.inference.optimise.near_zero import LEAST, LinearNearZero
from debjax.inference.parameters.free import untransform
from debjax.inference.problem import Problem
from debjax.inference.programs import Vectors

type Ends = Float[np.ndarray, "*batch 2 names"]

# An interval that reaches this factor beyond both the start and the estimate is open.
_OPEN = 1e4
# A positive derived quantity that gets below this share of its size has reached 0.
_ZERO = 1e-6
_SIGNS = np.array([[-1.0], [1.0]])


class Measures:
    """The distances of the free parameters, and then of derived quantities, from their estimates.

    Each has one measure for its lower end and one for its upper, and both rise outwards.

    Attributes:
        gradients: Each measure's gradient by the point, at the best fit.
        is_usable: Which names can be profiled.
        reaches: The values at which each has met its bound, or counts as open.
    """

    def __init__(
        self,
        problem: Problem,
        vector: np.ndarray,
        quantities: tuple[Quantity, ...],
        coordinates: LinearNearZero,
    ):
        self._free = free = problem.free_parameters
        self._logged, self._reader = free.logged, QuantityReader(problem, quantities)
        point = coordinates.to_points(vector)
        vector = np.clip(coordinates.to_vectors(point), *free.bounds)
        own = free.untransform(vector)
        (derived,), (jacobian,) = self._reader.all_at(vector[None])
        self._estimates = estimates = np.concatenate([own, derived])
        slopes = np.vstack([np.diag(np.where(free.logged, own, 1.0)), jacobian])
        slopes = slopes * coordinates.slopes(point)

        is_positive = np.array([*free.logged, *(one.positive for one in quantities)], bool)
        bounds = [(one.lower, one.upper) for one in free]
        bounds += [(0.0 if one.positive else -np.inf, np.inf) for one in quantities]
        self._bounds = np.array(bounds).T
        # The change in each that comes of moving every parameter by its scale, or by a tenth of it.
        noticed = np.abs(slopes) @ free.scales * np.where(is_positive, 0.1, 1.0)
        upwards = noticed.copy()
        upwards[np.flatnonzero(coordinates.changed)] = coordinates.sizes[coordinates.changed]
        tiny = upwards * np.where(np.arange(len(estimates)) < len(free), 10 * LEAST, _ZERO)
        self._centres = np.where(is_positive, 0.0, estimates)
        self._sizes = np.array([np.where(is_positive, tiny, upwards), upwards])

        starts = np.concatenate([[one.start for one in free], derived])
        far = _OPEN * np.max([upwards, np.abs(starts), np.abs(estimates)], axis=0)
        self.reaches = np.where(np.isfinite(self._bounds), self._bounds, _SIGNS * far)
        self.reaches[0] = np.where(is_positive, np.maximum(self._bounds[0], tiny), self.reaches[0])

        with np.errstate(all="ignore"):
            offsets = estimates - self._centres
            self._origins = np.arcsinh(offsets / self._sizes)
            self.gradients = (_SIGNS / np.hypot(self._sizes, offsets))[..., None] * slopes
        self.is_usable = np.isfinite(self.gradients).all(axis=(0, 2)) & slopes.any(axis=1)
        self.is_usable[: len(free)] &= ~free.latent

    def row(self, side: int, name: int) -> int:
        """Number a measure by its `side`, which is 0 for the lower end, and its name's index."""
        return side * len(self._centres) + name

    def __call__(
        self, vectors: Vectors, rows: Int[np.ndarray, " count"]
    ) -> tuple[np.ndarray, Vectors]:
        """Give one measure at each vector, by its row, and its gradient by the vector."""
        sides, names = np.divmod(rows, len(self._centres))
        values, gradients = np.zeros(len(rows)), np.zeros(vectors.shape)
        own = np.flatnonzero(names < len(self._free))
        values[own] = untransform(vectors[own, names[own]], self._logged[names[own]])
        gradients[own, names[own]] = np.where(self._logged[names[own]], values[own], 1.0)
        if (derived := names >= len(self._free)).any():
            found = self._reader.one_each(vectors[derived], names[derived] - len(self._free))
            values[derived], gradients[derived] = found
        signs, sizes = _SIGNS[sides, 0], self._sizes[sides, names]
        offsets = values - self._centres[names]
        with np.errstate(all="ignore"):
            distances = signs * (np.arcsinh(offsets / sizes) - self._origins[sides, names])
            return distances, gradients * (signs / np.hypot(sizes, offsets))[:, None]

    def nears_bound(self, row: int, distance: float) -> bool:
        """Tell whether an end is of a parameter with no prior, and over halfway to a bound."""
        side, name = divmod(row, len(self._centres))
        if name >= len(self._free) or self._free.members[name].prior is not None:
            return False
        estimate, bound = self._estimates[name], self._bounds[side, name]
        end = self.values(np.full(self._sizes.shape, distance))[side, name]
        return bool(np.isfinite(bound) and abs(end - bound) < abs(end - estimate))

    def values_at(self, vectors: Vectors) -> Float[np.ndarray, "count names"]:
        """Give the value of every name at each vector."""
        return np.hstack([self._free.untransform(vectors), self._reader.values(vectors)])

    def distances(self, values: Ends) -> Ends:
        """Turn values of the lower and of the upper ends into their distances."""
        with np.errstate(all="ignore"):
            return _SIGNS * (np.arcsinh((values - self._centres) / self._sizes) - self._origins)

    def values(self, distances: Ends) -> Ends:
        """Turn distances into values. An infinite distance gives the bound."""
        with np.errstate(all="ignore"):
            values = self._centres + self._sizes * np.sinh(self._origins + _SIGNS * distances)
        return np.clip(values, *self._bounds)
