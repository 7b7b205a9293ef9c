"""From a sweep's saved chunks to its result."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from debjax.report.result import Result, open_arrays
from debjax.support.findings import Finding, listed
from debjax.sweeps.cases import CASE, DRAW, Cases
from debjax.sweeps.runner import GRADIENT, SPILL, Runner
from debjax.sweeps.sensitivity import sobol_indices
from debjax.sweeps.store import FILE, Chunks
from debjax.sweeps.summaries import regime_name
from debjax.workflows.common.job import Job
from debjax.workflows.common.targets import Target
from debjax.workflows.common.verdict import headline
from debjax.workflows.sweeping.checks import StatusCounts
from debjax.workflows.sweeping.file import describe_file


def finish_sweep(
    job: Job,
    target: Target,
    plan: Cases,
    runner: Runner,
    chunks: Chunks,
    sensitivity: bool,
    findings: list[Finding],
    fields: dict[str, Any],
    rng: np.random.Generator,
) -> Result:
    """Join the chunks into one file, and say what they hold."""
    tally, states = StatusCounts.of(chunks), list(runner.experiment.model.states())
    path = chunks.join(plan.shape, *describe_file(job.compiled, plan, runner, tally.regimes))
    tree, tables, findings = open_arrays(path), {}, tally.findings() + findings
    if DRAW in plan.dimensions and target.fitted and "posterior" not in target.fitted.arrays:
        findings.append(Finding("draws-from-fit"))
    fields |= {
        "runs": plan.runs,
        "failed": tally.failed,
        "dimensions": dict(zip(plan.dimensions, plan.shape, strict=True)),
        "varied": list(plan.columns),
        "variables": list(tree.dataset.data_vars),
        "states": states,
        "tolerance": runner.integrator.tolerance,
        "regimes": {regime_name(code, states): n for code, n in tally.regimes.most_common()},
    }
    along = listed([f"{name} ({length:,})" for name, length in fields["dimensions"].items()])
    success = f"{plan.runs - tally.failed:,} of {plan.runs:,} runs succeeded, over {along}."
    shares = [f"{name} ({count / plan.runs:.0%})" for name, count in fields["regimes"].items()]
    words = [f"How they end: {'; '.join(shares)}."] * bool(shares)
    if sensitivity:
        fields["sensitivity"], left_out = _indices(tree.dataset, [*plan.columns], rng)
        rows = [
            {"series": k, "name": name, **one}
            for k, own in fields["sensitivity"].items()
            for name, one in own.items()
        ]
        tables |= {"sensitivity": pd.DataFrame(rows)} if rows else {}
        if left_out:
            findings.append(Finding("no-sobol-indices", doubt=not rows, variables=left_out))
    verdict = [headline(success, findings, job.compiled.findings), *words]
    if job.out is None:
        tree.load().close()
        return job.finish(verdict, findings, fields, tables, {"sweep": tree})
    result = job.finish(verdict, findings, fields, tables, {"sweep": tree})
    tree.close()
    return dataclasses.replace(result, arrays={"sweep": open_arrays(job.out / FILE)})


def _indices(
    runs: xr.Dataset, names: list[str], rng: np.random.Generator
) -> tuple[dict[str, Any], list[str]]:
    """Of each number that varies between runs, or of a trajectory's last; and those with gaps."""
    found, left_out = {}, []
    for name, array in runs.data_vars.items():
        array = array.isel(t=-1) if "t" in array.dims else array
        if (
            array.dims != (CASE,)
            or array.dtype != float
            or name == SPILL
            or str(name).startswith(GRADIENT)
        ):
            continue
        if not np.isfinite(values := array.to_numpy()).all():
            left_out.append(str(name))
        elif np.ptp(values) > 1e-9 * np.abs(values).max():
            found[name] = sobol_indices(values, names, rng)
    return found, left_out
