"""Growth, loss and division from histograms over time, as a study of the model `cell-rates`."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from debjax.inference.diagnostics.abundance import check_abundance
from debjax.inference.forms.agreement import Agreement, FormEstimate, agreement, leaves_pattern
from debjax.inference.forms.restricted import RestrictedFit, log_likelihood, restricted_fit
from debjax.inference.parameters.free import Vector
from debjax.inference.problem import Problem
from debjax.inference.uncertainty.intervals import relative_bands
from debjax.inference.uncertainty.propagate import Linearised
from debjax.report.kinds import InversionResult
from debjax.report.messages.forms import rate_sentences
from debjax.study.changes import changed
from debjax.study.inversion.forms import held_by_form
from debjax.study.inversion.steady import SizeStudy
from debjax.study.inversion.time_series import series_document
from debjax.study.locations import at
from debjax.support.parallel import in_parallel
from debjax.support.progress import Progress
from debjax.workflows.common.job import Job
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.fitting.curves import span
from debjax.workflows.fitting.fit import run_fit

_STARTS = 4
_TIMES = 241
# The indices of the two series.
_SIZES, _COUNTS = 0, 1
_RATES = ("division_rate", "growth_rate", "loss_rate")


def invert_series(
    study: SizeStudy, seed: int, out: Path | None, progress: Progress
) -> InversionResult:
    """Fit the study that the histograms suggest, and then the simpler forms of growth and loss."""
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
        parts = _population_rates(problem, uncertainty, times)
        parts.add(_by_form(problem, uncertainty, times, held_by_form(compiled), progress))
        if counted := study.keys.abundance is not None:
            rate = parts.fields["mean_division_rate"]["estimate"]
            parts.findings += check_abundance(problem, uncertainty.vector, _COUNTS, rate)
        forms, rate_range = parts.fields["forms"], parts.fields["division_rate_range"]
        parts.verdict += rate_sentences(forms, rate_range, unit, counted)
        return parts

    result = run_fit(Job("invert", compiled, seed, out), _STARTS, progress, extend)
    assert isinstance(result, InversionResult)
    return result


def _population_rates(problem: Problem, fit: Linearised, times: np.ndarray) -> ResultParts:
    """Give the whole population's rates at each time, and their means, with intervals."""
    bands = relative_bands(*fit.jacobians(_rates, problem, times))
    over_time, means = bands[..., :-1], bands[..., -1]
    table, fields = pd.DataFrame({"time": times}), {}
    for i, name in enumerate(_RATES):
        table[[name, f"{name}_lower", f"{name}_upper"]] = over_time[:, i].T
        fields[f"mean_{name}"] = dict(zip(("estimate", "lower", "upper"), means[:, i], strict=True))
    return ResultParts(fields=fields, tables={"population_rates": table})


def _by_form(
    problem: Problem,
    first: Linearised,
    times: np.ndarray,
    forms: Mapping[str, Mapping[str, float]],
    progress: Progress,
) -> ResultParts:
    """Fit each further form from the `first` one's fit, and compare their division rates."""
    progress("Other forms", 0, f"{len(forms) - 1} of growth and loss")
    fits = [RestrictedFit(first, log_likelihood(problem, first.vector), finished=True)]
    fits += in_parallel(partial(restricted_fit, problem, first.vector), [*forms.values()][1:])
    estimates, notes = {}, {}
    for (name, held), found in zip(forms.items(), fits, strict=True):
        if found is None:
            notes[name] = "could not be solved"
            continue
        bands = relative_bands(*found.fit.jacobians(_rates, problem, times))
        rate, lower, upper = bands[:, _RATES.index("division_rate"), -1].tolist()
        estimates[name] = FormEstimate(name, rate, lower, upper, found.log_likelihood, len(held))
        notes[name] = "" if found.finished else "search unfinished"
    progress("Other forms", 1, "")
    misfit = leaves_pattern(problem, first.vector, _SIZES)
    together = agreement(list(estimates.values()), misfit)
    rows = [_row(name, estimates.get(name), notes[name], together) for name in forms]
    rate_range = {"lower": together.lower, "upper": together.upper, "misfit": misfit}
    return ResultParts(
        findings=together.findings,
        fields={"forms": rows, "division_rate_range": rate_range},
        tables={"forms": pd.DataFrame(rows).astype({"in_range": float})},
    )


def _row(name: str, form: FormEstimate | None, note: str, together: Agreement) -> dict[str, Any]:
    """Describe one form, for the summary and the table."""
    in_range = form in together.kept
    return {
        "name": name,
        "division_rate": form and form.estimate,
        "lower": form and form.lower,
        "upper": form and form.upper,
        "log_likelihood": form and form.log_likelihood,
        "in_range": in_range,
        "note": "ruled out" if form and not in_range else note,
    }


def _rates(problem: Problem, vector: Vector, times: np.ndarray) -> Any:
    """Give a row for each rate, with its value at each time and last its mean over time."""
    outputs = problem.trajectory(vector, 0, times).outputs
    rates = jnp.stack([outputs[name] for name in _RATES])
    means = jnp.trapezoid(rates, times) / (times[-1] - times[0])
    return jnp.column_stack([rates, means])
