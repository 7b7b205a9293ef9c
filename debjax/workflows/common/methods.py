"""The facts that a methods paragraph needs, as a summary records them under `methods`.

`recorded_methods` gives those that the study settles. A workflow adds what it chose as it ran to
its job's `methods`, with the other functions here.
"""

from collections.abc import Mapping
from typing import Any

import diffrax
import numpy as np

from debjax.datasets.catalogue import DATA_SETS
from debjax.inference.likelihood.observation import Observation
from debjax.inference.optimise.multistart.climbing import uses_scoring
from debjax.inference.parameters.free import FreeParameter
from debjax.inference.predictors.traits import TraitPredictor
from debjax.inference.problem import Problem
from debjax.models.catalogue import CATALOGUE, identify
from debjax.models.chains.chain import Chain
from debjax.models.chains.entries import chain_options
from debjax.models.inspection import grid_cells, has_grid
from debjax.models.protocol import Model
from debjax.numerics.ode.options import Integrator
from debjax.study.compiled import CompiledStudy
from debjax.study.data.series import Series
from debjax.study.spec.values import Estimate

# The options of a model that the rest of the record already tells.
_DESCRIBED = ("levels", "species", "kinetics", "vessel", "response", "cells")


def recorded_methods(
    given: CompiledStudy, used: CompiledStudy, chosen: Mapping[str, Any]
) -> dict[str, Any]:
    """Record a job's methods.

    Args:
        given: the study as the job was given it.
        used: the same, with any roughness, spread or grid that the job chose written in.
        chosen: what the workflow recorded. It takes the place of anything that the study says.
    """
    parsed, problem = used.parsed, used.problem
    only = chosen.get("experiment")
    runs = {name for name in parsed.starts if only in (None, name)}
    events = [one for one in parsed.events if runs.intersection(one.experiments)]
    datasets = dict.fromkeys(one.keys.dataset for one in parsed.series if one.keys.dataset)
    methods = {
        "model": _model(used),
        "solver": chosen.get("solver") or solver_record(parsed.model, problem.integrator),
        "experiments": [*parsed.starts, *parsed.levels],
        "not_run": [name for name in parsed.starts if name not in runs]
        + [name for name, level in parsed.levels.items() if runs.isdisjoint(level.members)],
        "doses": any(runs.intersection(one.experiments) for one in parsed.doses),
        "transfers": any(one.keep for one in events),
        "events": any(not one.keep for one in events),
        "steady_start": bool(runs.intersection(parsed.steady_starts)),
        "series": [
            _series(used, *pair) for pair in zip(parsed.series, problem.observations, strict=True)
        ],
        "datasets": {name: DATA_SETS[name].credit for name in datasets if name in DATA_SETS},
        "filters": any(one.filters for one in problem.predictors_of_kind(TraitPredictor).values()),
        "process_noise": list(parsed.keys.process_noise),
        "free": {one.name: _free(one) for one in problem.free_parameters if not one.latent},
        "latent": int(problem.free_parameters.latent.sum()),
        "prior": parsed.prior.record() if parsed.prior and parsed.prior.names else {},
        "pooling": {
            pool.local: {
                "across": pool.across,
                "distribution": "lognormal" if pool.relative else "normal",
            }
            for _, pool in parsed.pools
            if pool.spread is not None
        },
        "functions": {setting.name: smooth.keys.smooth for setting, smooth in parsed.smooths},
        "empirical_bayes": _by_empirical_bayes(given, used),
    }
    methods |= {**chosen, "labels": _labels(used) | chosen.get("labels", {})}
    # What is absent is left out, so that a plain study has a short record.
    return {key: value for key, value in methods.items() if value or key == "start"}


def solver_record(model: Model, integrator: Integrator) -> dict[str, Any]:
    """Record the method, the tolerance and any grid with which a model was solved."""
    solver: Any = integrator.solver
    is_halved = isinstance(solver, diffrax.HalfSolver)
    record = {
        "name": type(solver.solver if is_halved else solver).__name__,
        "halved": is_halved,
        "tolerance": float(integrator.tolerance),
    }
    if not integrator.is_explicit:
        return record
    cells = grid_cells(model, integrator.refinements)
    return (
        record
        | ({"cells": cells} if cells else {})
        | ({} if has_grid(model) else {"cohorts": True})
    )


def search_record(model: Model, problem: Problem) -> dict[str, Any]:
    """Record the optimiser and the solver with which a problem's best fit was found."""
    return {
        "optimiser": "scoring" if uses_scoring(problem) else "quasi-newton",
        "logarithmic": bool(problem.free_parameters.logged.any()),
        "solver": solver_record(model, problem.integrator),
    }


def _model(compiled: CompiledStudy) -> dict[str, Any]:
    """Record which model it is, how a chain is laid out, and any other options that were set."""
    model, is_object = compiled.parsed.model, compiled.raw.model is not None
    keys = (identify(model) or {}) if is_object else compiled.parsed.keys.model
    name = keys.get("name", "")
    record: dict[str, Any] = {"name": name or compiled.model_name, "built_in": name in CATALOGUE}
    if compiled.parsed.fast:
        record["fast"] = compiled.parsed.fast
    if name not in CATALOGUE:
        return record
    if type(model) is Chain:
        record |= chain_options(model)
        first, *others = record["kinetics"]
        is_uniform = isinstance(first, str) and all(one == first for one in others)
        if is_object and is_uniform and first in CATALOGUE:
            record["name"] = first  # `identify` calls every chain "chain"
    options = {
        key: keys[key]
        for key, default in CATALOGUE[name].options.items()
        if keys.get(key, default) != default and key not in _DESCRIBED
    }
    return record | ({"options": options} if options else {})


def _series(compiled: CompiledStudy, series: Series, observation: Observation) -> dict[str, Any]:
    keys, label = series.keys, compiled.model_labels.get(series.observes.text)
    facts = {
        "histograms": series.bins is not None and len(observation.moments),
        "censored": 0 if series.sides is None else np.count_nonzero(series.sides),
        "degrees_of_freedom": getattr(observation.noise, "freedom", None),
        "errors": keys.errors is not None,
        "relative_sd": keys.relative_sd is not None,
        "correlation_time": keys.correlation_time is not None,
    }
    return {"meaning": label.meaning if label else ""} | {k: v for k, v in facts.items() if v}


def _free(parameter: FreeParameter) -> dict[str, Any]:
    """Record an estimated parameter. `narrowed` has the bounds that the study itself set."""
    bounds = parameter.lower, parameter.upper
    own = [
        end if end != widest else None for end, widest in zip(bounds, parameter.widest, strict=True)
    ]
    record = {"start": parameter.start, "prior": str(parameter.prior or ""), "bounds": bounds}
    return record | ({"narrowed": own} if own != [None, None] else {})


def _by_empirical_bayes(given: CompiledStudy, used: CompiledStudy) -> list[str]:
    """Name each roughness and spread that was left open, and that the job has written in."""
    smooths = zip(given.parsed.smooths, used.parsed.smooths, strict=True)
    pools = zip(given.parsed.pools, used.parsed.pools, strict=True)
    return [
        f"{setting.name}.roughness"
        for (setting, before), (_, after) in smooths
        if before.keys.roughness is None and after.keys.roughness is not None
    ] + [
        before.names[1]
        for (_, before), (_, after) in pools
        if isinstance(before.spread, Estimate) and isinstance(after.spread, float)
    ]


def _labels(compiled: CompiledStudy) -> dict[str, dict[str, str]]:
    """Give the unit and the meaning of each setting and default that has either."""
    names = {name: name for name in compiled.defaults}
    names |= {one.name: (one.element_of or one).local for one in compiled.parsed.settings}
    units, meanings, labels = compiled.units, compiled.parsed.keys.meanings, {}
    for name, local in names.items():
        own = compiled.model_labels.get(local)
        unit = units.get(name) or units.get(local) or (own.unit if own else "")
        meaning = meanings.get(name) or meanings.get(local) or (own.meaning if own else "")
        if unit or meaning:
            labels[name] = {"unit": unit, "meaning": meaning}
    return labels
