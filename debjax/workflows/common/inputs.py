"""What went into a result, as its summary records it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from debjax.formulas import Formula
from debjax.inference.experiment import INITIAL
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.traits import term_text
from debjax.study.compiled import CompiledStudy
from debjax.study.data.series import Series
from debjax.study.data.single_values import SHARED_SD
from debjax.study.labels import series_unit
from debjax.study.prior.normal import unmarked
from debjax.study.spec.initial import FixedArray
from debjax.study.spec.values import Scheduled
from debjax.workflows.common.conditions import conditions_of


def recorded_inputs(compiled: CompiledStudy, varied: Sequence[str]) -> dict[str, Any]:
    """Return the series, settings and checksums. The `varied` names are left out."""
    parsed = compiled.parsed
    stacked_arrays = {setting.element_of for setting in parsed.settings}
    fixed = {}
    for setting in parsed.settings:
        if setting in stacked_arrays:
            continue  # its elements are recorded one by one
        match setting.value:
            case float(number):
                fixed[setting.name] = f"{number:.10g}"
            case Formula(text) if any(setting is own for own, _ in parsed.smooths):
                fixed[setting.name] = re.sub(r"\d+\.\d{7,}", lambda x: f"{float(x[0]):.6g}", text)
            case Formula(text):
                fixed[setting.name] = unmarked(text)
            case FixedArray(values, edges):
                bins = f"{values.sum():.10g} in {len(values)} bins"
                fixed[setting.name] = str(values.tolist()) if edges is None else bins
            case Scheduled() as scheduled:
                ((kind, points),) = scheduled.table().items()
                shown = str(points) if len(points) <= 8 else f"at {len(points)} times"
                fixed[setting.name] = f"{kind} {shown}"
    checksums = {table.source: table.checksum for table in parsed.sources.tables.values()}
    checksums |= parsed.sources.checksums
    series = [
        {
            "name": one.name,
            "label": one.label,
            "observes": one.observes.text,
            "unit": series_unit(one, compiled.model_labels),
            "noise": one.keys.noise,
            "experiment": parsed.experiment_of(one.keys),
            "group": parsed.groups.get(parsed.experiment_of(one.keys), {}),
            "points": len(one.values),
            "missing": one.missing,
            "file": "/".join(filter(None, [one.keys.dataset, one.keys.file])) or one.source,
            "read": one.notes,
            "ends": one.ends,
            "sha256": checksums.get(one.source, ""),
            **_conditions(compiled, one, observation),
        }
        for one, observation in zip(parsed.series, compiled.problem.observations, strict=True)
    ]
    return {
        "series": series,
        "fixed": {name: text for name, text in fixed.items() if name not in varied},
        "defaults": {name: _as_text(value) for name, value in compiled.defaults.items()},
        "checksums": checksums,
        "time_unit": compiled.units.get("t", ""),
        "equations": compiled.problem.experiments[0].model.equations(),
    }


def experiment_label(compiled: CompiledStudy, index: int) -> str:
    """Give an experiment's name for a message. It is empty if the study has only the one."""
    names = list(compiled.parsed.starts)
    return names[index] if len(names) > 1 else ""


def derived_fields(compiled: CompiledStudy, vector: np.ndarray) -> dict[str, Any]:
    """Give the summary's key for the study's `[derived]` at one vector, if it has any."""
    values = compiled.derived_at(vector)
    return {"derived": {name: {"estimate": x} for name, x in values.items()}} if values else {}


def _as_text(value: float | list[Any]) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_as_text, value))}]"
    return f"{value:.10g}"


def _conditions(
    compiled: CompiledStudy, series: Series, observation: Observation
) -> dict[str, Any]:
    """Say under which conditions a series was measured, if it has no times."""
    if trait := series.trait:
        return {
            "single": len(series.values) == 1,
            "x": float(series.times[0])
            if trait.conditions.along and len(series.times) == 1
            else None,
            "shares_sd": SHARED_SD in observation.sd.names,
            "kind": series.keys.kind or "",
            "along": trait.conditions.along or "",
            "axis": trait.axis,
            "under": {name: term_text(term) for name, term in trait.conditions.under},
            "scale": term_text(trait.conditions.scale),
            "source": series.keys.source or "",
        }
    if series.conditions is None or observation.timed:
        return {}
    names = (name.removeprefix(INITIAL) for name in series.conditions.names)
    held = conditions_of(compiled.problem, observation).held
    states = compiled.problem.experiments[observation.experiment].model.states()
    if series.keys.is_at_rest:
        conditions = {name: name for name in names}
        return {"conditions": conditions, "settle": [*states], "duration": None, "at_rest": True}
    return {
        "conditions": dict(zip(names, series.conditions.headings, strict=True)),
        "settle": [name for name in states if name not in held and not series.keys.duration],
        "duration": series.keys.duration,
    }
