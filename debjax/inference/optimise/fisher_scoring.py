"""Fisher scoring with Levenberg and Marquardt's damping, from a batch of starts in step.

For normal noise this is the Gauss-Newton method. It needs far fewer iterations than L-BFGS, and
only forward derivatives, so a fit compiles no adjoint. Each start's path depends on no other's.
"""

import numpy as np
from jaxtyping import Bool, Float

from debjax.inference.problem import Problem, outcomes
from debjax.inference.programs import Vectors
from debjax.inference.uncertainty.fisher import sensitivities

_MOST_ITERATIONS = 300
# A climb along a ridge ends when this many iterations together have gained too little.
_PATIENCE = 10
_LEAST_DAMPING, _LIGHT_DAMPING, _MOST_DAMPING = 1e-9, 1e-2, 1e14
# In scales. Further off, the quadratic model says nothing, and a rate may vanish for good.
_LONGEST_STEP = 2.0


def maximise(problem: Problem, starts: Vectors, unit: float, least_gain: float) -> Vectors:
    """Return the local maximum of the log density that each start leads to, within the bounds.

    Args:
        problem: whose log density is climbed.
        starts: one that cannot be solved is returned as it is.
        unit: a change of log density that matters.
        least_gain: in that unit, what a step must gain for the climb to go on.
    """
    free_parameters, count = problem.free_parameters, len(starts)
    bounds, scales = free_parameters.bounds, free_parameters.scales
    vectors = np.clip(starts, *bounds)
    log_densities = outcomes(problem, vectors, threads=False).log_density / unit
    gradients, information = np.zeros_like(vectors), np.zeros((*vectors.shape, len(scales)))
    damping, history = np.ones(count), [log_densities.copy()]
    going = np.isfinite(log_densities)
    moved = going.copy()

    for _ in range(_MOST_ITERATIONS):
        if (stale := going & moved).any():
            local = sensitivities(problem, vectors[stale], threads=False)
            with np.errstate(all="ignore"):
                gradients[stale] = local.gradient * scales / unit
                information[stale] = local.information() * np.outer(scales, scales) / unit
            going &= np.isfinite(gradients).all(axis=1) & np.isfinite(information).all(axis=(1, 2))
        if not len(own := np.flatnonzero(going)):
            break
        here, gradient, curvature = vectors[own], gradients[own], information[own]
        pinned = np.where(gradient < 0, here <= bounds[0], here >= bounds[1])
        longest = np.maximum(np.abs(here / scales) * ~free_parameters.logged, _LONGEST_STEP)
        step, damping[own] = _damped_steps(gradient, curvature, pinned, damping[own], longest)
        trial = np.clip(here + step * scales, *bounds)
        step = (trial - here) / scales
        hoped = np.vecdot(step, gradient - np.matvec(curvature, step) / 2)
        gain = outcomes(problem, trial, threads=False).log_density / unit - log_densities[own]

        moved[own] = taken = gain > 0
        vectors[own[taken]] = trial[taken]
        log_densities[own[taken]] += gain[taken]
        history.append(log_densities.copy())
        # A small gain under heavy damping may only mean that the step was short.
        at_top = (np.abs(hoped) < least_gain) & ((damping[own] <= _LIGHT_DAMPING) | ~taken)
        if len(history) > _PATIENCE:
            at_top |= taken & (log_densities[own] - history[-1 - _PATIENCE][own] < least_gain)
        damping[own] *= np.select([~taken, gain < 0.25 * hoped, gain < 0.6 * hoped], [6, 2, 1], 0.2)
        damping = np.maximum(damping, _LEAST_DAMPING)
        going[own] = ~at_top
    return vectors


def _damped_steps(
    gradients: Float[np.ndarray, "starts n"],
    information: Float[np.ndarray, "starts n n"],
    pinned: Bool[np.ndarray, "starts n"],
    damping: Float[np.ndarray, " starts"],
    longest: Float[np.ndarray, "starts n"],
) -> tuple[Float[np.ndarray, "starts n"], Float[np.ndarray, " starts"]]:
    """Steps that leave the `pinned` unknowns alone, and the damping that kept them short enough."""
    gradients = np.where(pinned, 0.0, gradients)
    information = np.where(pinned[:, None] | pinned[..., None], 0.0, information)
    # This much on the diagonal keeps a singular information regular in spite of round-off.
    guard = 1e-13 * np.diagonal(information, axis1=1, axis2=2)
    steps, damping, too_long = np.zeros_like(gradients), damping.copy(), np.ones(len(damping), bool)
    while too_long.any():
        diagonal = (damping[:, None] + guard)[too_long]
        damped = information[too_long] + diagonal[:, None] * np.eye(diagonal.shape[1])
        steps[too_long] = np.linalg.solve(damped, gradients[too_long, :, None])[..., 0]
        excess = np.max(np.abs(steps) / longest, axis=1)
        too_long = (excess > 1) & (damping < _MOST_DAMPING * (1 + np.abs(gradients).max(axis=1)))
        damping[too_long] *= np.maximum(excess[too_long], 3.0)
    return steps, damping
