"""Metropolis steps that learn the posterior's shape before NUTS runs. None of them is kept."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Float

from debjax.inference.optimise.multistart.ranking import Optima
from debjax.inference.sampling.convergence import has_ess
from debjax.inference.sampling.metropolis import (
    MetropolisPath,
    Proposals,
    alternating,
    metropolis,
    plans_ahead,
)
from debjax.inference.sampling.mixture import fit_mixture, uniform_mixture
from debjax.inference.sampling.modes import covariance_within_modes, label_modes
from debjax.inference.sampling.target import UnconstrainedPosterior
from debjax.inference.sampling.tolerance import loosest_tolerance
from debjax.inference.uncertainty.fisher import Matrix, fisher_information
from debjax.support.parallel import in_parallel
from debjax.support.progress import Progress

# The Metropolis steps in one plan, which is also the most between two draws of NUTS.
_BLOCK = 100
# On a grid each step is costly, so a plan is shorter.
_BLOCK_ON_A_GRID = 20
_ROUNDS = 20
# In SIMD lanes there are twice as many walkers, each of which takes this share of the steps.
_SHARE_IN_LANES = 0.375
# This many rounds of random walk alone come before any independence proposal.
_WALKING_ROUNDS = 4
# The rounds end early once every parameter has this effective sample size.
_AMPLE_ESS = 400
_AMPLE_ESS_ON_A_GRID = 250
_FEWEST_WALKERS = 4
_MOST_WALKERS = 8
# An optimum this far below the best holds a negligible share of the mass, unless it is far wider.
_DEEPEST_OPTIMUM = 15.0
# The random walk's scale is tuned until it accepts this share of its proposals.
_WALK_ACCEPTANCE = 0.33
# The walkers see the posterior raised to this power. They then cross necks more easily, and the
# mixture covers the thin ends of ridges, where a chain would otherwise stick.
INVERSE_TEMPERATURE = 0.65
# Between two draws of NUTS, one step in this many is a random walk.
_RANDOM_WALK_INTERVAL = 5
# Between two draws come enough steps for about this many independence proposals to be accepted.
_WANTED_ACCEPTED = 8
_FEWEST_STEPS = 30


@dataclasses.dataclass(frozen=True)
class Adaptation:
    """What the walkers learnt of the posterior, in unconstrained coordinates.

    Attributes:
        target: The posterior, at the solver tolerance that the draws need.
        draws: The later part of the walkers' paths.
        optima: The distinct optima at which the walkers started.
        covariance: The covariance within one mode.
        proposals: Metropolis proposals fitted to the draws, for use on the untempered posterior.
    """

    target: UnconstrainedPosterior
    draws: Float[np.ndarray, "draws parameters"]
    optima: Float[np.ndarray, "optima parameters"]
    covariance: Matrix
    proposals: Proposals


def adapt_proposals(
    target: UnconstrainedPosterior,
    optima: Optima,
    choose_tolerance: bool,
    rng: np.random.Generator,
    progress: Progress,
) -> Adaptation:
    """Walk from each good optimum, in rounds that each refit the walk's scale and the mixture."""
    progress("Exploring", 0, "compiling")
    size = len(target.problem.free_parameters)
    modes, covariance = _distinct_optima(target, optima)
    # Two groups of walkers keep two cores busy, and those in a group share SIMD lanes.
    groups = max(math.ceil(max(len(modes), _FEWEST_WALKERS) / target.batch_size), 2)
    points = np.resize(modes, (groups * target.batch_size, size))
    components = min(2 + size, 16) + len(modes) - 1
    blocks = int(np.clip(size**2 // 10, 2, 30))
    independent = alternating(_BLOCK)
    if target.batch_size > 1:
        blocks = max(round(blocks * _SHARE_IN_LANES), 1)
    # The ESS is measured on one step in each `stride`, which is quicker.
    stride, ample = 10, _AMPLE_ESS
    if target.problem.has_grid:
        stride, ample = 2, _AMPLE_ESS_ON_A_GRID
        blocks = max(2 * blocks, 10)
        independent = alternating(_BLOCK_ON_A_GRID)
    mixture = uniform_mixture(covariance, components)
    scale = 1.0 / np.sqrt(size)
    draws = points
    paths: list[np.ndarray] = []
    independent_acceptance = 0.0

    for round_ in range(_ROUNDS):
        fitted = round_ >= _WALKING_ROUNDS
        proposals = Proposals(
            mixture, np.asarray(scale), independent & fitted, np.asarray(INVERSE_TEMPERATURE)
        )
        walks = _walk(target, points, rng, proposals, blocks)
        paths.append(np.asarray(walks.points))
        points = paths[-1][:, -1]
        acceptance = walks.accepted[:, ~np.tile(proposals.independent, blocks)].mean()
        independent_acceptance = walks.accepted[:, np.tile(independent, blocks)].mean()
        scale *= float(np.clip(np.sqrt(acceptance / _WALK_ACCEPTANCE), 0.2, 2.0))

        recent = np.concatenate(paths[len(paths) // 4 :], axis=1)
        draws = recent.reshape(-1, size)
        walker = np.repeat(np.arange(len(recent)), recent.shape[1])
        labels = label_modes(draws, modes) if fitted else walker
        # The old covariance keeps the new one of full rank while few steps are accepted.
        covariance = 0.98 * covariance_within_modes(draws, labels) + 0.02 * covariance
        last = round_ + 1 == _ROUNDS or (
            round_ >= 2 * _WALKING_ROUNDS and has_ess(recent[:, ::stride], ample)
        )
        if round_ + 1 >= _WALKING_ROUNDS:
            mixture = fit_mixture(draws, covariance, components, rng, thorough=last)
        else:
            mixture = uniform_mixture(covariance, components)
        if choose_tolerance and (last or round_ in (0, _WALKING_ROUNDS - 1)):
            vectors = np.asarray(target.transform.forward(paths[-1].reshape(-1, size)))
            target = target.with_tolerance(loosest_tolerance(target.problem, vectors))
        progress("Exploring", 1 if last else (round_ + 1) / _ROUNDS, "")
        if last:
            break
    # The posterior is narrower than the walkers saw it, and NUTS does a random walk's job.
    steps = min(
        max(_WANTED_ACCEPTED / max(independent_acceptance, 1e-3), _FEWEST_STEPS), len(independent)
    )
    mostly_independent = np.arange(int(steps)) % _RANDOM_WALK_INTERVAL > 0
    proposals = Proposals(
        mixture.narrowed(INVERSE_TEMPERATURE**0.25),
        np.asarray(scale),
        mostly_independent,
        np.asarray(1.0),
    )
    return Adaptation(target, draws, modes, covariance, proposals)


def _walk(
    target: UnconstrainedPosterior,
    starts: np.ndarray,
    rng: np.random.Generator,
    proposals: Proposals,
    blocks: int,
) -> MetropolisPath:
    """Return each walker's path through one round, along a leading axis."""
    seeds = rng.integers(2**63, size=(blocks, len(starts)))

    def walk(walkers: np.ndarray) -> MetropolisPath:
        points = starts[walkers]
        pieces = []
        rngs = [[*map(np.random.default_rng, row)] for row in seeds[:, walkers]]
        for planned in plans_ahead(target, proposals, rngs):
            pieces.append(metropolis(target, points, proposals, planned))
            points = pieces[-1].points[:, -1]
        return jax.tree.map(lambda *rows: np.concatenate(rows, axis=1), *pieces)

    groups = np.arange(len(starts)).reshape(-1, target.batch_size)
    return jax.tree.map(lambda *rows: np.concatenate(rows), *in_parallel(walk, groups))


def _distinct_optima(target: UnconstrainedPosterior, optima: Optima) -> tuple[np.ndarray, Matrix]:
    """Return the good optima that lie apart, and a first covariance, both unconstrained."""
    good = optima.vectors[optima.log_densities > optima.log_densities[0] - _DEEPEST_OPTIMUM]
    covariance = fisher_information(target.problem, good[0]).covariance(flat=1.0)
    precision = np.linalg.inv(covariance)
    kept = [good[0]]
    for vector in good[1:]:
        if all((vector - other) @ precision @ (vector - other) > 1 for other in kept):
            kept.append(vector)
    # An optimum on a bound would be infinitely far away: start a little inside.
    margin = np.minimum(0.3 * np.sqrt(np.diag(covariance)) / target.transform.scale, 0.1)
    points = target.transform.inverse(np.array(kept[:_MOST_WALKERS]), margin)
    jacobian = np.asarray(target.transform.jacobian(points[0]))
    precision = jacobian.T @ precision @ jacobian + np.eye(len(jacobian))
    return np.asarray(points), np.linalg.inv(precision)
