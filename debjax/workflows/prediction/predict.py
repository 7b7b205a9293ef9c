"""The course of a study's culture, with bands if it has been fitted."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from debjax.errors import InputError
from debjax.inference.likelihood.kalman_smoother import smoothed_draws
from debjax.inference.parameters.free import Vector
from debjax.inference.problem import Problem
from debjax.inference.uncertainty.propagate import INTERVAL, quantiles
from debjax.limits import MOST_DENSITIES
from debjax.models.protocol import describe_outputs
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.ode.status import Status
from debjax.report.result import Result
from debjax.simulation.solve import checked_times
from debjax.study.compiled import CompiledStudy
from debjax.support.advice import command
from debjax.support.findings import Finding, listed
from debjax.workflows.common.job import Job
from debjax.workflows.common.targets import Target
from debjax.workflows.fitting.sizes import model_sizes
from debjax.workflows.prediction.settling import GRID_AGREEMENT, converged_run

_DEFAULT_POINTS = 201
_TRACKED = (
    "The curves follow the measured culture through its process noise, and forecast it after the "
    "last measurement. The 95% bands are a linear approximation, which is rough where it is wide."
)


def predict(job: Job, target: Target, times: Any, experiment: str | None) -> Result:
    """Simulate the target, at its starting values or else over what was fitted."""
    compiled, fitted, (index, findings) = job.compiled, target.fitted, target.experiment(experiment)
    times, uncertainty = run_times(compiled, index, times), target.uncertainty()

    settled = converged_run(compiled, uncertainty.centre, index, times, fitted is not None)
    problem, central = settled.problem, settled.run
    findings += settled.findings
    status, outputs, bands = Status(int(central.status)), central.outputs, {}
    plain = central.outputs.keys() - central.distributions.keys()
    named = {**compiled.parsed.model.starts(), **describe_outputs(compiled.parsed.model)}
    order = [name for name in named if name in plain]
    arrays = {} if status else model_sizes(compiled, times, central.distributions)
    tracked = [
        t for t in problem.timetables if t.experiment == index and fitted and not target.altered
    ]
    findings += [] if tracked else check_left_out(compiled)
    if fitted is not None and not status and len(problem.free_parameters):
        rng = np.random.default_rng(job.seed)
        if tracked:
            draws = smoothed_draws(problem, uncertainty, rng, tracked[0], times)
            outputs = {name: quantiles(draws[name], 0.5) for name in order}
        else:
            outputs, draws = uncertainty.push(_outputs, problem, rng, index, times)
            for name in (name for name, s in compiled.parsed.model.starts().items() if s.positive):
                draws[name] = uncertainty.above_zero(outputs[name], draws[name])
        ends = {name: quantiles(draws[name], INTERVAL) for name in order}
        bands = {name: {"lower": lower, "upper": upper} for name, (lower, upper) in ends.items()}
        findings += target.inherited() + _check_draws(np.isnan(draws[order[0]][:, 0]))

    columns: dict[str, Any] = {"t": times}
    for name in order:
        columns[name] = outputs[name]
        columns |= {f"{name}.{end}": edge for end, edge in bands.get(name, {}).items()}
    densities = {name: central.outputs[name] for name in central.distributions}
    edges = {name: n.grid.edges[0] for name, n in central.distributions.items()}
    fields = {
        "t": times,
        "outputs": {name: outputs[name] for name in order} | densities,
        **({"edges": edges} if edges else {}),
        **({"grid_check": {"changes": settled.grid_changes}} if settled.grid_changes else {}),
        **({"bands": bands} if bands else {}),
        "status": status.name.lower(),
        "experiment": list(compiled.parsed.starts)[index],
        "states": list(compiled.parsed.model.starts()),
        "labels": {
            name: dataclasses.asdict(compiled.model_labels[name]) for name in (*order, *edges)
        },
        "tolerance": problem.integrator.tolerance,
    }
    words = _verdict(fitted, bool(bands), any(finding.doubt for finding in findings))
    words[1:] = [_TRACKED] if tracked and bands else words[1:]
    words += _grid_verdict(settled.grid_changes, list(compiled.parsed.model.starts()))
    if compiled.raw.changes:
        words.append(f"This run sets {listed(compiled.raw.changes)}, as listed at the end.")
    return job.finish(words, findings, fields, {"trajectory": pd.DataFrame(columns)}, arrays)


def check_left_out(compiled: CompiledStudy) -> list[Finding]:
    """Warn that a plain run has none of the study's process noise."""
    return [Finding("process-noise-left-out")] if compiled.parsed.keys.process_noise else []


def run_times(compiled: CompiledStudy, index: int, times: Any) -> np.ndarray:
    """The `times`, checked; by default those that span the data, or the usual duration."""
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


def _outputs(problem: Problem, vector: Vector, index: int, times: Any) -> Any:
    run = problem.trajectory(vector, index, times)
    return {name: values for name, values in run.outputs.items() if name not in run.distributions}


def _check_draws(failed: np.ndarray) -> list[Finding]:
    if not failed.any():
        return []
    doubt = failed.mean() > 0.02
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
