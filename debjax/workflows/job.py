"""What every job does at its start and its end."""

import contextlib
import importlib.metadata
import os
import platform
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from debjax.errors import InputError
from debjax.inference.experiment import INITIAL
from debjax.inference.findings import Finding
from debjax.inference.observation import Observation
from debjax.report.folder import SUMMARY, require_writable, stored_summary
from debjax.report.formats import strict
from debjax.report.result import DIAGRAM, FORMAT, REPORT, Result
from debjax.study.formulas import Formula
from debjax.study.parts import Parts
from debjax.study.series import Series
from debjax.study.snapshot import snapshot
from debjax.study.starts import Spread
from debjax.study.study import Study, parts_of, study_of
from debjax.study.values import Scheduled

type Location = str | os.PathLike[str]

_PACKAGES = ("debjax", "jax", "diffrax", "equinox", "optax", "optimistix", "numpyro", "arviz")
_TABLES = (
    "estimates",
    "correlations",
    "residuals",
    "curves",
    "histograms",
    "starts",
    "trajectory",
    "functions",
    "population_rates",
    "reduction",
    "equilibria",
    "cycles",
    "points",
    "branches",
    "cycle_branches",
    "bifurcation_curves",
    "regimes",
    "boundaries",
    "profiles",
    "states",
    "prior_predictive",
    "plan",
    "gains",
    "sensitivity",
)
_ARRAYS = ("fit", "posterior", "distributions", "regions", "sweep")
_RESULT_FILES = (*(f"{k}.nc" for k in _ARRAYS), *(f"{k}.csv" for k in _TABLES), DIAGRAM)
_COSTLY = ("fit", "sample", "demo", "invert")


def open_parts(study: Study | Location) -> Parts:
    """The parts of a study, or of the study in a file."""
    return parts_of(study if isinstance(study, Study) else Study.from_file(study))


def whole_number(value: Any, name: str, least: int) -> int:
    """`value`, or an `InputError` if it is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def require_free(out: Path, command: str, files: Sequence[str]) -> None:
    """Raise an `InputError` if saving these `files` in `out` would lose anything of value."""
    require_writable(out, [SUMMARY, REPORT, *files])
    earlier = stored_summary(out).get("command")
    if earlier in (*_COSTLY, "sweep") and command not in (*_COSTLY, earlier):
        raise InputError(
            f"{command} would overwrite the result of {earlier} in {out}. Choose another --out."
        )


def headline(success: str, findings: Sequence[Finding], warnings: Sequence[str]) -> str:
    """The sentence that says whether to trust a result."""
    if any(finding.doubt for finding in findings):
        return "Do not rely on these numbers: the computation is in doubt. See the warnings."
    return (
        f"{success} Read the warnings before you quote a number."
        if findings or warnings
        else success
    )


class Job:
    """One command on one study. It refuses an unusable `out` before any work is done."""

    def __init__(self, command: str, parts: Parts, seed: int, out: Location | None):
        self.started = time.monotonic()
        self.command, self.parts = command, parts
        self.seed = whole_number(seed, "seed", 0)
        self.out = None if out is None else Path(out)
        self.study_files = snapshot(parts)
        if self.out is not None:
            require_free(self.out, command, [*self.study_files, *_RESULT_FILES])

    def adopt(self, parts: Parts) -> None:
        """Go on with the same study, in which more has been settled."""
        parts.reading.sources.warnings = self.parts.reading.sources.warnings
        self.parts, self.study_files = parts, snapshot(parts)

    def require_data(self) -> None:
        """Raise an `InputError` unless there is something to estimate, and data for it."""
        if not self.parts.problem.observations:
            raise InputError(f"{self.parts.draft.source}: there are no data. Add a [[series]].")
        if not self.parts.problem.unknowns:
            raise InputError(
                f"{self.parts.draft.source}: nothing is estimated. Give a parameter a table, such "
                'as { prior = "lognormal", median = 0.5, sigma = 1 }.'
            )

    def finish(
        self,
        verdict: Sequence[str],
        findings: Sequence[Finding],
        figures: Mapping[str, Any],
        tables: Mapping[str, pd.DataFrame],
        arrays: Mapping[str, xr.DataTree],
    ) -> Result:
        """The result, saved if there is a folder for it. `figures` go into its summary."""
        parts = self.parts
        about = {
            "command": self.command,
            "title": parts.title,
            "study": parts.draft.file,
            "model": parts.model_name,
            "synthetic": parts.reading.keys.synthetic,
            "verdict": verdict,
        }
        figures = {**figures, **_inputs(parts, figures.get("varied", ()))}
        summary = summarised(about, findings, parts.warnings, figures, self.seed, self.started)
        result = Result(summary, tables, arrays, self.study_files, lambda: study_of(parts))
        return saved(result, self.out)


def summarised(
    about: Mapping[str, Any],
    findings: Sequence[Finding],
    warnings: Sequence[str],
    figures: Mapping[str, Any],
    seed: int,
    started: float,
) -> dict[str, Any]:
    """Any command's summary. The doubts come first, and then the `warnings` about its input."""
    doubts = [finding.message for finding in findings if finding.doubt]
    others = [finding.message for finding in findings if not finding.doubt]
    told = {"warnings": [*doubts, *warnings, *others], "doubts": doubts}
    record = {"seed": seed, "versions": _versions(), "seconds": time.monotonic() - started}
    return strict({"format": FORMAT, **about, **told, **figures, **record})


def saved(result: Result, out: Location | None) -> Result:
    """The result, saved if there is a folder for it."""
    if out is not None:
        result.save(out)
    return result


def _inputs(parts: Parts, varied: Sequence[str]) -> dict[str, Any]:
    """What went in, for the record. A `varied` name has no one value."""
    reading, fixed = parts.reading, {}
    for setting in reading.settings:
        match setting.value:
            case float(number):
                fixed[setting.name] = f"{number:.10g}"
            case Formula(text):
                fixed[setting.name] = text
            case Spread(values, edges):
                bins = f"{values.sum():.10g} in {len(values)} bins"
                fixed[setting.name] = str(values.tolist()) if edges is None else bins
            case Scheduled() as scheduled:
                ((kind, points),) = scheduled.table().items()
                shown = str(points) if len(points) <= 8 else f"at {len(points)} times"
                fixed[setting.name] = f"{kind} {shown}"
    checksums = {table.source: table.checksum for table in reading.sources.tables.values()}
    series = [
        {
            "name": one.name,
            "label": one.label,
            "observes": one.observes.text,
            "unit": getattr(parts.model_labels.get(one.observes.text), "unit", ""),
            "noise": one.keys.noise,
            "experiment": reading.experiment_of(one.keys),
            "points": len(one.values),
            "missing": one.missing,
            "file": "/".join(filter(None, [one.keys.dataset, one.keys.file])) or one.source,
            "read": one.notes,
            "sha256": checksums[one.source],
            **_conditions(parts, one, observation),
        }
        for one, observation in zip(reading.series, parts.problem.observations, strict=True)
    ]
    return {
        "series": series,
        "fixed": {name: text for name, text in fixed.items() if name not in varied},
        "defaults": {name: f"{value:.10g}" for name, value in parts.defaults.items()},
        "checksums": checksums,
        "time_unit": parts.units.get("t", ""),
        "equations": parts.problem.experiments[0].model.equations(),
    }


def _conditions(parts: Parts, series: Series, observation: Observation) -> dict[str, Any]:
    """Each condition's heading, and the states that settle, if the series has conditions."""
    if series.conditions is None or observation.assay is None:
        return {}
    names = (name.removeprefix(INITIAL) for name in series.conditions.names)
    held = parts.problem.assays[observation.assay].held
    states = parts.problem.experiments[observation.experiment].model.states()
    return {
        "conditions": dict(zip(names, series.conditions.headings, strict=True)),
        "settle": [name for name in states if name not in held and not series.keys.duration],
        "duration": series.keys.duration,
    }


def _versions() -> dict[str, str]:
    """Of the packages that a result depends on."""
    found = dict.fromkeys(_PACKAGES, "unknown")
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found | {"python": platform.python_version()}
