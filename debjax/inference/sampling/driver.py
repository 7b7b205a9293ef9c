"""Runs chains in blocks until they agree, saving after each block."""

import dataclasses
import itertools
import time

import jax
import numpy as np

from debjax.inference.derived import Quantity, natural_draws
from debjax.inference.optimise.multistart import search
from debjax.inference.problem import Problem
from debjax.inference.sampling.adaptation import adapt_proposals
from debjax.inference.sampling.convergence import convergence, diagnostics
from debjax.inference.sampling.metropolis import Proposals, metropolis, plans_ahead
from debjax.inference.sampling.modes import label_modes
from debjax.inference.sampling.nuts import (
    WARM_UP,
    ChainState,
    Nuts,
    Transition,
    draw_noise,
    start_chains,
)
from debjax.inference.sampling.state import Checkpoint, SamplerState
from debjax.inference.sampling.target import UnconstrainedPosterior
from debjax.inference.sampling.tolerance import LOOSEST_TOLERANCE
from debjax.inference.uncertainty.fisher import Matrix
from debjax.numerics.ode.options import Integrator
from debjax.support.parallel import compile_meanwhile, spread
from debjax.support.progress import Progress
from debjax.support.trees import take

_STARTS = 24
_DRAWS_PER_BLOCK = 25
_WARM_UP_DRAWS_TO_A_JUMP = 4
# Fewer draws than this in a chain can pass the diagnostics by luck.
FEWEST_DRAWS = 200


@dataclasses.dataclass(frozen=True)
class Settings:
    """How to sample. See `debjax.sample` for each."""

    seed: int
    chains: int = 4
    ess: int = 400
    max_draws: int = 5000
    max_minutes: float = 60.0
    jumps: bool = True
    choose_tolerance: bool = True


def run_sampler(
    problem: Problem,
    quantities: tuple[Quantity, ...],
    settings: Settings,
    checkpoint: Checkpoint | None,
    progress: Progress,
) -> tuple[UnconstrainedPosterior, SamplerState, bool]:
    """Sample until the diagnostics pass or a limit is reached. Also says whether it resumed."""
    deadline = time.monotonic() + 60 * settings.max_minutes
    state = checkpoint.load() if checkpoint else None
    resumed = state is not None
    if state is None:
        state = _prepare(problem, settings, progress)
    else:
        progress("Resuming", 1, f"from {state.points.shape[1]} saved steps of each chain")
    solver = problem.integrator.solver
    integrator = Integrator(float(state.tolerance), solver, int(state.max_steps))
    target = UnconstrainedPosterior(problem.with_integrator(integrator))

    while True:
        if checkpoint:
            checkpoint.save(state)
        draws = state.points.shape[1] - WARM_UP
        if draws <= 0:
            progress("Warming up", 1 + draws / WARM_UP, "")
        elif _report(target, state, quantities, settings, progress):
            break
        if draws >= settings.max_draws or (draws > 0 and time.monotonic() > deadline):
            break
        state = _extend(target, state, settings, min(_DRAWS_PER_BLOCK, settings.max_draws - draws))
    return target, state, resumed


def _prepare(problem: Problem, settings: Settings, progress: Progress) -> SamplerState:
    """Find the peaks, explore them, and start the chains far apart."""
    rng = np.random.default_rng(settings.seed)
    size = len(problem.free_parameters)
    problem, optima = search(problem, _STARTS, rng, progress)
    target = UnconstrainedPosterior(problem)
    if settings.choose_tolerance:
        target = target.with_tolerance(LOOSEST_TOLERANCE)
    # From nowhere every solve is refused at once, so the trial costs only its compilation.
    trial = start_chains(np.full((1, size), np.nan)), np.zeros((1, size + 2))
    with compile_meanwhile(lambda: Nuts(target, np.eye(size), settings.jumps)(*trial), diagnostics):
        found = adapt_proposals(target, optima, settings.choose_tolerance, rng, progress)
    integrator = found.target.problem.integrator

    starts = _dispersed(found.draws, label_modes(found.draws, found.optima), settings.chains, rng)
    return SamplerState(
        float(integrator.tolerance),
        integrator.max_steps,
        found.optima,
        found.proposals,
        found.covariance,
        start_chains(np.array(starts)),
        np.zeros((settings.chains, 0, size)),
        Transition.none(settings.chains),
        np.zeros((settings.chains, 0)),
    )


def _dispersed(
    draws: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """A draw from each peak in turn, each the farthest of a few from those already chosen."""
    modes = [peak for peak in np.unique(labels) if np.mean(labels == peak) > 0.01]
    chosen = [draws.mean(axis=0)]
    for peak in np.resize(modes, count):
        candidates = rng.choice(draws[labels == peak], 10)
        gaps = (((candidates[:, None] - np.array(chosen)) / (draws.std(0) + 1e-300)) ** 2).sum(2)
        chosen.append(candidates[gaps.min(axis=1).argmax()])
    return chosen[1:]


def _extend(
    target: UnconstrainedPosterior, state: SamplerState, settings: Settings, count: int
) -> SamplerState:
    """Add `count` draws to each chain. A draw's random numbers depend only on its place."""
    draws = range(state.points.shape[1], state.points.shape[1] + count)
    indices = np.arange(settings.chains)
    groups = np.split(indices, indices[target.batch_size :: target.batch_size])
    tasks = [(own, take(state.chains, own), draws) for own in groups]
    results = spread(_advance, (target, state.proposals, state.covariance, settings), tasks)
    chains, records = jax.tree.map(lambda *rows: np.concatenate(rows), *results)
    points, transitions, accepted = jax.tree.map(
        lambda old, new: np.concatenate([old, new], axis=1),
        (state.points, state.transitions, state.jumps_accepted),
        records,
    )
    return dataclasses.replace(
        state, chains=chains, points=points, transitions=transitions, jumps_accepted=accepted
    )


def _advance(
    shared: tuple[UnconstrainedPosterior, Proposals, Matrix, Settings],
    task: tuple[np.ndarray, ChainState, range],
) -> tuple:
    """Take a group of chains, which have these indices, through the draws."""
    (target, proposals, covariance, settings), (indices, chains, draws), records = shared, task, []
    rngs = [[np.random.default_rng([settings.seed, i, draw]) for i in indices] for draw in draws]
    noises = np.array([[draw_noise(rng, len(covariance)) for rng in row] for row in rngs])
    # The warm-up is for NUTS's step size, and needs only enough jumps to get about the posterior.
    independent = [
        settings.jumps and (draw >= WARM_UP or draw % _WARM_UP_DRAWS_TO_A_JUMP == 0)
        for draw in draws
    ]
    plans = plans_ahead(target, proposals, list(itertools.compress(rngs, independent)))
    nuts = Nuts(target, covariance, settings.jumps)
    for jumps, noise in zip(independent, noises, strict=True):
        accepted, failed = np.zeros(len(indices)), 0
        if jumps:
            path = metropolis(target, chains.point, proposals, next(plans))
            chains = chains._replace(point=path.points[:, -1])
            accepted, failed = (
                path.accepted[:, proposals.independent].mean(axis=1),
                path.failed.sum(axis=1),
            )
        chains, transition = nuts(chains, noise)
        transition = transition._replace(failed_solves=transition.failed_solves + failed)
        records.append((chains.point, transition, accepted))
    return chains, jax.tree.map(lambda *rows: np.stack(rows, axis=1), *records)


def kept_vectors(target: UnconstrainedPosterior, state: SamplerState) -> np.ndarray:
    """The draws after the warm-up, with the axes (chain, draw, unknown)."""
    return target.transform.forward(state.points[:, WARM_UP:])


def _report(
    target: UnconstrainedPosterior,
    state: SamplerState,
    quantities: tuple[Quantity, ...],
    settings: Settings,
    progress: Progress,
) -> bool:
    """Show how far the chains are, and say whether they are done."""
    draws = state.points.shape[1] - WARM_UP
    if draws < FEWEST_DRAWS:  # no diagnostic could end it yet
        progress("Sampling", 0.5 * draws / FEWEST_DRAWS, f"{draws} draws a chain")
        return False
    natural = natural_draws(target.problem, kept_vectors(target, state), quantities)
    measured = convergence(natural)
    done = not measured.lagging(settings.ess).any()
    share = 1.0 if done else min(max(measured.least_ess / settings.ess, 0.5), 0.95)
    note = f"{draws} draws a chain, R-hat {measured.r_hat.max():.3f}, ESS {measured.least_ess:.0f}"
    progress("Sampling", share, note)
    return done
