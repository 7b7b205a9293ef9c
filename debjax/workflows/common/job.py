"""What every job does at its start and its end."""

import contextlib
import functools
import importlib.metadata
import platform
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from debjax.errors import InputError
from debjax.report.folder import SUMMARY, require_writable, stored_summary
from debjax.report.formats import strict
from debjax.report.messages import summary_entry
from debjax.report.result import DIAGRAM, FORMAT, REPORT, Result
from debjax.study.compiled import CompiledStudy
from debjax.study.snapshot import snapshot
from debjax.study.study import Study, compiled_of, study_of
from debjax.support.advice import option
from debjax.support.findings import Finding
from debjax.workflows.common.arguments import Location, whole_number
from debjax.workflows.common.inputs import recorded_inputs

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


def open_compiled(study: Study | Location) -> CompiledStudy:
    """The parts of a study, or of the study in a file."""
    return compiled_of(study if isinstance(study, Study) else Study.from_file(study))


def require_free(out: Path, command: str, files: Sequence[str]) -> None:
    """Raise an `InputError` if saving these `files` in `out` would lose anything of value."""
    require_writable(out, [SUMMARY, REPORT, *files])
    earlier = stored_summary(out).get("command")
    if earlier in (*_COSTLY, "sweep") and command not in (*_COSTLY, earlier):
        raise InputError(
            f"{command} would overwrite the result of {earlier} in {out}. "
            f"Choose another {option('out')}."
        )


class Job:
    """One command on one study. It refuses an unusable `out` before any work is done."""

    def __init__(self, command: str, compiled: CompiledStudy, seed: int, out: Location | None):
        self.started = time.monotonic()
        self.command, self.compiled = command, compiled
        self.seed = whole_number(seed, "seed", 0)
        self.out = None if out is None else Path(out)
        self.study_files = snapshot(compiled)
        if self.out is not None:
            require_free(self.out, command, [*self.study_files, *_RESULT_FILES])

    def adopt(self, compiled: CompiledStudy) -> None:
        """Go on with the same study, in which more has been settled."""
        compiled.parsed.sources.findings = self.compiled.parsed.sources.findings
        self.compiled, self.study_files = compiled, snapshot(compiled)

    def require_data(self) -> None:
        """Raise an `InputError` unless there is something to estimate, and data for it."""
        if not self.compiled.problem.observations:
            raise InputError(f"{self.compiled.raw.source}: there are no data. Add a [[series]].")
        if not self.compiled.problem.free_parameters:
            raise InputError(
                f"{self.compiled.raw.source}: nothing is estimated. Give a parameter a table, such "
                'as { prior = "lognormal", median = 0.5, sigma = 1 }.'
            )

    def finish(
        self,
        verdict: Sequence[str],
        findings: Sequence[Finding],
        fields: Mapping[str, Any],
        tables: Mapping[str, pd.DataFrame],
        arrays: Mapping[str, xr.DataTree],
    ) -> Result:
        """The result, saved if there is a folder for it. `fields` go into its summary."""
        compiled = self.compiled
        about = {
            "command": self.command,
            "title": compiled.title,
            "study": compiled.raw.file,
            "model": compiled.model_name,
            "synthetic": compiled.parsed.keys.synthetic,
            "verdict": verdict,
            **backend(compiled.problem.obstacle),
        }
        fields = {**fields, **recorded_inputs(compiled, fields.get("varied", ()))}
        summary = summarised(about, findings, compiled.findings, fields, self.seed, self.started)
        result = Result(summary, tables, arrays, self.study_files, lambda: study_of(compiled))
        return saved(result, self.out)


def backend(obstacle: str | None) -> dict[str, str]:
    """Which compiler ran the solves and why, for a summary, given any `obstacle` to LLVM."""
    if obstacle:
        return {"backend": "xla", "backend_reason": obstacle}
    return {"backend": "llvm", "backend_reason": "JAX runs on a CPU, and the model can be lowered"}


def summarised(
    about: Mapping[str, Any],
    findings: Sequence[Finding],
    input_findings: Sequence[Finding],
    fields: Mapping[str, Any],
    seed: int,
    started: float,
) -> dict[str, Any]:
    """Make any command's summary. Doubts come first, and then the warnings about its input."""
    doubts = [finding for finding in findings if finding.doubt]
    others = [finding for finding in findings if not finding.doubt]
    entries = [summary_entry(finding) for finding in (*doubts, *input_findings, *others)]
    told = {
        "warnings": [entry["message"] for entry in entries],
        "doubts": [entry["message"] for entry in entries if entry["doubt"]],
        "findings": entries,
    }
    record = {"seed": seed, "versions": _versions(), "seconds": time.monotonic() - started}
    return strict({"format": FORMAT, **about, **told, **fields, **record})


def saved(result: Result, out: Location | None) -> Result:
    """The result, saved if there is a folder for it."""
    if out is not None:
        result.save(out)
    return result


@functools.cache
def _versions() -> dict[str, str]:
    """Of the packages that a result depends on."""
    found = dict.fromkeys(_PACKAGES, "unknown")
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found | {"python": platform.python_version()}
