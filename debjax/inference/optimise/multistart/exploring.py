"""Climbing from starts that may be many powers of ten from any good fit.

Out there most parameters have next to no effect: a rate is too slow to matter, or too fast to
limit anything. A plain local search moves only the few that do, and stops on a plateau.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from debjax.inference.diagnostics.residuals import standardised
from debjax.inference.optimise.fisher_scoring import scoring_objective
from debjax.inference.optimise.levenberg_marquardt import Objective, iterate
from debjax.inference.optimise.multistart.starts import across_range, noise_scales
from debjax.inference.parameters.free import FreeParameters
from debjax.inference.problem import Problem, evaluate_all, evaluate_one, outcomes
from debjax.inference.programs import Vectors
from debjax.support.trees import take

# What a step must gain for a climb to go on, in the caller's unit.
_LEAST_GAIN = 1e-3
# What ten steps together must gain. Most starts are hopeless, and would crawl along a ridge.
_LEAST_PROGRESS = 0.02
# A start tries so many times to leave a plateau, each time by the best of so many candidates.
_ESCAPES = 8
_CANDIDATES = 32
# An optimum is climbed to again from so many points about it.
_HOPS = 16
# Where the data say nothing, such a point is about so many scales away.
_LONGEST_HOP = 3.0
# Or it moves about this share of the parameters.
_MOVED = 0.3
# A candidate draws about this share of the idle parameters afresh.
_REDRAWN = 0.6
# A noise scale that is only one term of an `sd` is not right after one rescaling.
_RESCALINGS = 3
# A solve may take this many times the steps of the user's start, or else this few.
_MORE_STEPS, _FEW_STEPS = 10, 1000

type Vector = Float[np.ndarray, " parameters"]


def with_fitted_noise(problem: Problem, vectors: Vectors) -> Vectors:
    """Set each vector's noise scales to the size of its residuals, where that fits better.

    A scale that is far too small would hold every step back, and one far too large hides the data.
    """
    free_parameters = problem.free_parameters
    reads = {
        index: [i for i, one in enumerate(problem.observations) if parameter.name in one.sd.names]
        for index in noise_scales(problem)
        if (parameter := free_parameters.members[index]).logged
    }
    if not reads:
        return vectors
    found = evaluate_all(problem, vectors)
    best, highest, trials = vectors.copy(), found.log_density.copy(), vectors.copy()
    for _ in range(_RESCALINGS):
        for row in np.flatnonzero(np.isfinite(found.log_density)):
            with np.errstate(all="ignore"):
                residuals = standardised(problem, take(found, row))
                for index, series in reads.items():
                    squares = np.concatenate([residuals[i] for i in series]) ** 2
                    change = np.log(squares.mean()) / 2
                    trials[row, index] += change if np.isfinite(change) else 0.0
        trials = np.clip(trials, *free_parameters.bounds)
        found = evaluate_all(problem, trials)
        gained = found.log_density > highest
        best[gained], highest[gained] = trials[gained], found.log_density[gained]
    return best


def exploring_objective(problem: Problem) -> Objective:
    """Make a problem's objective, less the places that take far more steps than the user's start.

    One start that crawls through such a place can cost more than hundreds of others.
    """
    usual = evaluate_one(problem, problem.free_parameters.start).steps
    limit = max(_MORE_STEPS * usual, _FEW_STEPS)

    def log_density(vectors: Vectors) -> np.ndarray:
        found = outcomes(problem, vectors, threads=False)
        steps = np.hstack([one.steps for one in found.stacks]).max(axis=1)
        return np.where(steps > limit, -np.inf, found.log_density)

    return dataclasses.replace(scoring_objective(problem), log_density=log_density)


def explore(
    objective: Objective,
    free_parameters: FreeParameters,
    starts: Vectors,
    balanced: Bool[np.ndarray, " starts"],
    rngs: list[np.random.Generator],
    unit: float,
) -> Vectors:
    """Climb from each start, and again whenever other values of its idle parameters fit better.

    Args:
        objective: The log density to maximise.
        free_parameters: Whose ranges the idle parameters are drawn from.
        starts: One vector for each start. One that cannot be solved is returned as it is.
        balanced: Which starts damp their weak parameters less, as `iterate` describes.
        rngs: One for each start, so that its path does not depend on the others.
        unit: A change of log density that matters.
    """
    vectors = starts.copy()
    tries = np.full(len(starts), _ESCAPES)
    rows = np.arange(len(starts))
    while len(rows):
        vectors[rows] = _climbed(objective, vectors[rows], balanced[rows], unit)
        if not len(rows := rows[tries[rows] > 0]):
            break
        reached = objective.log_density(vectors[rows])
        idle = _idle(objective, vectors[rows], unit)
        escaped = []
        for row, value, own in zip(rows, reached, idle, strict=True):
            while tries[row] and own.any() and np.isfinite(value):
                tries[row] -= 1
                candidates = _redrawn(free_parameters, vectors[row], own, _CANDIDATES, rngs[row])
                values = objective.log_density(candidates)
                if values.max() > value + _LEAST_GAIN * unit:
                    vectors[row] = candidates[values.argmax()]
                    escaped.append(row)
                    break
        rows = np.array(escaped, int)
    return vectors


def hop(problem: Problem, vector: Vector, rng: np.random.Generator, unit: float) -> Vector:
    """Climb again from some points about an optimum, even if they fit worse.

    Half are drawn from a normal approximation, and so go far only where the data allow it. In the
    others, some parameters go part of the way to a draw from their whole range.

    Returns:
        The best of those ends, or the `vector` itself if none is clearly better.
    """
    objective, free_parameters = exploring_objective(problem), problem.free_parameters
    scales, shape = objective.scales, (_HOPS // 2, len(vector))
    information = objective.quadratic_model(vector[None]).information[0]
    if not np.isfinite(information).all():
        return vector
    sizes, axes = np.linalg.eigh(information * np.outer(scales, scales) / unit)
    sds = 1 / np.sqrt(np.maximum(sizes, 0) + _LONGEST_HOP**-2)
    nearby = vector + (rng.normal(size=shape) * sds) @ axes.T * scales
    is_moved = ~free_parameters.latent & (rng.uniform(size=shape) < _MOVED)
    shifts = rng.uniform(size=shape) * (across_range(free_parameters, shape[0], rng) - vector)
    starts = np.vstack([nearby, vector + np.where(is_moved, shifts, 0.0)])
    starts = with_fitted_noise(problem, np.clip(starts, *objective.bounds))
    ends = np.vstack([vector, _climbed(objective, starts, np.ones(len(starts), bool), unit)])
    values = objective.log_density(ends)
    return ends[values.argmax()] if values.max() > values[0] + _LEAST_PROGRESS * unit else vector


def _climbed(objective: Objective, starts: Vectors, balanced: np.ndarray, unit: float) -> Vectors:
    return iterate(
        objective,
        starts,
        least_gain=_LEAST_GAIN,
        unit=unit,
        least_progress=_LEAST_PROGRESS,
        exploring=balanced,
    ).vectors


def _redrawn(
    free_parameters: FreeParameters,
    vector: Vector,
    idle: Bool[np.ndarray, " names"],
    count: int,
    rng: np.random.Generator,
) -> Vectors:
    """Copy a vector `count` times, each with some of its `idle` parameters from their ranges."""
    drawn = across_range(free_parameters, count, rng)
    chosen = idle & ~free_parameters.latent & (rng.uniform(size=drawn.shape) < _REDRAWN)
    return np.where(chosen, drawn, vector)


def _idle(objective: Objective, vectors: Vectors, unit: float) -> Bool[np.ndarray, "count names"]:
    """Mark the parameters that the data would not notice moving by their scale."""
    information = np.diagonal(objective.quadratic_model(vectors).information, axis1=1, axis2=2)
    idle = information * objective.scales**2 < unit
    # A parameter has no information at a turning point of the predictions either, so it is moved.
    rows, columns = np.nonzero(idle)
    steps = np.diag(objective.scales)[columns]
    steps[vectors[rows, columns] + objective.scales[columns] > objective.bounds[1, columns]] *= -1
    values = objective.log_density(np.vstack([vectors, vectors[rows] + steps]))
    idle[rows, columns] = values[len(vectors) :] > values[rows] - unit
    return idle
