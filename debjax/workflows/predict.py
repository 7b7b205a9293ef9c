"""The course of a study's culture, with bands if it has been fitted."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from debjax.errors import InputError, require_known
from debjax.inference.findings import Finding, listed
from debjax.inference.problem import Problem, map_vectors
from debjax.inference.uncertainty import Draws, Linearised, Uncertainty, quantiles
from debjax.inference.unknowns import Vector
from debjax.models.protocol import describe_outputs
from debjax.numerics.integrator import TIGHTEST_TOLERANCE, Integrator
from debjax.numerics.status import Status
from debjax.report.result import Result
from debjax.simulation.solve import SIMULATION_TOLERANCE, Trajectory, checked_times
from debjax.study.parts import Parts
from debjax.study.study import parts_of
from debjax.workflows.comparison import INTERVAL
from debjax.workflows.job import Job

_DEFAULT_POINTS = 201
# A run is repeated at a tighter tolerance until no state moves by more than the first share.
_AGREEMENT, _DISAGREEMENT = 1e-3, 1e-2


def predict(job: Job, fitted: Result | None, times: Any, experiment: str | None) -> Result:
    """Simulate the job's study, at its starting values or else over what was `fitted`."""
    parts, findings = job.parts, []
    names = list(parts.reading.starts)
    if experiment is None and len(names) > 1:
        findings.append(Finding(f'This is "{names[0]}", of {listed(names)}. See --experiment.'))
    require_known(experiment or names[0], names, "experiment")
    index = names.index(experiment or names[0])
    times = _times(parts, index, times)
    uncertainty = _uncertainty(parts, fitted)

    problem, central, solver_findings = _settle(parts, uncertainty.centre, index, times, fitted)
    findings += solver_findings
    status, outputs, bands = Status(int(central.status)), central.outputs, {}
    order = list(describe_outputs(parts.reading.model))
    if fitted is not None and not status and len(problem.unknowns):
        rng = np.random.default_rng(job.seed)
        outputs, draws = uncertainty.push(_outputs, problem, rng, index, times)
        for name in (name for name, s in parts.reading.model.states().items() if s.positive):
            draws[name] = uncertainty.above_zero(outputs[name], draws[name])
        edges = {name: quantiles(draws[name], INTERVAL) for name in order}
        bands = {name: {"lower": lower, "upper": upper} for name, (lower, upper) in edges.items()}
        findings += _band_findings(fitted, np.isnan(draws[order[0]][:, 0]))

    columns: dict[str, Any] = {"t": times}
    for name in order:
        columns[name] = outputs[name]
        columns |= {f"{name}.{end}": edge for end, edge in bands.get(name, {}).items()}
    figures = {
        "t": times,
        "outputs": {name: outputs[name] for name in order},
        **({"bands": bands} if bands else {}),
        "status": status.name.lower(),
        "experiment": names[index],
        "states": list(parts.reading.model.states()),
        "labels": {name: dataclasses.asdict(parts.model_labels[name]) for name in order},
        "tolerance": problem.integrator.tolerance,
    }
    words = _verdict(fitted, bool(bands), any(finding.doubt for finding in findings))
    if parts.draft.changes:
        words.append(f"This run sets {listed(parts.draft.changes)}, as listed at the end.")
    return job.finish(words, findings, figures, {"trajectory": pd.DataFrame(columns)}, {})


def _times(parts: Parts, index: int, times: Any) -> np.ndarray:
    t0 = float(parts.problem.experiments[index].t0)
    if times is None:
        ends = [series.times[-1] for series in parts.links[index].series]
        end = max(ends, default=t0)
        times = np.linspace(
            t0, end if end > t0 else t0 + parts.reading.model.duration, _DEFAULT_POINTS
        )
    return checked_times(times, t0)


def _uncertainty(parts: Parts, fitted: Result | None) -> Uncertainty:
    """What is known of the unknowns that the changed study still has."""
    unknowns = parts.problem.unknowns
    if fitted is None or not unknowns:
        return Draws(unknowns.start[None])
    before = parts_of(fitted.study).problem.unknowns.members
    for unknown in unknowns:
        if not any(
            (u.name, u.prior, u.logged) == (unknown.name, unknown.prior, unknown.logged)
            for u in before
        ):
            raise InputError(
                f"{unknown.name} cannot be estimated in a prediction. Give it a number, a formula "
                "or a schedule."
            )
    if "posterior" in fitted.arrays:
        draws = fitted.posterior["posterior"]
        return Draws(np.stack([u.to_vector(np.ravel(draws[u.name])) for u in unknowns], axis=1))
    stored = fitted.arrays["fit"].dataset.sel(parameter=unknowns.names, other=unknowns.names)
    estimates = zip(unknowns, stored["estimate"].values, strict=True)
    return Linearised(np.array([u.to_vector(x) for u, x in estimates]), stored["covariance"].values)


def _settle(
    parts: Parts, vector: np.ndarray, index: int, times: np.ndarray, fitted: Result | None
) -> tuple[Problem, Trajectory, list[Finding]]:
    """Tighten the tolerance, unless the study sets one, until a tighter one changes nothing."""
    problem, states = parts.problem, parts.reading.model.states()
    chosen = "tolerance" in parts.reading.keys.solver
    tolerance = float(problem.integrator.tolerance) if chosen or fitted else SIMULATION_TOLERANCE

    def attempt(integrator: Integrator) -> Trajectory:
        solved = map_vectors(
            Problem.trajectory, problem.with_integrator(integrator), vector[None], index, times
        )
        return jax.tree.map(lambda rows: rows[0], solved)

    def cramped(result: Trajectory, limit: int) -> bool:
        return bool(result.status == Status.STEP_LIMIT)

    while True:
        roomy, exact = problem.integrator.at(tolerance / 30).with_room(attempt, cramped)
        problem = problem.with_integrator(roomy.at(tolerance))
        result = attempt(problem.integrator)
        if result.status:
            message = (
                f"The run failed, so there are no values: {Status(int(result.status)).reason}."
            )
            return problem, result, [Finding(message, doubt=True)]
        error = 0.0
        for name, state in states.items():
            size = np.abs(exact.outputs[name]) + (1e-300 if state.positive else state.scale)
            error = np.maximum(
                error, np.max(np.abs(result.outputs[name] - exact.outputs[name]) / size)
            )
        if error <= _AGREEMENT or chosen or exact.status or tolerance <= 1e3 * TIGHTEST_TOLERANCE:
            break
        tolerance /= 30
    if error <= _DISAGREEMENT:
        return problem, result, []
    outcome = "could not be finished" if exact.status else f"differs by {error:.0%}"
    message = (
        f"A run at a tighter tolerance than {tolerance:g} {outcome}, so these values may be wrong. "
        f"{'Leave out the tolerance, or ask' if chosen else 'The run may be chaotic. Ask'} for a "
        "shorter time."
    )
    return problem, result, [Finding(message, doubt=True)]


def _outputs(problem: Problem, vector: Vector, index: int, times: Any) -> Any:
    return problem.trajectory(vector, index, times).outputs


def _band_findings(fitted: Result, failed: np.ndarray) -> list[Finding]:
    findings = []
    if fitted.in_doubt:
        message = f"This rests on a result that is in doubt. {fitted.summary['doubts'][0]}"
        findings.append(Finding(message, doubt=True))
    elif fitted.warnings:
        findings.append(
            Finding("This rests on a result that has warnings of its own. See its report.")
        )
    if failed.any():
        message = f"{failed.sum()} of {len(failed)} draws could not be solved, and are left out."
        findings.append(Finding(message, doubt=bool(failed.mean() > 0.02)))
    return findings


def _verdict(fitted: Result | None, banded: bool, doubt: bool) -> list[str]:
    if doubt:
        return ["Do not rely on these values: the computation is in doubt. See the warnings."]
    words = ["The run succeeded, and a tighter solver tolerance gives the same course."]
    if banded and fitted is not None and "posterior" in fitted.arrays:
        words.append("The curves are medians over the posterior, with 95% bands.")
    elif banded:
        words.append(
            "The curves are those of the best fit. Their 95% bands are a linear approximation, "
            "which is rough where it is wide; a posterior from debjax sample gives exact ones."
        )
    return words
