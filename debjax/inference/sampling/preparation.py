"""Starting or resuming the chains for a study's posterior, and handing them to the driver."""

import dataclasses
import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from debjax.inference.derived import Quantity, natural_draws
from debjax.inference.optimise.multistart.search import search
from debjax.inference.problem import Problem
from debjax.inference.sampling.adaptation import adapt_proposals
from debjax.inference.sampling.convergence import diagnostics
from debjax.inference.sampling.correction import Corrected, Quadratic
from debjax.inference.sampling.costly import GridChoice, choose_grid
from debjax.inference.sampling.driver import Settings, run_chains
from debjax.inference.sampling.modes import label_modes
from debjax.inference.sampling.nuts import compile_nuts
from debjax.inference.sampling.state import Chains, Checkpoint, SamplerState
from debjax.inference.sampling.target import UnconstrainedPosterior
from debjax.inference.sampling.tolerance import LOOSEST_TOLERANCE
from debjax.numerics.ode.options import Integrator
from debjax.support.parallel import compile_meanwhile
from debjax.support.progress import Progress

# The search for the posterior's modes has this many starts.
_STARTS = 24
_STARTS_ON_A_GRID = 16


class SamplerRun(NamedTuple):
    """What the sampler leaves.

    Attributes:
        target: The posterior, at the solver tolerance and on the grid that were used.
        coarse: The target's problem on the study's own grid.
        state: The sampler's last state.
        resumed: Whether the run carried on from a checkpoint.
    """

    target: UnconstrainedPosterior
    coarse: Problem
    state: SamplerState
    resumed: bool


def run_sampler(
    problem: Problem,
    quantities: tuple[Quantity, ...],
    settings: Settings,
    checkpoint: Checkpoint | None,
    progress: Progress,
) -> SamplerRun:
    """Sample until the free parameters and the `quantities` converge, or a limit is reached."""
    deadline = time.monotonic() + 60 * settings.max_minutes
    saved = checkpoint.load() if checkpoint else None
    if saved is None:
        state = _prepare(problem, settings, progress)
    else:
        state = saved
        progress("Resuming", 1, f"from {state.chains.points.shape[1]} saved steps of each chain")

    def with_refinements(refinements: int) -> Problem:
        tolerance, solver = float(state.tolerance), problem.integrator.solver
        integrator = Integrator(tolerance, solver, int(state.max_steps), refinements)
        return problem.with_integrator(integrator)

    sampled = with_refinements(int(state.refinements))
    is_refined = sampled.integrator.refinements > problem.integrator.refinements
    coarse = with_refinements(problem.integrator.refinements) if is_refined else sampled
    target, screen = UnconstrainedPosterior(sampled), None
    if is_refined and not state.chains.with_nuts:
        target = UnconstrainedPosterior(sampled, remembered={})
        screen = Corrected(UnconstrainedPosterior(coarse), state.correction)

    # A formula of the user's own may be constant, or undefined in places, and so never converge.
    watched = tuple(quantity for quantity in quantities if quantity.recipe is None)

    def monitor(points: np.ndarray) -> np.ndarray:
        return natural_draws(target.problem, target.transform.forward(points), watched)

    def save(chains: Chains) -> None:
        if checkpoint:
            checkpoint.save(dataclasses.replace(state, chains=chains))

    chains = run_chains(
        target,
        state.chains,
        monitor,
        settings,
        progress,
        deadline=deadline,
        save=save,
        screen=screen,
    )
    return SamplerRun(target, coarse, dataclasses.replace(state, chains=chains), saved is not None)


def kept_vectors(
    target: UnconstrainedPosterior, state: SamplerState
) -> Float[np.ndarray, "chains draws parameters"]:
    """Return the draws after the warm-up, as vectors of the problem's free parameters."""
    return target.transform.forward(state.chains.kept_points)


def _prepare(problem: Problem, settings: Settings, progress: Progress) -> SamplerState:
    """Find the posterior's modes, adapt the proposals to them, and start the chains far apart."""
    rng = np.random.default_rng(settings.seed)
    size = len(problem.free_parameters)
    # Every parameter has a prior here, and the scatter about the start is as wide as those.
    count = _STARTS_ON_A_GRID if problem.has_grid else _STARTS
    problem, optima = search(problem, count, rng, progress, widely=False)
    target = UnconstrainedPosterior(problem)
    if settings.choose_tolerance:
        target = target.with_tolerance(LOOSEST_TOLERANCE)
    # On a grid it is not yet known how fine that will be, or whether NUTS is needed.
    ahead = [] if problem.has_grid else [lambda: compile_nuts(target, size, settings.jumps)]
    with compile_meanwhile(*ahead, diagnostics):
        adapted = adapt_proposals(target, optima, settings.choose_tolerance, rng, progress)
    adapted, correction, alone = (
        choose_grid(adapted, rng, progress)
        if problem.has_grid
        else GridChoice(adapted, Quadratic.zero(size), None)
    )
    alone = alone if settings.jumps else None
    integrator = adapted.target.problem.integrator
    labels = label_modes(adapted.draws, adapted.optima)
    starts = _dispersed_starts(adapted.draws, labels, settings.chains, rng)
    return SamplerState(
        tolerance=float(integrator.tolerance),
        max_steps=integrator.max_steps,
        refinements=integrator.refinements,
        correction=correction,
        optima=adapted.optima,
        chains=Chains.starting_at(
            starts, adapted.covariance, alone or adapted.proposals, with_nuts=alone is None
        ),
    )


def _dispersed_starts(
    draws: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count parameters"]:
    """Pick a draw from each mode in turn: the farthest of a few from those already picked."""
    modes = [mode for mode in np.unique(labels) if np.mean(labels == mode) > 0.01]
    chosen = [draws.mean(axis=0)]
    for mode in np.resize(modes, count):
        candidates = rng.choice(draws[labels == mode], 10)
        offsets = (candidates[:, None] - np.array(chosen)) / (draws.std(axis=0) + 1e-300)
        distances = (offsets**2).sum(axis=2)
        chosen.append(candidates[distances.min(axis=1).argmax()])
    return np.array(chosen[1:])
