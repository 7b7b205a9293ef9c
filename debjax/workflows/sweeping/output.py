"""From a sweep's saved chunks to its result."""

import dataclasses

import numpy as np
import pandas as pd
import xarray as xr

from debjax.numerics.ode.status import Status
from debjax.report.kinds import SweepResult
from debjax.report.stored import open_arrays
from debjax.support.findings import Finding, listed
from debjax.sweeps.cases import CASE, DRAW, Cases
from debjax.sweeps.checks import StatusCounts
from debjax.sweeps.runner import GRADIENT, SPILL, Runner
from debjax.sweeps.sensitivity import sobol_indices
from debjax.sweeps.store import FILE, Chunks
from debjax.sweeps.summaries import regime_name
from debjax.workflows.common.job import Job
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.common.targets import Target
from debjax.workflows.common.verdict import headline
from debjax.workflows.sweeping.file import describe_file


def finish_sweep(
    job: Job,
    target: Target,
    plan: Cases,
    runner: Runner,
    chunks: Chunks,
    parts: ResultParts,
    *,
    sensitivity: bool,
    rng: np.random.Generator,
) -> SweepResult:
    """Join the chunks into one file, and add what they hold to the `parts` of the result."""
    counts, states = StatusCounts.of(chunks), list(runner.experiment.model.states())
    path = chunks.join(plan.shape, *describe_file(job.compiled, plan, runner, counts.regimes))
    tree = parts.arrays["sweep"] = open_arrays(path)
    parts.findings[:0] = counts.findings(plan)
    if DRAW in plan.dimensions and target.fitted and "posterior" not in target.fitted.arrays:
        parts.findings.append(Finding("draws-from-fit"))
    dimensions = dict(zip(plan.dimensions, plan.shape, strict=True))
    regimes = {regime_name(code, states): n for code, n in counts.regimes.most_common()}
    parts.fields |= {
        "runs": plan.runs,
        "failed": counts.failed,
        "statuses": {Status(code).name.lower(): n for code, n in sorted(counts.statuses.items())},
        "dimensions": dimensions,
        "varied": list(plan.columns),
        "variables": list(tree.dataset.data_vars),
        "states": states,
        "tolerance": runner.integrator.tolerance,
        "regimes": regimes,
    }
    if sensitivity:
        parts.add(_sensitivity(tree.dataset, [*plan.columns], rng))
    along = listed([f"{name} ({length:,})" for name, length in dimensions.items()])
    success = f"{plan.runs - counts.failed:,} of {plan.runs:,} runs succeeded, over {along}."
    parts.verdict = [headline(success, parts.findings, job.compiled.findings)]
    if regimes:
        shares = [f"{name} ({count / plan.runs:.0%})" for name, count in regimes.items()]
        parts.verdict.append(f"How they end: {'; '.join(shares)}.")
    if job.out is None:
        tree.load().close()  # the file is a temporary one
        return job.finish(SweepResult, parts)
    result = job.finish(SweepResult, parts)
    tree.close()
    return dataclasses.replace(result, arrays={"sweep": open_arrays(job.out / FILE)})


def _sensitivity(runs: xr.Dataset, names: list[str], rng: np.random.Generator) -> ResultParts:
    """Find the Sobol indices of each number that varies. A trajectory counts by its last value."""
    indices, incomplete = {}, []
    for key, array in runs.data_vars.items():
        name, last = str(key), array.isel(t=-1) if "t" in array.dims else array
        if (
            last.dims != (CASE,)
            or last.dtype != float
            or name == SPILL
            or name.startswith(GRADIENT)
        ):
            continue
        values = last.to_numpy()
        if not np.isfinite(values).all():
            incomplete.append(name)
        elif np.ptp(values) > 1e-9 * np.abs(values).max():
            indices[name] = sobol_indices(values, names, rng)
    parts = ResultParts(fields={"sensitivity": indices})
    rows = [
        {"series": series, "name": name, **one}
        for series, by_name in indices.items()
        for name, one in by_name.items()
    ]
    if rows:
        parts.tables["sensitivity"] = pd.DataFrame(rows)
    if incomplete:
        parts.findings.append(Finding("no-sobol-indices", doubt=not rows, variables=incomplete))
    return parts
