"""Models described for a user."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from debjax.errors import InputError
from debjax.models.catalogue import CATALOGUE
from debjax.models.inspection import describe_outputs
from debjax.models.parameters import as_float
from debjax.report.formats import strict
from debjax.sbml.library import is_sbml_name
from debjax.study.changes import changed
from debjax.study.data.units import fill, model_units
from debjax.study.eager import without_compiling
from debjax.study.labels import Label
from debjax.study.opening import read_raw_study
from debjax.study.spec.parse import EQUATIONS
from debjax.study.spec.user_models import check_model, find_model


def list_models() -> dict[str, Any]:
    """Return each built-in model's name and summary."""
    return {"models": {name: entry.summary for name, entry in CATALOGUE.items()}}


def describe_model(name: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model's equations, options, parameters, states and outputs.

    The `name` may be a study file's. The values are then those with which its first experiment
    starts.
    """
    if name.endswith((".toml", ".yaml", ".yml")) or is_sbml_name(name):
        return _describe_study(name, options)
    if name == EQUATIONS:
        raise InputError(
            f'the model "{EQUATIONS}" is the one that a study writes out. Name that study\'s file, '
            f"or make an example with: debjax init {EQUATIONS} DIR"
        )
    entry = find_model(name, Path.cwd()).entry
    model = entry(options)
    check_model(model)
    units = model_units(model)
    states = model.starts()

    def label(item: Any) -> dict[str, str]:
        return {"unit": fill(item.unit, units), "meaning": item.meaning}

    def option(value: Any) -> Any:
        if isinstance(value, int | float | str | list):
            return value
        return None if value is dataclasses.MISSING else str(value)

    return strict(
        {
            "name": name,
            "summary": entry.summary,
            "equations": model.equations(),
            "options": {k: {"value": option(v)} for k, v in {**entry.options, **options}.items()},
            "parameters": {
                k: {"default": _value_or_range(p.value), **label(p)}
                for k, p in model.parameters().items()
            },
            "states": {
                k: {"start": _value_or_range(s.initial), **label(s)} for k, s in states.items()
            },
            "outputs": {k: label(o) for k, o in describe_outputs(model).items()},
        }
    )


@without_compiling()
def _describe_study(file: str, values: Mapping[str, Any]) -> dict[str, Any]:
    compiled = changed(read_raw_study(Path(file)), values)
    experiment = compiled.problem.experiments[0]
    starts = as_float([unknown.start for unknown in compiled.problem.free_parameters])
    constants = experiment.constants(starts)
    run = experiment.run(constants)
    model = run.starting_model()
    units, meanings = compiled.units, compiled.parsed.keys.meanings

    def label(name: str) -> dict[str, str]:
        stated = Label(units.get(name, ""), meanings.get(name, ""))
        return dataclasses.asdict(compiled.model_labels.get(name, stated))

    # Those that follow a state are among the outputs.
    known = {**constants, **run.forcing.at(run.t0, run.t0)}
    names = [setting.local for setting in compiled.parsed.settings if setting.local.isidentifier()]
    names = [k for k in [*names, *model.parameters()] if k not in compiled.resolved[0].varying]
    initial = {k: run.initial.get(k, state.initial) for k, state in model.starts().items()}
    return strict(
        {
            "name": compiled.model_name,
            "summary": f"the model of {compiled.title}",
            "equations": model.equations(),
            "options": {
                k: {"value": v} for k, v in compiled.parsed.keys.model.items() if k != "name"
            },
            "parameters": {
                k: {"default": _value_or_range(known[k]), **label(k)}
                for k in names
                if k in known and k != "t"
            },
            "states": {
                k: {"start": _value_or_range(getattr(value, "total", value)), **label(k)}
                for k, value in initial.items()
            },
            "outputs": {k: label(k) for k in describe_outputs(model)},
        }
    )


def _value_or_range(values: Any) -> Any:
    low, high = np.min(np.asarray(values)), np.max(np.asarray(values))
    return f"{low:.4g} to {high:.4g}" if low < high else low
