"""The best fit, with intervals and warnings."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from debjax.inference.diagnostics.grid import GridCheck, check_grid_at_fit
from debjax.inference.diagnostics.identifiability import check_bounds, check_determined, on_bound
from debjax.inference.diagnostics.prior_sensitivity import check_conflicts
from debjax.inference.diagnostics.residuals import check_residuals, scale_error, standardised
from debjax.inference.diagnostics.switches import check_effects, check_smooth, has_switches
from debjax.inference.diagnostics.validity import check_breaches, check_reached
from debjax.inference.optimise.kinks import has_kinks, remaining_gain
from debjax.inference.optimise.multistart import Optima, check_loosened, polish, search
from debjax.inference.problem import Evaluation, Problem, evaluate_one
from debjax.inference.uncertainty.fisher import (
    NORMAL_95,
    FisherInformation,
    Matrix,
    fisher_information,
)
from debjax.support.findings import Finding
from debjax.support.progress import Progress


@dataclasses.dataclass(frozen=True)
class BestFit:
    """The maximum of the log density, with its uncertainty and its checks.

    Attributes:
        problem: The problem, with a step limit that suits the best fit.
        optima: Where each start ended, best first.
        evaluation: The model against the data at the best fit.
        covariance: The covariance of the estimates, widened so that 1.96 standard deviations
            either way cover 95% even in a small sample.
        grid: The check of the grid's error, if the model has a grid.
        findings: The warnings.
    """

    problem: Problem
    optima: Optima
    evaluation: Evaluation
    covariance: Matrix
    grid: GridCheck | None
    findings: list[Finding]

    @property
    def vector(self) -> Float[np.ndarray, " parameters"]:
        """The estimates, as a transformed vector."""
        return self.optima.vectors[0]


def best_fit(
    problem: Problem, starts: int, seed: int, progress: Progress, first: np.ndarray | None = None
) -> BestFit:
    """Search from many starts, of which `first` may be given, then check the best."""
    asked = problem
    problem, optima = search(asked, starts, np.random.default_rng(seed), progress, first)
    loosened = check_loosened(asked, problem, optima.vectors[0])
    optima = polish(problem, optima, progress)
    vector = optima.vectors[0]
    evaluation = evaluate_one(problem, vector)
    fisher = fisher_information(problem, vector)

    # A noise scale fixed far too high would make every parameter look undetermined.
    noise_factors = [max(min(scale_error(z), 1.0), 0.1) for z in standardised(problem, evaluation)]
    widening = _small_sample_factor(problem, fisher) ** 2
    grid = check_grid_at_fit(problem, vector, fisher.covariance(noise_factors, flat=1.0))
    covariance, switched = widening * fisher.covariance(), []
    if has_switches(problem):
        switched = check_effects(problem, fisher) + check_smooth(
            problem, vector, evaluation, covariance, widening
        )
    findings = [
        *(loosened or _check_tolerance(problem, optima)),
        *_check_search(problem, optima, fisher),
        *switched,
        *(grid.findings() if grid else ()),
        *check_breaches(evaluation.breaches),
        *check_reached(problem, vector),
        *check_determined(
            problem.free_parameters, vector, widening * fisher.covariance(noise_factors)
        ),
        *check_bounds(problem.free_parameters, vector),
        *check_conflicts(problem.free_parameters, vector),
        *check_residuals(problem, evaluation),
    ]
    return BestFit(problem, optima, evaluation, covariance, grid, findings)


def _small_sample_factor(problem: Problem, fisher: FisherInformation) -> float:
    """Return Student's correction, for a noise scale estimated from the same few points."""
    if not fisher.scale_estimated:
        return 1.0
    # A smooth function's coefficient counts by how far the data have narrowed its prior.
    used = np.where(
        problem.free_parameters.latent, 1 - np.diag(fisher.covariance()), fisher.moves_prediction
    )
    freedom = max(problem.points - used.sum(), 1)
    return float(np.sqrt(problem.points / freedom) * stdtrit(freedom, 0.975) / NORMAL_95)


def _check_search(problem: Problem, optima: Optima, fisher: FisherInformation) -> list[Finding]:
    """Warn of too few data, of a search that stopped early, and of a best that one start found."""
    findings = []
    total = len(optima.vectors)
    if problem.points <= (~problem.free_parameters.latent).sum():
        estimated = len(problem.free_parameters)
        findings.append(Finding("too-few-points", estimated=estimated, points=problem.points))
    # What one more step of at most about a scale could gain, leaving the bounds alone.
    free = on_bound(problem.free_parameters, optima.vectors[0]) == 0
    information = np.linalg.inv(fisher.covariance(flat=optima.unit**-0.5))[np.ix_(free, free)]
    gain = fisher.gradient[free] @ np.linalg.solve(information, fisher.gradient[free]) / 2
    if has_kinks(problem):  # the gradient does not vanish at a maximum on a kink
        gain = remaining_gain(problem, optima.vectors[0], free)
    if not (finite := np.isfinite(fisher.gradient) | ~free).all():
        names = [problem.free_parameters.names[i] for i in np.flatnonzero(~finite)]
        findings.append(Finding("gradient-not-finite", doubt=True, parameters=names))
    elif not gain < max(0.5 * optima.unit, 1e-3):
        findings.append(Finding("search-unfinished", doubt=True, gain=gain))
    if optima.at_best == 1 < total:
        findings.append(Finding("one-start-at-best", starts=total))
    return findings


def _check_tolerance(problem: Problem, optima: Optima) -> list[Finding]:
    """Warn if a tighter solver tolerance changes the log density at the best fit."""
    tolerance = float(problem.integrator.tolerance)
    tight = problem.with_tolerance(tolerance / 30)
    change = abs(evaluate_one(tight, optima.vectors[0]).log_density - optima.log_densities[0])
    if change < 0.1:
        return []
    return [Finding("fit-depends-on-tolerance", doubt=True, tolerance=tolerance, change=change)]
