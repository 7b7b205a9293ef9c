"""What the sampler needs of a log density, and a study's posterior in that form."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.inference.density import Density, Outcomes
from debjax.inference.parameters.transforms import CentredBijector
from debjax.inference.problem import Evaluation, Problem, evaluate_all
from debjax.inference.programs import Program, Vectors
from debjax.numerics.llvm import LANES
from debjax.numerics.ode.status import Status
from debjax.support.trees import take

type Points = Float[np.ndarray, "*batch parameters"]
type PotentialEnergy = Callable[[Float[Array, " parameters"]], Float[Array, ""]]
type LogDensity = Callable[[Points], tuple[Any, Bool[np.ndarray, "*batch"]]]
"""Gives the log density at each of some points, and whether a solve failed there."""

# Where the prior alone rules a point out, a failed solve changes nothing.
_LEAST_LOG_PRIOR = -1e3
# NUTS tunes its step size until it accepts this share of its proposals.
_ACCEPTANCE = 0.9
# On a grid each gradient is costly, so the steps are longer.
_ACCEPTANCE_ON_A_GRID = 0.8


class SamplingTarget(Protocol):
    """A log density over unconstrained coordinates, from which the driver can draw."""

    @property
    def potential_energy(self) -> PotentialEnergy:
        """Minus the log density, as a JAX function that is also a pytree of its data."""
        ...

    @property
    def batch_size(self) -> int:
        """The number of chains that advance together, so that their solves share SIMD lanes."""
        ...

    @property
    def target_acceptance(self) -> float:
        """The mean acceptance probability to which NUTS tunes its step size."""
        ...

    def __call__(self, points: Points) -> tuple[Any, Bool[np.ndarray, "*batch"]]:
        """Return the log density at each of the `points`, and whether a solve failed there."""
        ...


@dataclasses.dataclass(frozen=True)
class UnconstrainedPosterior:
    """A problem's posterior as a `SamplingTarget`, with its bounds mapped to infinity.

    Attributes:
        problem: Whose posterior it is.
        remembered: The outcomes at each vector that has been solved, by its bytes, if they are
            so costly that they are kept.
    """

    problem: Problem
    remembered: dict[bytes, Outcomes] | None = None

    @functools.cached_property
    def transform(self) -> CentredBijector:
        """The bijector from an unconstrained point to a vector of the free parameters."""
        return CentredBijector.of(self.problem.free_parameters)

    @functools.cached_property
    def _program(self) -> Program:
        return self.problem.program(Density.__call__)

    @property
    def potential_energy(self) -> PotentialEnergy:
        """Minus the log density, with the bijector's Jacobian."""
        return jax.tree_util.Partial(_potential_energy, self.problem.density, self.transform)

    @property
    def batch_size(self) -> int:
        """The number of chains that advance together, so that their solves share SIMD lanes."""
        return LANES if self.problem.in_lanes else 1

    @property
    def target_acceptance(self) -> float:
        """The mean acceptance probability to which NUTS tunes its step size."""
        return _ACCEPTANCE_ON_A_GRID if self.problem.has_grid else _ACCEPTANCE

    def __getstate__(self) -> dict[str, Problem]:
        """Leave the compiled code and the outcomes behind when the target is sent to a worker."""
        return {"problem": self.problem}

    def with_tolerance(self, tolerance: float) -> Self:
        """Return this posterior with another tolerance for the ODE solver."""
        return type(self)(self.problem.with_tolerance(tolerance))

    def __call__(self, points: Points) -> tuple[Any, Bool[np.ndarray, "*batch"]]:
        """Return the log density at each of the `points`, and whether a solve failed there."""
        rows = points.reshape(-1, points.shape[-1])
        with np.errstate(all="ignore"):
            vectors = self.transform.forward(rows)
            found = self._program(vectors, threads=False)
            log_densities = found.log_density + self.transform.log_det_jacobian(rows)
            plausible = found.log_prior.sum(axis=1) > _LEAST_LOG_PRIOR
        if self.remembered is not None:
            self.remembered.update((x.tobytes(), take(found, i)) for i, x in enumerate(vectors))
        failed = (found.status != Status.OK) & plausible
        return log_densities.reshape(points.shape[:-1]), failed.reshape(points.shape[:-1])

    def evaluations(self, vectors: Vectors) -> Evaluation:
        """Compare the model with the data at each vector, and solve none that is remembered."""
        if self.remembered is None:
            return evaluate_all(self.problem, vectors)
        known = self.remembered
        if new := {x.tobytes(): x for x in vectors if x.tobytes() not in known}:
            found = self._program(np.array([*new.values()]))
            known.update((key, take(found, i)) for i, key in enumerate(new))
        rows = (known[x.tobytes()] for x in vectors)
        return self.problem.evaluation(jax.tree.map(lambda *leaves: np.stack(leaves), *rows))


def _potential_energy(density: Density, transform: CentredBijector, point: Array) -> Array:
    return -density(transform.forward(point)).log_density - transform.log_det_jacobian(point)
