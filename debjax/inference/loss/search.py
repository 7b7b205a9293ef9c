"""The least loss among the parameters that pass the filters.

The Levenberg-Marquardt method takes the steps. Each filter is a logarithmic barrier whose weight
falls almost to 0, so a search slides along a filter and does not stop where it first meets it.

A prediction may jump, as a brood does at the length of puberty. A step may cross a jump, but no
derivative sees one. So the last steps take each jump for a filter too, on the side where they are.
The best minimum is then searched for again from across its nearest jumps.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from debjax.inference.loss.problem import LossProblem
from debjax.inference.optimise.levenberg_marquardt import Objective, QuadraticModel, iterate
from debjax.inference.optimise.multistart.starts import scatter
from debjax.inference.programs import Vectors
from debjax.support.progress import Progress

type Sides = Float[np.ndarray, "count jumps"]
"""For each start, the sign of each jump's margin that it must keep."""

# A barrier begins at this margin, so a minimum that is further from the filters does not feel it.
_BARRIER_WIDTH = 0.02
# The barrier's weight in the rough search, and in each later one. About so much loss is left.
_ROUGH_WEIGHT = 1e-4
_WEIGHTS = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
LAST_WEIGHT = _WEIGHTS[-1]
# A margin of exactly 0, as of f = 1, passes its filter.
_SLACK = 1e-12
# The loss is measured in this unit, so that a damping of 1 makes a cautious step.
_UNIT = 0.01
_ROUGH_ITERATIONS = 80
_CANDIDATES_PER_START = 8
# A rough search is finished if its loss is within this factor of the least.
_WORTH_FINISHING = 1.1
# So many jumps are tried from their other side. So many steps of Newton's method aim this far
# beyond each, in the root of the loss that it costs.
_NEAREST_JUMPS = 3
_NEWTON_STEPS = 4
_JUST_ACROSS = 1e-3
# Two searches agree if their losses differ by less than this share, or this amount.
_SAME_SHARE = 1e-3
_SAME_AMOUNT = 1e-6


class Minima(NamedTuple):
    """Where each search ended, with the least loss first. A rejected start's loss is infinite."""

    vectors: Vectors
    losses: Float[np.ndarray, " starts"]

    @property
    def at_best(self) -> int:
        """How many searches reached the least loss."""
        return int(_agreeing(self.losses).sum())


def scattered_starts(problem: LossProblem, count: int, rng: np.random.Generator) -> Vectors:
    """Return the study's start, and then the best of a few candidates about it for each other."""
    free_parameters = problem.free_parameters
    # Most wide candidates break a filter, so each start has narrow ones to fall back on.
    widths = np.resize([0.5, 1.0, 1.0, 2.0], count - 1)
    spreads = np.outer(widths, np.geomspace(1, 0.1, _CANDIDATES_PER_START))
    starts = [free_parameters.start]
    if count > 1:
        candidates = scatter(free_parameters, spreads.ravel(), rng)
        passes = np.isfinite(problem.losses(candidates)).reshape(spreads.shape)
        rows = candidates.reshape(*spreads.shape, -1)
        starts += list(rows[np.arange(count - 1), passes.argmax(axis=1)])
    return np.array(starts)


def minimise(problem: LossProblem, starts: Vectors, progress: Progress) -> Minima:
    """Search from each start. One that breaks a filter is returned as it is."""
    progress("Searching", 0, "")
    vectors = _descend(problem, starts, _ROUGH_WEIGHT, None, _ROUGH_ITERATIONS)
    losses = problem.losses(vectors)
    near = np.isfinite(losses) & (losses <= _WORTH_FINISHING * losses.min() + _ROUGH_WEIGHT)
    if near.any():
        progress("Searching", 0.7, f"least loss {losses.min():.5g}")
        vectors[near] = _finished(problem, vectors[near])
        losses[near] = problem.losses(vectors[near])
    if near.any() and problem.jumps:
        best, agreeing = losses.argmin(), _agreeing(losses)
        lower, loss = _past_jumps(problem, vectors[best], losses[best])
        if loss < losses[best]:
            vectors[agreeing], losses[agreeing] = lower, loss
    progress("Searching", 1, f"least loss {losses.min():.5g}")
    order = np.argsort(losses, kind="stable")
    return Minima(vectors[order], losses[order])


def sides_at(problem: LossProblem, vectors: Vectors) -> Sides:
    """Tell on which side of each jump each vector is."""
    return np.where(problem.predictions(vectors).jumps < 0, -1.0, 1.0)


def with_barrier(problem: LossProblem, weight: float, sides: Sides | None) -> Objective:
    """Make minus the loss, plus a barrier at each filter, and at each jump if it has `sides`."""

    def margins(filters: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        if sides is None:
            return filters
        signs = sides if jumps.ndim == 2 else sides[..., None]
        return np.concatenate([filters, signs * jumps], axis=1)

    def log_density(vectors: Vectors) -> np.ndarray:
        found = problem.predictions(vectors)
        shares = _shares(margins(found.filters, found.jumps))
        with np.errstate(all="ignore"):
            values = weight * (np.log(shares) - shares + 1).sum(axis=1) - problem.loss_of(found)
        return np.where(np.isnan(values), -np.inf, values)

    def quadratic_model(vectors: Vectors) -> QuadraticModel:
        found, derivatives = problem.predictions_with_jacobians(vectors)
        residuals = problem.sets.residuals(found.points)
        jacobians = problem.sets.residual_jacobian(found.points, derivatives.points)
        shares = _shares(margins(found.filters, found.jumps))[..., None]
        of_logs = margins(derivatives.filters, derivatives.jumps) / (_BARRIER_WIDTH * shares)
        of_logs = np.where(shares < 1, of_logs, 0.0)
        return QuadraticModel(
            weight * (of_logs * (1 - shares)).sum(axis=1) - 2 * np.vecmat(residuals, jacobians),
            weight * of_logs.mT @ of_logs + 2 * jacobians.mT @ jacobians,
        )

    free = problem.free_parameters
    return Objective(log_density, quadratic_model, free.bounds, free.scales, free.logged)


def _agreeing(losses: Float[np.ndarray, " starts"]) -> Bool[np.ndarray, " starts"]:
    return losses <= losses.min() * (1 + _SAME_SHARE) + _SAME_AMOUNT


def _shares(margins: np.ndarray) -> np.ndarray:
    """Give each margin as a share of the barrier's width, up to 1."""
    return np.minimum((margins + _SLACK) / _BARRIER_WIDTH, 1.0)


def _finished(problem: LossProblem, vectors: Vectors) -> Vectors:
    """Follow each rough minimum as the barrier fades."""
    sides = sides_at(problem, vectors)
    for weight in _WEIGHTS:
        vectors = _descend(problem, vectors, weight, sides, 300)
    return vectors


def _past_jumps(problem: LossProblem, vector: np.ndarray, loss: float) -> tuple[np.ndarray, float]:
    """Search from across the nearest jumps of a minimum, for as long as that finds a lower one."""
    while len(starts := _across_jumps(problem, vector, loss)):
        ends = _finished(problem, starts)
        losses = problem.losses(ends)
        if not losses.min() < loss - _SAME_AMOUNT:
            break
        vector, loss = ends[losses.argmin()], losses.min()
    return vector, loss


def _across_jumps(problem: LossProblem, vector: np.ndarray, loss: float) -> Vectors:
    """Step just across each of the jumps that it costs least to reach, by Newton's method."""
    objective = with_barrier(problem, _ROUGH_WEIGHT, None)
    information = objective.quadratic_model(vector[None]).information[0]
    found, derivatives = problem.predictions_with_jacobians(vector[None])
    if not np.isfinite(information).all():
        return np.zeros((0, len(vector)))
    covariance = np.linalg.pinv(information + np.diag(_UNIT / objective.scales**2), hermitian=True)
    margins, normals = found.jumps[0], derivatives.jumps[0]
    with np.errstate(all="ignore"):
        sds = np.sqrt(np.vecdot(normals, normals @ covariance))
        costs, firsts = np.unique((margins / sds) ** 2 / 2, return_index=True)
        chosen = firsts[costs < loss][:_NEAREST_JUMPS]
        goals = np.where(margins < 0, _JUST_ACROSS, -_JUST_ACROSS)[chosen] * sds[chosen]
        starts, rows = np.tile(vector, (len(chosen), 1)), np.arange(len(chosen))
        for _ in range(_NEWTON_STEPS if len(chosen) else 0):
            found, derivatives = problem.predictions_with_jacobians(starts)
            normals = derivatives.jumps[rows, chosen]
            lengths = (goals - found.jumps[rows, chosen]) / np.vecdot(normals, normals @ covariance)
            starts = np.clip(starts + lengths[:, None] * normals @ covariance, *objective.bounds)
    return starts


def _descend(
    problem: LossProblem, starts: Vectors, weight: float, sides: Sides | None, most_iterations: int
) -> Vectors:
    def of_rows(rows: np.ndarray) -> Objective:
        return with_barrier(problem, weight, None if sides is None else sides[rows])

    return iterate(
        with_barrier(problem, weight, sides),
        starts,
        least_gain=weight / (10 * _UNIT),
        unit=_UNIT,
        first_damping=1.0 if weight == _ROUGH_WEIGHT else 1e-3,
        of_rows=of_rows,
        most_iterations=most_iterations,
    ).vectors
