"""The course of a study's culture, with bands if it has been fitted."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from debjax.errors import InputError
from debjax.inference.diagnostics.events import check_events, event_histories
from debjax.inference.diagnostics.failure import Failure
from debjax.inference.diagnostics.solver_error import GRID_AGREEMENT
from debjax.inference.diagnostics.switches import check_located
from debjax.inference.diagnostics.watched_run import at_vector
from debjax.inference.drawing_times import drawing_times, jump_times
from debjax.inference.predictors.filtered import KalmanPredictor
from debjax.inference.uncertainty.course import Prediction
from debjax.inference.uncertainty.propagate import Linearised
from debjax.limits import MOST_DENSITIES
from debjax.models.inspection import describe_outputs, grid_cells
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.ode.status import Status
from debjax.report.kinds import SimulationResult
from debjax.report.result import Result
from debjax.simulation.solve import Trajectory, checked_times
from debjax.study.checked_run import checked_run, usual_end
from debjax.study.compiled import CompiledStudy
from debjax.support.advice import command
from debjax.support.findings import Finding, any_doubt, listed
from debjax.support.trees import take
from debjax.workflows.common.inputs import derived_fields
from debjax.workflows.common.job import Job
from debjax.workflows.common.methods import solver_record
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.common.targets import Target
from debjax.workflows.fitting.sizes import model_sizes

_DEFAULT_POINTS = 201
_FROM_PRIOR = (
    "The curves are medians over the earlier posterior that [prior] names, with 95% bands. Nothing "
    "has been fitted here, and any other estimate is at its start."
)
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
    problem, run, failure = checked.problem, checked.run, checked.failure
    named = {**model.starts(), **compiled.outputs(index)}
    names = [name for name in named if name in run.outputs and name not in run.distributions]
    kalman = None if failure else _filter_to_follow(target, index)
    is_estimated = fitted is not None and len(problem.free_parameters) > 0
    banded = (is_estimated and not target.is_point_estimate) or target.prior is not None
    prediction = Prediction(problem, index, uncertainty, banded, kalman, job.seed)
    course = prediction.at(times, names, run)

    t0, end = float(problem.experiments[index].t0), float(times.max())
    end = failure.just_before(t0) if failure else end
    histories = event_histories(problem, uncertainty.centre, index, end)
    findings += checked.findings + course.findings
    findings += [] if failure else check_events({"": histories}, end)
    findings += check_located(
        [at_vector(problem, uncertainty.centre, index)],
        doubt=banded and isinstance(uncertainty, Linearised),
    )
    findings += check_left_out(compiled) if kalman is None else []
    findings += target.inherited() if is_estimated else []

    tables = {"trajectory": course.table()}
    # A few doses show well enough without a second solve, unless there is a report to draw.
    if end > times.min() and (failure or histories or job.out is not None):
        jumps = jump_times(problem, uncertainty.centre, index, histories)
        if failure or len(jumps):
            drawn = drawing_times(float(times.min()), end, jumps)
            tables["course"] = prediction.at(drawn, list(model.starts())).table()

    densities, distributions = _distributions(run)
    edges = {name: n.grid.edges[0] for name, n in run.distributions.items()}
    changes = {name: checked.grid_changes[name] for name in names if name in checked.grid_changes}
    refinements = problem.integrator.refinements
    grid = {"cells": grid_cells(model, refinements), "refinements": refinements}
    fields = {
        "t": times,
        "outputs": course.outputs | densities,
        **({"edges": edges} if edges else {}),
        **({"grid_check": {"changes": changes, **grid}} if changes else {}),
        **({"bands": course.bands} if course.bands else {}),
        "status": Status(int(run.status)).name.lower(),
        **({"failure": {"time": failure.time, "state": failure.state}} if failure else {}),
        "experiment": list(compiled.parsed.starts)[index],
        "states": list(model.starts()),
        **({"traits": [k for k in model.derived() if k in names]} if model.kinds() else {}),
        "labels": {k: dataclasses.asdict(compiled.model_labels[k]) for k in (*names, *edges)},
        "tolerance": problem.integrator.tolerance,
        "methods": target.methods(index)
        | {"solver": solver_record(model, problem.integrator), "start": t0}
        | {"filtered": kalman is not None},
        **({} if fitted or banded else derived_fields(compiled, uncertainty.centre)),
    }
    verdict = _verdict(fitted, bool(course.bands), any_doubt(findings), failure)
    if course.bands and kalman is not None:
        verdict[1:] = [_FILTERED]
    verdict += [_FROM_PRIOR] if course.bands and target.prior is not None else []
    verdict += [f"The grid was refined to {grid['cells']} cells."] if refinements else []
    verdict += _grid_verdict(changes, list(model.starts()))
    if compiled.raw.changes:
        changes = listed(compiled.raw.changes)
        verdict.append(f"This run sets {changes}, as listed at the end of the report.")
    reached = np.flatnonzero(times < end if failure else times <= end)
    arrays = (
        model_sizes(compiled, times[reached], take(distributions, reached)) if len(reached) else {}
    )
    return job.finish(SimulationResult, ResultParts(verdict, findings, fields, tables, arrays))


def check_left_out(compiled: CompiledStudy) -> list[Finding]:
    """Warn that a plain run has none of the study's process noise."""
    return [Finding("process-noise-left-out")] if compiled.parsed.keys.process_noise else []


def run_times(compiled: CompiledStudy, index: int, times: Any) -> np.ndarray:
    """Check the `times`. By default they span the data, or else the model's usual duration."""
    t0 = float(compiled.problem.experiments[index].t0)
    if times is None:
        times = np.linspace(t0, usual_end(compiled, index), _DEFAULT_POINTS)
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


def _distributions(run: Trajectory) -> tuple[dict[str, Any], dict[str, Distribution]]:
    """Give each distribution as its density and as it is, up to any failure of the run."""
    assert run.ending is not None
    densities = {name: run.ending.outputs[name] for name in run.distributions}
    if not run.status:
        return densities, run.distributions
    return densities, {
        name: eqx.tree_at(lambda one: one.counts, n, densities[name] * np.diff(n.grid.edges))
        for name, n in run.distributions.items()
    }


def _grid_verdict(changes: dict[str, float], states: list[str]) -> list[str]:
    if not changes or not np.isfinite(most := np.max([changes[name] for name in states])):
        return []
    words = [f"A grid of twice as many cells changes no state by more than {most:.2%}."]
    rough = [f"{k} ({v:.0%})" for k, v in changes.items() if v > GRID_AGREEMENT and k not in states]
    if rough:
        words.append(f"At some times it changes {listed(rough)}, so these need more cells.")
    return words


def _verdict(
    fitted: Result | None, banded: bool, doubt: bool, failure: Failure | None
) -> list[str]:
    if failure and failure.time is not None:
        return [
            f"The run failed at t = {failure.time:.6g}, and its values end there. See the warnings."
        ]
    if doubt:
        return ["Do not rely on these values: the computation is in doubt. See the warnings."]
    words = ["The run succeeded, and a tighter solver tolerance gives the same course."]
    if banded and fitted is not None and "posterior" in fitted.arrays:
        words.append("The curves are medians over the posterior, with 95% bands.")
    elif banded and fitted is not None:
        words.append(
            "The curves are those of the best fit. Their 95% bands are a linear approximation, "
            f"which is rough where it is wide; a posterior from {command('sample')} gives exact "
            "ones."
        )
    return words
