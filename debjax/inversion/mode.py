"""The likeliest rates, with the roughness and the effective counts that the data support."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy.special import xlogy

from debjax.errors import InputError
from debjax.inference.optimise.levenberg_marquardt import Objective, QuadraticModel, maximise
from debjax.inference.optimise.marginal_likelihood import (
    ConditionalFit,
    Hyperparameters,
    settle_roughness,
)
from debjax.inversion.observation import Kind, ObservationOperator
from debjax.inversion.problem import Inversion

_MOST_ROUNDS = 41
# The roughness and the weights have settled when their logarithms change by less than this.
_TOLERANCE = 0.02
# A fit is finished when a step would gain less log density than this.
_LEAST_GAIN = 1e-3
# Beyond this many cells, the grid's own error would show as a misfit.
_MOST_CELLS = 2e6
# A histogram on an unknown scale counts as this many cells, until its scatter is known.
_FIRST_GUESS = 3000.0
# A bin in which fewer independent cells are expected says little of the scatter.
_WELL_FILLED = 2.0


@dataclasses.dataclass(frozen=True)
class Mode:
    """The mode of an inversion's posterior.

    Attributes:
        inversion: The inversion, with the roughness and the weights that were chosen.
        vector: The whitened parameters at the mode.
        information: The Fisher information there, with that of the priors.
        shares: For each histogram, the share of its counts that each bin should hold.
        settled: Whether the roughness and the weights stopped changing.
    """

    inversion: Inversion
    vector: Float[np.ndarray, " parameters"]
    information: Float[np.ndarray, "parameters parameters"]
    shares: list[Float[np.ndarray, " _bins"]]
    settled: bool


def find_mode(inversion: Inversion, start: np.ndarray, independent: Mapping[Kind, float]) -> Mode:
    """Fit, update the roughness and the histograms' weights, and repeat until they settle.

    Args:
        inversion: The inversion as it was set up.
        start: The whitened parameters to start from.
        independent: For some histograms, the most independent cells that they can count as.
    """
    limits = np.array([_most_weight(operator, independent) for operator in inversion.operators])
    totals = np.array([operator.counts.sum() for operator in inversion.operators])

    def fit(held: Hyperparameters, start: np.ndarray) -> ConditionalFit:
        current = _with_hyperparameters(inversion, held)
        (vector,) = maximise(_objective(current, len(start)), start[None], least_gain=_LEAST_GAIN)
        shares, roots = _shares_and_roots(current, vector)
        model = _quadratic_model(current, vector, shares, roots)
        covariance = np.linalg.inv(model.information)
        supported = [
            _supported_weight(operator, own, float(np.sum((root @ covariance) * root)))
            for operator, own, root in zip(current.operators, shares, roots, strict=True)
        ]
        weights = np.minimum(limits, np.minimum(supported, 10 * held.weights))
        return ConditionalFit(vector, model, weight_factors=weights / held.weights)

    curves = inversion.curves.values()
    first = Hyperparameters(
        roughness=np.array([curve.roughness for curve, _ in curves]),
        weights=np.minimum(limits, _FIRST_GUESS / totals),
    )
    blocks = [block for _, block in curves]
    last = settle_roughness(
        fit, first, start, blocks, tolerance=_TOLERANCE, most_rounds=_MOST_ROUNDS
    )
    fitted = _with_hyperparameters(inversion, last.fitted_at)
    shares, _ = _shares_and_roots(fitted, last.fit.vector)
    return Mode(fitted, last.fit.vector, last.fit.model.information, shares, last.settled)


def with_rougher_curves(mode: Mode, factor: float) -> Mode:
    """Fit again with the same weights, and with each roughness multiplied by `factor`."""
    curves = mode.inversion.curves.values()
    held = Hyperparameters(
        roughness=factor * np.array([curve.roughness for curve, _ in curves]),
        weights=np.array([operator.weight for operator in mode.inversion.operators]),
    )
    inversion = _with_hyperparameters(mode.inversion, held)
    start = mode.vector.copy()
    for _, block in curves:
        start[block] /= factor
    (vector,) = maximise(_objective(inversion, len(start)), start[None], least_gain=_LEAST_GAIN)
    shares, roots = _shares_and_roots(inversion, vector)
    model = _quadratic_model(inversion, vector, shares, roots)
    return Mode(inversion, vector, model.information, shares, mode.settled)


log_density = eqx.filter_jit(Inversion.log_density)


def require_possible(inversion: Inversion, vector: np.ndarray) -> None:
    """Raise an `InputError` if a formula gives a rate that no cell can have."""
    if np.isfinite(log_density(inversion, vector)):
        return
    cycle = inversion.cycle(vector)
    balance = inversion.balance

    def require_defined(values: np.ndarray, logs: np.ndarray, rule: str) -> None:
        sizes = np.exp(logs)
        if (undefined := np.isnan(values)).any():
            raise InputError(
                f"{rule} at every size from {sizes[0]:.3g} to {sizes[-1]:.3g}, and its formula "
                f"fails at {sizes[undefined.argmax()]:.3g}. Check its parameters, or bound it "
                "with max(...)."
            )

    require_defined(np.asarray(cycle.time), balance.logs, "growth must be above 0")
    require_defined(np.asarray(cycle.hazard), balance.hazard_logs, "division must be 0 or more")
    raise InputError("these rates allow no steady growth. Check the formulas and their units.")


def _with_hyperparameters(inversion: Inversion, values: Hyperparameters) -> Inversion:
    """Give each free curve its roughness, and each histogram its weight."""
    names = list(inversion.curves)

    def leaves(tree: Inversion) -> list:
        roughness = [getattr(tree, name).roughness for name in names]
        return roughness + [operator.weight for operator in tree.operators]

    return eqx.tree_at(leaves, inversion, [*map(np.asarray, [*values.roughness, *values.weights])])


def _objective(inversion: Inversion, size: int) -> Objective:
    """Make the objective of an inversion, whose parameters are unbounded and have a scale of 1."""

    def quadratic_models(vectors: np.ndarray) -> QuadraticModel:
        models = [_quadratic_model(inversion, v, *_shares_and_roots(inversion, v)) for v in vectors]
        return QuadraticModel(*map(np.array, zip(*models, strict=True)))

    return Objective(
        log_density=lambda vectors: np.array([log_density(inversion, v) for v in vectors]),
        quadratic_model=quadratic_models,
        bounds=np.repeat([[-np.inf], [np.inf]], size, axis=1),
        scales=np.ones(size),
        logged=np.zeros(size, bool),
    )


def _most_weight(operator: ObservationOperator, independent: Mapping[Kind, float]) -> float:
    """Return the largest weight of a count. Whole counts never stand for more than one cell."""
    total = float(operator.counts.sum())
    cells = min(_MOST_CELLS, independent.get(operator.kind, np.inf))
    if (operator.counts == np.round(operator.counts)).all():
        cells = min(cells, total)
    return cells / total


def _supported_weight(
    operator: ObservationOperator, shares: np.ndarray, freedom_used: float
) -> float:
    """Return the weight at which the counts would scatter about the fit as a multinomial does."""
    counts = operator.counts
    expected = shares * counts.sum()
    filled = np.maximum(expected, counts) * operator.weight >= _WELL_FILLED
    deviances = 2 * (xlogy(counts, counts / expected) - counts + expected)
    return max(filled.sum() - 1 - freedom_used, 1.0) / max(deviances[filled].sum(), 1e-300)


def _quadratic_model(
    inversion: Inversion, vector: np.ndarray, shares: list[np.ndarray], roots: list[np.ndarray]
) -> QuadraticModel:
    """Add each histogram's gradient and information to those of the standard normal prior."""
    gradient = -vector
    information = np.eye(len(vector))
    for operator, own, root in zip(inversion.operators, shares, roots, strict=True):
        expected = own * operator.counts.sum()
        residuals = (operator.counts - expected) * np.sqrt(operator.weight / expected)
        gradient = gradient + root.T @ residuals
        information = information + root.T @ root
    return QuadraticModel(gradient, information)


def _shares_and_roots(
    inversion: Inversion, vector: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each histogram's shares, and a matrix `R` whose Fisher information is `R.T @ R`."""
    jacobians, shares = jax.device_get(_jacobians_and_shares(inversion, vector))
    roots = []
    for operator, own, jacobian in zip(inversion.operators, shares, jacobians, strict=True):
        precision = operator.weight * operator.counts.sum() / own
        roots.append(np.nan_to_num(jacobian) * np.sqrt(precision)[:, None])
    return shares, roots


@eqx.filter_jit
def _jacobians_and_shares(inversion: Inversion, vector: np.ndarray) -> tuple[list, list]:
    def shares_twice(vector: np.ndarray) -> tuple[list, list]:
        shares = inversion.shares(vector)
        return shares, shares

    return jax.jacfwd(shares_twice, has_aux=True)(vector)
