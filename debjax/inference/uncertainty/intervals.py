"""95% intervals of the free parameters and of the quantities that are derived from them."""

import dataclasses

import numpy as np
from jaxtyping import Float

from debjax.inference.derived import Quantity, quantity_jacobian
from debjax.inference.problem import Problem
from debjax.inference.sampling.convergence import convergence
from debjax.inference.uncertainty.fisher import NORMAL_95
from debjax.inference.uncertainty.propagate import INTERVAL, Linearised

# An interval that reaches this many factors of e says only that the quantity is open.
_WIDEST = 15
# A value below this share of the largest has no relative error of its own.
_NEGLIGIBLE = 1e-12

# So small a share of the draws, left out, moves no end of an interval by much.
_MOST_UNDEFINED = 0.005


def normal_intervals(
    problem: Problem,
    fit: Linearised,
    quantities: tuple[Quantity, ...],
) -> dict[str, Float[np.ndarray, " names"]]:
    """Give the `estimate`, `lower` and `upper` of each free parameter and then each quantity.

    The intervals are those of a normal approximation, carried to the quantities by the delta
    method. They are taken on the logarithm of whatever is positive.
    """
    free_parameters, signs = problem.free_parameters, [0, -1, 1]
    half_widths = NORMAL_95 * np.sqrt(np.diag(fit.covariance))
    vectors = np.clip(fit.vector + np.outer(signs, half_widths), *free_parameters.bounds)
    limits = np.array([(one.lower, one.upper) for one in free_parameters]).T
    estimated = np.clip(np.asarray(free_parameters.untransform(vectors)), *limits)

    positive = np.array([quantity.positive for quantity in quantities], bool)
    values, jacobian = quantity_jacobian(problem, fit.vector, quantities)
    shifts = np.outer(signs, NORMAL_95 * np.linalg.norm(jacobian @ fit.root, axis=1))
    with np.errstate(all="ignore"):
        proportional = values * np.exp(shifts / values)
    derived = np.where(positive & (values > 0), proportional, values + shifts)
    derived[1:, positive & (shifts[2] > _WIDEST * values)] = [[0], [np.inf]]
    return dict(zip(("estimate", "lower", "upper"), np.hstack([estimated, derived]), strict=True))


def relative_bands(
    values: Float[np.ndarray, "*shape"], derivatives: Float[np.ndarray, "*shape normals"]
) -> Float[np.ndarray, "3 *shape"]:
    """Stack positive values and the ends of their 95% intervals, taken on their logarithms.

    The `derivatives` are by independent standard normals, as `Linearised.jacobians` gives them.
    """
    relative = np.linalg.norm(derivatives, axis=-1) / (values + _NEGLIGIBLE * values.max())
    shifts = np.multiply.outer([0, -NORMAL_95, NORMAL_95], relative)
    return values * np.exp(np.minimum(shifts, 100))


def posterior_intervals(
    draws: Float[np.ndarray, "chains draws names"],
) -> dict[str, Float[np.ndarray, " names"]]:
    """Give each name's median, central interval, mean, sd and convergence diagnostics.

    A name that is NaN in very few draws is summed up from the others, and has no diagnostics.
    """

    def summed_up(column: np.ndarray) -> list[float]:
        is_missing = np.isnan(column)
        column = column if is_missing.mean() > _MOST_UNDEFINED else column[~is_missing]
        return [*np.quantile(column, [0.5, *INTERVAL]), column.mean(), column.std(ddof=1)]

    rows = np.array([summed_up(column) for column in draws.reshape(-1, draws.shape[-1]).T])
    columns = dict(zip(("estimate", "lower", "upper", "mean", "sd"), rows.T, strict=True))
    return columns | dataclasses.asdict(convergence(draws))
