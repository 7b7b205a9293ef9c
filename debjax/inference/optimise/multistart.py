"""Maximising the log density from many starts."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from debjax.inference.diagnostics.failure import fault_at
from debjax.inference.diagnostics.residuals import standardised
from debjax.inference.optimise.bundle import follow_kinks
from debjax.inference.optimise.exploring import explore, exploring_objective, hop, with_fitted_noise
from debjax.inference.optimise.fisher_scoring import maximise_by_scoring, scoring_objective
from debjax.inference.optimise.kinks import has_kinks
from debjax.inference.optimise.starts import choose_starts, given_starts, has_wide_bounds
from debjax.inference.optimise.windows import early_windows
from debjax.inference.problem import Problem, evaluate_all, evaluate_one, outcomes
from debjax.inference.programs import Vectors
from debjax.inference.uncertainty.fisher import directions
from debjax.numerics.ode.options import Integrator
from debjax.support.findings import Finding
from debjax.support.parallel import executor, in_parallel, spread
from debjax.support.progress import Progress
from debjax.support.trees import take

SEARCH_TOLERANCE = 1e-4
"""The ODE solver's tolerance during the search, unless the problem's own is looser."""
# What a step must gain for the search to go on, in the unit of `Optima`.
_LEAST_GAIN = 1e-3
# What a step must gain for the polish to go on, in that unit.
_LEAST_FINAL_GAIN = 1e-9
# With more free parameters than this in one experiment, a gradient by the adjoint is cheaper.
_MOST_DIRECTIONS = 40
# This many of the best optima are polished.
_MOST_POLISHED = 4
# This many starts are optimised in step, so that their solves share SIMD lanes.
_STARTS_IN_STEP = 8
# So many runs explore in step, of at least so many starts.
_EXPLORED_IN_STEP, _FEWEST_IN_STEP = 32, 4
# Exploring multiplies the search's tolerance by the first, up to the second.
_ROUGHER, _ROUGHEST = 10.0, 1e-3
# A start that has explored, and is this far below the best in that unit, is taken no further.
_HOPELESS = 10.0
# The best of the optima that differ by about this much, for this share of the starts, then hop.
_SAME = 0.05
_SHARE_HOPPING = 1 / 32
# Within wide bounds, the polish leaves a ridge on which ten steps gain less than this. Such ridges
# often rise ever more slowly, all the way to a bound.
_LEAST_FINAL_PROGRESS = 1e-3
# Nor does it then polish an optimum that is this far behind the best.
_BEATEN = 2.0

type Shared = tuple[Problem, list[Problem], float]
"""The problem, the same on growing windows of the data, and the unit of log density."""


@dataclasses.dataclass(frozen=True)
class Optima:
    """Where each start ended, best first.

    Attributes:
        vectors: The end points.
        log_densities: The log density at each, or minus infinity if it could not be solved.
        unit: A change of log density that matters. It is below 1 where the noise scale is fixed
            far above the residuals, as in plain least squares.
        whole_range: Which of them started from a draw across the bounds or the priors.
    """

    vectors: Float[np.ndarray, "starts parameters"]
    log_densities: Float[np.ndarray, " starts"]
    unit: float
    whole_range: Bool[np.ndarray, " starts"]

    @property
    def at_best(self) -> int:
        """The number of starts that ended with about the best log density."""
        return int(np.sum(self.log_densities >= self.log_densities[0] - 0.2 * self.unit))

    @property
    def failed(self) -> int:
        """The number of starts that could not be solved."""
        return int(np.sum(~np.isfinite(self.log_densities)))


def search(
    problem: Problem,
    starts: int | Vectors,
    rng: np.random.Generator,
    progress: Progress,
    first: np.ndarray | None = None,
    widely: bool = True,
) -> tuple[Problem, Optima]:
    """Maximise from the `starts`, or from so many that are drawn, at a loose tolerance.

    The first of those drawn is the user's start, unless `first` is given to take its place.
    Unless they are drawn `widely`, all are scattered about the user's start.

    Returns:
        The problem with a step limit that suits the start and the best end, and the optima. If no
        end can be solved at the problem's own tolerance, both are at the search's loose one.
    """
    progress("Searching", 0, "compiling")
    problem = problem.with_enough_steps(problem.free_parameters.start)
    loose = _loosened(problem)
    if isinstance(starts, np.ndarray):
        vectors, whole_range = given_starts(loose, starts)
    else:
        vectors, whole_range = choose_starts(loose, starts, rng, widely)
        vectors[0] = vectors[0] if first is None else first
    starts = len(vectors)
    if widely and has_wide_bounds(problem) and uses_scoring(problem):
        vectors = with_fitted_noise(loose, vectors)
        ends = _explored(loose, vectors, rng, progress)
    else:
        shared = loose, early_windows(loose), rank(loose, vectors).unit
        columns = vectors, _is_windowed(starts)
        ends = _in_batches(optimise_starts, shared, columns, _STARTS_IN_STEP, progress)
    optima = rank(problem, ends, whole_range)
    if optima.failed == starts:
        # A search that saw only the first data may have ended where the later ones fail.
        solved = np.isfinite(outcomes(loose, ends).log_density)
        rough = rank(loose, np.where(solved[:, None], ends, vectors), whole_range)
        problem = problem.with_enough_steps(rough.vectors[0])
        optima = rank(problem, rough.vectors, rough.whole_range)
        if optima.failed == starts:
            return loose, rough
    return problem.with_enough_steps(optima.vectors[0]), optima


def _loosened(problem: Problem) -> Problem:
    """Loosen the tolerance for a search, but not so far that the user's start cannot be solved.

    A model that is on the verge of exploding may be pushed over it by the solver's error.
    """
    own, start = float(problem.integrator.tolerance), problem.free_parameters.start[None]
    tolerance = max(SEARCH_TOLERANCE, own)
    loose = problem.with_tolerance(tolerance)
    if np.isfinite(outcomes(problem, start).log_density[0]):
        while tolerance > own and not np.isfinite(outcomes(loose, start).log_density[0]):
            tolerance = max(tolerance / 10, own)
            loose = problem.with_tolerance(tolerance)
    return loose


def _explored(
    problem: Problem, vectors: Vectors, rng: np.random.Generator, progress: Progress
) -> Vectors:
    """Explore from every start, and take to their maxima only those that may yet be the best."""
    rough, unit = _roughened(problem), rank(problem, vectors).unit
    count = len(vectors)
    # The first start is the user's, whose weak parameters are best left near their values.
    columns = vectors, _is_windowed(count), np.arange(count) > 0, rng.integers(2**63, size=count)
    # Where solves are quick, the cost of a step is mostly Python's, which a batch shares.
    size = max(_EXPLORED_IN_STEP // len(problem.experiments), _FEWEST_IN_STEP)
    size = min(size, math.ceil(len(vectors) / executor().workers))
    shared = rough, early_windows(rough), unit
    ends = _in_batches(_explore_starts, shared, columns, size, progress)
    values, unit = outcomes(rough, ends).log_density, rank(rough, ends).unit
    is_hopeful = values > values.max() - _HOPELESS * unit
    if (hopeful := np.flatnonzero(is_hopeful)).size:
        _, distinct = np.unique(np.round(-values[hopeful] / (_SAME * unit)), return_index=True)
        chosen = hopeful[distinct[: math.ceil(len(ends) * _SHARE_HOPPING)]]
        pairs = ends[chosen], rng.integers(2**63, size=len(chosen))
        ends[chosen] = _in_batches(_hop_from, (rough, [], unit), pairs, 1, None)
    # A start or a hopeful end may be solvable at only one of the two tolerances.
    is_solved = np.isfinite(outcomes(problem, ends).log_density)
    if (is_lost := np.where(is_solved, np.isinf(values), is_hopeful)).any():
        again = tuple(column[is_lost] for column in columns)
        ends[is_lost] = _in_batches(_explore_starts, (problem, [], unit), again, size, None)
    if len(rows := np.flatnonzero(is_hopeful | is_lost)):
        pairs = ends[rows], np.zeros(len(rows), bool)
        ends[rows] = _in_batches(optimise_starts, (problem, [], unit), pairs, size, None)
    return ends


def _roughened(problem: Problem) -> Problem:
    """Loosen a search's tolerance further, with no more steps than the user's start calls for."""
    own = problem.integrator
    tolerance = max(float(own.tolerance), min(_ROUGHER * float(own.tolerance), _ROUGHEST))
    rough = problem.with_integrator(Integrator(tolerance, own.solver, 0, own.refinements))
    return rough.with_enough_steps(problem.free_parameters.start)


def _is_windowed(count: int) -> Bool[np.ndarray, " count"]:
    """Mark the starts that use windows. Every third sees all the data, lest the first mislead."""
    return np.arange(count) % 3 > 0


def _in_batches(
    function: Callable[[Shared, Any], Vectors],
    shared: Shared,
    columns: tuple[np.ndarray, ...],
    size: int,
    progress: Progress | None,
) -> Vectors:
    """Spread the starts over the workers, up to `size` together if they can go in step."""
    starts = len(columns[0])
    size = size if _can_go_in_step(shared[0]) else 1
    batches = np.array_split(np.arange(starts), math.ceil(starts / size))

    def count(done: int) -> None:
        done = sum(map(len, batches[:done]))
        if progress is not None:
            progress("Searching", done / starts, f"{done} of {starts} starts")

    tasks = [tuple(column[batch] for column in columns) for batch in batches]
    return np.vstack(spread(function, shared, tasks, count))


def _explore_starts(shared: Shared, task: tuple[np.ndarray, ...]) -> Vectors:
    """Do as `optimise_starts` does, by exploring. The task adds which are balanced, and seeds."""
    problem, windows, unit = shared
    vectors, windowed, balanced, seeds = task
    vectors = vectors.copy()
    for window in windows if windowed.any() else ():
        vectors[windowed] = maximise_by_scoring(
            window, vectors[windowed], least_gain=_LEAST_GAIN, unit=unit
        )
    rngs = [np.random.default_rng(seed) for seed in seeds]
    return explore(
        exploring_objective(problem), problem.free_parameters, vectors, balanced, rngs, unit
    )


def _hop_from(shared: Shared, task: tuple[Vectors, np.ndarray]) -> Vectors:
    """Look for a better optimum near one, which comes with a seed."""
    problem, _, unit = shared
    (vector,), (seed,) = task
    rng = np.random.default_rng(seed)
    return hop(exploring_objective(problem), problem.free_parameters, vector, rng, unit)[None]


def check_loosened(asked: Problem, searched: Problem, best: np.ndarray) -> list[Finding]:
    """Doubt a `search` that had to return its problem at a looser tolerance than was `asked`."""
    tolerance, loosened = float(asked.integrator.tolerance), float(searched.integrator.tolerance)
    if loosened == tolerance:
        return []
    fault = fault_at(asked, best, evaluate_one(asked, best))
    return [
        Finding(
            "every-search-failed", doubt=True, tolerance=tolerance, loosened=loosened, fault=fault
        )
    ]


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
            return maximise_by_scoring(problem, starts, least_gain=_LEAST_GAIN, unit=unit)
        from debjax.inference.optimise.quasi_newton import lbfgs  # optax is slow to import

        return np.array([lbfgs(problem, start, unit) for start in starts])

    vectors = vectors.copy()
    if windowed.any():
        for window in windows:
            vectors[windowed] = optimised(window, vectors[windowed])
    return optimised(problem, vectors)


def polish(problem: Problem, optima: Optima, progress: Progress) -> Optima:
    """Refine the best few optima at the problem's own tolerance, and rank them all again."""
    progress("Refining", 0, "")
    is_wide = has_wide_bounds(problem) and uses_scoring(problem)

    def finished(batch: np.ndarray) -> Vectors:
        if uses_scoring(problem):
            starts = optima.vectors[batch]
            return maximise_by_scoring(
                problem,
                starts,
                least_gain=_LEAST_FINAL_GAIN,
                unit=optima.unit,
                persist=True,
                least_progress=_LEAST_FINAL_PROGRESS if is_wide else 0.0,
            )
        from debjax.inference.optimise.quasi_newton import bfgs  # optax is slow to import

        pairs = zip(optima.vectors[batch], optima.log_densities[batch], strict=True)
        return np.array([bfgs(problem, *pair, optima.unit) for pair in pairs])

    count = min(_MOST_POLISHED, len(optima.vectors) - optima.failed)
    if is_wide:
        behind = optima.log_densities[0] - optima.log_densities[1:count]
        count = 1 + int(np.sum(behind < _BEATEN * optima.unit))
    batches = np.array_split(np.arange(count), min(count, 2 if _can_go_in_step(problem) else count))
    ends = np.vstack(in_parallel(finished, batches))
    log_densities = outcomes(problem, ends).log_density
    gained = log_densities > optima.log_densities[:count]
    vectors = optima.vectors.copy()
    vectors[:count][gained] = ends[gained]
    if uses_scoring(problem) and not has_kinks(problem):  # a Laplace kink was met exactly above
        best = np.where(gained, log_densities, optima.log_densities[:count]).argmax()
        vectors[best] = follow_kinks(scoring_objective(problem), vectors[best], optima.unit)
    progress("Refining", 1, "")
    return rank(problem, vectors, optima.whole_range)


def uses_scoring(problem: Problem) -> bool:
    """Say whether the problem is maximised by Fisher scoring, and not by a quasi-Newton method.

    Random effects always need scoring, because they differ too much in how well they are known.
    """
    return directions(problem) <= _MOST_DIRECTIONS or bool(problem.free_parameters.latent.any())


def _can_go_in_step(problem: Problem) -> bool:
    """Say whether starts gain by being optimised together."""
    return uses_scoring(problem) and problem.in_lanes


def rank(problem: Problem, vectors: np.ndarray, whole_range: np.ndarray | None = None) -> Optima:
    """Sort the vectors by their log density, and find what change of log density matters."""
    evaluated = evaluate_all(problem, vectors)
    log_densities = np.asarray(evaluated.log_density)
    best = take(evaluated, log_densities.argmax())
    scatter = np.mean(np.concatenate(standardised(problem, best)) ** 2)
    # Residuals below the solver's own error, as with noise-free data, are not worth chasing.
    blurred = dataclasses.replace(
        best, predicted=[o.values * (1 + SEARCH_TOLERANCE) for o in problem.observations]
    )
    floor = np.mean(np.concatenate(standardised(problem, blurred)) ** 2)
    unit = float(np.clip(np.nan_to_num(max(scatter, floor), nan=1.0), 1e-30, 1.0))
    order = np.argsort(-log_densities, kind="stable")
    marks = np.zeros(len(vectors), bool) if whole_range is None else whole_range
    return Optima(vectors[order], log_densities[order], unit, marks[order])
