"""Measuring the scale of a parameter whose start gives no hint of it.

Steps, scatter and the width of a flat direction are all counted in a parameter's scale. A start of
0 has no size, and a fixed scale of 1 would make every answer depend on the units. So the scale is
taken as the change that visibly moves the predictions.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from debjax.inference.likelihood.histograms import Histograms
from debjax.inference.parameters.free import FreeParameters
from debjax.inference.problem import Evaluation, Problem, evaluate_all, evaluate_one

# The scale is this many times the step that changes some series by the share `_VISIBLE`.
_STEPS_IN_A_SCALE = 10
_VISIBLE = 0.03
# A start is too small to be a scale if doubling it changes no series by this share.
_INVISIBLE = 1e-4
# The step is sought within so many powers of ten of 1, by halving the range so many times.
_DECADES = 40
_HALVINGS = 9


def with_measured_scales(problem: Problem, vector: np.ndarray | None = None) -> Problem:
    """Measure the scales that are lacking, at a `vector` or by default at the start.

    The very same problem is returned if no scale is lacking, or none can be measured there.
    """
    members = list(problem.free_parameters)
    lacking = [
        i
        for i, one in enumerate(members)
        if not one.logged and one.prior is None and one.measured_scale is None
    ]
    if not lacking:
        return problem
    vector = problem.free_parameters.start if vector is None else vector
    base = evaluate_one(problem, vector)
    if not np.isfinite(base.log_density):
        return problem
    starts = np.abs(problem.free_parameters.start[lacking])
    is_telling = ~(_changes(problem, base, vector, lacking, starts) < _INVISIBLE)
    if not (lacking := [i for i, telling in zip(lacking, is_telling, strict=True) if not telling]):
        return problem
    steps = _visible_steps(problem, base, vector, lacking)
    if np.isnan(steps).all():
        return problem
    for i, step in zip(lacking, steps.tolist(), strict=True):
        if not np.isnan(step):
            scale = min(_STEPS_IN_A_SCALE * step, (members[i].upper - members[i].lower) / 4)
            members[i] = dataclasses.replace(members[i], measured_scale=scale)
    return dataclasses.replace(problem, free_parameters=FreeParameters(tuple(members)))


def _visible_steps(
    problem: Problem, base: Evaluation, vector: np.ndarray, indices: list[int]
) -> Float[np.ndarray, " indices"]:
    """Find the least step in each parameter that is visible, or NaN if there is none."""
    low, high = np.full(len(indices), -_DECADES, float), np.full(len(indices), _DECADES, float)
    is_seen = np.zeros(len(indices), bool)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        changes = _changes(problem, base, vector, indices, 10**middle)
        too_short = changes < _VISIBLE  # a step at which the solve fails is too long
        low, high = np.where(too_short, middle, low), np.where(too_short, high, middle)
        is_seen = np.where(too_short, is_seen, np.isfinite(changes))
    # A parameter that changes the model at once, however small the step, has no scale either.
    return np.where(is_seen & (low > -_DECADES), 10**high, np.nan)


def _changes(
    problem: Problem, base: Evaluation, vector: np.ndarray, indices: list[int], steps: np.ndarray
) -> Float[np.ndarray, " indices"]:
    """Step each parameter alone, and give the largest share by which a series or its sd changes."""
    lower, upper = problem.free_parameters.bounds
    signs = np.where(upper - vector >= vector - lower, 1.0, -1.0)
    moves = (signs * np.eye(len(vector)))[indices] * steps[:, None]
    found = evaluate_all(problem, np.clip(vector + moves, lower, upper))
    shares = []
    with np.errstate(all="ignore"):
        for i, series in enumerate(problem.observations):
            # A histogram's predictions are shares, and not on the scale of its values.
            data = 0 if isinstance(series, Histograms) else np.abs(series.values).max()
            size = max(np.abs(base.course[i]).max(), data)
            shares.append(np.abs(found.course[i] - base.course[i]).max(axis=1) / size)
            shares.append(np.abs(found.sd[i] / base.sd[i] - 1).max(axis=1))
    largest = np.nan_to_num(shares, nan=0.0).max(axis=0)
    return np.where(np.isfinite(found.log_density), largest, np.nan)
