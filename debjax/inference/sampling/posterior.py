"""Draws from the posterior, with every check that is made on them."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from debjax.inference.derived import Quantity, natural_draws
from debjax.inference.diagnostics.grid import GridCheck, check_grid_over_draws
from debjax.inference.diagnostics.identifiability import check_priors
from debjax.inference.diagnostics.prior_sensitivity import check_conflicts
from debjax.inference.diagnostics.residuals import check_residuals
from debjax.inference.diagnostics.validity import check_breaches, check_reached
from debjax.inference.problem import Evaluation, Problem, evaluate_all
from debjax.inference.sampling.convergence import LARGEST_R_HAT, convergence
from debjax.inference.sampling.driver import FEWEST_DRAWS, Settings, kept_vectors, run_sampler
from debjax.inference.sampling.modes import label_modes
from debjax.inference.sampling.nuts import WARM_UP, Transition
from debjax.inference.sampling.state import Checkpoint
from debjax.inference.sampling.tolerance import ToleranceCheck, check_tolerance
from debjax.support.findings import Finding
from debjax.support.progress import Progress
from debjax.support.trees import take

# More divergent draws, or failed solves, than this share put the answer in doubt.
_MOST_DIVERGENT, _MOST_FAILED = 0.02, 0.1


@dataclasses.dataclass(frozen=True)
class Posterior:
    """The draws after the warm-up. Arrays have the leading axes (chain, draw).

    Attributes:
        problem: at the tolerance that was used.
        vectors: the draws.
        names: of the unknowns, and then of the derived quantities.
        values: the draws of those, on their natural scale.
        transitions: NUTS's statistics.
        evaluations: the model against the data, for each draw.
        best: the same for the draw of highest density alone.
        jump_acceptance: the share of jumps that were taken.
        tolerance: the check of the solver's error.
        grid: the check of the grid's error, if there is a grid.
        resumed: whether sampling carried on from a checkpoint.
        findings: the warnings.
    """

    problem: Problem
    vectors: Float[np.ndarray, "chains draws unknowns"]
    names: list[str]
    values: Float[np.ndarray, "chains draws names"]
    transitions: Transition
    evaluations: Evaluation
    best: Evaluation
    jump_acceptance: float
    tolerance: ToleranceCheck
    grid: GridCheck | None
    resumed: bool
    findings: list[Finding]


def posterior(
    problem: Problem,
    quantities: tuple[Quantity, ...],
    settings: Settings,
    checkpoint: Checkpoint | None,
    progress: Progress,
) -> Posterior:
    """Sample until the unknowns and the `quantities` have converged, then check."""
    target, state, resumed = run_sampler(problem, quantities, settings, checkpoint, progress)
    progress("Checking", 0, "")
    problem, vectors = target.problem, kept_vectors(target, state)
    flat = vectors.reshape(-1, vectors.shape[-1])
    names = [*problem.free_parameters.names, *(quantity.name for quantity in quantities)]
    values = natural_draws(problem, vectors, quantities)
    transitions = jax.tree.map(lambda column: column[:, WARM_UP:], state.transitions)
    evaluations = evaluate_all(problem, flat)
    best = take(evaluations, np.argmax(evaluations.log_density))
    tolerance = check_tolerance(problem, flat)
    grid = check_grid_over_draws(problem, flat)
    solves = (
        transitions.n_steps.sum() + len(flat) * len(state.proposals.independent) * settings.jumps
    )
    findings = [
        *_check_convergence(names, values, settings),
        *_check_modes(problem, vectors, np.asarray(target.transform.forward(state.optima))),
        *_check_transitions(transitions, int(solves)),
        *_check_solver(tolerance),
        *(grid.findings() if grid else ()),
        *check_breaches(best.breaches),
        *check_reached(problem, flat[np.argmax(evaluations.log_density)]),
        *check_priors(
            problem.free_parameters, np.ptp(np.quantile(flat, [0.1587, 0.8413], 0), axis=0) / 2
        ),
        *check_conflicts(problem.free_parameters, np.median(flat, axis=0)),
        *check_residuals(problem, best),
    ]
    progress("Checking", 1, "")
    return Posterior(
        problem,
        vectors,
        names,
        values,
        transitions,
        jax.tree.map(lambda rows: rows.reshape(vectors.shape[:2] + rows.shape[1:]), evaluations),
        best,
        float(state.jumps_accepted[:, WARM_UP:].mean()),
        tolerance,
        grid,
        resumed,
        findings,
    )


def _check_convergence(names: list[str], values: np.ndarray, settings: Settings) -> list[Finding]:
    measured, draws = convergence(values), values.shape[1]
    names = np.array(names)[measured.lagging(settings.ess) | (draws < FEWEST_DRAWS)].tolist()
    if not names:
        return []
    return [
        Finding(
            "not-converged",
            doubt=True,
            parameters=names,
            r_hat=measured.r_hat.max(),
            ess=measured.least_ess,
            draws=draws,
            needed={"r_hat": LARGEST_R_HAT, "ess": settings.ess, "draws": FEWEST_DRAWS},
            resumable=True,
        )
    ]


def _check_modes(problem: Problem, vectors: np.ndarray, optima: np.ndarray) -> list[Finding]:
    flat = vectors.reshape(-1, vectors.shape[-1])
    labels = label_modes(flat, optima)
    shares = [share for share in np.bincount(labels) / len(labels) if share >= 0.01]
    if len(shares) < 2:
        return []
    first, second = flat[labels == 0], flat[labels == 1]
    gaps = np.abs(first.mean(0) - second.mean(0)) / (first.std(0) + second.std(0) + 1e-300)
    name = problem.free_parameters.names[gaps.argmax()]
    crossed = all(len(set(chain)) > 1 for chain in labels.reshape(vectors.shape[:2]))
    return [
        Finding(
            "separate-modes", doubt=not crossed, parameters=[name], shares=shares, crossed=crossed
        )
    ]


def _check_transitions(transitions: Transition, solves: int) -> list[Finding]:
    findings = []
    diverging, failed = np.asarray(transitions.diverging), int(transitions.failed_solves.sum())
    if diverging.any():
        count, most = diverging.sum(), _MOST_DIVERGENT * diverging.size
        findings.append(
            Finding(
                "divergences",
                doubt=count > most,
                count=count,
                draws=diverging.size,
                most_allowed=most,
            )
        )
    if failed:
        doubt = failed > _MOST_FAILED * solves
        findings.append(Finding("proposals-failed", doubt=doubt, count=failed, solves=solves))
    return findings


def _check_solver(check: ToleranceCheck) -> list[Finding]:
    if check.passed:
        return []
    return [
        Finding(
            "posterior-depends-on-tolerance",
            doubt=True,
            tolerance=check.tolerance,
            tighter=check.tighter,
            spread=check.spread,
        )
    ]
