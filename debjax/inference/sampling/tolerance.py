"""Whether the solver's error changes a posterior."""

import dataclasses

import numpy as np
from jaxtyping import Float

from debjax.inference.problem import Problem, evaluate_all

LOOSEST_TOLERANCE = 1e-3
"""The loosest solver tolerance that the sampler chooses."""
# The check solves again at a tolerance that is this many times tighter.
_TIGHTER = 100
# About this many draws are used to check a finished posterior.
_CHECKED_DRAWS = 200
# About this many are used to choose the tolerance.
_TRIAL_DRAWS = 40
# If the error of the log density varies by s over the posterior, no mean moves by more than
# about s posterior standard deviations.
_LARGEST_SPREAD = 0.1


@dataclasses.dataclass(frozen=True)
class ToleranceCheck:
    """How the log density of some draws changes at a tighter solver tolerance.

    Attributes:
        tolerance: The tolerance at which the draws were made.
        tighter: The tolerance of the check.
        spread: The standard deviation of the change, or infinity if too few draws were solved.
    """

    tolerance: float
    tighter: float
    spread: float

    @property
    def passed(self) -> bool:
        """Whether the tighter tolerance would give the same answer."""
        return self.spread <= _LARGEST_SPREAD


def check_tolerance(problem: Problem, vectors: Float[np.ndarray, "draws n"]) -> ToleranceCheck:
    """Compare the log densities of evenly spaced `vectors` with those at a tighter tolerance."""
    vectors = vectors[:: max(len(vectors) // _CHECKED_DRAWS, 1)]
    tolerance = float(problem.integrator.tolerance)
    tight = problem.with_tolerance(tolerance / _TIGHTER)
    loose, exact = (evaluate_all(p, vectors).log_density for p in (problem, tight))
    solved = np.isfinite(loose) & np.isfinite(exact)
    spread = np.std(exact[solved] - loose[solved]) if solved.mean() > 0.9 else np.inf
    return ToleranceCheck(tolerance, float(tight.integrator.tolerance), float(spread))


def loosest_tolerance(problem: Problem, vectors: Float[np.ndarray, "draws n"]) -> float:
    """Find the loosest tolerance that passes the check on `vectors` by a wide margin."""
    tolerance = LOOSEST_TOLERANCE
    vectors = vectors[:: max(len(vectors) // _TRIAL_DRAWS, 1)]
    while tolerance > 2e-10:
        if check_tolerance(problem.with_tolerance(tolerance), vectors).spread < _LARGEST_SPREAD / 3:
            break
        tolerance /= 10
    return tolerance
