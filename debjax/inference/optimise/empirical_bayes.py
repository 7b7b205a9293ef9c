"""Fitting a problem that has unknown smooth functions, and choosing how rough each may be."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import numpy as np

from debjax.errors import UnsolvableError
from debjax.inference.diagnostics.failure import fault_at
from debjax.inference.diagnostics.identifiability import on_bound
from debjax.inference.optimise.fisher_scoring import maximise_by_scoring
from debjax.inference.optimise.levenberg_marquardt import QuadraticModel
from debjax.inference.optimise.marginal_likelihood import (
    ConditionalFit,
    Hyperparameters,
    settle_roughness,
)
from debjax.inference.optimise.multistart.windows import early_windows
from debjax.inference.optimise.scales import with_measured_scales
from debjax.inference.problem import Problem, evaluate_one, outcomes
from debjax.inference.uncertainty.fisher import sensitivities
from debjax.models.parameters import as_float
from debjax.support.advice import command
from debjax.support.findings import Finding
from debjax.support.progress import Progress

_MOST_ROUNDS = 12
# The roughness has settled when its logarithm changes by less than this.
_TOLERANCE = 0.1
# A fit whose log density is higher by this much is at another optimum.
_OTHER_OPTIMUM = 30.0


@dataclasses.dataclass(frozen=True)
class Roughness:
    """The smoothing parameter of one unknown function.

    Attributes:
        name: Its name among the fixed numbers of an experiment.
        experiments: The indices of the experiments that hold it.
        free_parameters: The indices of the coefficients that it multiplies.
    """

    name: str
    experiments: tuple[int, ...]
    free_parameters: tuple[int, ...]


def choose_roughness(
    problem: Problem,
    free: Sequence[Roughness],
    progress: Progress,
    earlier: tuple[Problem, np.ndarray] | None = None,
) -> tuple[list[float], np.ndarray]:
    """Choose each roughness by the marginal likelihood, and return them with the best vector.

    It begins at the problem's own start, or else at an `earlier` fit: the same problem with other
    values of the roughness, and a vector of that.
    """
    progress("Smoothing", 0, "compiling")
    medians = _roughness_of(problem, free)
    vector = problem.free_parameters.start
    if earlier is not None:
        vector = earlier[1].copy()
        for one, factor in zip(free, _roughness_of(earlier[0], free) / medians, strict=True):
            vector[list(one.free_parameters)] *= factor  # so that the functions stay the same
    problem = with_measured_scales(problem.with_enough_steps(vector))
    if not np.isfinite((first := evaluate_one(problem, vector)).log_density):
        raise UnsolvableError(
            "The model cannot be compared with the data at the starting values: "
            f"{fault_at(problem, vector, first)} Check the medians and the formulas; "
            f"{command('check')} shows them."
        )

    if earlier is None:
        vector = _through_windows(problem, vector)

    def fit(held: Hyperparameters, start: np.ndarray) -> ConditionalFit:
        nonlocal problem  # a step limit that one round raised is kept for the next
        problem = _with_roughness(problem, free, held.roughness).with_enough_steps(start)
        (best,) = maximise_by_scoring(problem, start[None], least_gain=0.01)
        return ConditionalFit(best, _quadratic_model(problem, best), problem.free_parameters.scales)

    last = settle_roughness(
        fit,
        Hyperparameters(medians),
        vector,
        blocks=[np.array(one.free_parameters) for one in free],
        tolerance=_TOLERANCE,
        most_rounds=_MOST_ROUNDS,
        count=lambda done: progress("Smoothing", done / _MOST_ROUNDS, f"round {done}"),
    )
    return [float(f"{value:.4g}") for value in last.updated.roughness], last.updated_vector


def check_roughness(problem: Problem, chosen_at: np.ndarray, best: np.ndarray) -> list[Finding]:
    """Warn if a later start found a far better optimum than the one that set the roughness."""
    before, after = (evaluate_one(problem, vector).log_density for vector in (chosen_at, best))
    if after > before + _OTHER_OPTIMUM:
        return [Finding("roughness-from-poorer-fit", gain=after - before)]
    return []


def _through_windows(problem: Problem, start: np.ndarray) -> np.ndarray:
    """Fit oscillating data both by a growing window and all at once, and return the better end."""
    if not (windows := early_windows(problem)):
        return start
    grown = start[None]
    for window in windows:
        grown = maximise_by_scoring(window, grown, least_gain=0.01)
    ends = maximise_by_scoring(problem, np.vstack([start[None], grown]), least_gain=0.01)
    return ends[outcomes(problem, ends).log_density.argmax()]


def _roughness_of(problem: Problem, free: Sequence[Roughness]) -> np.ndarray:
    return np.array([problem.experiments[one.experiments[0]].fixed[one.name] for one in free])


def _quadratic_model(problem: Problem, vector: np.ndarray) -> QuadraticModel:
    """Return the quadratic model in units of the scales. A parameter on a bound is held there."""
    found = sensitivities(problem, vector[None])
    free = problem.free_parameters.scales * (on_bound(problem.free_parameters, vector) == 0)
    information = found.information()[0] * np.outer(free, free) + 1e-6 * np.eye(len(vector))
    return QuadraticModel(np.nan_to_num(found.gradient[0]) * free, information)


def _with_roughness(problem: Problem, free: Sequence[Roughness], values: np.ndarray) -> Problem:
    """Put each roughness's value into every experiment that holds it."""
    entries = [
        (index, one.name, value)
        for one, value in zip(free, values, strict=True)
        for index in one.experiments
    ]
    return eqx.tree_at(
        lambda tree: [tree.experiments[index].fixed[name] for index, name, _ in entries],
        problem,
        [as_float(value) for *_, value in entries],
    )
