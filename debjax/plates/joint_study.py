"""A plate as one study, in which the wells share their parameters, for `fit` and `sample`."""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from debjax.errors import InputError
from debjax.formulas import is_usable_name
from debjax.inference.experiment import INITIAL
from debjax.inference.parameters.free import FreeParameter
from debjax.plates.doses import RESPONSES
from debjax.plates.layout import conditions_of, numbers_in
from debjax.plates.template import Template
from debjax.plates.wells import WellResult
from debjax.study.snapshot import STUDY_FILE, UNSAVED_MODEL, snapshot
from debjax.support.advice import option
from debjax.support.findings import listed
from debjax.support.toml_text import toml_document

READINGS = "readings.csv"
"""The file of the study's data."""

# With this, 95% of a prior lies within a factor of 19 of its median.
_SIGMA = 1.5
_NO_LABEL = "unlabelled"
_HEADING = """\
# The wells of a plate as one study. Run it with debjax fit or debjax sample.
# {readings} has the readings of {count} wells, after any blank and calibration.
# The priors are wide, and are centred on the wells' own fits. Replace them with what you know.
# An estimate with `by` has its own value for each label of those columns. Without, all share it.
"""


class DoseLaw(NamedTuple):
    """How the `rate` depends on the layout's `column`, with `starts` for the `response`'s names."""

    rate: str
    column: str
    response: str
    starts: Mapping[str, float]


class JointStudy(NamedTuple):
    """The `files` of a study by name, apart from its table of `readings`."""

    files: dict[str, bytes]
    readings: pd.DataFrame


def joint_study(
    template: Template,
    results: Sequence[WellResult],
    by: Sequence[str],
    law: DoseLaw | None,
    about: Mapping[str, Any],
) -> JointStudy:
    """Write the study, with an experiment for each condition, or without any for each well.

    The columns that enter the model as numbers, a dose among them, explain the differences between
    their conditions. So those conditions share every estimate, and the other columns separate them.
    `about` has the study's `title`, and whether it is `synthetic`.
    """
    files = snapshot(template.compiled)
    document = tomllib.loads(files.pop(STUDY_FILE).decode())
    del files[document["series"][0]["file"]]
    if document["model"]["name"] == UNSAVED_MODEL:
        raise InputError(
            f"{option('write_study')} cannot write a model that is a class in Python. Put the "
            'class in a file, and give the model as "FILE.py:Class".'
        )
    numeric: list[str] = sorted({*template.columns.values(), *([law.column] if law else [])})
    chosen = _chosen(results, by, numeric)
    readings, headings = _readings(chosen, by, numeric, template)
    separating = [headings[one] for one in by if one not in numeric] if by else ["well"]
    separating = [one for one in separating if readings[one].nunique() > 1 and (by or not numeric)]
    own: dict[str, Any] = {"by": separating} if separating else {}

    def put(name: str, value: Any) -> None:
        section = "initial" if name.startswith(INITIAL) else "parameters"
        document.setdefault(section, {})[name.removeprefix(INITIAL)] = value

    last = float(readings["time"].max())
    for parameter in template.curve.free_parameters:
        found = [one.fit.intervals.get(parameter.name) for one in chosen if one.fit is not None]
        known = [one.estimate for one in found if one is not None and one.determined]
        section = document["initial" if parameter.name.startswith(INITIAL) else "parameters"]
        stated = section[parameter.name.removeprefix(INITIAL).partition("[")[0]]
        if "[" not in parameter.name:  # an array keeps its table, and all wells share it
            put(parameter.name, _with_prior(stated, parameter, known, last) | own)
    for name, column in template.columns.items():
        put(name, {"column": headings[column]})
    if law is not None:
        for name, value in _law_values(law, headings[law.column], template, own).items():
            put(name, value)
    fits = [one.fit for one in chosen if one.fit is not None]
    series = {
        "file": READINGS,
        "time": "time",
        "value": "value",
        "group": [headings[one] for one in dict.fromkeys([*by, *numeric])] if by else ["well"],
        "observes": document["series"][0]["observes"],
        "noise": document["series"][0]["noise"],
        "sd": _lognormal(float(np.median([one.sd for one in fits]))),
        "name": "reading",
        "decimal": ".",
        "summary_rows": "keep",
    }
    document |= {**about, "series": [series]}
    heading = _HEADING.format(readings=READINGS, count=len(chosen))
    if outlying := [json.dumps(one.well.name) for one in chosen if "outlier" in one.flags]:
        heading += f"# The data include the outlying replicates {listed(outlying)}.\n"
    text = heading + toml_document(document)
    return JointStudy({**files, STUDY_FILE: text.encode()}, readings)


def _chosen(
    results: Sequence[WellResult], by: Sequence[str], numeric: Sequence[str]
) -> list[WellResult]:
    """Pick the samples that have a condition. Where nothing grew, only a dose can explain that."""
    samples = [one for one in results if one.is_sample and all(one.well.labels[k] for k in numeric)]
    wells = [one.well for one in samples]
    groups = conditions_of(wells, by).values() if by else [[i] for i in range(len(wells))]
    kept = [own for own in groups if numeric or any(samples[i].fit for i in own)]
    chosen = [samples[i] for own in kept for i in own]
    if not any(one.fit for one in chosen):
        raise InputError(
            f"no well could be fitted, so {option('write_study')} has nothing to write."
        )
    return chosen


def _readings(
    chosen: Sequence[WellResult], by: Sequence[str], numeric: Sequence[str], template: Template
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Make the long table of readings, and give the heading of each column of the layout in it."""
    wells = [one.well for one in chosen]
    counts = [len(well.times) for well in wells]
    table = {
        "time": np.concatenate([well.times for well in wells]),
        "value": np.concatenate([well.values for well in wells]),
        "well": np.repeat([well.name for well in wells], counts),
    }
    headings = {}
    for column in dict.fromkeys([*by, *numeric]):
        heading = column.lstrip("=+-@' \t\r") or "label"  # which a spreadsheet would run
        while heading.casefold() in map(str.casefold, table):
            heading += "_layout"
        labels = [well.labels[column] or _NO_LABEL for well in wells]
        cells = numbers_in(wells, column)[0] if column in numeric else labels
        headings[column], table[heading] = heading, np.repeat(cells, counts)
    frame = pd.DataFrame(table)
    is_relative = template.compiled.problem.observations[0].noise.relative
    return frame.loc[frame["value"] > 0] if is_relative else frame, headings


def _with_prior(
    stated: Mapping[str, Any], parameter: FreeParameter, known: Sequence[float], last: float
) -> dict[str, Any]:
    """Give an estimate a wide prior about the wells' own `known` values, unless it has one."""
    if parameter.prior is not None:
        return dict(stated)
    bounds = {key: stated[key] for key in ("lower", "upper") if key in stated}
    usual = float(np.median(known)) if known else parameter.start
    if parameter.logged:
        return _lognormal(usual) | bounds
    spread = _rounded(max(np.abs(known).max() if known else 0.0, 2 * parameter.scale))
    if parameter.lower == 0:
        start = _rounded(min(max(usual, parameter.scale / 10), last / 2 + usual))
        return {"prior": "halfnormal", "sd": spread, "start": start} | bounds
    return {"prior": "normal", "mean": _rounded(usual), "sd": spread} | bounds


def _law_values(
    law: DoseLaw, heading: str, template: Template, own: dict[str, Any]
) -> dict[str, Any]:
    """Give the dose, the response's estimates and the rate's formula, under names that are free."""
    parsed = template.compiled.parsed
    if law.rate not in template.curve.free_parameters.names:
        raise InputError(
            f'{option("write_study")} makes a parameter depend on the dose, and "{law.rate}" is no '
            f"estimated parameter. Name one with {option('rate')}."
        )
    taken = {*parsed.parameters, *parsed.outputs, *(one.name for one in parsed.settings), "t"}
    names = {"dose": heading if is_usable_name(heading) else "dose"} | {k: k for k in law.starts}
    for key, name in names.items():
        while name in taken:
            name += "_dose"
        taken.add(name)
        names[key] = name
    formula = re.sub(r"[A-Za-z]\w*", lambda x: names[x[0]], RESPONSES[law.response].formula)
    values = {names["dose"]: {"column": heading}}
    values |= {names[name]: _lognormal(start) | own for name, start in law.starts.items()}
    return values | {law.rate: formula}


def _lognormal(median: float) -> dict[str, Any]:
    return {"prior": "lognormal", "median": _rounded(median), "sigma": _SIGMA}


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
