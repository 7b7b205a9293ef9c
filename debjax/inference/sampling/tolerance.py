"""Whether the solver's error changes a posterior."""

import dataclasses

import numpy as np
from jaxtyping import Float

from debjax.inference.problem import Problem, evaluate_all

LOOSEST_TOLERANCE = 1e-3
_TIGHTER = 100
_CHECKED_DRAWS, _TRIAL_DRAWS = 200, 40
# If the error of the log density varies by s over the posterior, no mean moves by more than
# about s posterior standard deviations.
_LARGEST_SPREAD = 0.1


@dataclasses.dataclass(frozen=True)
class ToleranceCheck:
    """The log density of some draws, again at a tighter tolerance.

    Attributes:
        tolerance: that of the draws.
        tighter: that of the check.
        spread: the standard deviation of the change; infinite if too few draws could be solved.
    """

    tolerance: float
    tighter: float
    spread: float

    @property
    def passed(self) -> bool:
        """Whether the tighter tolerance would give the same answer."""
        return self.spread <= _LARGEST_SPREAD


def check_tolerance(problem: Problem, vectors: Float[np.ndarray, "draws n"]) -> ToleranceCheck:
    """Compare the log densities of evenly spaced `vectors` with tighter ones."""
    vectors = vectors[:: max(len(vectors) // _CHECKED_DRAWS, 1)]
    tolerance = float(problem.integrator.tolerance)
    tight = problem.with_tolerance(tolerance / _TIGHTER)
    loose, exact = (evaluate_all(p, vectors).log_density for p in (problem, tight))
    solved = np.isfinite(loose) & np.isfinite(exact)
    spread = np.std(exact[solved] - loose[solved]) if solved.mean() > 0.9 else np.inf
    return ToleranceCheck(tolerance, float(tight.integrator.tolerance), float(spread))


def loosest_tolerance(problem: Problem, vectors: Float[np.ndarray, "draws n"]) -> float:
    """The loosest tolerance that passes the check on `vectors` with room to spare."""
    tolerance, vectors = LOOSEST_TOLERANCE, vectors[:: max(len(vectors) // _TRIAL_DRAWS, 1)]
    while tolerance > 2e-10:
        if check_tolerance(problem.with_tolerance(tolerance), vectors).spread < _LARGEST_SPREAD / 3:
            break
        tolerance /= 10
    return tolerance
