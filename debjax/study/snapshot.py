"""A study as files that need nothing else, for a result folder."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd
import tomli_w

from debjax.inference.experiment import INITIAL
from debjax.models.catalogue import identify
from debjax.study.compiled import CompiledStudy, table_at
from debjax.study.data.conversion import value_unit
from debjax.study.eager import without_compiling
from debjax.study.spec.distributions import storable
from debjax.study.spec.interventions.entries import EventEntry
from debjax.study.spec.interventions.logged import TABLE_KEYS, pin_columns
from debjax.study.spec.parse import FAST
from debjax.study.spec.schema import FORMAT, BinKeys, SourceKeys, plain
from debjax.study.spec.user_files import STORED_HELPERS, STORED_MODEL
from debjax.study.spec.values import Scheduled

STUDY_FILE = "study.toml"
UNSAVED_MODEL = "<python>"
"""The name stored for a model that only the user's Python session could build."""

_OF_THE_TABLE = {*SourceKeys.model_fields, *BinKeys.model_fields, "unit"}


@without_compiling()
def snapshot(compiled: CompiledStudy) -> dict[str, bytes]:
    """Return the study, the columns that it uses and the user's model file, by file name."""
    parsed = compiled.parsed
    files = {}
    document = {"format": FORMAT, **plain(compiled.raw.document), "title": compiled.title}
    document["units"] = dict(compiled.units)
    for name, labels in parsed.groups.items():
        if labels:  # the tables that are saved have no columns of labels
            document["experiments"][name]["group"] = dict(labels)
    for setting in parsed.settings:
        if isinstance(setting.value, Scheduled):
            table_at(document, setting.path[:-1])[setting.path[-1]] = setting.value.table()
    for i, series in enumerate(parsed.series):
        if series.trait and series.trait.is_single:
            continue  # it is in the document
        file = f"study-series-{i + 1}.csv"
        edges = {}
        if series.bins:  # the unit of the edges is read from their heading
            unit = value_unit(series.bins.heading)
            suffix = f" ({unit})" if unit else ""
            edges = {f"lower{suffix}": series.bins.lower, f"upper{suffix}": series.bins.upper}
        by_row = {
            k: v for k, v in series.by_row.items() if isinstance(getattr(series.keys, k), str)
        }
        values = [
            f"{'<' if side < 0 else '>'}{value}" if side else value
            for value, side in zip(series.values, series.sides, strict=True)
        ]
        places = {"time": series.times}
        placed = {"time": "time"}
        if series.trait:  # its x is now in the model's unit, and its unit is only a label
            places, placed = {"x": series.times}, {"x": "x"}
            document["series"][i].pop("x_unit", None)
            placed |= {} if series.keys.unit is None else {"unit": series.keys.unit}
        elif series.keys.is_at_rest:
            places, placed = {}, {}
        elif conditions := series.conditions:
            headings = _apart(conditions.headings, [*edges, *by_row, "value"])
            places = dict(zip(headings, conditions.values.T, strict=True))
            placed = {"conditions": dict(zip(conditions.names, headings, strict=True))}
        frame = pd.DataFrame({**places, **edges, **by_row, "value": values})
        files[file] = frame.to_csv(index=False, lineterminator="\n").encode()
        kept = {k: v for k, v in document["series"][i].items() if k not in _OF_THE_TABLE}
        named: dict[str, Any] = {"name": series.name, "label": series.label, "file": file}
        if series.bins:
            named |= {"bins": list(edges), "noise": series.keys.noise}
            if series.keys.density is not None:
                named["density"] = series.keys.density
            if series.keys.threshold is not None:  # in the unit of the edges that were written
                named["threshold"] = float(series.bins.instrument.threshold)
        named |= {key: key for key in by_row}
        document["series"][i] = {**kept, **named, **placed, "value": "value"}
    for entry in (entry for entry in parsed.events if entry.columns is not None):
        files |= _log_file(entry, table_at(document, entry.path))
    if parsed.prior is not None:
        document["prior"], draws = parsed.prior.stored()
        files |= draws

    source = parsed.model_source
    if source is None:
        document["model"] = identify(parsed.model) or {"name": UNSAVED_MODEL}
        document["model"] |= {} if parsed.fast is None else {FAST: parsed.fast}
        for name, value in compiled.defaults.items():
            if not name.startswith(INITIAL):
                document.setdefault("parameters", {}).setdefault(name, value)
    elif source.code is not None:
        files[STORED_MODEL] = source.code
        if source.file is not None and (helpers := source.file.archive()) is not None:
            files[STORED_HELPERS] = helpers
        document["model"]["name"] = f"{STORED_MODEL}:{compiled.model_name.rpartition(':')[2]}"
    if dataclasses.is_dataclass(method := document.get("solver", {}).get("method")):
        document["solver"]["method"] = type(getattr(method, "solver", method)).__name__
    return {STUDY_FILE: tomli_w.dumps(storable(document)).encode(), **files}


def _log_file(entry: EventEntry, table: dict[str, Any]) -> dict[str, bytes]:
    """Return the rows of an event's log as a file, and make the event's `table` read that."""
    section, index = entry.path
    file = f"study-{section}-{index + 1}.csv"
    logs = list(entry.logs.items())[: None if "group" in table else 1]
    names = list(logs[0][1].columns)
    headings = _apart(names, ["experiment", "time"])
    frames = []
    for experiment, log in logs:
        columns = dict(zip(headings, log.columns.values(), strict=True))
        frames.append(pd.DataFrame({"experiment": experiment, "time": log.times, **columns}))
    frame = pd.concat(frames)
    keys = {"file": file, "time": "time", "decimal": "."}
    keys |= {"columns": dict(zip(names, headings, strict=True))}
    if "group" in table:
        keys |= {"group": "experiment", "match_case": True}
    else:
        del frame["experiment"]
    pin_columns(entry, table)
    for key in TABLE_KEYS:
        table.pop(key, None)
    table |= keys
    return {file: frame.to_csv(index=False, lineterminator="\n").encode()}


def _apart(headings: Sequence[str], others: Sequence[str]) -> list[str]:
    """Return the user's headings, changed where they would clash or not be read back as text."""
    chosen = list(others)
    for heading in headings:
        name = " ".join(re.sub(r"[,;|\"]", " ", heading).split())
        while not name[:1].isalpha() or name.casefold() in map(str.casefold, chosen):
            name = f"at {name}".strip()
        chosen.append(name)
    return chosen[len(others) :]
