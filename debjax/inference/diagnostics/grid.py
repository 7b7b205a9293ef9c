"""Whether a finer or a longer grid would change the answer."""

import dataclasses

import numpy as np
from jaxtyping import Float

from debjax.inference.problem import Problem, evaluate_all
from debjax.inference.uncertainty.fisher import Matrix
from debjax.support.findings import Finding

# In standard deviations of an estimate.
NOTICEABLE_SHIFT = 0.3
_SERIOUS_SHIFT = 1.0
MOST_SPILL = 1e-3
_CHECKED_DRAWS = 120


@dataclasses.dataclass(frozen=True)
class GridCheck:
    """What cutting each cell in two would do.

    Attributes:
        shifts: how far each estimate would move, in its own standard deviations; NaN if the
            finer grid could not be solved.
        spill: the largest share of a population that an end of its grid holds back.
    """

    shifts: dict[str, float]
    spill: float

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


def check_spill(spill: float) -> list[Finding]:
    """Doubt a run in which individuals pile up at an end of the grid."""
    return [Finding("grid-too-short", doubt=True, share=spill)] if spill > MOST_SPILL else []


def check_grid_at_fit(problem: Problem, vector: np.ndarray, covariance: Matrix) -> GridCheck | None:
    """From points a little way along each axis of the covariance. `None` if there is no grid."""
    sizes, axes = np.linalg.eigh(covariance)
    steps = 0.25 * (axes * np.sqrt(np.maximum(sizes, 0))).T
    points = np.clip(
        [vector, *(vector + steps), *(vector - steps)], *problem.free_parameters.bounds
    )
    return _check(problem, points, covariance)


def check_grid_over_draws(
    problem: Problem, draws: Float[np.ndarray, "draws n"]
) -> GridCheck | None:
    """From evenly spaced draws of the posterior. `None` if there is no grid."""
    wanted = max(_CHECKED_DRAWS, 6 * draws.shape[1])
    return _check(problem, draws[:: max(len(draws) // wanted, 1)], np.atleast_2d(np.cov(draws.T)))


def _check(problem: Problem, points: np.ndarray, covariance: Matrix) -> GridCheck | None:
    """A change of log density with the slope `g` moves the mean by `covariance @ g`."""
    if not problem.has_grid:
        return None
    own = evaluate_all(problem, points)
    finer = evaluate_all(problem.with_integrator(problem.integrator.finer()), points)
    usable = np.isfinite(own.log_density)
    solved = usable & np.isfinite(finer.log_density)
    sd = np.sqrt(np.diag(covariance)) + 1e-300
    shifts = np.full(len(sd), np.nan)
    if solved.sum() > max(len(sd), 0.8 * usable.sum()):
        offsets = (points[solved] - points[solved].mean(axis=0)) / sd
        change = np.asarray(finer.log_density)[solved] - np.asarray(own.log_density)[solved]
        slope = np.linalg.lstsq(offsets, change - change.mean())[0]
        shifts = covariance / np.outer(sd, sd) @ slope
    spill = float(np.quantile(np.asarray(own.spill)[usable], 0.9)) if usable.any() else 0.0
    by_name: dict[str, float] = {}
    for parameter, shift in zip(problem.free_parameters, shifts.tolist(), strict=True):
        # A smooth function moves as far as the coefficient that moves most.
        name = parameter.name.rpartition(".")[0] if parameter.latent else parameter.name
        by_name[name] = max(shift, by_name.get(name, 0.0), key=abs)
    return GridCheck(by_name, spill)
