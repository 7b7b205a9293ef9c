"""Finishing a maximisation that has stalled on a kink of the log density.

In a model with events or a grid, the gradient jumps wherever an event passes the time of a
measurement, or a limiter switches. On such a kink every step that one side's gradient suggests
goes downhill, so Levenberg-Marquardt stops although the density still rises along the kink. A
proximal bundle method (Kiwiel 1990, Mathematical Programming 46, 105-122) keeps the gradients from
all the points that it has tried, and steps in the direction that is uphill for all of them.
"""

import numpy as np
import scipy
from jaxtyping import Float

from debjax.inference.optimise.levenberg_marquardt import Objective

type Vector = Float[np.ndarray, " parameters"]

_MOST_ITERATIONS = 30
# A change of log density smaller than this, as a multiple of the caller's unit, is negligible.
_NEGLIGIBLE = 0.01
# The iteration ends when the bundle promises less than this, in the same unit.
_LEAST_GAIN = 1e-3
# After each step that fails, the next is shortened by this factor.
_SHORTENING = 0.85


def follow_kinks(objective: Objective, start: Vector, unit: float) -> Vector:
    """Go on to the maximum from where Levenberg-Marquardt stopped, if its gradient is not yet zero.

    Args:
        objective: The log density to maximise.
        start: Where Levenberg-Marquardt stopped. At a smooth maximum it is returned as it is. A
            parameter that is on a bound stays there.
        unit: A change of log density that matters.

    Returns:
        A vector that is no worse than the start.
    """
    lower, upper = objective.bounds
    free = (lower < start) & (start < upper)
    scales = objective.scales[free]
    gradient, information = (rows[0] for rows in objective.quadratic_model(start[None]))
    if not (free.any() and np.isfinite(gradient).all() and np.isfinite(information).all()):
        return start
    # In whitened coordinates the information is the identity, and no step is much over one scale.
    scaled = information[np.ix_(free, free)] * np.outer(scales, scales) / unit
    curvatures, axes = np.linalg.eigh(scaled)
    root = np.zeros((len(start), len(scales)))
    root[free] = scales[:, None] * axes / np.sqrt(np.maximum(curvatures, 0) + 1)
    if np.sum((gradient @ root / unit) ** 2) / 2 < _NEGLIGIBLE:
        return start

    vectors = start[None]
    values = objective.log_density(vectors) / unit
    gradients = gradient[None] / unit
    step_size = 1.0
    for _ in range(_MOST_ITERATIONS):
        best = values.argmax()
        # A gradient counts for less the further its tangent plane passes from the best point.
        errors = np.abs(values + np.vecdot(gradients, vectors[best] - vectors) - values[best])
        direction, promised = _aggregate(gradients @ root, errors, step_size)
        if promised < _LEAST_GAIN:
            break
        trial = np.clip(vectors[best] + step_size * root @ direction, lower, upper)[None]
        value = objective.log_density(trial) / unit
        gradient = objective.quadratic_model(trial).gradient / unit
        if not value[0] > values[best]:
            step_size *= _SHORTENING
        if np.isfinite(value).all() and np.isfinite(gradient).all():
            vectors = np.vstack([vectors, trial])
            values = np.append(values, value)
            gradients = np.vstack([gradients, gradient])

    # The maximum is itself on a kink, where the gradient depends on the side. Of the points that
    # are as good as the best, the one with the least gradient is the most like a smooth maximum.
    as_good = values >= max(values.max() - _NEGLIGIBLE, values[0])
    return vectors[as_good][np.linalg.norm(gradients[as_good] @ root, axis=1).argmin()]


def _aggregate(
    gradients: Float[np.ndarray, "points free"],
    errors: Float[np.ndarray, " points"],
    step_size: float,
) -> tuple[Float[np.ndarray, " free"], float]:
    """Return the weighted mean of the gradients that promises the least gain, and that gain.

    This is the dual of maximising the lowest of the tangent planes, less a quadratic penalty.
    """

    def gain_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mean = weights @ gradients
        gain = step_size * mean @ mean / 2 + weights @ errors
        return float(gain), step_size * gradients @ mean + errors

    count = len(errors)
    found = scipy.optimize.minimize(
        gain_and_gradient,
        np.full(count, 1 / count),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints=scipy.optimize.LinearConstraint(np.ones(count), 1, 1),
        tol=1e-10,
    )
    return found.x @ gradients, float(found.fun)
