"""What is known before the new experiment, and how samples would narrow it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import stats
from scipy.linalg import block_diag

from debjax.formulas import Formula
from debjax.inference.derived import Quantity, quantity_values
from debjax.inference.experiment import INITIAL
from debjax.inference.parameters.free import Vector
from debjax.inference.problem import Problem, evaluate_one, map_vectors
from debjax.inference.uncertainty.fisher import fisher_information
from debjax.inference.uncertainty.propagate import Draws, Uncertainty

type Roots = Float[np.ndarray, "draws times rows parameters"]
"""For the samples of each time, a matrix `R` whose information is `R.T @ R`."""

# What the data leave open counts as known to this many of its scales.
_OPEN = 3.0


class CurrentCovariance(NamedTuple):
    """What is known at each plausible vector.

    Attributes:
        covariances: of the vector, in the normal approximation there.
        goals: the gradient of each quantity that is to be narrowed.
    """

    covariances: Float[np.ndarray, "draws parameters parameters"]
    goals: Float[np.ndarray, "draws goals parameters"]

    def variances(self) -> Float[np.ndarray, "draws goals"]:
        """Give the variance of each goal, by the delta method."""
        return np.maximum(((self.goals @ self.covariances) * self.goals).sum(axis=-1), 1e-300)

    def cost(self) -> float:
        """Give the mean log variance of the goals, which a design lowers."""
        return float(np.log(self.variances()).mean())

    def after(self, roots: Roots) -> "CurrentCovariance":
        """Add the information of all these samples."""
        lower = np.linalg.cholesky(self.covariances)
        rows = roots.reshape(len(roots), -1, roots.shape[-1]) @ lower
        identity = np.broadcast_to(np.eye(rows.shape[-1]), lower.shape)
        half = lower @ np.linalg.inv(np.linalg.qr(np.concatenate([identity, rows], 1), "r"))
        return CurrentCovariance(half @ half.mT, self.goals)

    def relative_widths(self, roots: Roots) -> Float[np.ndarray, "draws goals"]:
        """Give each goal's width after all these samples, over its present width."""
        return np.sqrt(self.after(roots).variances() / self.variances())

    def costs(self, roots: Roots) -> Float[np.ndarray, " times"]:
        """Give the cost that one more sample would leave, for each time, by Woodbury's identity."""
        cross = roots @ self.covariances[:, None]
        innovation = np.eye(roots.shape[2]) + cross @ roots.mT
        with_goals = cross @ self.goals[:, None].mT
        now = self.variances()[:, None]
        left = now - (with_goals * np.linalg.solve(innovation, with_goals)).sum(axis=2)
        return np.log(np.maximum(left, 1e-12 * now)).mean(axis=(0, 2))

    def with_fresh(self, variances: Sequence[float]) -> "CurrentCovariance":
        """Append further parameters, which are independent of the rest and bear on no goal."""
        wider = [block_diag(one, np.diag(variances)) for one in self.covariances]
        goals = np.pad(self.goals, ((0, 0), (0, 0), (0, len(variances))))
        return CurrentCovariance(np.array(wider), goals)


def plausible_vectors(
    problem: Problem, known: Uncertainty, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "draws parameters"]:
    """Draw from a posterior, or from a fit's normal approximation.

    A draw of the approximation that fits the data poorly is moved in towards the best fit.
    """
    if isinstance(known, Draws):
        return rng.permutation(known.vectors)[:count]
    covariance = fisher_information(problem, known.centre).covariance(flat=1.0)
    size = len(covariance)
    least = evaluate_one(problem, known.centre).log_density - stats.chi2.isf(0.01, size) / 2

    def moved_in(offset: np.ndarray) -> np.ndarray:
        for shrinking in range(30):
            vector = np.clip(
                known.centre + offset * 0.7**shrinking, *problem.free_parameters.bounds
            )
            if evaluate_one(problem, vector).log_density > least:
                return vector
        return known.centre

    offsets = rng.multivariate_normal(np.zeros(size), covariance, count, method="eigh")
    return np.array([moved_in(offset) for offset in offsets])


def fresh_parameters(problem: Problem, experiment: int) -> tuple[int, ...]:
    """Find the free parameters that a new culture has anew: its start, and what no other shares."""
    others = [one for index, one in enumerate(problem.experiments) if index != experiment]
    shared = {position for one in others for _, position in one.estimated}
    noise = {name for one in problem.observations for name in one.sd.names}
    names = {position: name for name, position in problem.experiments[experiment].estimated}
    return tuple(
        position
        for position, name in names.items()
        if name.startswith(INITIAL) or (others and position not in shared and name not in noise)
    )


def current_covariance(
    problem: Problem,
    vectors: Float[np.ndarray, "draws parameters"],
    *,
    goals: tuple[Formula, ...],
    quantities: tuple[Quantity, ...],
    experiment: int,
) -> CurrentCovariance:
    """Work out what is known at each vector, with the `fresh_parameters` once more at the end.

    Args:
        problem: of the data that there are.
        vectors: plausible values of its free parameters.
        goals: formulas of those, of the `quantities`, and of the experiment's constants.
        quantities: the derived ones that a result reports.
        experiment: the index of the one that the new one is like.
    """
    covariances = [fisher_information(problem, one).covariance(flat=_OPEN) for one in vectors]
    gradients = map_vectors(_goal_gradients, problem, vectors, quantities, goals, experiment)
    fresh = [problem.free_parameters.members[i] for i in fresh_parameters(problem, experiment)]
    widths = [one.scale if one.prior is None else one.prior_sd for one in fresh]
    return CurrentCovariance(np.array(covariances), gradients).with_fresh(
        np.square(widths).tolist()
    )


def _goal_gradients(
    problem: Problem,
    vector: Vector,
    quantities: tuple[Quantity, ...],
    goals: tuple[Formula, ...],
    experiment: int,
) -> Float[Array, "goals parameters"]:
    names = [*problem.free_parameters.names, *(quantity.name for quantity in quantities)]

    def goal_values(vector: Vector) -> Array:
        untransformed = problem.free_parameters.untransform(vector)
        values = jnp.append(untransformed, quantity_values(problem, vector, quantities))
        scope = problem.experiments[experiment].constants(untransformed)
        scope |= dict(zip(names, values, strict=True))
        return jnp.array([goal(scope) for goal in goals])

    return jax.jacfwd(goal_values)(vector)
