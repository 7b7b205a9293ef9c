"""Maximising the log density from many starts."""

import numpy as np

from debjax.inference.diagnostics.failure import fault_at
from debjax.inference.optimise.bundle import follow_kinks
from debjax.inference.optimise.fisher_scoring import maximise_by_scoring, scoring_objective
from debjax.inference.optimise.kinks import has_kinks
from debjax.inference.optimise.multistart.climbing import (
    can_go_in_step,
    in_batches,
    is_windowed,
    optimise_starts,
    uses_scoring,
)
from debjax.inference.optimise.multistart.exploring import with_fitted_noise
from debjax.inference.optimise.multistart.ranking import SEARCH_TOLERANCE, Optima, rank
from debjax.inference.optimise.multistart.starts import choose_starts, given_starts, has_wide_bounds
from debjax.inference.optimise.multistart.wide_bounds import explored
from debjax.inference.optimise.multistart.windows import early_windows
from debjax.inference.problem import Problem, evaluate_one, outcomes
from debjax.inference.programs import Vectors
from debjax.support.findings import Finding
from debjax.support.parallel import in_parallel
from debjax.support.progress import Progress

# What a step must gain for the polish to go on, in the unit of `Optima`.
_LEAST_FINAL_GAIN = 1e-9
# This many of the best optima are polished.
_MOST_POLISHED = 4
# This many starts are optimised in step, so that their solves share SIMD lanes.
_STARTS_IN_STEP = 8
# Within wide bounds, the polish leaves a ridge on which ten steps gain less than this. Such ridges
# often rise ever more slowly, all the way to a bound.
_LEAST_FINAL_PROGRESS = 1e-3
# Nor does it then polish an optimum that is this far behind the best.
_BEATEN = 2.0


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
        ends = explored(loose, vectors, rng, progress)
    else:
        shared = loose, early_windows(loose), rank(loose, vectors).unit
        columns = vectors, is_windowed(starts)
        ends = in_batches(optimise_starts, shared, columns, _STARTS_IN_STEP, progress)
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
    batches = np.array_split(np.arange(count), min(count, 2 if can_go_in_step(problem) else count))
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
