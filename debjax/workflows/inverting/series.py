"""Growth, loss and division from histograms over time, as a study of the model `cell-rates`."""

import dataclasses
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from debjax.inference.parameters.free import Vector
from debjax.inference.problem import Problem
from debjax.inference.uncertainty.propagate import Linearised
from debjax.report.numbers import estimate_and_interval
from debjax.report.result import Result
from debjax.study.changes import changed
from debjax.study.inversion.steady import SizeStudy
from debjax.study.inversion.time_series import series_document
from debjax.study.locations import at
from debjax.support.progress import Progress
from debjax.workflows.common.job import Job
from debjax.workflows.fitting.curves import span
from debjax.workflows.fitting.fit import NORMAL_95, run_fit

_STARTS, _TIMES, _NEGLIGIBLE = 4, 241, 1e-12
_RATES = ("division_rate", "growth_rate", "loss_rate")


def invert_series(study: SizeStudy, seed: int, out: Path | None, progress: Progress) -> Result:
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

    def extend(problem: Problem, uncertainty: Linearised) -> Any:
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
        daily = f", or {24 * estimates[0, 0, -1]:.3g} a day" * (unit == "h")
        sentence = (
            f"On average a cell divides at the rate {mean} ({interval}) per "
            f"{unit or 'unit of time'}{daily}. This comes from the shapes of the histograms alone, "
            "and takes deaths to be alike at all sizes. Shrinking and division can mimic each "
            "other, so the rate may depend on the model by far more than its interval: check it "
            "against counts of cells."
        )
        return [sentence], fields, {"population_rates": table}

    return run_fit(Job("invert", compiled, seed, out), _STARTS, progress, extend)


def _rates(problem: Problem, vector: Vector, times: np.ndarray) -> Any:
    """A row for each rate: its value at each time, and last its mean."""
    outputs = problem.trajectory(vector, 0, times).outputs
    rates = jnp.stack([outputs[name] for name in _RATES])
    means = jnp.trapezoid(rates, times) / (times[-1] - times[0])
    return jnp.column_stack([rates, means])
