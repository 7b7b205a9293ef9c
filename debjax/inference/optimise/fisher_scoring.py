"""A problem's log density and Fisher information, as an objective for Levenberg-Marquardt.

Newton's method with the Fisher information as its curvature is called Fisher scoring. For normal
noise it is the Gauss-Newton method. It needs far fewer iterations than L-BFGS, and only forward
derivatives, so a fit compiles no adjoint.
"""

import numpy as np

from debjax.inference.optimise.kinks import has_kinks, maximise_over_kinks
from debjax.inference.optimise.levenberg_marquardt import Objective, QuadraticModel, maximise
from debjax.inference.problem import Problem, outcomes
from debjax.inference.programs import Vectors
from debjax.inference.uncertainty.fisher import sensitivities


def scoring_objective(problem: Problem) -> Objective:
    """Make the objective of a problem. It uses one thread, so that several can run at once."""

    def log_density(vectors: Vectors) -> np.ndarray:
        return np.asarray(outcomes(problem, vectors, threads=False).log_density)

    def quadratic_model(vectors: Vectors) -> QuadraticModel:
        found = sensitivities(problem, vectors, threads=False)
        with np.errstate(all="ignore"):
            return QuadraticModel(found.gradient, found.information())

    free_parameters = problem.free_parameters
    return Objective(
        log_density=log_density,
        quadratic_model=quadratic_model,
        bounds=free_parameters.bounds,
        scales=free_parameters.scales,
        logged=free_parameters.logged,
    )


def maximise_by_scoring(
    problem: Problem,
    starts: Vectors,
    *,
    least_gain: float,
    unit: float = 1.0,
    persist: bool = False,
    least_progress: float = 0.0,
) -> Vectors:
    """Return the local maximum of a problem's log density that each start leads to.

    The other arguments say when to stop, as for `levenberg_marquardt.iterate`.
    """
    objective = scoring_objective(problem)
    ends = maximise(
        objective,
        starts,
        least_gain=least_gain,
        unit=unit,
        persist=persist,
        least_progress=least_progress,
    )
    if has_kinks(problem):
        return maximise_over_kinks(problem, objective, ends, least_gain * unit)
    return ends
