"""Models described for a user."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from debjax.models.catalogue import CATALOGUE
from debjax.models.protocol import describe_outputs
from debjax.report.formats import strict
from debjax.study.data.units import fill, model_units
from debjax.study.spec.user_models import check_model, find_model


def list_models() -> dict[str, Any]:
    """Return each built-in model's name and summary."""
    return {"models": {name: entry.summary for name, entry in CATALOGUE.items()}}


def describe_model(name: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model's equations, options, parameters, states and outputs."""
    entry = find_model(name, Path.cwd()).entry
    model = entry(options)
    check_model(model)
    units = model_units(model)
    states = model.starts()

    def label(item: Any) -> dict[str, str]:
        return {"unit": fill(item.unit, units), "meaning": item.meaning}

    def value_or_range(values: Any) -> Any:
        low, high = np.min(np.asarray(values)), np.max(np.asarray(values))
        return f"{low:.4g} to {high:.4g}" if low < high else low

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
                k: {"default": value_or_range(p.value), **label(p)}
                for k, p in model.parameters().items()
            },
            "states": {
                k: {"start": value_or_range(s.initial), **label(s)} for k, s in states.items()
            },
            "outputs": {k: label(o) for k, o in describe_outputs(model).items()},
        }
    )
