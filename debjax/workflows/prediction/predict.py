"""The course of a study's culture, with bands if it has been fitted."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from debjax.errors import InputError
from debjax.formulas import element_name
from debjax.inference.diagnostics.solver_error import GRID_AGREEMENT
from debjax.inference.likelihood.kalman_smoother import smoothed_draws
from debjax.inference.parameters.free import Vector
from debjax.inference.predictors.filtered import KalmanPredictor
from debjax.inference.problem import Problem
from debjax.inference.uncertainty.propagate import INTERVAL, Uncertainty, quantiles
from debjax.limits import MOST_DENSITIES
from debjax.models.protocol import describe_outputs
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.ode.status import Status
from debjax.report.kinds import SimulationResult
from debjax.report.result import Result
from debjax.simulation.solve import checked_times
from debjax.study.compiled import CompiledStudy
from debjax.support.advice import command
from debjax.support.findings import Finding, any_doubt, listed
from debjax.workflows.common.job import Job
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.common.targets import Target
from debjax.workflows.fitting.sizes import model_sizes
from debjax.workflows.prediction.checked_run import checked_run

_DEFAULT_POINTS = 201
_FILTERED = (
    "The curves follow the measured culture through its process noise, and forecast it after the "
    "last measurement. The 95% bands are a linear approximation, which is rough where it is wide."
)


def predict(job: Job, target: Target, times: Any, experiment: str | None) -> SimulationResult:
    """Simulate the target, at its starting values or else over what was fitted."""
    compiled, fitted, model = job.compiled, target.fitted, job.compiled.parsed.model
    index, findings = target.experiment(experiment)
    times, uncertainty = run_times(compiled, index, times), target.uncertainty()
    checked = checked_run(compiled, uncertainty.centre, index, times, fitted=fitted is not None)
    problem, run, status = checked.problem, checked.run, Status(int(checked.run.status))
    findings += checked.findings
    named = {**model.starts(), **describe_outputs(model)}
    names = [name for name in named if name in run.outputs and name not in run.distributions]
    outputs: dict[str, Any] = {name: run.outputs[name] for name in names}
    bands = {}
    kalman = _filter_to_follow(target, index)
    if kalman is None:
        findings += check_left_out(compiled)
    if fitted is not None and not status and len(problem.free_parameters):
        rng = np.random.default_rng(job.seed)
        if kalman is None:
            centres, draws = _centres_and_draws(problem, uncertainty, rng, index, times)
        else:
            draws = smoothed_draws(problem, uncertainty, rng, kalman, times)
            centres = {name: quantiles(draws[name], 0.5) for name in names}
        for name in names:
            outputs[name] = centres[name]
            bands[name] = dict(
                zip(("lower", "upper"), quantiles(draws[name], INTERVAL), strict=True)
            )
        first = draws[names[0]]
        findings += target.inherited() + _check_draws(np.isnan(first.reshape(len(first), -1)[:, 0]))

    edges = {name: n.grid.edges[0] for name, n in run.distributions.items()}
    changes = {name: checked.grid_changes[name] for name in names if name in checked.grid_changes}
    fields = {
        "t": times,
        "outputs": outputs | {name: run.outputs[name] for name in run.distributions},
        **({"edges": edges} if edges else {}),
        **({"grid_check": {"changes": changes}} if changes else {}),
        **({"bands": bands} if bands else {}),
        "status": status.name.lower(),
        "experiment": list(compiled.parsed.starts)[index],
        "states": list(model.starts()),
        "labels": {k: dataclasses.asdict(compiled.model_labels[k]) for k in (*names, *edges)},
        "tolerance": problem.integrator.tolerance,
    }
    verdict = _verdict(fitted, bool(bands), any_doubt(findings))
    if bands and kalman is not None:
        verdict[1:] = [_FILTERED]
    verdict += _grid_verdict(changes, list(model.starts()))
    if compiled.raw.changes:
        verdict.append(f"This run sets {listed(compiled.raw.changes)}, as listed at the end.")
    tables = {"trajectory": _trajectory(times, outputs, bands)}
    arrays = {} if status else model_sizes(compiled, times, run.distributions)
    return job.finish(SimulationResult, ResultParts(verdict, findings, fields, tables, arrays))


def check_left_out(compiled: CompiledStudy) -> list[Finding]:
    """Warn that a plain run has none of the study's process noise."""
    return [Finding("process-noise-left-out")] if compiled.parsed.keys.process_noise else []


def run_times(compiled: CompiledStudy, index: int, times: Any) -> np.ndarray:
    """Check the `times`. By default they span the data, or else the model's usual duration."""
    t0 = float(compiled.problem.experiments[index].t0)
    if times is None:
        ends = [one.times[-1] for one in compiled.resolved[index].series if not one.conditions]
        end = max(ends, default=t0)
        times = np.linspace(
            t0, end if end > t0 else t0 + compiled.parsed.model.duration, _DEFAULT_POINTS
        )
    times, outputs = checked_times(times, t0), describe_outputs(compiled.parsed.model).values()
    cells = sum(o.value.counts.size for o in outputs if isinstance(o.value, Distribution))
    if len(times) * cells > MOST_DENSITIES:
        raise InputError(
            f"{len(times)} times of {cells} cells are too many to keep. Ask for at most "
            f"{MOST_DENSITIES // cells} times."
        )
    return times


def _filter_to_follow(target: Target, experiment: int) -> int | None:
    """Find the index of the experiment's Kalman filter, if this is the culture that it measured."""
    if target.fitted is None or target.altered:
        return None
    filters = target.compiled.problem.predictors_of_kind(KalmanPredictor)
    return next((i for i, one in filters.items() if one.experiment == experiment), None)


def _centres_and_draws(
    problem: Problem, uncertainty: Uncertainty, rng: np.random.Generator, index: int, times: Any
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Carry the uncertainty of the parameters to each output of one experiment."""
    centres, draws = uncertainty.push(_outputs, problem, rng, index, times)
    for name, state in problem.experiments[index].model.starts().items():
        if state.positive:
            draws[name] = uncertainty.above_zero(centres[name], draws[name])
    return centres, draws


def _trajectory(
    times: np.ndarray, outputs: dict[str, Any], bands: dict[str, dict[str, Any]]
) -> pd.DataFrame:
    """Make a column of each output and each edge of its band. An array has one for each element."""
    columns: dict[str, Any] = {"t": times}
    for name, values in outputs.items():
        for element in np.ndindex(np.shape(values)[1:]):
            column = element_name(name, element) if element else name
            columns[column] = np.asarray(values)[:, *element]
            for end, edge in bands.get(name, {}).items():
                columns[f"{column}.{end}"] = edge[:, *element]
    return pd.DataFrame(columns)


def _outputs(problem: Problem, vector: Vector, index: int, times: Any) -> Any:
    run = problem.trajectory(vector, index, times)
    return {name: values for name, values in run.outputs.items() if name not in run.distributions}


def _check_draws(failed: np.ndarray) -> list[Finding]:
    if not failed.any():
        return []
    doubt = bool(failed.mean() > 0.02)
    return [Finding("draws-failed", doubt=doubt, count=failed.sum(), draws=len(failed))]


def _grid_verdict(changes: dict[str, float], states: list[str]) -> list[str]:
    if not changes or not np.isfinite(most := np.max([changes[name] for name in states])):
        return []
    words = [f"A grid of twice as many cells changes no state by more than {most:.2%}."]
    rough = [f"{k} ({v:.0%})" for k, v in changes.items() if v > GRID_AGREEMENT and k not in states]
    if rough:
        words.append(f"At some times it changes {listed(rough)}, so these need more cells.")
    return words


def _verdict(fitted: Result | None, banded: bool, doubt: bool) -> list[str]:
    if doubt:
        return ["Do not rely on these values: the computation is in doubt. See the warnings."]
    words = ["The run succeeded, and a tighter solver tolerance gives the same course."]
    if banded and fitted is not None and "posterior" in fitted.arrays:
        words.append("The curves are medians over the posterior, with 95% bands.")
    elif banded:
        words.append(
            "The curves are those of the best fit. Their 95% bands are a linear approximation, "
            f"which is rough where it is wide; a posterior from {command('sample')} gives exact "
            "ones."
        )
    return words
