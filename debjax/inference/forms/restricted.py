"""Fits in which some parameters are held at given values.

A power law is a smooth function whose bends are held at 0, and a constant is one whose slope is
held too. So the simpler forms need no problem of their own, and run the code that is compiled.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from debjax.inference.diagnostics.identifiability import on_bound
from debjax.inference.optimise.fisher_scoring import scoring_objective
from debjax.inference.optimise.levenberg_marquardt import maximise
from debjax.inference.problem import Problem, evaluate_one
from debjax.inference.uncertainty.fisher import fisher_information
from debjax.inference.uncertainty.propagate import Linearised

# These gains of log density end a search, and show that one has ended too early.
_LEAST_GAIN = 0.02
_UNFINISHED = 2.0


@dataclasses.dataclass(frozen=True)
class RestrictedFit:
    """The best fit with some parameters held.

    Attributes:
        fit: Its vector, and a covariance that is 0 for the held parameters.
        log_likelihood: That of all the data.
        finished: Whether the search reached a maximum.
    """

    fit: Linearised
    log_likelihood: float
    finished: bool


def log_likelihood(problem: Problem, vector: np.ndarray) -> float:
    """Sum the log likelihood of all the series."""
    return float(sum(terms.sum() for terms in evaluate_one(problem, vector).log_likelihood))


def restricted_fit(
    problem: Problem, start: np.ndarray, held: Mapping[str, float]
) -> RestrictedFit | None:
    """Fit from `start`, with the `held` entries of the vector at their values.

    Returns:
        The fit, or `None` if the model cannot be solved with those values.
    """
    names = problem.free_parameters.names
    places = [names.index(name) for name in held]
    objective = scoring_objective(problem)
    bounds = np.array(objective.bounds, float)
    bounds[:, places] = list(held.values())
    objective = dataclasses.replace(objective, bounds=bounds)
    (vector,) = maximise(objective, start[None], least_gain=_LEAST_GAIN)
    if not np.isfinite(objective.log_density(vector[None])[0]):
        return None

    free = ~np.isin(np.arange(len(names)), places)
    fisher = fisher_information(problem, vector)
    roots = [root[:, free] for root in fisher.roots]
    own = dataclasses.replace(
        fisher, roots=roots, prior=fisher.prior[free], scales=fisher.scales[free]
    )
    covariance = np.zeros((len(names), len(names)))
    covariance[np.ix_(free, free)] = own.covariance()
    gain = fisher.gain(free & (on_bound(problem.free_parameters, vector) == 0), flat=1.0)
    return RestrictedFit(
        fit=Linearised(vector, covariance),
        log_likelihood=log_likelihood(problem, vector),
        finished=bool(gain < _UNFINISHED),
    )
