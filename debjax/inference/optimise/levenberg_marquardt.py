"""Fisher scoring, which climbs in a few steps where many unknowns differ vastly in sharpness."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

type Point = Float[np.ndarray, " unknowns"]

_MOST_STEPS, _MOST_TRIES = 100, 14


class QuadraticModel(NamedTuple):
    """The slope of a log density, and minus its expected curvature."""

    gradient: Point
    information: Float[np.ndarray, "unknowns unknowns"]


def climb(
    log_density: Callable[[Point], float],
    local: Callable[[Point], QuadraticModel],
    point: Point,
    least_gain: float = 1e-3,
) -> tuple[Point, QuadraticModel]:
    """Levenberg and Marquardt's damped steps, for unknowns whose scales are about 1.

    Returns the top, and its shape.
    """
    best, shape, damping = log_density(point), local(point), 1.0
    for _ in range(_MOST_STEPS):
        for _ in range(_MOST_TRIES):
            damped = shape.information + damping * np.eye(len(point))
            step = np.linalg.solve(damped, shape.gradient)
            hoped = step @ shape.gradient - step @ shape.information @ step / 2
            if (gain := log_density(point + step) - best) > 0:
                break
            damping = 5 * max(damping, 0.1)
        else:
            break
        point, best, shape = point + step, best + gain, local(point + step)
        if (gain < least_gain and damping <= 1) or gain < least_gain / 100:
            break
        damping *= 0.2 if gain > 0.6 * hoped else 1.0 if gain > 0.2 * hoped else 3.0
    return point, shape
