"""Climbing the log density from many starts."""

import dataclasses

import numpy as np
from jaxtyping import Float

from debjax.errors import InputError
from debjax.inference.diagnostics.residuals import standardised
from debjax.inference.optimise.fisher_scoring import maximise
from debjax.inference.optimise.windows import growing_windows
from debjax.inference.parameters.free import FreeParameters
from debjax.inference.parameters.transforms import ReflectingTransform
from debjax.inference.problem import Problem, evaluate_all, evaluate_one, outcomes
from debjax.inference.programs import Vectors
from debjax.inference.uncertainty.fisher import directions
from debjax.support.advice import command
from debjax.support.parallel import in_parallel, spread
from debjax.support.progress import Progress
from debjax.support.trees import take

SEARCH_TOLERANCE = 1e-4
_CANDIDATES_PER_START = 8
# What a step must gain for a search to go on, and for a polish, in the unit of `Optima`.
_LEAST_GAIN, _LEAST_FINAL_GAIN = 1e-3, 1e-9
# With more unknowns in one experiment, a gradient by the adjoint is the cheaper way up.
_MOST_DIRECTIONS = 40
_MOST_POLISHED, _STARTS_IN_STEP = 4, 8


@dataclasses.dataclass(frozen=True)
class Optima:
    """Where each start ended, best first.

    Attributes:
        vectors: the end points.
        log_densities: minus infinity for a start that could not be solved.
        unit: a change of log density that matters. It is below 1 where the noise scale is fixed
            far above the residuals, as in plain least squares.
    """

    vectors: Float[np.ndarray, "starts unknowns"]
    log_densities: Float[np.ndarray, " starts"]
    unit: float

    @property
    def at_best(self) -> int:
        """How many starts ended as high as the best."""
        return int(np.sum(self.log_densities > self.log_densities[0] - 0.2 * self.unit))

    @property
    def failed(self) -> int:
        """How many starts could not be solved."""
        return int(np.sum(~np.isfinite(self.log_densities)))


def search(
    problem: Problem,
    starts: int,
    rng: np.random.Generator,
    progress: Progress,
    first: np.ndarray | None = None,
) -> tuple[Problem, Optima]:
    """Climb from `first` or the user's start, and from others about that, at a loose tolerance.

    Also returns the problem with a step limit that suits the start and the best end.
    """
    progress("Searching", 0, "compiling")
    problem = problem.with_enough_steps(problem.free_parameters.start)
    loose = problem.with_tolerance(max(SEARCH_TOLERANCE, float(problem.integrator.tolerance)))
    vectors = _choose_starts(loose, starts, rng)
    vectors[0] = vectors[0] if first is None else first
    unit = rank(loose, vectors).unit
    windows = [
        dataclasses.replace(loose, counted=tuple(one)) for one in growing_windows(problem)[:-1]
    ]
    # Every third start sees all the data at once, in case their beginning misleads.
    windowed = np.arange(starts) % 3 > 0
    batches = np.array_split(np.arange(starts), -(-starts // _batch_size(problem)))

    def count(done: int) -> None:
        done = sum(map(len, batches[:done]))
        progress("Searching", done / starts, f"{done} of {starts} starts")

    tasks = [(vectors[batch], windowed[batch]) for batch in batches]
    optima = rank(problem, np.vstack(spread(ascend, (loose, windows, unit), tasks, count)))
    return problem.with_enough_steps(optima.vectors[0]), optima


def ascend(
    shared: tuple[Problem, list[Problem], float], task: tuple[Vectors, np.ndarray]
) -> Vectors:
    """Climb from some starts. Those that are marked first go through windows of the data."""
    (problem, windows, unit), (vectors, windowed) = shared, task

    def climbed(problem: Problem, starts: Vectors) -> Vectors:
        if uses_scoring(problem):
            return maximise(problem, starts, unit, _LEAST_GAIN)
        from debjax.inference.optimise.quasi_newton import climb  # optax is slow to import

        return np.array([climb(problem, start, unit) for start in starts])

    vectors = vectors.copy()
    for window in windows if windowed.any() else ():
        vectors[windowed] = climbed(window, vectors[windowed])
    return climbed(problem, vectors)


def polish(problem: Problem, optima: Optima, progress: Progress) -> Optima:
    """Finish the best few climbs, at the problem's own tolerance."""
    progress("Refining", 0, "")

    def finished(batch: np.ndarray) -> Vectors:
        if uses_scoring(problem):
            return maximise(problem, optima.vectors[batch], optima.unit, _LEAST_FINAL_GAIN)
        from debjax.inference.optimise.quasi_newton import finish  # optax is slow to import

        starts = zip(optima.vectors[batch], optima.log_densities[batch], strict=True)
        return np.array([finish(problem, *start, optima.unit) for start in starts])

    count = min(_MOST_POLISHED, len(optima.vectors) - optima.failed)
    batches = np.array_split(np.arange(count), min(count, 2 if _batch_size(problem) > 1 else count))
    ends, vectors = np.vstack(in_parallel(finished, batches)), optima.vectors.copy()
    gained = outcomes(problem, ends).log_density > optima.log_densities[:count]
    vectors[:count][gained] = ends[gained]
    progress("Refining", 1, "")
    return rank(problem, vectors)


def uses_scoring(problem: Problem) -> bool:
    """Whether it climbs by Fisher scoring. Hidden unknowns differ too much for any other way."""
    return directions(problem) <= _MOST_DIRECTIONS or bool(problem.free_parameters.latent.any())


def _batch_size(problem: Problem) -> int:
    """How many starts climb in step."""
    return _STARTS_IN_STEP if uses_scoring(problem) and not problem.obstacle else 1


def _choose_starts(problem: Problem, starts: int, rng: np.random.Generator) -> np.ndarray:
    """The user's start, then the best of a few candidates for each of the others."""
    free_parameters = problem.free_parameters
    spreads = np.repeat(np.resize([0.5, 1.0, 1.0, 2.0], starts), _CANDIDATES_PER_START)
    candidates = _scatter(free_parameters, spreads, rng)
    candidates[0] = free_parameters.start
    log_densities = outcomes(problem, candidates).log_density.reshape(starts, -1)
    if not np.isfinite(log_densities).any():
        reason = problem.fault(evaluate_one(problem, free_parameters.start))
        raise InputError(
            f"The model cannot be compared with the data at the starting values, nor at "
            f"{len(candidates) - 1} points near them: {reason}. Check the starting values and the "
            f"formulas; {command('check')} shows them."
        )
    if np.isfinite(log_densities[0, 0]):
        log_densities[0, 0] = np.inf
    return candidates.reshape(starts, -1, len(free_parameters))[
        np.arange(starts), log_densities.argmax(axis=1)
    ]


def _scatter(
    free_parameters: FreeParameters, spreads: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    widths = [u.scale if u.prior is None else min(u.prior_sd, 2 * u.scale) for u in free_parameters]
    jumps = rng.standard_normal((len(spreads), len(free_parameters))) * spreads[:, None] * widths
    transform = ReflectingTransform.of(free_parameters)
    return transform.forward(
        transform.inverse(free_parameters.start, 0.01) + jumps / free_parameters.scales
    )


def rank(problem: Problem, vectors: np.ndarray) -> Optima:
    """The vectors with their heights."""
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
    return Optima(vectors[order], log_densities[order], unit)
