"""The Levenberg-Marquardt method, with bounds and a penalty, from a batch of starts in step.

Each step maximises a quadratic model of the log density, whose curvature is the Fisher information
plus a damping term. The damping rises when the model predicts badly, and falls when it predicts
well. The search, the profiles and the inversions all use it. No start's path depends on another's.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from debjax.inference.programs import Vectors

type Penalty = Callable[
    [Float[np.ndarray, " parameters"]], tuple[float, Float[np.ndarray, " parameters"]]
]
"""A function that gives a residual and its gradient. Half the residual's square is the penalty."""

_MOST_ITERATIONS = 300
# A persistent start gets up to this many rounds of iterations. The later half of each must gain
# this much, in the caller's unit, to earn the next.
_MOST_ROUNDS = 10
_WORTH_A_ROUND = 0.02
# Progress along a ridge ends when this many iterations together have gained too little.
_PATIENCE = 10
_LEAST_DAMPING = 1e-9
_MOST_DAMPING = 1e14
LIGHT_DAMPING = 1e-2
"""At or below this damping, a step that promises little means that the maximum has been reached."""
# The longest step, in units of the parameters' scales. Further off, the quadratic model says
# nothing, and a rate may vanish for good.
_LONGEST_STEP = 2.0
# A gain below this, in the caller's unit, is round-off.
_ROUND_OFF = 1e-9
# The least share of the damping that a balanced step gives to a parameter.
_LEAST_SHARE = 1e-8


class QuadraticModel(NamedTuple):
    """The gradient of a log density and its Fisher information, at one vector or at several."""

    gradient: Float[np.ndarray, "*vectors parameters"]
    information: Float[np.ndarray, "*vectors parameters parameters"]


@dataclasses.dataclass(frozen=True)
class Objective:
    """A log density to maximise within bounds.

    Attributes:
        log_density: Gives its value at each of some vectors, or minus infinity.
        quadratic_model: Gives its gradient and Fisher information at each of some vectors.
        bounds: The lowest and the highest value of each parameter.
        scales: A large change in each parameter. The damping is the same in these units.
        logged: Which parameters are logarithms. Any other may change by its own size in one step.
    """

    log_density: Callable[[Vectors], Float[np.ndarray, " count"]]
    quadratic_model: Callable[[Vectors], QuadraticModel]
    bounds: Float[np.ndarray, "2 parameters"]
    scales: Float[np.ndarray, " parameters"]
    logged: Bool[np.ndarray, " parameters"]

    def penalised(self, penalty: Penalty) -> Self:
        """Subtract the `penalty`, whose curvature is taken as in the Gauss-Newton method."""

        def of_all(vectors: Vectors) -> tuple[np.ndarray, Vectors]:
            residuals, slopes = zip(*map(penalty, vectors), strict=True)
            return np.array(residuals), np.array(slopes)

        return self.with_penalties(of_all)

    def with_penalties(self, penalties: Callable[[Vectors], tuple[np.ndarray, Vectors]]) -> Self:
        """Do as `penalised` does, with a function that takes all the vectors at once."""

        def log_density(vectors: Vectors) -> np.ndarray:
            residuals, _ = penalties(vectors)
            values = self.log_density(vectors) - residuals**2 / 2
            return np.where(np.isnan(values), -np.inf, values)

        def quadratic_model(vectors: Vectors) -> QuadraticModel:
            gradient, information = self.quadratic_model(vectors)
            residuals, slopes = penalties(vectors)
            return QuadraticModel(
                gradient - residuals[:, None] * slopes,
                information + slopes[:, :, None] * slopes[:, None],
            )

        return dataclasses.replace(self, log_density=log_density, quadratic_model=quadratic_model)


class Iterates(NamedTuple):
    """Where each start ended, and whether it was still gaining when its iterations ran out."""

    vectors: Vectors
    unfinished: Bool[np.ndarray, " starts"]


def maximise(
    objective: Objective,
    starts: Vectors,
    *,
    least_gain: float,
    unit: float = 1.0,
    first_damping: float = 1.0,
    persist: bool = False,
    least_progress: float = 0.0,
) -> Vectors:
    """Return the local maximum that each start leads to. The arguments are those of `iterate`."""
    return iterate(
        objective,
        starts,
        least_gain=least_gain,
        unit=unit,
        first_damping=first_damping,
        persist=persist,
        least_progress=least_progress,
    ).vectors


def iterate(
    objective: Objective,
    starts: Vectors,
    *,
    least_gain: float,
    unit: float = 1.0,
    first_damping: float = 1.0,
    of_rows: Callable[[Int[np.ndarray, " count"]], Objective] | None = None,
    most_iterations: int = _MOST_ITERATIONS,
    persist: bool = False,
    least_progress: float = 0.0,
    exploring: Bool[np.ndarray, " starts"] | None = None,
) -> Iterates:
    """Step from each start towards its local maximum, within the bounds.

    Args:
        objective: The log density to maximise.
        starts: One vector for each start. One that cannot be solved is returned as it is.
        least_gain: What a step must gain, as a multiple of `unit`, for the iteration to go on.
        unit: A change of log density that matters.
        first_damping: The damping of the first step. Less suits a start near its maximum.
        of_rows: If each start has its own data or penalty, gives the objective of the starts that
            have some indices. The `objective` then gives only the bounds and the scales.
        most_iterations: The most steps that are tried.
        persist: Whether a start that is still climbing after those goes on for as many again, a
            few times over. A narrow, curved ridge can take thousands of steps.
        least_progress: What ten steps together must gain, if that is more than `least_gain`.
        exploring: If given, the starts may be on plateaus, and each goes on for as long as its
            gains grow, however small they are. For those that are true here, a parameter's damping
            is in proportion to the root of its information. That is halfway from Levenberg's
            choice to Marquardt's, and lets weak parameters move too.
    """

    def held(rows: np.ndarray) -> Objective:
        return objective if of_rows is None else of_rows(rows)

    bounds = objective.bounds
    scales = objective.scales
    vectors = np.clip(starts, *bounds)
    log_densities = held(np.arange(len(starts))).log_density(vectors) / unit
    gradients = np.zeros_like(vectors)
    informations = np.zeros((*vectors.shape, len(scales)))
    damping = np.full(len(starts), first_damping)
    history = [log_densities.copy()]
    running = np.isfinite(log_densities)
    moved = running.copy()
    last_gains = np.zeros(len(starts))
    least_recent_gain = max(least_gain, least_progress)

    for iteration in range(most_iterations * (_MOST_ROUNDS if persist else 1)):
        if iteration and iteration % most_iterations == 0:
            earlier = history[-1 - most_iterations // 2]
            running &= log_densities > earlier + _WORTH_A_ROUND
        if (stale := running & moved).any():
            model = held(np.flatnonzero(stale)).quadratic_model(vectors[stale])
            with np.errstate(all="ignore"):
                gradients[stale] = model.gradient * scales / unit
                informations[stale] = model.information * np.outer(scales, scales) / unit
            running &= np.isfinite(gradients).all(axis=1)
            running &= np.isfinite(informations).all(axis=(1, 2))
        if not len(active := np.flatnonzero(running)):
            break
        here = vectors[active]
        gradient = gradients[active]
        information = informations[active]
        pinned = np.where(gradient < 0, here <= bounds[0], here >= bounds[1])
        longest = np.maximum(np.abs(here / scales) * ~objective.logged, _LONGEST_STEP)
        shares = np.ones_like(here)
        if exploring is not None:
            shares = np.where(exploring[active, None], _balanced_shares(information), shares)
        step, damping[active] = _damped_steps(
            gradient, information, pinned, damping[active], shares, longest
        )
        trial = np.clip(here + step * scales, *bounds)
        step = (trial - here) / scales
        predicted = np.vecdot(step, gradient - np.matvec(information, step) / 2)
        gain = held(active).log_density(trial) / unit - log_densities[active]

        moved[active] = accepted = gain > 0
        vectors[active[accepted]] = trial[accepted]
        log_densities[active[accepted]] += gain[accepted]
        history.append(log_densities.copy())
        # A small gain under heavy damping may only mean that the step was short.
        lightly_damped = damping[active] <= LIGHT_DAMPING
        finished = (np.abs(predicted) < least_gain) & (lightly_damped | ~accepted)
        if len(history) > _PATIENCE:
            recent_gain = log_densities[active] - history[-1 - _PATIENCE][active]
            finished |= accepted & (recent_gain < least_recent_gain)
        if exploring is not None:
            finished &= ~(gain > np.maximum(last_gains[active], _ROUND_OFF))
            last_gains[active[accepted]] = gain[accepted]
        shortfalls = [~accepted, gain < 0.25 * predicted, gain < 0.6 * predicted]
        damping[active] *= np.select(shortfalls, [6, 2, 1], default=0.2)
        damping = np.maximum(damping, _LEAST_DAMPING)
        running[active] = ~finished
    return Iterates(vectors, running)


def _balanced_shares(information: Float[np.ndarray, "starts n n"]) -> Vectors:
    """Give each parameter's share of the damping, which is 1 for the best determined."""
    roots = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
    largest = roots.max(axis=1, keepdims=True)
    return np.maximum(roots / np.where(largest > 0, largest, 1.0), _LEAST_SHARE)


def _damped_steps(
    gradients: Float[np.ndarray, "starts n"],
    information: Float[np.ndarray, "starts n n"],
    pinned: Bool[np.ndarray, "starts n"],
    damping: Float[np.ndarray, " starts"],
    shares: Float[np.ndarray, "starts n"],
    longest: Float[np.ndarray, "starts n"],
) -> tuple[Float[np.ndarray, "starts n"], Float[np.ndarray, " starts"]]:
    """Return steps that leave `pinned` parameters alone, and the damping that keeps them short."""
    gradients = np.where(pinned, 0.0, gradients)
    information = np.where(pinned[:, None] | pinned[..., None], 0.0, information)
    # This much on the diagonal keeps a singular information regular in spite of round-off.
    guard = 1e-13 * np.diagonal(information, axis1=1, axis2=2)
    steps = np.zeros_like(gradients)
    damping = damping.copy()
    too_long = np.ones(len(damping), bool)
    while too_long.any():
        diagonal = (damping[:, None] * shares + guard)[too_long]
        damped = information[too_long] + diagonal[:, None] * np.eye(diagonal.shape[1])
        steps[too_long] = np.linalg.solve(damped, gradients[too_long, :, None])[..., 0]
        excess = np.max(np.abs(steps) / longest, axis=1)
        too_long = (excess > 1) & (damping < _MOST_DAMPING * (1 + np.abs(gradients).max(axis=1)))
        damping[too_long] *= np.maximum(excess[too_long], 3.0)
    return steps, damping
