"""Coordinates in which a positive parameter can reach 0, and leave it again.

A logarithm has no slope left once its parameter is too small to matter. A search that has gone
there never returns, so a profile that needs it to would fall too fast. Here such a parameter is
`size * sinh(z)`, which is linear in `z` near 0 and exponential far from it.
"""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from debjax.inference.optimise.levenberg_marquardt import (
    LIGHT_DAMPING,
    Objective,
    QuadraticModel,
    maximise,
)
from debjax.inference.parameters.free import FreeParameters
from debjax.inference.uncertainty.fisher import FisherInformation

LEAST = 1e-10
"""The `z` that stands for 0, which has no logarithm."""
# Below this `z`, a parameter is all but 0.
_ALL_BUT_ZERO = 0.01


@dataclasses.dataclass(frozen=True)
class LinearNearZero:
    """The map between vectors and points of these coordinates.

    Attributes:
        changed: Which parameters it applies to. A prior keeps the others away from 0.
        sizes: The value of each about which the map turns from linear to exponential.
    """

    changed: Bool[np.ndarray, " parameters"]
    sizes: Float[np.ndarray, " parameters"]

    @classmethod
    def about(
        cls, free_parameters: FreeParameters, vector: np.ndarray, fisher: FisherInformation
    ) -> Self:
        """Choose each size so that a change of that much is noticed in the fit at `vector`."""
        changed = np.array([one.logged and one.prior is None for one in free_parameters])
        values = np.exp(np.where(changed, vector, 0.0))
        starts = np.exp(np.where(changed, free_parameters.start, 0.0))
        with np.errstate(all="ignore"):
            noticed = 10 * values / np.linalg.norm(np.concatenate(fisher.roots), axis=0)
        sizes = np.fmin(np.maximum(starts, values), np.maximum(noticed, values / 10))
        return cls(changed, np.where(changed, sizes, 1.0))

    def to_points(self, vectors: np.ndarray) -> np.ndarray:
        """Turn vectors into points."""
        with np.errstate(over="ignore"):
            z = np.arcsinh(np.exp(np.where(self.changed, vectors, 0.0)) / self.sizes)
        return np.where(self.changed, np.maximum(z, LEAST), vectors)

    def to_vectors(self, points: np.ndarray) -> np.ndarray:
        """Turn points into vectors."""
        z = np.where(self.changed, points, 1.0)
        log_sinh = z + np.log(-np.expm1(-2 * z) / 2)
        return np.where(self.changed, np.log(self.sizes) + log_sinh, points)

    def along(self, one: np.ndarray, other: np.ndarray, share: float) -> np.ndarray:
        """Go a `share` of the way from one point to another, or beyond it.

        A parameter that falls does so in proportion, so that it does not land on 0 in one step.
        """
        straight = one + share * (other - one)
        start = self.to_vectors(one)
        proportional = self.to_points(start + share * (self.to_vectors(other) - start))
        return np.where(straight < one, proportional, straight)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """Give the derivative of each element of the vector by that of the point."""
        return np.where(self.changed, 1 / np.tanh(np.where(self.changed, points, 1.0)), 1.0)

    def all_but_zero(self, vector: np.ndarray) -> Bool[np.ndarray, " parameters"]:
        """Mark the parameters that are too small for a search in logarithms to raise them."""
        return self.changed & (self.to_points(vector) < _ALL_BUT_ZERO)

    def maximise(self, plain: Objective, vector: np.ndarray, least_gain: float) -> np.ndarray:
        """Maximise from a vector in these coordinates, or return it if that gains nothing."""
        start = self.to_points(vector[None])
        end = maximise(
            self.objective(plain), start, least_gain=least_gain, first_damping=LIGHT_DAMPING
        )
        found = np.clip(self.to_vectors(end[0]), *plain.bounds)
        before, after = plain.log_density(np.array([vector, found]))
        return found if after > before + least_gain else vector

    def objective(self, plain: Objective) -> Objective:
        """Turn an objective of vectors into one of points."""

        def vectors(points: np.ndarray) -> np.ndarray:
            return np.clip(self.to_vectors(points), *plain.bounds)  # round-off may cross a bound

        def quadratic_model(points: np.ndarray) -> QuadraticModel:
            gradient, information = plain.quadratic_model(vectors(points))
            slopes = self.slopes(points)
            with np.errstate(all="ignore"):
                # The others must go on to their best, even if one has no derivative.
                gradient = np.nan_to_num(gradient * slopes, posinf=0, neginf=0)
                return QuadraticModel(gradient, information * slopes[:, None] * slopes[:, :, None])

        return dataclasses.replace(
            plain,
            log_density=lambda points: plain.log_density(vectors(points)),
            quadratic_model=quadratic_model,
            bounds=self.to_points(plain.bounds),
        )
