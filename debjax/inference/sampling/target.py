"""The posterior as a density over all of space."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.inference.density import Density
from debjax.inference.parameters.transforms import CentredBijector
from debjax.inference.problem import Problem
from debjax.inference.programs import Program
from debjax.numerics.llvm import LANES
from debjax.numerics.ode.status import Status

type Point = Float[Array, " unknowns"] | Float[np.ndarray, " unknowns"]
type Points = Float[np.ndarray, "*batch unknowns"]

# Where the prior alone rules a point out, a failed solve changes nothing.
_LEAST_LOG_PRIOR = -1e3


@dataclasses.dataclass(frozen=True)
class UnconstrainedPosterior:
    """A problem whose bounds have been sent to infinity."""

    problem: Problem

    @functools.cached_property
    def transform(self) -> CentredBijector:
        """The map from a free point to a vector."""
        return CentredBijector.of(self.problem.free_parameters)

    @functools.cached_property
    def _program(self) -> Program:
        return self.problem.program(Density.__call__)

    @property
    def batch_size(self) -> int:
        """How many chains advance together, so that their solves share SIMD lanes."""
        return 1 if self.problem.obstacle else LANES

    def __getstate__(self) -> dict[str, Problem]:
        """Compiled code stays behind when a target is sent to a worker."""
        return {"problem": self.problem}

    def with_tolerance(self, tolerance: float) -> Self:
        """The same at another solver tolerance."""
        return type(self)(self.problem.with_tolerance(tolerance))

    def __call__(self, points: Points) -> tuple[Any, Bool[np.ndarray, "*batch"]]:
        """The log density at each of the `points`, and whether a solve failed there."""
        flat = points.reshape(-1, points.shape[-1])
        with np.errstate(all="ignore"):
            found = self._program(self.transform.forward(flat), threads=False)
            log_densities = found.log_density + self.transform.log_det_jacobian(flat)
            plausible = found.log_prior.sum(axis=1) > _LEAST_LOG_PRIOR
        failed = (found.status != Status.OK) & plausible
        return log_densities.reshape(points.shape[:-1]), failed.reshape(points.shape[:-1])
