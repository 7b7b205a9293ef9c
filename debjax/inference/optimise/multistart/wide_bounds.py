"""The stages of a search within wide bounds, in which each start first explores."""

import math

import numpy as np

from debjax.inference.optimise.fisher_scoring import maximise_by_scoring
from debjax.inference.optimise.multistart.climbing import (
    LEAST_GAIN,
    Shared,
    in_batches,
    is_windowed,
    optimise_starts,
)
from debjax.inference.optimise.multistart.exploring import (
    explore,
    exploring_objective,
    hop,
)
from debjax.inference.optimise.multistart.ranking import rank
from debjax.inference.optimise.multistart.windows import early_windows
from debjax.inference.problem import Problem, outcomes
from debjax.inference.programs import Vectors
from debjax.numerics.ode.options import Integrator
from debjax.support.parallel import executor
from debjax.support.progress import Progress

# So many runs, counted over all the experiments, explore in step.
_EXPLORED_IN_STEP = 32
# At least so many starts do.
_FEWEST_IN_STEP = 4
# Exploring multiplies the search's tolerance by this.
_ROUGHER = 10.0
# But it goes no higher than this.
_ROUGHEST = 1e-3
# A start that has explored is taken no further if it is this many units below the best.
_HOPELESS = 10.0
# Of the others, as many as this share of the starts then hop.
_SHARE_HOPPING = 1 / 12
# Those that differ by about so many units come first.
_SAME = 0.05
# If there are too few, each hops again, up to so many times in all.
_MOST_ROUNDS = 4
# None hops if this share of the starts has found the best optimum, which is then easy to find.
_SHARE_AGREEING = 1 / 3


def explored(
    problem: Problem, vectors: Vectors, rng: np.random.Generator, progress: Progress
) -> Vectors:
    """Explore from every start, and take to their maxima only those that may yet be the best."""
    rough, unit = _roughened(problem), rank(problem, vectors).unit
    count = len(vectors)
    # The first start is the user's, whose weak parameters are best left near their values.
    columns = vectors, is_windowed(count), np.arange(count) > 0, rng.integers(2**63, size=count)
    # Where solves are quick, the cost of a step is mostly Python's, which a batch shares.
    size = max(_EXPLORED_IN_STEP // len(problem.experiments), _FEWEST_IN_STEP)
    size = min(size, math.ceil(len(vectors) / executor().workers))
    shared = rough, early_windows(rough), unit
    ends = in_batches(_explore_starts, shared, columns, size, progress)
    values, unit = np.asarray(outcomes(rough, ends).log_density), rank(rough, ends).unit
    is_hopeful = values > values.max() - _HOPELESS * unit
    is_agreed = np.mean(values >= values.max() - _SAME * unit) >= _SHARE_AGREEING
    if not is_agreed and (hopeful := np.flatnonzero(is_hopeful)).size:
        ends[hopeful] = _hopped(rough, ends[hopeful], values[hopeful], count, rng, unit)
    # A start or a hopeful end may be solvable at only one of the two tolerances.
    is_solved = np.isfinite(outcomes(problem, ends).log_density)
    if (is_lost := np.where(is_solved, np.isinf(values), is_hopeful)).any():
        again = tuple(column[is_lost] for column in columns)
        ends[is_lost] = in_batches(_explore_starts, (problem, [], unit), again, size, None)
    if len(rows := np.flatnonzero(is_hopeful | is_lost)):
        pairs = ends[rows], np.zeros(len(rows), bool)
        ends[rows] = in_batches(optimise_starts, (problem, [], unit), pairs, size, None)
    return ends


def _hopped(
    problem: Problem,
    ends: Vectors,
    values: np.ndarray,
    starts: int,
    rng: np.random.Generator,
    unit: float,
) -> Vectors:
    """Look for better optima near the best `ends`, which costs far less than a new start does."""
    jobs = math.ceil(starts * _SHARE_HOPPING)
    _, distinct = np.unique(np.round(-values / (_SAME * unit)), return_index=True)
    chosen = np.array([*dict.fromkeys([*distinct, *np.argsort(-values)])][:jobs])
    ends = ends.copy()
    for _ in range(min(jobs // len(chosen), _MOST_ROUNDS)):
        pairs = ends[chosen], rng.integers(2**63, size=len(chosen))
        ends[chosen] = in_batches(_hop_from, (problem, [], unit), pairs, 1, None)
    return ends


def _roughened(problem: Problem) -> Problem:
    """Loosen a search's tolerance further, with no more steps than the user's start calls for."""
    own = problem.integrator
    tolerance = max(float(own.tolerance), min(_ROUGHER * float(own.tolerance), _ROUGHEST))
    rough = problem.with_integrator(Integrator(tolerance, own.solver, 0, own.refinements))
    return rough.with_enough_steps(problem.free_parameters.start)


def _explore_starts(shared: Shared, task: tuple[np.ndarray, ...]) -> Vectors:
    """Do as `optimise_starts` does, by exploring. The task adds which are balanced, and seeds."""
    problem, windows, unit = shared
    vectors, windowed, balanced, seeds = task
    vectors = vectors.copy()
    for window in windows if windowed.any() else ():
        vectors[windowed] = maximise_by_scoring(
            window, vectors[windowed], least_gain=LEAST_GAIN, unit=unit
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
    return hop(problem, vector, rng, unit)[None]
