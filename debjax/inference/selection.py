"""Scores by which models are compared: information criteria and cross-validation."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float


def effective_parameters(
    variances: Float[np.ndarray, " parameters"], latent: Bool[np.ndarray, " parameters"]
) -> float:
    """Count a fit's parameters.

    A `latent` one has a standard normal prior, and counts by how far the data have narrowed it.
    """
    return float(np.where(latent, 1 - variances, 1.0).sum())


def information_criteria(log_likelihood: float, parameters: float, points: int) -> dict[str, float]:
    """Compute Akaike's and the Bayesian information criterion, as `aic` and `bic`."""
    deviance = -2 * log_likelihood
    return {"aic": deviance + 2 * parameters, "bic": deviance + parameters * np.log(points)}


def gaps_and_weights(criteria: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Give each model's gap to the lowest criterion, and its share of the support."""
    gaps = np.array(criteria) - min(criteria)
    return gaps, np.exp(-gaps / 2) / np.exp(-gaps / 2).sum()


class LeaveOneOut(NamedTuple):
    """Leave-one-out cross-validation, by Pareto-smoothed importance sampling.

    Attributes:
        elpd: the expected log predictive density.
        se: its standard error.
        parameters: the effective number of parameters.
        pointwise: each measurement's share of `elpd`.
        unreliable: how many measurements have a Pareto k above `largest_k`.
        largest_k: the most at which the estimate for a measurement can be trusted.
    """

    elpd: float
    se: float
    parameters: float
    pointwise: Float[np.ndarray, " points"]
    unreliable: int
    largest_k: float

    def gap_to(self, best: "LeaveOneOut") -> tuple[float, float]:
        """Give how far it is below the `best`, and the standard error of that paired difference."""
        gaps = best.pointwise - self.pointwise
        return gaps.sum(), np.sqrt(len(gaps) * gaps.var())


def leave_one_out(
    draws: xr.Dataset, log_likelihood: Float[np.ndarray, "chains draws points"]
) -> LeaveOneOut:
    """Score a posterior, whose `draws` tell how correlated its chains are."""
    import arviz  # it is slow to import

    terms = xr.Dataset({"all": (("chain", "draw", "point"), log_likelihood)})
    tree = xr.DataTree.from_dict({"posterior": draws, "log_likelihood": terms})
    with warnings.catch_warnings(action="ignore"):  # its one warning is that of `unreliable`
        loo: Any = arviz.loo(tree, pointwise=True)
    return LeaveOneOut(
        elpd=loo.elpd,
        se=loo.se,
        parameters=loo.p,
        pointwise=loo.elpd_i.values,
        unreliable=int((loo.pareto_k.values > loo.good_k).sum()),
        largest_k=loo.good_k,
    )
