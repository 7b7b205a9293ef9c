"""Finding a side's fastest setting within an error, by tightening each way's tolerance."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

TOLERANCES, ERRORS = 10.0 ** np.arange(-2, -12.1, -0.5), (1e-4, 1e-6)
# A way is given up once it takes this many times as long as one that is accurate enough.
HOPELESS = 1.5


class Answer(NamedTuple):
    """A log density and its gradient, with the CPU seconds of the call and of its solves alone."""

    value: float
    gradient: np.ndarray
    seconds: float
    bare: float


class Way(NamedTuple):
    """`at` takes a tolerance and a point."""

    how: str
    at: Callable[[float, np.ndarray], Answer]


class Rung(NamedTuple):
    way: Way
    tolerance: float
    error: float
    bare: float


def miss(answer: Answer, reference: Answer) -> float:
    """The gradient's largest error, as a share of its largest element."""
    error = np.abs(answer.gradient - reference.gradient).max() / np.abs(reference.gradient).max()
    return float(error) if np.isfinite(answer.value + error) else np.inf


def fastest(ways: Iterable[Way], points: np.ndarray, reference: list[Answer]) -> dict[float, Rung]:
    """For each of the `ERRORS` that can be reached, the fastest rung within it at every point."""
    best: dict[float, Rung] = {}
    for way in ways:
        wanted = set(ERRORS)
        for tolerance in TOLERANCES:
            error, times = 0.0, []
            for point, truth in zip(points, reference, strict=True):
                answer = way.at(tolerance, point)
                error = max(error, miss(answer, truth))
                times.append(answer.bare)
                if error > max(wanted):
                    break
            rung = Rung(way, tolerance, error, float(np.mean(times)))
            for allowed in list(wanted):
                rival = best[allowed].bare if allowed in best else np.inf
                if error <= allowed and rung.bare < rival:
                    best[allowed] = rung
                # A failed solve, or a wild one, says nothing of the time at tighter tolerances.
                if error <= allowed or (error < 1e-2 and rung.bare > HOPELESS * rival):
                    wanted.remove(allowed)
            if not wanted:
                break
    return best
