"""Choosing the roughness of smooth functions by the marginal likelihood (empirical Bayes).

A function's roughness multiplies its standard normal coefficients. The marginal likelihood is
taken in Laplace's approximation, which holds only near the present fit, so fitting and updating
the roughness alternate. Studies and inversions share that loop.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from debjax.inference.optimise.levenberg_marquardt import QuadraticModel

type Vector = Float[np.ndarray, " parameters"]
type Blocks = Sequence[Int[np.ndarray, " terms"]]
"""For each function, the indices of the coefficients that its roughness multiplies."""

# The prior's sd of the logarithm of a roughness. It matters only where the data are silent.
_PRIOR_SD = 1.5
# The likelihood is only known near the present curve, so one update changes the logarithm of a
# roughness by no more than this.
_LONGEST_STEP = 1.0
# After this many rounds only half of each update is applied, which stops an oscillation.
_UNDAMPED_ROUNDS = 10


class Hyperparameters(NamedTuple):
    """What one round of fitting holds fixed.

    Attributes:
        roughness: The roughness of each smooth function.
        weights: The weights of the data, for a caller that estimates those as well.
    """

    roughness: Float[np.ndarray, " functions"]
    weights: Float[np.ndarray, " weights"] = np.ones(0)


class ConditionalFit(NamedTuple):
    """The best fit at given hyperparameters.

    Attributes:
        vector: The best parameters.
        model: The quadratic model of the log density there, in units of the `scales`.
        scales: The parameters' scales.
        weight_factors: What the fit's residuals say each weight should be multiplied by.
    """

    vector: Vector
    model: QuadraticModel
    scales: Vector | float = 1.0
    weight_factors: Float[np.ndarray, " weights"] = np.ones(0)


class SmoothingRound(NamedTuple):
    """One round of fitting and updating.

    Attributes:
        fitted_at: The hyperparameters of the fit.
        fit: The fit.
        updated: The hyperparameters that the fit supports.
        updated_vector: The parameters that give the same functions at the updated roughness.
        settled: Whether the update was within the tolerance.
    """

    fitted_at: Hyperparameters
    fit: ConditionalFit
    updated: Hyperparameters
    updated_vector: Vector
    settled: bool


def settle_roughness(
    fit: Callable[[Hyperparameters, Vector], ConditionalFit],
    first: Hyperparameters,
    start: Vector,
    blocks: Blocks,
    *,
    tolerance: float,
    most_rounds: int,
    count: Callable[[int], None] = lambda done: None,
) -> SmoothingRound:
    """Fit and update the hyperparameters in turn until they settle, and return the last round.

    Args:
        fit: Maximises the log density at some hyperparameters, from a start.
        first: The first round's hyperparameters. Each roughness is the median of its own prior.
        start: The first round's starting parameters.
        blocks: For each function, the indices of the coefficients that its roughness multiplies.
        tolerance: They have settled when no logarithm would change by this much.
        most_rounds: The most fits that are made.
        count: Is told how many rounds are done, whenever another is needed.
    """
    current = first
    done = 0
    while True:
        found = fit(current, start)
        factors = roughness_factors(
            found.model, found.vector / found.scales, blocks, current.roughness / first.roughness
        )
        settled = bool(np.abs(np.log([*found.weight_factors, *factors])).max() < tolerance)
        relaxation = 1.0 if done < _UNDAMPED_ROUNDS else 0.5
        factors = factors**relaxation
        updated = Hyperparameters(
            current.roughness * factors, current.weights * found.weight_factors**relaxation
        )
        start = found.vector.copy()
        for block, factor in zip(blocks, factors, strict=True):
            start[block] /= factor
        done += 1
        if settled or done == most_rounds:
            return SmoothingRound(current, found, updated, start, settled)
        count(done)
        current = updated


def roughness_factors(
    model: QuadraticModel,
    vector: Vector,
    blocks: Blocks,
    relative: Float[np.ndarray, " functions"],
) -> Float[np.ndarray, " functions"]:
    """Find what to multiply each roughness by, if the log density is quadratic about `vector`.

    Args:
        model: The gradient and the information of the log density, with the priors.
        vector: The present parameters.
        blocks: For each function, the indices of the coefficients that its roughness multiplies.
        relative: Each roughness as a multiple of its prior's median.
    """
    if not blocks:
        return np.ones(0)
    gradient_at_zero = model.gradient + model.information @ vector
    members = np.zeros((len(blocks), len(vector)))
    for row, block in zip(members, blocks, strict=True):
        row[block] = 1.0
    counts = members.sum(axis=1)

    def loss_and_gradient(log_factors: np.ndarray) -> tuple[float, np.ndarray]:
        precision = np.exp(-2 * log_factors)
        prior_z = (log_factors + np.log(relative)) / _PRIOR_SD
        information = model.information + np.diag((precision - 1) @ members)
        covariance = np.linalg.inv(information)
        mean = covariance @ gradient_at_zero
        log_determinant = np.linalg.slogdet(information)[1]
        deviance = log_determinant - gradient_at_zero @ mean + prior_z @ prior_z
        second_moments = members @ (mean**2 + np.diag(covariance))
        gradient = counts - precision * second_moments + prior_z / _PRIOR_SD
        return deviance / 2 + counts @ log_factors, gradient

    limits = [(-_LONGEST_STEP, _LONGEST_STEP)] * len(blocks)
    best = scipy.optimize.minimize(
        loss_and_gradient, np.zeros(len(blocks)), jac=True, bounds=limits, tol=1e-13
    )
    return np.exp(best.x)
