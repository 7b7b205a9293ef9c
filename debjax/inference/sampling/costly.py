"""Fitting the sampler to a model on a grid, each of whose solves is costly.

The walkers explore on the model's own grid. Only then is the grid made as fine as the data need.
If independence proposals can do the work of NUTS, they take its place, and the coarse grid screens
them for the fine one.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from debjax.inference.diagnostics.grid import (
    LEAST_EFFECTIVE_SHARE,
    effective_share,
    is_worth_refining,
    slope_of_change,
)
from debjax.inference.sampling.adaptation import INVERSE_TEMPERATURE, Adaptation
from debjax.inference.sampling.metropolis import Proposals, metropolis, plan
from debjax.inference.sampling.target import LogDensity, Points, Tilted, UnconstrainedPosterior
from debjax.support.parallel import cores, in_parallel
from debjax.support.progress import Progress

# A trial has this many draws, or this many for each parameter if that is more.
_FEWEST_TRIALS = 100
_TRIALS_FOR_A_PARAMETER = 6
# Each comes from one of the walkers' points, by so many independence proposals.
_STEPS_OF_A_TRIAL = 5
# If fewer than these shares are accepted, a chain could stick for long, so it needs NUTS.
_LEAST_ACCEPTANCE = 0.2
_LEAST_SECOND_ACCEPTANCE = 0.3
# Between two draws come enough independence proposals for about this many to be accepted.
_WANTED_ACCEPTED = 1.8
# More come on the coarse grid, where they cost little beside the one solve on a finer grid.
_WANTED_BY_A_SCREEN = 2.5


class GridChoice(NamedTuple):
    """How to sample on a grid.

    Attributes:
        adapted: What the walkers learnt, moved to the posterior on the grid that was chosen.
        tilt: The slope that brings the log density of the coarse grid nearest to that one's.
        without_nuts: Metropolis steps that can take the place of NUTS, if there are any.
    """

    adapted: Adaptation
    tilt: Float[np.ndarray, " parameters"]
    without_nuts: Proposals | None


class _Trial(NamedTuple):
    """Rough draws of the posterior on the coarse grid, with a `tilt`.

    Attributes:
        screened: Their log densities there.
        exact: Their log densities on the grid that has been chosen so far.
        acceptance: The share of the independence proposals that the coarse grid accepted.
    """

    points: Points
    tilt: Float[np.ndarray, " parameters"]
    screened: Float[np.ndarray, " trials"]
    exact: Float[np.ndarray, " trials"]
    acceptance: float

    @property
    def log_weights(self) -> Float[np.ndarray, " trials"]:
        """The importance weights that make them draws of the posterior on the chosen grid."""
        return self.exact - self.screened


def choose_grid(adapted: Adaptation, rng: np.random.Generator, progress: Progress) -> GridChoice:
    """Refine the grid while that moves the posterior, and try Metropolis steps on the last."""
    progress("Choosing the grid", 0, "")
    coarse = adapted.target
    # The walkers saw a wider posterior than the true one.
    covariance = INVERSE_TEMPERATURE * np.atleast_2d(np.cov(adapted.draws.T))
    tilt = np.zeros(len(covariance))
    trial = _trial(Tilted(coarse, tilt), adapted, rng)
    while (problem := adapted.target.problem).may_refine:
        finer = UnconstrainedPosterior(problem.refined())
        exact = _log_densities(finer, trial.points)
        slope = slope_of_change(trial.points, exact - trial.exact, trial.log_weights)
        if not is_worth_refining(problem, covariance @ slope / np.sqrt(np.diag(covariance))):
            break
        trial = trial._replace(exact=exact)
        following = trial.tilt + slope_of_change(trial.points, trial.log_weights)
        adapted, tilt = _moved(adapted, finer, covariance @ (following - tilt)), following
        if effective_share(trial.log_weights) < LEAST_EFFECTIVE_SHARE:
            trial = _trial(Tilted(coarse, tilt), adapted, rng)
    if trial.tilt is not tilt:
        trial = _trial(Tilted(coarse, tilt), adapted, rng, _FEWEST_TRIALS // 2)
    progress("Choosing the grid", 1, "")
    second = expected_acceptance(trial.log_weights)
    if not (trial.acceptance >= _LEAST_ACCEPTANCE and second >= _LEAST_SECOND_ACCEPTANCE):
        return GridChoice(adapted, tilt, None)
    # A step of a random walk frees a chain from where proposals are rare. It stands in the middle,
    # since a screen's steps must be reversible as a whole.
    wanted = _WANTED_ACCEPTED if adapted.target is coarse else _WANTED_BY_A_SCREEN
    half = math.ceil(wanted / trial.acceptance / 2)
    independent = np.arange(-half, half + 1) != 0
    return GridChoice(adapted, tilt, adapted.proposals._replace(independent=independent))


def _trial(
    screen: Tilted, adapted: Adaptation, rng: np.random.Generator, fewest: int = _FEWEST_TRIALS
) -> _Trial:
    count = max(fewest, _TRIALS_FOR_A_PARAMETER * adapted.draws.shape[1])
    proposals = adapted.proposals._replace(independent=np.ones(_STEPS_OF_A_TRIAL, bool))
    starts, generators = rng.choice(adapted.draws, count), rng.spawn(count)

    def run(chains: np.ndarray) -> tuple[np.ndarray, ...]:
        planned = plan(screen, proposals, [generators[chain] for chain in chains])
        path = metropolis(screen, starts[chains], proposals, planned)
        # The first steps are accepted too often, since they leave points that are far out.
        return path.points[:, -1], path.log_densities[:, -1], path.accepted[:, 2:]

    parts = in_parallel(run, np.array_split(np.arange(count), min(cores(), count)))
    points, log_densities, accepted = map(np.concatenate, zip(*parts, strict=True))
    solved = np.isfinite(log_densities)
    points, screened = points[solved], log_densities[solved]
    is_coarse = adapted.target is screen.log_density
    exact = screened if is_coarse else _log_densities(adapted.target, points)
    return _Trial(points, screen.slope, screened, exact, float(accepted.mean()))


def _log_densities(target: LogDensity, points: Points) -> Float[np.ndarray, " trials"]:
    parts = np.array_split(points, min(cores(), len(points)))
    return np.concatenate(in_parallel(lambda some: target(some)[0], parts))


def _moved(
    adapted: Adaptation, target: UnconstrainedPosterior, by: Float[np.ndarray, " parameters"]
) -> Adaptation:
    mixture = adapted.proposals.mixture
    mixture = dataclasses.replace(mixture, centres=mixture.centres + by)
    return dataclasses.replace(
        adapted,
        target=target,
        draws=adapted.draws + by,
        optima=adapted.optima + by,
        proposals=adapted.proposals._replace(mixture=mixture),
    )


def expected_acceptance(log_weights: Float[np.ndarray, " trials"]) -> float:
    """Estimate the share of independence proposals that a chain in equilibrium accepts.

    A weight is the target's density at a proposal over the proposals' own. The chain is at each
    in proportion to its weight, and moves from `i` to `j` with the chance `min(1, w[j] / w[i])`.

    Examples:
        >>> expected_acceptance(np.zeros(5)), expected_acceptance(np.array([0, -np.inf]))
        (1.0, 0.0)
    """
    if len(log_weights) < 2 or not np.isfinite(log_weights).any():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    between_others = np.minimum.outer(weights, weights).sum() - weights.sum()
    return float(between_others / ((len(weights) - 1) * weights.sum()))
