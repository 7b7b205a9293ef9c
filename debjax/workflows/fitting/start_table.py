"""Starting values: the user's own table of them for a fit, and the study's for a check."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from debjax.errors import InputError, require_known
from debjax.inference.parameters.free import FreeParameter, FreeParameters
from debjax.inference.parameters.priors import Prior
from debjax.inference.programs import Vectors
from debjax.study.compiled import CompiledStudy
from debjax.tables.read import frame_table, read_table
from debjax.workflows.common.arguments import Location

# A fit's own `starts.csv` has some of these columns too.
_IGNORED = ("log_density", "loss", "status")
# A positive parameter is searched as its logarithm, so a start of 0 becomes this share of its own.
_FOR_ZERO = 1e-6


def read_starts(given: pd.DataFrame | Location, free_parameters: FreeParameters) -> Vectors:
    """Read a row for each start. A parameter that it leaves out starts as the study says."""
    is_file = isinstance(given, str | os.PathLike)
    table = read_table(Path(given)) if is_file else frame_table(given, "the starts")
    names = [k for k in table.headings() if k not in _IGNORED or k in free_parameters.names]
    if not is_file and given.index.name not in free_parameters.names:
        names = [name for name in names if name != given.index.name]
    for name in names:
        require_known(name, free_parameters.names, "estimated parameter", table.source)
    found = table.select(names) if names else None
    if found is None or not len(found.values):
        raise InputError(f"{table.source} has no starts. Give each a row, under parameters' names.")
    vectors = np.tile(free_parameters.start, (len(found.values), 1))
    for name, values in zip(names, found.values.T, strict=True):
        index = free_parameters.names.index(name)
        parameter = free_parameters.members[index]
        # A value that was saved on a bound may have been rounded to just beyond it.
        inside = np.clip(values, parameter.lower, parameter.upper)
        if (outside := np.abs(values - inside) > 1e-12 * np.abs(values)).any():
            raise InputError(
                f"{table.source}, {found.places[outside.argmax()]}: {name} is "
                f"{values[outside][0]:g}, outside its bounds, {parameter.lower:g} to "
                f"{parameter.upper:g}. Move the start or widen the bounds."
            )
        if parameter.logged:
            inside = np.where(inside == 0, _FOR_ZERO * parameter.start, inside)
        vectors[:, index] = np.where(
            np.isnan(inside), vectors[:, index], parameter.to_vector(inside)
        )
    return vectors


def _log_prior(parameter: FreeParameter) -> dict[str, float]:
    """Give the normalised log prior density of the starting value itself, if there is one."""
    if not isinstance(prior := parameter.for_sampling().prior, Prior):
        return {}
    value = parameter.start if parameter.nominal is None else parameter.nominal
    return {"log_prior": prior.truncated_log_density(value, parameter.lower, parameter.upper)}


def start_fields(compiled: CompiledStudy) -> dict[str, Any]:
    """Give the keys of a check's summary that say how units and estimates were understood."""
    return {
        "conversions": compiled.parsed.sources.conversions,
        "parameters": {
            one.name: {
                "start": one.start,
                "lower": one.lower,
                "upper": one.upper,
                "prior": str(one.prior or ""),
                **({"nominal": one.nominal} if one.is_nominal_outside else {}),
                **_log_prior(one),
            }
            for one in compiled.problem.free_parameters
            if not one.latent
        },
    }
