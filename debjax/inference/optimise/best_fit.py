"""The best fit, with intervals and warnings."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from debjax.inference.diagnostics.grid import (
    GridCheck,
    check_grid_at_fit,
    is_worth_refining,
    moves_estimates,
)
from debjax.inference.diagnostics.identifiability import check_bounds, on_bound
from debjax.inference.diagnostics.prior_sensitivity import check_conflicts
from debjax.inference.diagnostics.residuals import check_residuals, scale_error, standardised
from debjax.inference.diagnostics.switches import check_effects, check_smooth, has_switches
from debjax.inference.diagnostics.validity import check_breaches, check_reached
from debjax.inference.likelihood.noise import NOISES
from debjax.inference.optimise.fisher_scoring import scoring_objective
from debjax.inference.optimise.kinks import has_kinks, remaining_gain
from debjax.inference.optimise.multistart.ranking import Optima, rank
from debjax.inference.optimise.multistart.search import check_loosened, polish, search
from debjax.inference.optimise.multistart.starts import has_wide_bounds
from debjax.inference.optimise.near_zero import LinearNearZero
from debjax.inference.optimise.scales import with_measured_scales
from debjax.inference.problem import Evaluation, Problem, evaluate_one
from debjax.inference.programs import Vectors
from debjax.inference.uncertainty.fisher import (
    NORMAL_95,
    FisherInformation,
    Matrix,
    fisher_information,
)
from debjax.support.findings import Finding, any_doubt
from debjax.support.progress import Progress

# A wide range has been searched well enough when this many starts from across it agree.
_CONVINCING = 3
_LEAST_GAIN = 1e-3
# An estimated noise scale below this share of the values is round-off.
_EXACT = 1e-10


@dataclasses.dataclass(frozen=True)
class BestFit:
    """The maximum of the log density, with its uncertainty and its checks.

    Attributes:
        problem: The problem, with a step limit that suits the best fit.
        optima: Where each start ended, best first.
        evaluation: The model against the data at the best fit.
        fisher: The local shape of the log density there.
        covariance: The covariance of the estimates, widened so that 1.96 standard deviations
            either way cover 95% even in a small sample.
        by_residuals: The covariance that the residuals imply, if a noise scale is far above them.
        goal: The root deviance at the ends of a 95% interval, which allows for a small sample too.
        grid: The check of the grid's error, if the model has a grid.
        findings: The warnings, except those that need the intervals.
    """

    problem: Problem
    optima: Optima
    evaluation: Evaluation
    fisher: FisherInformation
    covariance: Matrix
    by_residuals: Matrix | None
    goal: float
    grid: GridCheck | None
    findings: list[Finding]

    @property
    def vector(self) -> Float[np.ndarray, " parameters"]:
        """The estimates, as a transformed vector."""
        return self.optima.vectors[0]


def best_fit(
    problem: Problem,
    starts: int | Vectors,
    seed: int,
    progress: Progress,
    first: np.ndarray | None = None,
) -> BestFit:
    """Search from the `starts`, as `search` does, and check the best fit.

    A grid that is too coarse for the data is refined, if the problem allows that.
    """
    progress("Searching", 0, "compiling")
    asked = with_measured_scales(problem.with_enough_steps(problem.free_parameters.start))
    problem, optima = search(asked, starts, np.random.default_rng(seed), progress, first)
    # A parameter may have had no effect at the start, as a phase has while its amplitude is 0.
    if (rescaled := with_measured_scales(asked, optima.vectors[0])) is not asked:
        asked, first = rescaled, optima.vectors[0]
        problem, optima = search(asked, starts, np.random.default_rng(seed), progress, first)
    loosened = check_loosened(asked, problem, optima.vectors[0])
    best = _assessed(problem, _refined(problem, optima, progress), loosened)
    while best.grid and is_worth_refining(best.problem, best.grid.shifts.values()):
        finer = best.problem.refined()
        best = _assessed(finer, _followed_to(finer, best.optima, progress), loosened)
    return best


def improved(best: BestFit, vector: np.ndarray, progress: Progress) -> BestFit:
    """Go on from a `vector` that fits better than the best, and that takes its start's place."""
    optima = _with_best(best.problem, best.optima, vector)
    return _assessed(best.problem, _refined(best.problem, optima, progress), [])


def _refined(problem: Problem, optima: Optima, progress: Progress) -> Optima:
    """Polish the best optima, and free any parameter of the best that ran to 0 on the way."""
    optima = polish(problem, optima, progress)
    vector = optima.vectors[0]
    fisher = fisher_information(problem, vector)
    coordinates = LinearNearZero.about(problem.free_parameters, vector, fisher)
    if not coordinates.all_but_zero(vector).any():
        return optima
    freed = coordinates.maximise(scoring_objective(problem), vector, _LEAST_GAIN * optima.unit)
    return (
        optima if freed is vector else polish(problem, _with_best(problem, optima, freed), progress)
    )


def _followed_to(finer: Problem, optima: Optima, progress: Progress) -> Optima:
    """Follow the best optimum to a finer grid, together with all the starts that had reached it."""
    best = _refined(finer, rank(finer, optima.vectors[:1]), progress).vectors[0]
    vectors = optima.vectors.copy()
    vectors[: optima.at_best] += best - vectors[0]
    return rank(finer, np.clip(vectors, *finer.free_parameters.bounds), optima.whole_range)


def _with_best(problem: Problem, optima: Optima, vector: np.ndarray) -> Optima:
    return rank(problem, np.vstack([vector, optima.vectors[1:]]), optima.whole_range)


def _assessed(problem: Problem, optima: Optima, loosened: list[Finding]) -> BestFit:
    """Find the covariance at the best of the `optima`, and check the fit there."""
    vector = optima.vectors[0]
    evaluation = evaluate_one(problem, vector)
    fisher = fisher_information(problem, vector)

    # A noise scale fixed far too high would make every parameter look undetermined.
    noise_factors = [max(min(scale_error(z), 1.0), 0.1) for z in standardised(problem, evaluation)]
    widening, goal = _for_small_sample(problem, fisher)
    grid = check_grid_at_fit(problem, vector, fisher.covariance(noise_factors, flat=1.0))
    covariance, switched = widening * fisher.covariance(), []
    if has_switches(problem):
        switched = check_effects(problem, fisher) + check_smooth(
            problem, vector, evaluation, covariance, widening
        )
    lacking = _check_data(problem, evaluation, fisher)
    findings = [
        *lacking,
        *(loosened or _check_tolerance(problem, optima, fisher)),
        *_check_search(problem, optima, fisher),
        *switched,
        *(grid.findings() if grid else ()),
        *check_breaches(evaluation.breaches),
        *check_reached(problem, vector),
        *check_bounds(problem.free_parameters, vector),
        *check_conflicts(problem.free_parameters, vector),
        *check_residuals(problem, evaluation),
    ]
    if any_doubt(lacking):  # no other advice would help until the data are mended
        findings = lacking
    is_overstated = max(noise_factors) < 1 or (min(noise_factors) < 1 and widening == 1)
    by_residuals = widening * fisher.covariance(noise_factors) if is_overstated else None
    return BestFit(
        problem, optima, evaluation, fisher, covariance, by_residuals, goal, grid, findings
    )


def _for_small_sample(problem: Problem, fisher: FisherInformation) -> tuple[float, float]:
    """Correct for a noise scale that is estimated from the same few points.

    Returns:
        The factor on the covariance, and the root deviance at the end of a 95% interval. Both give
        Student's interval if the model is linear.
    """
    if not fisher.scale_estimated:
        return 1.0, NORMAL_95
    # A smooth function's coefficient counts by how far the data have narrowed its prior.
    used = np.where(
        problem.free_parameters.latent, 1 - np.diag(fisher.covariance()), fisher.moves_prediction
    )
    freedom = max(problem.points - used.sum(), 1)
    excess = stdtrit(freedom, 0.975) ** 2 / freedom
    return problem.points * excess / NORMAL_95**2, math.sqrt(problem.points * math.log1p(excess))


def _check_data(
    problem: Problem, evaluation: Evaluation, fisher: FisherInformation
) -> list[Finding]:
    """Warn of data that cannot determine the parameters, whatever the model."""
    findings = []
    shown = [one for one in problem.free_parameters if not one.latent]
    if problem.points <= len(shown):
        is_hopeless = problem.points <= sum(one.prior is None for one in shown)
        findings.append(
            Finding(
                "too-few-points", doubt=is_hopeless, estimated=len(shown), points=problem.points
            )
        )
    if not any(series.values.any() for series in problem.observations):
        findings.append(Finding("all-zero", doubt=True))
    if fisher.scale_estimated and not any_doubt(findings):
        exact = [
            series.name
            for series, sd in zip(problem.observations, evaluation.sd, strict=True)
            if series.noise in NOISES.values()
            and np.max(sd * series.unit_of_sd())
            < _EXACT * (1 if series.noise.relative else np.abs(series.values).max() or 1)
        ]
        findings += [Finding("exact-fit", doubt=True, names=exact)] if exact else []
    return findings


def _check_search(problem: Problem, optima: Optima, fisher: FisherInformation) -> list[Finding]:
    """Warn of a search that stopped early, and of a best fit that may not be the best of all."""
    findings = []
    total = len(optima.vectors)
    # What one more step of at most about a scale could gain, leaving the bounds alone.
    free = on_bound(problem.free_parameters, optima.vectors[0]) == 0
    if not (finite := np.isfinite(fisher.gradient) | ~free).all():
        names = [problem.free_parameters.names[i] for i in np.flatnonzero(~finite)]
        findings.append(Finding("gradient-not-finite", doubt=True, parameters=names))
    else:
        gain = fisher.gain(free, flat=optima.unit**-0.5)
        if has_kinks(problem):  # the gradient does not vanish at a maximum on a kink
            gain = remaining_gain(problem, optima.vectors[0], free)
        if not gain < max(0.5 * optima.unit, 1e-3):
            findings.append(Finding("search-unfinished", doubt=True, gain=gain))
    drawn, agreeing = optima.whole_range.sum(), optima.whole_range[: optima.at_best].sum()
    if optima.at_best == 1 < total:
        findings.append(Finding("one-start-at-best", starts=total))
    elif has_wide_bounds(problem) and drawn and agreeing < min(_CONVINCING, drawn / 2):
        findings.append(
            Finding("range-not-covered", starts=total, drawn=int(drawn), agreeing=int(agreeing))
        )
    return findings


def _check_tolerance(problem: Problem, optima: Optima, fisher: FisherInformation) -> list[Finding]:
    """Warn if a tighter solver tolerance changes the log density at the best fit."""
    tolerance = float(problem.integrator.tolerance)
    tight = problem.with_tolerance(tolerance / 30)
    change = abs(evaluate_one(tight, optima.vectors[0]).log_density - optima.log_densities[0])
    if change < 0.1:
        return []
    # On a grid the tolerance holds only the totals. A histogram of very many cells then feels any
    # change of the steps, so that is judged as the grid's own error is.
    if problem.has_grid and not moves_estimates(
        problem, tight, optima.vectors[0], fisher.covariance(flat=1.0)
    ):
        return []
    return [Finding("fit-depends-on-tolerance", doubt=True, tolerance=tolerance, change=change)]
