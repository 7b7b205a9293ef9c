"""A quadratic term that brings a cheap log density near to a costly one."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from debjax.inference.sampling.target import LogDensity, Points
from debjax.inference.uncertainty.fisher import Matrix

# The prior variances of a ridge regression on whitened points, as multiples of that of its error.
# Only the curvature is really held back, since it has more coefficients than the points can fix.
_LINEAR_VARIANCE = 1e4
_CURVATURE_VARIANCE = 0.25


class Quadratic(NamedTuple):
    """The function `slope @ d + d @ curvature @ d / 2` of the offset `d` from a `centre`."""

    centre: Float[np.ndarray, " parameters"]
    slope: Float[np.ndarray, " parameters"]
    curvature: Matrix

    @classmethod
    def zero(cls, size: int) -> Self:
        """Return the function that changes nothing."""
        return cls(np.zeros(size), np.zeros(size), np.zeros((size, size)))

    @classmethod
    def fitted(
        cls,
        points: Float[np.ndarray, "points parameters"],
        values: Float[np.ndarray, " points"],
        weights: Float[np.ndarray, " points"],
        covariance: Matrix,
    ) -> Self:
        """Fit the `values` up to a constant, on the scale of a `covariance`.

        The result never curves upwards, which would raise the far tails of a density without end.
        """
        centre = np.average(points, axis=0, weights=weights)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        z = (points - centre) @ whitening.T
        # In its dual form the regression has one unknown for each point, however many parameters.
        products = z @ z.T
        kernel = _LINEAR_VARIANCE * (1 + products) + _CURVATURE_VARIANCE * products**2
        errors = np.diag(weights.mean() / np.maximum(weights, 1e-12))
        duals = np.linalg.solve(kernel + errors, values - np.average(values, weights=weights))
        sizes, axes = np.linalg.eigh(2 * _CURVATURE_VARIANCE * (z.T * duals) @ z)
        curvature = (axes * np.minimum(sizes, 0)) @ axes.T
        slope = _LINEAR_VARIANCE * duals @ z
        return cls(centre, slope @ whitening, whitening.T @ curvature @ whitening)

    def __call__(self, points: Points) -> Float[np.ndarray, "*batch"]:
        """Return its value at each of the points."""
        offsets = points - self.centre
        return ((self.slope + offsets @ self.curvature / 2) * offsets).sum(axis=-1)

    def on_normal(
        self, mean: Float[np.ndarray, " parameters"], covariance: Matrix
    ) -> tuple[Float[np.ndarray, " parameters"], Matrix]:
        """Return the mean and covariance of a normal distribution once this is added to it."""
        narrowed = np.linalg.solve(np.eye(len(mean)) - covariance @ self.curvature, covariance)
        gradient = self.slope + self.curvature @ (mean - self.centre)
        return mean + narrowed @ gradient, (narrowed + narrowed.T) / 2


@dataclasses.dataclass(frozen=True)
class Corrected:
    """A log density plus a `correction`."""

    log_density: LogDensity
    correction: Quadratic

    def __call__(self, points: Points) -> tuple[Any, Bool[np.ndarray, "*batch"]]:
        """Return the log density at each of the `points`, and whether a solve failed there."""
        log_densities, failed = self.log_density(points)
        return log_densities + self.correction(points), failed
