"""How far each estimate rests on the priors, and whether the data contradict them."""

from typing import Any

import numpy as np
from jaxtyping import Float

from debjax.inference.derived import Quantity, natural_draws, quantity_jacobian
from debjax.inference.parameters.free import FreeParameters
from debjax.inference.problem import Problem
from debjax.inference.uncertainty.propagate import Draws, Linearised, Uncertainty
from debjax.support.findings import Finding

# An estimate contradicts its prior if less than this share of the prior lies beyond it.
FAR_TAIL = 1e-3


def prior_sensitivity(
    problem: Problem, quantities: tuple[Quantity, ...], uncertainty: Uncertainty
) -> dict[str, dict[str, Any]]:
    """Return for each name the `share` of its precision due to priors, and the chief `prior`.

    Moving a normal prior by one of its standard deviations moves an estimate by their covariance
    over that deviation. In the estimate's own deviations, the squares of these add up to the share.
    """
    free_parameters = problem.free_parameters
    priors = [i for i, u in enumerate(free_parameters) if u.prior is not None and not u.latent]
    if not priors:
        return {}
    loadings = _loadings(problem, quantities, uncertainty)
    centre = uncertainty.vector if isinstance(uncertainty, Linearised) else None
    widths = free_parameters.prior_widths(centre)[priors]
    with np.errstate(all="ignore"):
        variances = (loadings**2).sum(axis=1, keepdims=True)
        shares = np.nan_to_num((loadings @ loadings[priors].T / widths) ** 2 / variances)
    names = [None if u.latent else u.name for u in free_parameters] + [q.name for q in quantities]
    return {
        name: {"share": min(row.sum(), 1.0), "prior": free_parameters.names[priors[row.argmax()]]}
        for name, row in zip(names, shares, strict=True)
        if name is not None
    }


def check_conflicts(
    free_parameters: FreeParameters, vector: Float[np.ndarray, " parameters"]
) -> list[Finding]:
    """Warn of each estimate that is far out in a tail of its prior."""
    findings = []
    for parameter, value in zip(free_parameters, vector, strict=True):
        if parameter.prior is None or parameter.latent:
            continue
        low, high = parameter.prior_quantile(np.array([FAR_TAIL, 1 - FAR_TAIL]))
        has_lower_tail, has_upper_tail = parameter.prior.tails(parameter.lower, parameter.upper)
        if (value > high and has_upper_tail) or (value < low and has_lower_tail):
            side = "above" if value > high else "below"
            findings.append(Finding("against-prior", parameters=[parameter.name], side=side))
    return findings


def _loadings(
    problem: Problem, quantities: tuple[Quantity, ...], uncertainty: Uncertainty
) -> Float[np.ndarray, "names factors"]:
    """Return a square root of the joint covariance of the vector and the quantities."""
    if isinstance(uncertainty, Linearised):
        jacobian = quantity_jacobian(problem, uncertainty.vector, quantities)[1]
        return np.vstack([uncertainty.root, jacobian @ uncertainty.root])
    assert isinstance(uncertainty, Draws)
    vectors = uncertainty.vectors
    derived = natural_draws(problem, vectors, quantities)[:, vectors.shape[1] :]
    positive = (derived > 0).all(axis=0)
    rows = np.hstack([vectors, np.where(positive, np.log(np.where(positive, derived, 1)), derived)])
    with np.errstate(invalid="ignore"):
        return (rows - rows.mean(axis=0)).T / np.sqrt(len(rows))
