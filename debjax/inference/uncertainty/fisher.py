"""The Fisher information at a vector, and the normal approximation that it gives."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from debjax.inference.density import Density
from debjax.inference.parameters.free import Vector
from debjax.inference.problem import Evaluation, Problem
from debjax.inference.programs import Vectors

type Matrix = Float[np.ndarray, "parameters parameters"]

NORMAL_95 = 1.959964
"""So many standard deviations either way hold 95% of a normal distribution."""
# A direction that nothing determines gets this standard deviation, in units of the scales.
_FLAT = 1e4


@dataclasses.dataclass(frozen=True)
class Sensitivities:
    """The model against the data, with its forward derivatives, at each of some vectors.

    Attributes:
        places: for each series, the parameters that bear on it.
        jacobians: for each series, the derivatives of its prediction and its `sd` by those.
        gradient: the slope of the log density.
        prior: the prior's curvature, for each parameter.
    """

    problem: Problem
    evaluation: Evaluation
    places: list[Int[np.ndarray, " _own"]]
    jacobians: list[Float[np.ndarray, "vectors 2 _points _own"]]
    gradient: Float[np.ndarray, "vectors parameters"]
    prior: Float[np.ndarray, "vectors parameters"]

    def roots(self) -> Iterator[Float[np.ndarray, "vectors _rows _own"]]:
        """Give, for each series, matrices `R` whose information is `R.T @ R`."""
        problem, found = self.problem, self.evaluation
        for i, (series, jacobians) in enumerate(
            zip(problem.observations, self.jacobians, strict=True)
        ):
            with np.errstate(all="ignore"):
                pair = series.root_information(found.predicted[i], found.sd[i])
                weights = np.stack([np.broadcast_to(x, found.sd[i].shape) for x in pair], axis=1)
                if problem.counted:
                    weights = weights * series.by_point(problem.counted[i])
                root = (weights[..., None] * jacobians).reshape(
                    len(jacobians), -1, jacobians.shape[-1]
                )
            yield np.where(np.isfinite(root), root, 0.0)

    def information(self) -> Float[np.ndarray, "vectors parameters parameters"]:
        """Sum the Fisher information, which is minus the expected curvature of the log density."""
        total = self.prior[:, None] * np.eye(self.prior.shape[1])
        with np.errstate(all="ignore"):
            for own, root in zip(self.places, self.roots(), strict=True):
                total[:, own[:, None], own] += root.mT @ root
        return total


def sensitivities(problem: Problem, vectors: Vectors, threads: bool = True) -> Sensitivities:
    """Differentiate by forward sensitivities, with the one program that every analysis shares."""
    stacking = problem.stacking
    program = problem.program(Density.with_jacobians, directions(problem))
    outcomes, derivatives = program(vectors, threads)
    gradient, places, own = derivatives.prior[:, 0].copy(), [], []
    with np.errstate(invalid="ignore"):
        for stack, totals in zip(stacking.stacks, derivatives.totals, strict=True):
            np.add.at(gradient.T, stack.places, np.moveaxis(totals, 0, -1))
    for series, place in zip(problem.observations, stacking.series, strict=True):
        stack, member, columns, *_ = stacking.experiments[series.experiment]
        places.append(stacking.parameters_of(series.experiment))
        own.append(derivatives.points[stack][:, member, :, place.points][..., columns])
    prior = np.maximum(np.nan_to_num(-derivatives.prior[:, 1]), 0)
    prior += problem.free_parameters.kink_curvature(np.asarray(vectors))
    return Sensitivities(problem, problem.evaluation(outcomes), places, own, gradient, prior)


def directions(problem: Problem) -> int:
    """Count the most parameters by which one experiment is differentiated at once.

    Those that its solve reads are one such set, and each costs a forward solve. Those that only its
    series read are the other.
    """
    counts = [(one.blocks.numbers.solved, one.places.shape[1]) for one in problem.stacking.stacks]
    return max(1, *(max(solved, own - solved) for solved, own in counts))


@dataclasses.dataclass(frozen=True)
class FisherInformation:
    """The local shape of the log density.

    Attributes:
        roots: for each series, a matrix `R` whose information on the vector is `R.T @ R`.
        prior: the prior's curvature, for each parameter.
        gradient: the slope of the log density.
        scales: the parameters' scales.
        moves_prediction: which parameters move a prediction, and not only a noise scale.
        scale_estimated: whether any noise scale depends on a parameter.
    """

    roots: list[Float[np.ndarray, "_rows parameters"]]
    prior: Float[np.ndarray, " parameters"]
    gradient: Float[np.ndarray, " parameters"]
    scales: Float[np.ndarray, " parameters"]
    moves_prediction: np.ndarray
    scale_estimated: bool

    def gain(self, free: np.ndarray, flat: float) -> float:
        """Predict what a step of the `free` parameters would add to the log density.

        The step goes no further than about `flat` scales in any direction.
        """
        if not free.any():
            return 0.0
        roots = [root[:, free] for root in self.roots]
        own = dataclasses.replace(
            self, roots=roots, prior=self.prior[free], scales=self.scales[free]
        )
        return float(self.gradient[free] @ own.covariance(flat=flat) @ self.gradient[free] / 2)

    def covariance(self, noise_factors: Sequence[float] = (), flat: float = _FLAT) -> Matrix:
        """Invert the information, as if each series' `sd` were multiplied by its factor."""
        factors = noise_factors or [1.0] * len(self.roots)
        rows = [root / factor for root, factor in zip(self.roots, factors, strict=True)]
        rows += [np.diag(np.sqrt(self.prior)), np.diag(1 / (flat * self.scales))]
        # Decomposing the root, and not its square, keeps flat directions apart from round-off.
        _, sizes, axes = np.linalg.svd(np.concatenate(rows) * self.scales, full_matrices=False)
        root = axes * self.scales / np.maximum(sizes, 1 / flat)[:, None]
        return root.T @ root


def fisher_information(problem: Problem, vector: Vector) -> FisherInformation:
    """Compute the Fisher information and the gradient at one vector."""
    found, size = sensitivities(problem, np.asarray(vector)[None]), len(problem.free_parameters)
    roots, moves = [], np.zeros((2, size), bool)
    for own, root, jacobians in zip(found.places, found.roots(), found.jacobians, strict=True):
        # A triangle holds the same information as a row for each measurement.
        triangle = np.linalg.qr(root[0], mode="r")
        roots.append(np.zeros((len(triangle), size)))
        roots[-1][:, own] = triangle
        moves[:, own] |= jacobians[0].any(axis=1)
    scales = problem.free_parameters.scales
    return FisherInformation(
        roots, found.prior[0], found.gradient[0], scales, moves[0], moves[1].any()
    )
