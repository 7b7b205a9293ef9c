"""The posterior as a density over all of space."""

from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.inference.bounds import CentredBox
from debjax.inference.problem import Problem
from debjax.numerics.status import Status

type Point = Float[Array, " unknowns"] | Float[np.ndarray, " unknowns"]
type Key = Any  # a JAX key, or its two 32-bit words


class Target(eqx.Module):
    """A problem whose bounds have been sent to infinity."""

    problem: Problem
    box: CentredBox

    def __init__(self, problem: Problem):
        self.problem = problem
        self.box = CentredBox.of(problem.unknowns)

    def with_tolerance(self, tolerance: float) -> Self:
        """The same at another solver tolerance."""
        return type(self)(self.problem.with_tolerance(tolerance))

    def __call__(self, point: Point) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The log density at `point`, and whether a solve failed there."""
        vector = self.box.inside(point)
        evaluation = self.problem.evaluate(vector)
        height = evaluation.log_density + self.box.log_volume(point)
        # Where the prior alone rules a point out, a failed solve changes nothing.
        plausible = self.problem.unknowns.log_prior(vector).sum() > -1e3
        return height, (evaluation.status != Status.OK) & plausible
