"""Growth, loss and division from histograms over time, as a study of the model `cell-rates`."""

import dataclasses
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from debjax.inference.parameters.free import Vector
from debjax.inference.problem import Problem
from debjax.inference.uncertainty.intervals import relative_bands
from debjax.inference.uncertainty.propagate import Linearised
from debjax.report.kinds import InversionResult
from debjax.report.numbers import estimate_and_interval
from debjax.study.changes import changed
from debjax.study.inversion.steady import SizeStudy
from debjax.study.inversion.time_series import series_document
from debjax.study.locations import at
from debjax.support.progress import Progress
from debjax.workflows.common.job import Job
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.fitting.curves import span
from debjax.workflows.fitting.fit import run_fit

_STARTS = 4
_TIMES = 241
_RATES = ("division_rate", "growth_rate", "loss_rate")


def invert_series(
    study: SizeStudy, seed: int, out: Path | None, progress: Progress
) -> InversionResult:
    """Fit the study that the histograms suggest, and add the rates of the whole population."""
    with at(study.raw.origin):
        document = series_document(study)
    source = study.tables["snapshot"][1].source
    raw = dataclasses.replace(
        study.raw,
        document=document,
        origin=study.raw.origin or source,
        file=study.raw.file or source,
    )
    compiled = changed(raw, study.keys.parameters)
    compiled.parsed.sources.findings += study.findings
    unit = document["units"].get("t", "")

    def extend(problem: Problem, uncertainty: Linearised) -> ResultParts:
        times = span(problem, 0, _TIMES)
        bands = relative_bands(*uncertainty.slopes(_rates, problem, times))
        over_time, means = bands[..., :-1], bands[..., -1]
        table, fields = pd.DataFrame({"time": times}), {}
        for i, name in enumerate(_RATES):
            table[[name, f"{name}_lower", f"{name}_upper"]] = over_time[:, i].T
            fields[f"mean_{name}"] = dict(
                zip(("estimate", "lower", "upper"), means[:, i], strict=True)
            )
        division = means[:, _RATES.index("division_rate")]
        mean, interval = estimate_and_interval(*division)
        daily = f", or {24 * division[0]:.3g} a day" if unit == "h" else ""
        sentence = (
            f"On average a cell divides at the rate {mean} ({interval}) per "
            f"{unit or 'unit of time'}{daily}. This comes from the shapes of the histograms alone, "
            "and takes deaths to be alike at all sizes. Shrinking and division can mimic each "
            "other, so the rate may depend on the model by far more than its interval: check it "
            "against counts of cells."
        )
        return ResultParts(verdict=[sentence], fields=fields, tables={"population_rates": table})

    result = run_fit(Job("invert", compiled, seed, out), _STARTS, progress, extend)
    assert isinstance(result, InversionResult)
    return result


def _rates(problem: Problem, vector: Vector, times: np.ndarray) -> Any:
    """Give a row for each rate, with its value at each time and last its mean over time."""
    outputs = problem.trajectory(vector, 0, times).outputs
    rates = jnp.stack([outputs[name] for name in _RATES])
    means = jnp.trapezoid(rates, times) / (times[-1] - times[0])
    return jnp.column_stack([rates, means])
