"""Fitting the sampler to a model on a grid, each of whose solves is costly.

The walkers explore on the model's own grid. Only then is the grid made as fine as the data need.
If independence proposals can do the work of NUTS, they take its place, and the coarse grid screens
them for the fine one.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from debjax.inference.diagnostics.grid import (
    LEAST_EFFECTIVE_SHARE,
    LEAST_SOLVED,
    effective_share,
    evened,
    is_worth_refining,
)
from debjax.inference.sampling.adaptation import INVERSE_TEMPERATURE, Adaptation
from debjax.inference.sampling.correction import Corrected, Quadratic
from debjax.inference.sampling.metropolis import Proposals, metropolis, plan
from debjax.inference.sampling.mixture import Mixture
from debjax.inference.sampling.target import LogDensity, Points, UnconstrainedPosterior
from debjax.inference.uncertainty.fisher import Matrix
from debjax.support.parallel import cores, in_parallel
from debjax.support.progress import Progress

# A trial has this many draws, or this many for each parameter if that is more.
_FEWEST_TRIALS = 100
_TRIALS_FOR_A_PARAMETER = 6
# The last trial only measures how many proposals are accepted.
_FEWEST_IN_A_LAST_TRIAL = 40
# Each comes from one of the walkers' points, by so many independence proposals.
_STEPS_OF_A_TRIAL = 5
# If fewer than these shares are accepted, a chain could stick for long, so it needs NUTS.
_LEAST_ACCEPTANCE = 0.2
_LEAST_SECOND_ACCEPTANCE = 0.3
# Between two draws come enough independence proposals for about this many to be accepted.
_WANTED = 1.8
# More come on the coarse grid, where they cost little beside the one solve on a finer grid.
_WANTED_BY_A_SCREEN = 2.5


class GridChoice(NamedTuple):
    """How to sample on a grid.

    Attributes:
        adapted: What the walkers learnt, moved to the posterior on the grid that was chosen.
        correction: What brings the log density on the coarse grid near to that one's.
        without_nuts: Metropolis steps that can take the place of NUTS, if there are any.
    """

    adapted: Adaptation
    correction: Quadratic
    without_nuts: Proposals | None


class _Trial(NamedTuple):
    """Rough draws of the posterior on the coarse grid, with a `correction`.

    Attributes:
        screened: Their log densities under that posterior.
        exact: Their log densities on the grid that has been chosen so far.
        acceptance: The share of the independence proposals that the coarse grid accepted.
    """

    points: Points
    correction: Quadratic
    screened: Float[np.ndarray, " trials"]
    exact: Float[np.ndarray, " trials"]
    acceptance: float

    @property
    def log_weights(self) -> Float[np.ndarray, " trials"]:
        """The importance weights that make them draws of the posterior on the chosen grid."""
        return self.exact - self.screened

    def refitted(self, covariance: Matrix) -> Quadratic:
        """Fit the difference between the chosen grid and the coarse one."""
        solved = np.isfinite(self.exact)
        points, log_weights = self.points[solved], self.log_weights[solved]
        difference = log_weights + self.correction(points)
        return Quadratic.fitted(points, difference, evened(log_weights / 2), covariance)


def choose_grid(walked: Adaptation, rng: np.random.Generator, progress: Progress) -> GridChoice:
    """Refine the grid while that moves the posterior, and try Metropolis steps on the last."""
    progress("Choosing the grid", 0, "")
    coarse, adapted = walked.target, walked
    normal = _normal_approximation(walked)
    correction = Quadratic.zero(len(normal[0]))
    trial = _trial(Corrected(coarse, correction), adapted, rng)
    while (problem := adapted.target.problem).may_refine:
        finer = UnconstrainedPosterior(problem.refined())
        on_finer = trial._replace(exact=_log_densities(finer, trial.points))
        if np.isfinite(on_finer.exact).sum() <= LEAST_SOLVED * len(trial.points):
            break  # the check of the finished posterior will say so
        following = on_finer.refitted(normal[1])
        (mean, covariance), moved = correction.on_normal(*normal), following.on_normal(*normal)[0]
        if not is_worth_refining(problem, (moved - mean) / np.sqrt(np.diag(covariance))):
            break
        trial, correction, adapted = on_finer, following, _corrected(walked, finer, following)
        if effective_share(trial.log_weights) < LEAST_EFFECTIVE_SHARE:
            trial = _trial(Corrected(coarse, correction), adapted, rng)
            correction = trial.refitted(normal[1]) if np.isfinite(trial.exact).any() else correction
            adapted = _corrected(walked, finer, correction)
    if trial.correction is not correction:
        trial = _trial(Corrected(coarse, correction), adapted, rng, _FEWEST_IN_A_LAST_TRIAL)
    progress("Choosing the grid", 1, "")
    return GridChoice(adapted, correction, _without_nuts(adapted, trial, adapted is not walked))


def _without_nuts(adapted: Adaptation, trial: _Trial, is_screened: bool) -> Proposals | None:
    """Return the steps between two draws, or `None` if too few were accepted in the `trial`."""
    second = expected_acceptance(trial.log_weights)
    if not (trial.acceptance >= _LEAST_ACCEPTANCE and second >= _LEAST_SECOND_ACCEPTANCE):
        return None
    half = math.ceil((_WANTED_BY_A_SCREEN if is_screened else _WANTED) / trial.acceptance / 2)
    # A step of a random walk frees a chain from where proposals are rare. It stands in the middle,
    # since a screen's steps must be reversible as a whole.
    return adapted.proposals._replace(independent=np.arange(-half, half + 1) != 0)


def _trial(
    screen: Corrected, adapted: Adaptation, rng: np.random.Generator, fewest: int = _FEWEST_TRIALS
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
    return _Trial(points, screen.correction, screened, exact, float(accepted.mean()))


def _log_densities(target: LogDensity, points: Points) -> Float[np.ndarray, " trials"]:
    parts = np.array_split(points, min(cores(), len(points)))
    return np.concatenate(in_parallel(lambda some: target(some)[0], parts))


def _normal_approximation(walked: Adaptation) -> tuple[Float[np.ndarray, " parameters"], Matrix]:
    """Give the posterior's mean and covariance. The walkers saw it wider than it is."""
    # The covariance within one mode has full rank, however few steps were accepted.
    covariance = 0.99 * np.atleast_2d(np.cov(walked.draws.T)) + 0.01 * walked.covariance
    return walked.draws.mean(axis=0), INVERSE_TEMPERATURE * covariance


def _corrected(walked: Adaptation, target: UnconstrainedPosterior, by: Quadratic) -> Adaptation:
    """Move and narrow all that the walkers learnt, as a correction does to a normal posterior."""
    mean, covariance = _normal_approximation(walked)
    moved, narrowed = by.on_normal(mean, covariance)
    matrix = np.linalg.cholesky(narrowed) @ np.linalg.inv(np.linalg.cholesky(covariance))

    def mapped(points: np.ndarray) -> np.ndarray:
        return moved + (points - mean) @ matrix.T

    mixture = walked.proposals.mixture
    roots = np.tril(matrix @ mixture.roots)
    mixture = Mixture(mixture.log_weights, mapped(mixture.centres), roots, np.linalg.inv(roots))
    return Adaptation(
        target=target,
        draws=mapped(walked.draws),
        optima=mapped(walked.optima),
        covariance=matrix @ walked.covariance @ matrix.T,
        proposals=walked.proposals._replace(mixture=mixture),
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
