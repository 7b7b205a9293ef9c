"""Where the starts of a search ended, in order of their log density."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from debjax.inference.diagnostics.residuals import standardised
from debjax.inference.problem import Problem, evaluate_all
from debjax.support.trees import take

SEARCH_TOLERANCE = 1e-4
"""The ODE solver's tolerance during the search, unless the problem's own is looser."""


@dataclasses.dataclass(frozen=True)
class Optima:
    """Where each start ended, best first.

    Attributes:
        vectors: The end points.
        log_densities: The log density at each, or minus infinity if it could not be solved.
        unit: A change of log density that matters. It is below 1 where the noise scale is fixed
            far above the residuals, as in plain least squares.
        whole_range: Which of them started from a draw across the bounds or the priors.
    """

    vectors: Float[np.ndarray, "starts parameters"]
    log_densities: Float[np.ndarray, " starts"]
    unit: float
    whole_range: Bool[np.ndarray, " starts"]

    @property
    def at_best(self) -> int:
        """The number of starts that ended with about the best log density."""
        return int(np.sum(self.log_densities >= self.log_densities[0] - 0.2 * self.unit))

    @property
    def failed(self) -> int:
        """The number of starts that could not be solved."""
        return int(np.sum(~np.isfinite(self.log_densities)))


def rank(problem: Problem, vectors: np.ndarray, whole_range: np.ndarray | None = None) -> Optima:
    """Sort the vectors by their log density, and find what change of log density matters."""
    evaluated = evaluate_all(problem, vectors)
    log_densities = np.asarray(evaluated.log_density)
    best = take(evaluated, log_densities.argmax())
    scatter = np.mean(np.concatenate(standardised(problem, best)) ** 2)
    # Residuals below the solver's own error, as with noise-free data, are not worth chasing.
    blurred = dataclasses.replace(
        best, predicted=[o.values * (1 + SEARCH_TOLERANCE) for o in problem.observations]
    )
    floor = np.mean(np.concatenate(standardised(problem, blurred)) ** 2)
    unit = float(np.clip(np.nan_to_num(max(scatter, floor), nan=1.0), 1e-30, 1.0))
    order = np.argsort(-log_densities, kind="stable")
    marks = np.zeros(len(vectors), bool) if whole_range is None else whole_range
    return Optima(vectors[order], log_densities[order], unit, marks[order])
