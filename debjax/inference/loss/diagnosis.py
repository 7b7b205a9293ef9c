"""What holds a least loss where it is, and what it leaves open."""

import math

import numpy as np
from jaxtyping import Bool, Float

from debjax.inference.loss.problem import LossProblem
from debjax.inference.loss.search import LAST_WEIGHT, Minima, sides_at, with_barrier
from debjax.support.findings import Finding

# A search ends as far from a constraint as the barrier's weight over the loss's slope, so well
# within this many scales of it.
_ON_A_CONSTRAINT = 1e-4
# A parameter is undetermined if doubling it costs less loss than to miss one trait by 2%.
_LEAST_RISE = 0.02**2 / 2
# A search is unfinished if one more step promises this share of the loss, and this amount.
_UNFINISHED_SHARE = 1e-3
_UNFINISHED_AMOUNT = 1e-6
# The curvature that is added to that step's, so that it does not run far along a flat ridge.
_DAMPING = 1e-3


def check_minimum(problem: LossProblem, minima: Minima) -> list[Finding]:
    """Report the constraints that the best vector lies on, and what the loss leaves open."""
    free_parameters, vector = problem.free_parameters, minima.vectors[0]
    found, derivatives = problem.predictions_with_jacobians(vector[None])
    scales, names = free_parameters.scales, np.array(free_parameters.names)
    jacobian = problem.sets.residual_jacobian(found.points, derivatives.points)[0] * scales
    if (lost := ~np.isfinite(jacobian).all(axis=0)).any():
        return [Finding("gradient-not-finite", doubt=True, parameters=names[lost].tolist())]

    margins = np.hstack([found.filters, found.jumps])[0]
    normals = np.hstack([derivatives.filters, derivatives.jumps])[0] * scales
    on_bound = np.abs(vector - free_parameters.bounds) <= _ON_A_CONSTRAINT / 10 * scales
    pinned = on_bound.any(axis=0)
    active = np.abs(margins) < _ON_A_CONSTRAINT * np.linalg.norm(normals[:, ~pinned], axis=1)
    findings = _on_constraints(problem, active, normals) + _on_bounds(problem, on_bound)

    held = np.vstack([normals[active], np.eye(len(vector))[pinned]])
    is_open = _undetermined(jacobian, held)
    is_real = np.repeat(problem.is_real, problem.sets.lengths)
    by_pseudodata = _undetermined(jacobian[is_real], held) & ~is_open
    if is_open.any():
        findings.append(Finding("loss-leaves-open", parameters=names[is_open].tolist()))
    if by_pseudodata.any():
        findings.append(Finding("rests-on-pseudodata", parameters=names[by_pseudodata].tolist()))

    gain = _promised_gain(problem, vector, pinned)
    if not gain < _UNFINISHED_SHARE * minima.losses[0] + _UNFINISHED_AMOUNT:
        findings.append(Finding("least-loss-not-reached", doubt=True, gain=gain))
    if len(minima.losses) > 1 and minima.at_best == 1:
        findings.append(Finding("one-start-at-best", starts=len(minima.losses)))
    return findings


def _on_constraints(
    problem: LossProblem, active: Bool[np.ndarray, " constraints"], normals: np.ndarray
) -> list[Finding]:
    findings, filters, named = [], problem.filters, set()
    for index in np.flatnonzero(active):
        # A filter on a few parameters, such as two maturities, is noted beside them.
        moved = [problem.free_parameters.names[i] for i in np.flatnonzero(normals[index])]
        if index < len(filters):
            about = moved if len(moved) <= 2 else []
            rule, under = filters[index]
            if rule in named:  # it is the same under any conditions
                continue
            named.add(rule)
            # The words of a rule may go on to say how it is broken, which here it is not.
            words = rule.partition(", but ")[0] + (f" under {under}" if under else "")
            findings.append(Finding("on-filter", parameters=about, rule=words))
        else:
            findings.append(Finding("on-jump", series=problem.jumps[index - len(filters)]))
    return list({repr(finding): finding for finding in findings}.values())


def _on_bounds(problem: LossProblem, on_bound: Bool[np.ndarray, "2 parameters"]) -> list[Finding]:
    findings = []
    for side, index in np.argwhere(on_bound):
        parameter = problem.free_parameters.members[index]
        bound = (parameter.lower, parameter.upper)[side]
        findings.append(
            Finding(
                "loss-on-bound",
                parameters=[parameter.name],
                side=("lower", "upper")[side],
                bound=bound,
                can_widen=bound != parameter.widest[side],
            )
        )
    return findings


def _undetermined(
    jacobian: Float[np.ndarray, "points parameters"], held: Float[np.ndarray, "rows parameters"]
) -> Bool[np.ndarray, " parameters"]:
    """Tell which parameters can double at almost no cost, if the others move to make up for it.

    The steps keep to the constraints whose normals are `held`. The loss is taken as quadratic.
    """
    stiff = 1e3 * held / np.linalg.norm(held, axis=1, keepdims=True)
    rows = np.vstack([jacobian, stiff, 1e-7 * np.eye(jacobian.shape[1])])
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    rises = math.log(2) ** 2 / ((axes / sizes[:, None]) ** 2).sum(axis=0)
    return rises < _LEAST_RISE


def _promised_gain(
    problem: LossProblem, vector: np.ndarray, pinned: Bool[np.ndarray, " parameters"]
) -> float:
    """Return the fall in the loss that one more Gauss-Newton step promises."""
    objective = with_barrier(problem, LAST_WEIGHT, sides_at(problem, vector[None]))
    model, scales = objective.quadratic_model(vector[None]), objective.scales
    gradient = (model.gradient[0] * scales)[~pinned]
    information = (model.information[0] * np.outer(scales, scales))[np.ix_(~pinned, ~pinned)]
    damped = information + np.diag(_DAMPING + 1e-13 * np.diag(information))
    return float(gradient @ np.linalg.solve(damped, gradient) / 2)
