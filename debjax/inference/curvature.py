"""The Fisher information at a vector, and the normal approximation that it gives."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from debjax.inference.problem import Problem, map_vectors
from debjax.inference.unknowns import Vector
from debjax.numerics.recorder import take

type Matrix = Float[np.ndarray, "unknowns unknowns"]

NORMAL_95 = 1.959964
"""So many standard deviations either way hold 95% of a normal distribution."""
# A direction that nothing determines gets this standard deviation, in units of the scales.
_FLAT = 1e4


@dataclasses.dataclass(frozen=True)
class Curvature:
    """The local shape of the log density.

    Attributes:
        roots: for each series, a matrix `R` whose information on the vector is `R.T @ R`.
        prior: the prior's curvature, for each unknown.
        gradient: the slope of the log density.
        scales: the unknowns' scales.
        moves_prediction: which unknowns move a prediction, and not only a noise scale.
        scale_estimated: whether any noise scale depends on an unknown.
    """

    roots: list[Float[np.ndarray, "_rows unknowns"]]
    prior: Float[np.ndarray, " unknowns"]
    gradient: Float[np.ndarray, " unknowns"]
    scales: Float[np.ndarray, " unknowns"]
    moves_prediction: np.ndarray
    scale_estimated: bool

    def covariance(self, noise_factors: Sequence[float] = (), flat: float = _FLAT) -> Matrix:
        """The inverse information, as if each series' `sd` were multiplied by its factor."""
        factors = noise_factors or [1.0] * len(self.roots)
        rows = [root / factor for root, factor in zip(self.roots, factors, strict=True)]
        rows += [np.diag(np.sqrt(self.prior)), np.diag(1 / (flat * self.scales))]
        # Decomposing the root, and not its square, keeps flat directions apart from round-off.
        _, sizes, axes = np.linalg.svd(np.concatenate(rows) * self.scales, full_matrices=False)
        root = axes * self.scales / sizes[:, None]
        return root.T @ root


def curvature(problem: Problem, vector: Vector) -> Curvature:
    """Differentiate the predictions by forward sensitivities."""
    stacked = map_vectors(_sensitivities, problem, np.asarray(vector)[None])
    slopes, at, prior = take(stacked, 0)
    roots = []
    for i, observation in enumerate(problem.observations):
        on_prediction, on_sd = observation.root_information(at.predicted[i], at.sd[i])
        rows = [on_prediction[:, None] * slopes[0][i], on_sd[:, None] * slopes[1][i]]
        roots.append(np.nan_to_num(np.concatenate(rows), posinf=0, neginf=0))
    return Curvature(
        roots,
        np.maximum(np.nan_to_num(prior), 0),
        slopes[2],
        problem.unknowns.scales,
        np.concatenate(slopes[0]).any(axis=0),
        bool(np.concatenate(slopes[1]).any()),
    )


def _sensitivities(problem: Problem, vector: Vector) -> Any:
    def predictions(vector: Vector) -> Any:
        evaluation = problem.evaluate(vector)
        return (evaluation.predicted, evaluation.sd, evaluation.log_density), evaluation

    slopes, evaluation = jax.jacfwd(predictions, has_aux=True)(vector)
    prior = jax.hessian(lambda vector: problem.unknowns.log_prior(vector).sum())(vector)
    return slopes, evaluation, -jnp.diag(prior)
