"""Whether a finer or a longer grid would change the answer."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from debjax.inference.problem import Problem, evaluate_all
from debjax.inference.uncertainty.fisher import Matrix
from debjax.models.inspection import grid_cells
from debjax.support.findings import Finding

# In standard deviations of an estimate.
NOTICEABLE_SHIFT = 0.3
_SERIOUS_SHIFT = 1.0
# A grid is refined a little before that, since a second check would not find quite the same.
_REFINED_SHIFT = 0.2
# The scheme is of second order, so a refinement divides a shift by about this.
_GAIN_OF_A_REFINEMENT = 4
MOST_SPILL = 1e-3
_CHECKED_DRAWS = 120
# Fewer are checked on a grid that has been refined, since its solves are costly.
_CHECKED_IF_REFINED = 60
LEAST_SOLVED = 0.8
"""A finer grid must be solved at more than this share of the points, for its effect to be known."""
LEAST_EFFECTIVE_SHARE = 1 / 3
"""Weighted points must count for at least this share of as many that have equal weights."""


@dataclasses.dataclass(frozen=True)
class GridCheck:
    """What cutting each cell in two would do.

    Attributes:
        shifts: how far each estimate would move, in its own standard deviations; NaN if the
            finer grid could not be solved.
        spill: the largest share of a population that an end of its grid holds back.
        cells: the number of cells in the largest grid that was checked.
        refinements: how often each of the model's own cells had been cut in two.
    """

    shifts: dict[str, float]
    spill: float
    cells: int
    refinements: int

    def findings(self) -> list[Finding]:
        """Warn of a grid that is too short or too coarse."""
        findings = check_spill(self.spill)
        largest = np.abs(list(self.shifts.values())).max()
        if np.isnan(largest):
            findings.append(Finding("grid-unchecked", doubt=True))
        elif largest > NOTICEABLE_SHIFT:
            moved = [name for name, shift in self.shifts.items() if abs(shift) > NOTICEABLE_SHIFT]
            findings.append(
                Finding(
                    "estimates-depend-on-grid",
                    doubt=largest > _SERIOUS_SHIFT,
                    parameters=moved,
                    shift=largest,
                )
            )
        return findings


def is_worth_refining(problem: Problem, shifts: Iterable[float]) -> bool:
    """Say whether a grid's `shifts` matter, and the refinements that are left could mend them."""
    left = problem.most_refinements - problem.integrator.refinements
    within_reach = _SERIOUS_SHIFT * _GAIN_OF_A_REFINEMENT**left
    return left > 0 and bool(_REFINED_SHIFT < np.abs([*shifts]).max() <= within_reach)


def _slope_of_change(
    points: Float[np.ndarray, "points n"], change: Float[np.ndarray, " points"]
) -> Float[np.ndarray, " n"]:
    """Regress a `change` of the log density on the points.

    The points count as under the density halfway through the change. A steep fall in one tail then
    moves the result as little as it moves the mean. It is NaN if too few changes are finite.
    """
    solved = np.isfinite(change)
    if solved.sum() <= max(points.shape[1], LEAST_SOLVED * len(points)):
        return np.full(points.shape[1], np.nan)
    points, change = points[solved], change[solved]
    weights = evened(change / 2)
    offsets = points - np.average(points, axis=0, weights=weights)
    sd, roots = offsets.std(axis=0) + 1e-300, np.sqrt(weights)
    centred = change - np.average(change, weights=weights)
    return np.linalg.lstsq(roots[:, None] * offsets / sd, roots * centred)[0] / sd


def evened(log_weights: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
    """Return weights from finite logarithms, made more alike if a few would outweigh the rest."""
    while effective_share(log_weights) < LEAST_EFFECTIVE_SHARE:
        log_weights = log_weights / 2
    return np.exp(log_weights - log_weights.max())


def effective_share(log_weights: Float[np.ndarray, " points"]) -> float:
    """Return Kish's effective sample size of some weighted points, as a share of their number."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / np.mean(weights**2))


def check_spill(spill: float) -> list[Finding]:
    """Doubt a run in which individuals pile up at an end of the grid."""
    return [Finding("grid-too-short", doubt=True, share=spill)] if spill > MOST_SPILL else []


def check_grid_at_fit(problem: Problem, vector: np.ndarray, covariance: Matrix) -> GridCheck | None:
    """From points a little way along each axis of the covariance. `None` if there is no grid."""
    return _check(problem, _around(problem, vector, covariance), covariance)


def moves_estimates(
    problem: Problem, other: Problem, vector: np.ndarray, covariance: Matrix
) -> bool:
    """Say whether solving in the `other` way may move a best fit noticeably."""
    points = _around(problem, vector, covariance)
    own, theirs = (evaluate_all(one, points).log_density for one in (problem, other))
    return not np.abs(_shifts(points, own, theirs, covariance)).max() <= NOTICEABLE_SHIFT


def _around(problem: Problem, vector: np.ndarray, covariance: Matrix) -> np.ndarray:
    sizes, axes = np.linalg.eigh(covariance)
    steps = 0.25 * (axes * np.sqrt(np.maximum(sizes, 0))).T
    return np.clip([vector, *(vector + steps), *(vector - steps)], *problem.free_parameters.bounds)


def check_grid_over_draws(
    problem: Problem, draws: Float[np.ndarray, "draws n"]
) -> GridCheck | None:
    """From evenly spaced draws of the posterior. `None` if there is no grid."""
    fewest = _CHECKED_IF_REFINED if problem.integrator.refinements else _CHECKED_DRAWS
    wanted = max(fewest, 6 * draws.shape[1])
    return _check(problem, draws[:: max(len(draws) // wanted, 1)], np.atleast_2d(np.cov(draws.T)))


def _shifts(
    points: np.ndarray, own: np.ndarray, other: np.ndarray, covariance: Matrix
) -> np.ndarray:
    """A change of log density with the slope `g` moves the mean by `covariance @ g`."""
    usable = np.isfinite(own)
    slope = _slope_of_change(points[usable], other[usable] - own[usable])
    return covariance @ slope / (np.sqrt(np.diag(covariance)) + 1e-300)


def _check(problem: Problem, points: np.ndarray, covariance: Matrix) -> GridCheck | None:
    if not problem.has_grid:
        return None
    own = evaluate_all(problem, points)
    finer = evaluate_all(problem.refined(), points)
    usable = np.isfinite(own.log_density)
    shifts = _shifts(points, own.log_density, finer.log_density, covariance)
    spill = float(np.quantile(np.asarray(own.spill)[usable], 0.9)) if usable.any() else 0.0
    by_name: dict[str, float] = {}
    for parameter, shift in zip(problem.free_parameters, shifts.tolist(), strict=True):
        # A smooth function moves as far as the coefficient that moves most.
        name = parameter.name.rpartition(".")[0] if parameter.latent else parameter.name
        by_name[name] = max(shift, by_name.get(name, 0.0), key=abs)
    refinements = problem.integrator.refinements
    cells = grid_cells(problem.experiments[0].model, refinements)
    return GridCheck(by_name, spill, cells, refinements)
