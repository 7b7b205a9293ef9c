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
from debjax.inference.problem import Evaluation, Problem
from debjax.inference.sampling.convergence import check_chains, convergence
from debjax.inference.sampling.driver import Settings
from debjax.inference.sampling.modes import label_modes
from debjax.inference.sampling.nuts import WARM_UP, Transition
from debjax.inference.sampling.preparation import kept_vectors, run_sampler
from debjax.inference.sampling.state import Checkpoint
from debjax.inference.sampling.tolerance import ToleranceCheck, check_tolerance
from debjax.support.findings import Finding
from debjax.support.progress import Progress
from debjax.support.trees import take

# A larger share of failed solves than this puts the answer in doubt.
_MOST_FAILED = 0.1


@dataclasses.dataclass(frozen=True)
class Posterior:
    """The draws after the warm-up. The arrays have the leading axes (chain, draw).

    Attributes:
        problem: The problem, at the solver tolerance and on the grid that were used.
        coarse: The same on the study's own grid, for solves that need not be as accurate.
        vectors: The draws, as transformed vectors of the free parameters.
        names: The names of the free parameters, and then of the derived quantities.
        values: The draws of everything in `names`, on the natural scale.
        transitions: The statistics of NUTS.
        evaluations: The model against the data, for each draw.
        best: The model against the data, for the draw of highest density.
        with_nuts: Whether NUTS took part, or Metropolis steps made the draws alone.
        jump_acceptance: The share of the independence proposals that were accepted.
        tolerance: The check of the solver's error.
        grid: The check of the grid's error, if the model has a grid.
        resumed: Whether sampling carried on from a checkpoint.
        findings: The warnings.
    """

    problem: Problem
    coarse: Problem
    vectors: Float[np.ndarray, "chains draws parameters"]
    names: list[str]
    values: Float[np.ndarray, "chains draws names"]
    transitions: Transition
    evaluations: Evaluation
    best: Evaluation
    with_nuts: bool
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
    """Sample until the free parameters and the `quantities` converge, then check the draws."""
    target, coarse, state, resumed = run_sampler(
        problem, quantities, settings, checkpoint, progress
    )
    progress("Checking", 0, "")
    problem = target.problem
    free_parameters = problem.free_parameters
    vectors = kept_vectors(target, state)
    pooled = vectors.reshape(-1, vectors.shape[-1])
    names = [*free_parameters.names, *(quantity.name for quantity in quantities)]
    values = natural_draws(problem, vectors, quantities)
    transitions = state.chains.kept_transitions
    evaluations = target.evaluations(pooled)
    best_index = np.argmax(evaluations.log_density)
    best = take(evaluations, best_index)
    # A finer grid takes shorter steps, so the solver's own error is no larger on it.
    tolerance = check_tolerance(coarse, pooled)
    grid = check_grid_over_draws(problem, pooled)
    solves = int(transitions.n_steps.sum())
    if settings.jumps and state.chains.proposals is not None:
        solves += len(pooled) * len(state.chains.proposals.independent)
    # For a normal distribution, these quantiles lie one standard deviation from the median.
    spreads = np.ptp(np.quantile(pooled, [0.1587, 0.8413], axis=0), axis=0) / 2
    # The user's own derived quantities may be constant or stepped, and need not converge.
    # Nor need one of the model's that has no value in some draws, which the table then says.
    is_watched = [True] * len(free_parameters) + [one.recipe is None for one in quantities]
    watched = np.flatnonzero(is_watched & np.isfinite(values).all(axis=(0, 1)))
    measured = convergence(values[..., watched])
    findings = [
        *check_chains(
            [names[i] for i in watched],
            measured,
            transitions.diverging,
            settings.ess,
            resumable=True,
        ),
        *_check_modes(problem, vectors, np.asarray(target.transform.forward(state.optima))),
        *_check_failed_solves(problem, transitions, solves),
        *_check_solver(tolerance),
        *(grid.findings() if grid else ()),
        *check_breaches(best.breaches),
        *check_reached(problem, pooled[best_index]),
        *check_priors(free_parameters, spreads),
        *check_conflicts(free_parameters, np.median(pooled, axis=0)),
        *check_residuals(problem, best),
    ]
    progress("Checking", 1, "")

    def by_chain(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(vectors.shape[:2] + rows.shape[1:])

    return Posterior(
        problem=problem,
        coarse=coarse,
        vectors=vectors,
        names=names,
        values=values,
        transitions=transitions,
        evaluations=jax.tree.map(by_chain, evaluations),
        best=best,
        with_nuts=bool(state.chains.with_nuts),
        jump_acceptance=float(state.chains.jumps_accepted[:, WARM_UP:].mean()),
        tolerance=tolerance,
        grid=grid,
        resumed=resumed,
        findings=findings,
    )


def _check_modes(problem: Problem, vectors: np.ndarray, optima: np.ndarray) -> list[Finding]:
    """Warn of separate modes. They are a doubt unless every chain moved between them."""
    pooled = vectors.reshape(-1, vectors.shape[-1])
    labels = label_modes(pooled, optima)
    shares = [share for share in np.bincount(labels) / len(labels) if share >= 0.01]
    if len(shares) < 2:
        return []
    first, second = pooled[labels == 0], pooled[labels == 1]
    gaps = np.abs(first.mean(0) - second.mean(0)) / (first.std(0) + second.std(0) + 1e-300)
    name = problem.free_parameters.names[gaps.argmax()]
    crossed = all(len(set(chain)) > 1 for chain in labels.reshape(vectors.shape[:2]))
    return [
        Finding(
            "separate-modes", doubt=not crossed, parameters=[name], shares=shares, crossed=crossed
        )
    ]


def _check_failed_solves(problem: Problem, transitions: Transition, solves: int) -> list[Finding]:
    """Warn if the model could not be solved at some of the proposed points."""
    failed = int(transitions.failed_solves.sum())
    if not failed:
        return []
    doubt = failed > _MOST_FAILED * solves
    if problem.has_no_runs:  # the model's rules are part of the prior, and no solver gave up
        return [Finding("proposals-filtered", share=failed / solves)] if doubt else []
    return [Finding("proposals-failed", doubt=doubt, count=failed, solves=solves)]


def _check_solver(check: ToleranceCheck) -> list[Finding]:
    """Warn if a tighter solver tolerance would change the posterior."""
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
