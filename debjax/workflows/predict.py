"""The course of a study's culture, with bands if it has been fitted."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from debjax.errors import InputError, require_known
from debjax.inference.findings import Finding, listed
from debjax.inference.problem import Problem
from debjax.inference.uncertainty import Draws, Linearised, Uncertainty, quantiles
from debjax.inference.unknowns import Vector
from debjax.models.protocol import describe_outputs
from debjax.numerics.distribution import Distribution
from debjax.numerics.status import Status
from debjax.report.result import Result
from debjax.simulation.solve import checked_times
from debjax.study.parts import Parts
from debjax.study.study import parts_of
from debjax.workflows.comparison import INTERVAL
from debjax.workflows.job import Job
from debjax.workflows.settling import GRID_AGREEMENT, settle
from debjax.workflows.sizes import model_sizes

_DEFAULT_POINTS = 201
_MOST_DENSITIES = 5_000_000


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

    settled = settle(parts, uncertainty.centre, index, times, fitted is not None)
    problem, central = settled.problem, settled.run
    findings += settled.findings
    status, outputs, bands = Status(int(central.status)), central.outputs, {}
    plain = central.outputs.keys() - central.distributions.keys()
    order = [name for name in describe_outputs(parts.reading.model) if name in plain]
    arrays = {} if status else model_sizes(parts, times, central.distributions)
    if fitted is not None and not status and len(problem.unknowns):
        rng = np.random.default_rng(job.seed)
        outputs, draws = uncertainty.push(_outputs, problem, rng, index, times)
        for name in (name for name, s in parts.reading.model.states().items() if s.positive):
            draws[name] = uncertainty.above_zero(outputs[name], draws[name])
        ends = {name: quantiles(draws[name], INTERVAL) for name in order}
        bands = {name: {"lower": lower, "upper": upper} for name, (lower, upper) in ends.items()}
        findings += _band_findings(fitted, np.isnan(draws[order[0]][:, 0]))

    columns: dict[str, Any] = {"t": times}
    for name in order:
        columns[name] = outputs[name]
        columns |= {f"{name}.{end}": edge for end, edge in bands.get(name, {}).items()}
    densities = {name: central.outputs[name] for name in central.distributions}
    edges = {name: n.grid.edges[0] for name, n in central.distributions.items()}
    figures = {
        "t": times,
        "outputs": {name: outputs[name] for name in order} | densities,
        **({"edges": edges} if edges else {}),
        **({"grid_check": {"changes": settled.grid_changes}} if settled.grid_changes else {}),
        **({"bands": bands} if bands else {}),
        "status": status.name.lower(),
        "experiment": names[index],
        "states": list(parts.reading.model.states()),
        "labels": {name: dataclasses.asdict(parts.model_labels[name]) for name in (*order, *edges)},
        "tolerance": problem.integrator.tolerance,
    }
    words = _verdict(fitted, bool(bands), any(finding.doubt for finding in findings))
    words += _grid_verdict(settled.grid_changes, list(parts.reading.model.states()))
    if parts.draft.changes:
        words.append(f"This run sets {listed(parts.draft.changes)}, as listed at the end.")
    return job.finish(words, findings, figures, {"trajectory": pd.DataFrame(columns)}, arrays)


def _times(parts: Parts, index: int, times: Any) -> np.ndarray:
    t0 = float(parts.problem.experiments[index].t0)
    if times is None:
        ends = [series.times[-1] for series in parts.links[index].series]
        end = max(ends, default=t0)
        times = np.linspace(
            t0, end if end > t0 else t0 + parts.reading.model.duration, _DEFAULT_POINTS
        )
    times, outputs = checked_times(times, t0), describe_outputs(parts.reading.model).values()
    cells = sum(o.value.counts.size for o in outputs if isinstance(o.value, Distribution))
    if len(times) * cells > _MOST_DENSITIES:
        raise InputError(
            f"{len(times)} times of {cells} cells are too many to keep. Ask for at most "
            f"{_MOST_DENSITIES // cells} times."
        )
    return times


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


def _outputs(problem: Problem, vector: Vector, index: int, times: Any) -> Any:
    run = problem.trajectory(vector, index, times)
    return {name: values for name, values in run.outputs.items() if name not in run.distributions}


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
            "which is rough where it is wide; a posterior from debjax sample gives exact ones."
        )
    return words
