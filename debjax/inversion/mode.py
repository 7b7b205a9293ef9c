"""The likeliest rates, with the roughness and the counts' worth that the data support."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy.special import xlogy

from debjax.errors import InputError
from debjax.inference.optimise.levenberg_marquardt import QuadraticModel, climb
from debjax.inference.optimise.marginal_likelihood import roughness_factors
from debjax.inversion.observation import Kind, ObservationOperator
from debjax.inversion.problem import Inversion

_MOST_ROUNDS, _SETTLED = 40, 0.02
# Beyond this many cells, the grid's own error would show as a misfit.
_MOST_CELLS = 2e6
# What amounts on an unknown scale are taken to be worth, until their scatter is known.
_FIRST_GUESS = 3000.0
# A bin in which fewer independent cells are expected says little of the scatter.
_WELL_FILLED = 2.0


@dataclasses.dataclass(frozen=True)
class Mode:
    """The peak of the posterior.

    Attributes:
        inversion: with its roughness and weights settled.
        scores: the unknowns there.
        information: minus the expected curvature of the log density.
        shares: what each view's bins should hold.
        settled: whether the roughness and the weights stopped changing.
    """

    inversion: Inversion
    scores: Float[np.ndarray, " unknowns"]
    information: Float[np.ndarray, "unknowns unknowns"]
    shares: list[Float[np.ndarray, " _bins"]]
    settled: bool


def find_mode(inversion: Inversion, scores: np.ndarray, independent: Mapping[Kind, float]) -> Mode:
    """Climb, then update the roughness and the weights, and repeat until they stand still."""
    limits = np.array([_most_weight(operator, independent) for operator in inversion.operators])
    totals = np.array([operator.counts.sum() for operator in inversion.operators])
    weights = np.minimum(limits, _FIRST_GUESS / totals)
    for turn in range(_MOST_ROUNDS + 1):
        inversion = eqx.tree_at(
            lambda i: [operator.weight for operator in i.operators],
            inversion,
            [*map(np.asarray, weights)],
        )
        scores, local = climb(
            lambda z, i=inversion: float(log_density(i, z)),
            lambda z, i=inversion: _local(i, z),
            scores,
        )
        shares, roots = _roots(inversion, scores)
        covariance = np.linalg.inv(local.information)
        worth = [
            _worth(operator, own, float(np.sum((root @ covariance) * root)))
            for operator, own, root in zip(inversion.operators, shares, roots, strict=True)
        ]
        changes = np.minimum(limits, np.minimum(worth, 10 * weights)) / weights
        curves, factors = inversion.curves, np.ones(0)
        if curves:
            blocks = [block for _, block in curves.values()]
            excess = np.array([curve.roughness / curve.usual for curve, _ in curves.values()])
            factors = roughness_factors(local.information, local.gradient, scores, blocks, excess)
        settled = np.abs(np.log([*changes, *factors])).max() < _SETTLED
        if settled or turn == _MOST_ROUNDS:
            return Mode(inversion, scores, local.information, shares, bool(settled))
        damping = 1.0 if turn < 10 else 0.5
        weights, scores = weights * changes**damping, scores.copy()
        for (name, (curve, block)), factor in zip(curves.items(), factors**damping, strict=True):
            rougher = np.asarray(curve.roughness * factor)
            inversion = eqx.tree_at(
                lambda i, name=name: getattr(i, name).roughness, inversion, rougher
            )
            scores[block] /= factor
    raise AssertionError


log_density = eqx.filter_jit(Inversion.log_density)


def require_possible(inversion: Inversion, scores: np.ndarray) -> None:
    """Raise an `InputError` if a formula gives a rate that no cell can have."""
    if np.isfinite(log_density(inversion, scores)):
        return
    cycle, sizes = inversion.cycle(scores), np.exp(inversion.balance.logs)
    for values, rule in (
        (cycle.time, "growth must be above 0"),
        (cycle.hazard, "division must be 0 or more"),
    ):
        for i in np.flatnonzero(np.isnan(values)):
            raise InputError(
                f"{rule} at every size from {sizes[0]:.3g} to {sizes[-1]:.3g}, and its formula "
                f"fails at {sizes[i]:.3g}. Check its parameters, or bound it with max(...)."
            )
    raise InputError("these rates allow no steady growth. Check the formulas and their units.")


def _most_weight(operator: ObservationOperator, independent: Mapping[Kind, float]) -> float:
    total = float(operator.counts.sum())
    counted = (operator.counts == np.round(operator.counts)).all()
    return (
        min(_MOST_CELLS, independent.get(operator.kind, np.inf), total if counted else np.inf)
        / total
    )


def _worth(operator: ObservationOperator, shares: np.ndarray, freedom_used: float) -> float:
    """The weight at which the counts would scatter about the fit as a multinomial does."""
    expected = shares * operator.counts.sum()
    filled = np.maximum(expected, operator.counts) * operator.weight >= _WELL_FILLED
    deviances = 2 * (
        xlogy(operator.counts, operator.counts / expected) - operator.counts + expected
    )
    return max(filled.sum() - 1 - freedom_used, 1.0) / max(deviances[filled].sum(), 1e-300)


def _local(inversion: Inversion, scores: np.ndarray) -> QuadraticModel:
    shares, roots = _roots(inversion, scores)
    gradient, information = -scores, np.eye(len(scores))
    for operator, own, root in zip(inversion.operators, shares, roots, strict=True):
        expected = own * operator.counts.sum()
        gradient = gradient + root.T @ (
            (operator.counts - expected) * np.sqrt(operator.weight / expected)
        )
        information = information + root.T @ root
    return QuadraticModel(gradient, information)


def _roots(inversion: Inversion, scores: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each view's shares, and a matrix `R` whose Fisher information is `R.T @ R`."""
    slopes, shares = jax.device_get(_slopes(inversion, scores))
    return shares, [
        np.nan_to_num(slope) * np.sqrt(operator.weight * operator.counts.sum() / own)[:, None]
        for operator, own, slope in zip(inversion.operators, shares, slopes, strict=True)
    ]


@eqx.filter_jit
def _slopes(inversion: Inversion, scores: np.ndarray) -> tuple[list, list]:
    return jax.jacfwd(lambda z: (inversion.shares(z),) * 2, has_aux=True)(scores)
