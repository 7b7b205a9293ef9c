"""Climbing the log density from many starts."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
from jaxtyping import Array, Float

from debjax.errors import InputError
from debjax.inference.bounds import FoldedBox
from debjax.inference.horizon import Horizon, horizons
from debjax.inference.parallel import in_parallel, spread
from debjax.inference.problem import Problem, evaluate_all
from debjax.inference.progress import Progress
from debjax.inference.residuals import standardised
from debjax.inference.smoothing import score
from debjax.inference.unknowns import Unknowns
from debjax.numerics.recorder import take

SEARCH_TOLERANCE = 1e-4
_CANDIDATES_PER_START = 8
_MOST_ITERATIONS = 600
# A climb ends when this many iterations together have gained less than _LEAST_GAIN.
_PATIENCE, _LEAST_GAIN = 10, 1e-3
_MOST_POLISHED = 4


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
) -> Optima:
    """Climb from `first` or the user's start, and from others about that, at a loose tolerance."""
    progress("Searching", 0, "compiling")
    loose = problem.with_tolerance(max(SEARCH_TOLERANCE, float(problem.integrator.tolerance)))
    box = FoldedBox.of(problem.unknowns)
    vectors = _choose_starts(loose, starts, rng)
    vectors[0] = vectors[0] if first is None else first
    chosen = rank(loose, vectors, keep_order=True)
    ladder, unit = horizons(problem), jnp.asarray(chosen.unit)

    if not problem.unknowns.hidden.any():  # traced here once, and not by each thread at once
        first_point = box.free(chosen.vectors[0], 0.01)
        _climb.lower(loose, box, first_point, unit, ladder[-1])  # pyright: ignore[reportFunctionMemberAccess]

    def count(done: int) -> None:
        progress("Searching", done / starts, f"{done} of {starts} starts")

    # Every third start sees all the data at once, in case their beginning misleads.
    tasks = [(one, ladder if i % 3 else ladder[-1:]) for i, one in enumerate(chosen.vectors)]
    return rank(problem, np.array(spread(ascend, (loose, box, unit), tasks, count)))


def ascend(
    shared: tuple[Problem, FoldedBox, Array], task: tuple[np.ndarray, list[Horizon]]
) -> np.ndarray:
    """One start's climb, through each of its horizons."""
    (problem, box, unit), (vector, ladder) = shared, task
    if problem.unknowns.hidden.any():
        return score(problem, vector, 10 * _LEAST_GAIN)[0]
    for horizon in ladder:
        vector = np.asarray(box.inside(_climb(problem, box, box.free(vector, 0.01), unit, horizon)))
    return vector


def polish(problem: Problem, optima: Optima, progress: Progress) -> Optima:
    """Finish the best few climbs, at the problem's own tolerance."""
    progress("Refining", 0, "")
    box = FoldedBox.of(problem.unknowns)

    def finish(i: int) -> np.ndarray:
        if problem.unknowns.hidden.any():
            return score(problem, optima.vectors[i], _LEAST_GAIN)[0]
        height, unit = jnp.asarray(optima.log_densities[i]), jnp.asarray(optima.unit)
        point = _finish(problem, box, box.free(optima.vectors[i], 1e-9), height, unit)
        return np.asarray(box.inside(point))

    count = min(_MOST_POLISHED, len(optima.vectors) - optima.failed)
    finished = rank(problem, np.array(in_parallel(finish, range(count))), keep_order=True)
    vectors = optima.vectors.copy()
    gained = finished.log_densities > optima.log_densities[:count]
    vectors[:count][gained] = finished.vectors[gained]
    progress("Refining", 1, "")
    return rank(problem, vectors)


def _choose_starts(problem: Problem, starts: int, rng: np.random.Generator) -> np.ndarray:
    """The user's start, then the best of a few candidates for each of the others."""
    unknowns = problem.unknowns
    spreads = np.repeat(np.resize([0.5, 1.0, 1.0, 2.0], starts), _CANDIDATES_PER_START)
    candidates = _scatter(unknowns, spreads, rng)
    candidates[0] = unknowns.start
    evaluated = evaluate_all(problem, candidates)
    heights = np.array(evaluated.log_density).reshape(starts, -1)
    if not np.isfinite(heights).any():
        reason = problem.fault(take(evaluated, 0))
        raise InputError(
            f"The model cannot be compared with the data at the starting values, nor at "
            f"{len(candidates) - 1} points near them: {reason}. Check the starting values and the "
            "formulas; `debjax check` shows them."
        )
    if np.isfinite(heights[0, 0]):
        heights[0, 0] = np.inf
    return candidates.reshape(starts, -1, len(unknowns))[np.arange(starts), heights.argmax(axis=1)]


def _scatter(unknowns: Unknowns, spreads: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    widths = [u.scale if u.prior is None else min(u.prior_sd, 2 * u.scale) for u in unknowns]
    jumps = rng.standard_normal((len(spreads), len(unknowns))) * spreads[:, None] * widths
    box = FoldedBox.of(unknowns)
    return np.array(box.inside(box.free(unknowns.start, 0.01) + jumps / unknowns.scales))


def rank(problem: Problem, vectors: np.ndarray, keep_order: bool = False) -> Optima:
    """The vectors with their heights."""
    evaluated = evaluate_all(problem, vectors)
    heights = np.asarray(evaluated.log_density)
    best = take(evaluated, heights.argmax())
    scatter = np.mean(np.concatenate(standardised(problem, best)) ** 2)
    # Residuals below the solver's own error, as with noise-free data, are not worth chasing.
    blurred = dataclasses.replace(
        best, predicted=[o.values * (1 + SEARCH_TOLERANCE) for o in problem.observations]
    )
    floor = np.mean(np.concatenate(standardised(problem, blurred)) ** 2)
    unit = float(np.clip(np.nan_to_num(max(scatter, floor), nan=1.0), 1e-30, 1.0))
    order = np.arange(len(vectors)) if keep_order else np.argsort(-heights, kind="stable")
    return Optima(vectors[order], heights[order], unit)


@eqx.filter_jit
def _climb(problem: Problem, box: FoldedBox, start: Array, unit: Array, horizon: Horizon) -> Array:
    def depth(point: Array) -> Array:
        found = problem.evaluate(vector := box.inside(point))
        series = zip(horizon, found.log_likelihood, strict=True)
        height = problem.unknowns.log_prior(vector).sum()
        height += sum(jnp.where(counted, terms, 0.0).sum() for counted, terms in series)
        return jnp.where(jnp.isfinite(found.log_density), -height / unit, jnp.inf)

    linesearch = optax.scale_by_zoom_linesearch(12, initial_guess_strategy="one")
    optimiser = optax.lbfgs(memory_size=30, linesearch=linesearch)
    value_and_grad = optax.value_and_grad_from_state(depth)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, point, state, best, depths = carry
        value, grad = value_and_grad(point, state=state)
        step, state = optimiser.update(grad, state, point, value=value, grad=grad, value_fn=depth)
        best = jnp.where(value <= depths[-1], point, best)
        depths = jnp.append(depths[1:], jnp.fmin(value, depths[-1]))
        return count + 1, point + step, state, best, depths

    def gaining(carry: tuple[Any, ...]) -> Array:
        count, point, _, _, depths = carry
        going = (count < 2) | (depths[0] - depths[-1] > _LEAST_GAIN)
        return going & (count < _MOST_ITERATIONS) & jnp.isfinite(point).all()

    carry = 0, start, optimiser.init(start), start, jnp.full(_PATIENCE, jnp.inf)
    return jax.lax.while_loop(gaining, iterate, carry)[3]


@eqx.filter_jit
def _finish(problem: Problem, box: FoldedBox, start: Array, height: Array, unit: Array) -> Array:
    def depth(point: Array, _: None) -> Array:
        return (height - problem.evaluate(box.inside(point)).log_density) / unit

    solver: Any = optx.BFGS(rtol=1e-7, atol=1e-7)
    return optx.minimise(depth, solver, start, max_steps=400, throw=False).value
