"""Fitting a problem that has unknown smooth functions, and choosing how rough each may be."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import numpy as np

from debjax.errors import InputError
from debjax.inference.diagnostics.identifiability import on_bound
from debjax.inference.optimise.fisher_scoring import maximise
from debjax.inference.optimise.marginal_likelihood import roughness_factors
from debjax.inference.problem import Problem, evaluate_one
from debjax.inference.uncertainty.fisher import sensitivities
from debjax.models.parameters import as_float
from debjax.support.advice import command
from debjax.support.findings import Finding
from debjax.support.progress import Progress

_MOST_ROUNDS, _SETTLED, _OTHER_PEAK = 12, 0.1, 30.0


@dataclasses.dataclass(frozen=True)
class Roughness:
    """A fixed number of some experiments, which multiplies some of the unknowns."""

    name: str
    experiments: tuple[int, ...]
    free_parameters: tuple[int, ...]


def choose_roughness(
    problem: Problem, free: Sequence[Roughness], progress: Progress
) -> tuple[list[float], np.ndarray]:
    """Each one's value by the marginal likelihood, and the best vector at those values."""
    progress("Smoothing", 0, "compiling")
    vector, blocks = problem.free_parameters.start, [np.array(one.free_parameters) for one in free]
    problem = problem.with_enough_steps(vector)
    if not np.isfinite((first := evaluate_one(problem, vector)).log_density):
        raise InputError(
            "The model cannot be compared with the data at the starting values: "
            f"{problem.fault(first)}. Check the medians and the formulas; {command('check')} "
            "shows them."
        )
    usual = np.array([problem.experiments[one.experiments[0]].fixed[one.name] for one in free])
    values = usual.copy()
    for turn in range(_MOST_ROUNDS):
        problem = _with_roughness(problem, free, values).with_enough_steps(vector)
        (vector,) = maximise(problem, vector[None], unit=1.0, least_gain=0.01)
        factors = roughness_factors(*_quadratic_model(problem, vector), blocks, values / usual)
        values, vector = values * factors, vector.copy()
        for block, factor in zip(blocks, factors, strict=True):
            vector[block] /= factor
        if np.abs(np.log(factors)).max() < _SETTLED:
            break
        progress("Smoothing", (turn + 1) / _MOST_ROUNDS, f"round {turn + 1}")
    return [float(f"{value:.4g}") for value in values], vector


def check_roughness(problem: Problem, chosen_at: np.ndarray, best: np.ndarray) -> list[Finding]:
    """Warn if a later start found a far higher peak than the one that set the roughness."""
    before, after = (evaluate_one(problem, vector).log_density for vector in (chosen_at, best))
    if after > before + _OTHER_PEAK:
        return [Finding("roughness-from-poorer-fit", gain=after - before)]
    return []


def _quadratic_model(problem: Problem, vector: np.ndarray) -> tuple[np.ndarray, ...]:
    """The information, the gradient and the vector, in scales. A bound holds what it stops."""
    local, scales = sensitivities(problem, vector[None]), problem.free_parameters.scales
    free = scales * (on_bound(problem.free_parameters, vector) == 0)
    information = local.information()[0] * np.outer(free, free) + 1e-6 * np.eye(len(vector))
    return information, np.nan_to_num(local.gradient[0]) * free, vector / scales


def _with_roughness(problem: Problem, free: Sequence[Roughness], values: np.ndarray) -> Problem:
    places = [
        (e, one.name, v) for one, v in zip(free, values, strict=True) for e in one.experiments
    ]
    return eqx.tree_at(
        lambda p: [p.experiments[e].fixed[name] for e, name, _ in places],
        problem,
        [as_float(value) for *_, value in places],
    )
