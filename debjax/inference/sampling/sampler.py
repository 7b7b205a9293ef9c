"""Runs chains in blocks until they agree, saving after each block."""

import dataclasses
import time

import jax
import numpy as np

from debjax.inference.curvature import curvature
from debjax.inference.parallel import compile_meanwhile, spread
from debjax.inference.problem import Problem
from debjax.inference.progress import Progress
from debjax.inference.quantities import Quantity, in_blocks, natural_draws
from debjax.inference.sampling.convergence import convergence
from debjax.inference.sampling.explore import explore
from debjax.inference.sampling.metropolis import Moves, metropolis
from debjax.inference.sampling.nuts import WARM_UP, Chain, Transition, nuts, start_chain
from debjax.inference.sampling.peaks import label_peaks
from debjax.inference.sampling.state import Checkpoint, SamplerState
from debjax.inference.sampling.target import Target
from debjax.inference.sampling.tolerance import LOOSEST_TOLERANCE
from debjax.inference.search import search
from debjax.numerics.integrator import Integrator

_STARTS = 24
_DRAWS_PER_BLOCK = 25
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
) -> tuple[Target, SamplerState, bool]:
    """Sample until the diagnostics pass or a limit is reached. Also says whether it resumed."""
    deadline = time.monotonic() + 60 * settings.max_minutes
    state = checkpoint.load(settings.chains) if checkpoint else None
    resumed = state is not None
    if state is None:
        state = _prepare(problem, settings, progress)
    else:
        progress("Resuming", 1, f"from {state.points.shape[1]} saved steps of each chain")
    solver = problem.integrator.solver
    integrator = Integrator(float(state.tolerance), solver, int(state.max_steps))
    target = Target(problem.with_integrator(integrator))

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
    problem = problem.with_room(problem.unknowns.start)
    start, size = problem.unknowns.start, len(problem.unknowns)
    # From nowhere every solve is refused at once, so the trial costs only its compilation.
    trial = jax.device_get(start_chain(np.full(size, np.nan), np.eye(size)))
    with compile_meanwhile(
        lambda: curvature(problem, start),
        lambda: nuts(Target(problem), trial, np.zeros(2, np.uint32), settings.jumps),
    ):
        optima = search(problem, _STARTS, rng, progress)
    target = Target(problem.with_room(optima.vectors[0]))
    if settings.choose_tolerance:
        target = target.with_tolerance(LOOSEST_TOLERANCE)
    found = explore(target, optima, settings.choose_tolerance, rng, progress)
    integrator = found.target.problem.integrator

    starts = _dispersed(found.draws, label_peaks(found.draws, found.optima), settings.chains, rng)
    return SamplerState(
        float(integrator.tolerance),
        integrator.max_steps,
        found.optima,
        found.moves,
        [start_chain(start, found.covariance) for start in starts],
        np.zeros((settings.chains, 0, size)),
        Transition.none(settings.chains),
        np.zeros((settings.chains, 0)),
    )


def _dispersed(
    draws: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """A draw from each peak in turn, each the farthest of a few from those already chosen."""
    peaks = [peak for peak in np.unique(labels) if np.mean(labels == peak) > 0.01]
    chosen = [draws.mean(axis=0)]
    for peak in np.resize(peaks, count):
        candidates = rng.choice(draws[labels == peak], 10)
        gaps = (((candidates[:, None] - np.array(chosen)) / (draws.std(0) + 1e-300)) ** 2).sum(2)
        chosen.append(candidates[gaps.min(axis=1).argmax()])
    return chosen[1:]


def _extend(target: Target, state: SamplerState, settings: Settings, count: int) -> SamplerState:
    """Add `count` draws to each chain. A draw's random numbers depend only on its place."""
    draws = range(state.points.shape[1], state.points.shape[1] + count)
    tasks = [(index, chain, draws) for index, chain in enumerate(state.chains)]
    chains, records = zip(*spread(_advance, (target, state.moves, settings), tasks), strict=True)
    points, transitions, accepted = jax.tree.map(
        lambda old, *new: np.concatenate([old, np.stack(new)], axis=1),
        (state.points, state.transitions, state.jumps_accepted),
        *records,
    )
    return dataclasses.replace(
        state, chains=list(chains), points=points, transitions=transitions, jumps_accepted=accepted
    )


def _advance(shared: tuple[Target, Moves, Settings], task: tuple[int, Chain, range]) -> tuple:
    (target, moves, settings), (index, chain, draws), records = shared, task, []
    for draw in draws:
        keys = np.random.SeedSequence([settings.seed, index, draw]).generate_state(4)
        accepted = failed = 0
        if settings.jumps:
            path = jax.device_get(metropolis(target, np.asarray(chain.point), keys[:2], moves))
            chain = chain._replace(point=path.points[-1])
            accepted, failed = path.accepted[moves.jumping].mean(), path.failed.sum()
        chain, transition = jax.device_get(
            nuts(target, jax.device_get(chain), keys[2:], settings.jumps)
        )
        transition = transition._replace(failed_solves=transition.failed_solves + failed)
        records.append((chain.point, transition, accepted))
    return chain, jax.tree.map(lambda *rows: np.stack(rows), *records)


def kept_vectors(target: Target, state: SamplerState) -> np.ndarray:
    """The draws after the warm-up, with the axes (chain, draw, unknown)."""
    return in_blocks(target.box.inside, state.points[:, WARM_UP:])


def _report(
    target: Target,
    state: SamplerState,
    quantities: tuple[Quantity, ...],
    settings: Settings,
    progress: Progress,
) -> bool:
    """Show how far the chains are, and say whether they are done."""
    draws = state.points.shape[1] - WARM_UP
    natural = natural_draws(target.problem, kept_vectors(target, state), quantities)
    measured = convergence(natural)
    done = draws >= FEWEST_DRAWS and not measured.lagging(settings.ess).any()
    share = min(measured.least_ess / settings.ess, draws / FEWEST_DRAWS, 1.0 if done else 0.95)
    note = f"{draws} draws a chain, R-hat {measured.r_hat.max():.3f}, ESS {measured.least_ess:.0f}"
    progress("Sampling", share, note)
    return done
