"""The local search from each start, in batches that are spread over the workers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool

from debjax.inference.optimise.fisher_scoring import maximise_by_scoring
from debjax.inference.problem import Problem
from debjax.inference.programs import Vectors
from debjax.inference.uncertainty.fisher import directions
from debjax.support.parallel import spread
from debjax.support.progress import Progress

LEAST_GAIN = 1e-3
"""What a step must gain for the search to go on, in the unit of `Optima`."""
# With more free parameters than this in one experiment, a gradient by the adjoint is cheaper.
_MOST_DIRECTIONS = 40

type Shared = tuple[Problem, list[Problem], float]
"""The problem, the same on growing windows of the data, and the unit of log density."""


def is_windowed(count: int) -> Bool[np.ndarray, " count"]:
    """Mark the starts that use windows. Every third sees all the data, lest the first mislead."""
    return np.arange(count) % 3 > 0


def in_batches(
    function: Callable[[Shared, Any], Vectors],
    shared: Shared,
    columns: tuple[np.ndarray, ...],
    size: int,
    progress: Progress | None,
) -> Vectors:
    """Spread the starts over the workers, up to `size` together if they can go in step."""
    starts = len(columns[0])
    size = size if can_go_in_step(shared[0]) else 1
    batches = np.array_split(np.arange(starts), math.ceil(starts / size))

    def count(done: int) -> None:
        done = sum(map(len, batches[:done]))
        if progress is not None:
            progress("Searching", done / starts, f"{done} of {starts} starts")

    tasks = [tuple(column[batch] for column in columns) for batch in batches]
    return np.vstack(spread(function, shared, tasks, count))


def optimise_starts(shared: Shared, task: tuple[Vectors, np.ndarray]) -> Vectors:
    """Find the local maximum from each of some starts.

    Args:
        shared: What all the starts have in common.
        task: The starts, and which of them go through the windows before they see all the data.
    """
    problem, windows, unit = shared
    vectors, windowed = task

    def optimised(problem: Problem, starts: Vectors) -> Vectors:
        if uses_scoring(problem):
            return maximise_by_scoring(problem, starts, least_gain=LEAST_GAIN, unit=unit)
        from debjax.inference.optimise.quasi_newton import lbfgs  # optax is slow to import

        return np.array([lbfgs(problem, start, unit) for start in starts])

    vectors = vectors.copy()
    if windowed.any():
        for window in windows:
            vectors[windowed] = optimised(window, vectors[windowed])
    return optimised(problem, vectors)


def uses_scoring(problem: Problem) -> bool:
    """Say whether the problem is maximised by Fisher scoring, and not by a quasi-Newton method.

    Random effects always need scoring, because they differ too much in how well they are known.
    """
    return directions(problem) <= _MOST_DIRECTIONS or bool(problem.free_parameters.latent.any())


def can_go_in_step(problem: Problem) -> bool:
    """Say whether starts gain by being optimised together."""
    return uses_scoring(problem) and problem.in_lanes
