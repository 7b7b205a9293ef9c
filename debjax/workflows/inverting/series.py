"""Growth, loss and division from histograms over time, as a study of the model `cell-rates`."""

import dataclasses
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from debjax.inference.parameters.free import Vector
from debjax.inference.problem import Problem
from debjax.inference.uncertainty.fisher import NORMAL_95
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
# A rate below this share of the largest has no relative error of its own.
_NEGLIGIBLE = 1e-12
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
        rates, slopes = uncertainty.slopes(_rates, problem, times)
        relative = np.linalg.norm(slopes, axis=-1) / (rates + _NEGLIGIBLE * rates.max())
        shifts = np.array([0, -NORMAL_95, NORMAL_95])[:, None, None]
        estimates = rates * np.exp(np.minimum(shifts * relative, 100))
        table, fields = pd.DataFrame({"time": times}), {}
        for name, rows in zip(_RATES, estimates.swapaxes(0, 1), strict=True):
            table[[name, f"{name}_lower", f"{name}_upper"]] = rows[:, :-1].T
            fields[f"mean_{name}"] = dict(
                zip(("estimate", "lower", "upper"), rows[:, -1], strict=True)
            )
        mean, interval = estimate_and_interval(*estimates[:, 0, -1])
        daily = f", or {24 * estimates[0, 0, -1]:.3g} a day" if unit == "h" else ""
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
