"""A study's unknown smooth functions: their roughness before a fit, and their curves after it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from debjax.inference.diagnostics.identifiability import PRIOR_SHARE
from debjax.inference.optimise.empirical_bayes import Roughness, choose_roughness
from debjax.inference.optimise.scales import with_measured_scales
from debjax.inference.parameters.free import Vector
from debjax.inference.problem import Problem
from debjax.inference.uncertainty.fisher import NORMAL_95
from debjax.inference.uncertainty.propagate import INTERVAL, Uncertainty, quantiles
from debjax.study.compiled import CompiledStudy, compile_study, table_at
from debjax.study.spec.schema import plain
from debjax.study.spec.setting import Setting
from debjax.support.findings import Finding
from debjax.support.progress import Progress
from debjax.workflows.common.parts import ResultParts

_POINTS = 101
# With enough terms, the data leave the last one with most of its prior's spread.
_FINEST_SHARE = 0.5


def with_roughness(
    compiled: CompiledStudy,
    progress: Progress,
    pools: bool = True,
    earlier: tuple[Problem, np.ndarray] | None = None,
) -> tuple[CompiledStudy, np.ndarray | None]:
    """Choose each roughness that the study leaves open, by empirical Bayes, and write it in.

    With `pools`, each spread of a parameter between experiments is chosen in the same way, since
    its joint best fit would be 0. The choice begins at the study's start, or at an `earlier` fit.

    Returns:
        The study, and its best vector if anything had to be chosen.
    """
    document = plain(compiled.raw.document)
    starts = {parameter.name: parameter.start for parameter in compiled.problem.free_parameters}
    spreads = [(s, pool) for s, pool in compiled.parsed.pools if pools and pool.names[1] in starts]
    for setting, pool in spreads:
        table, factor = table_at(document, setting.path), 1.0
        if "between" not in table:  # the default is a share of a scale that may yet be measured
            factor = _rescaling(compiled.problem, pool.names[0])
        table["between"] = starts[pool.names[1]] * factor
    if spreads:
        compiled = compile_study(dataclasses.replace(compiled.raw, document=document))
    names, free, keys = compiled.problem.free_parameters.names, [], []
    for setting, smooth in compiled.parsed.smooths:
        if smooth.keys.roughness is None:
            prefix = setting.name.removesuffix(setting.local)
            free_parameters = tuple(names.index(prefix + name) for name in smooth.bends)
            free.append(Roughness(smooth.roughness, _users(compiled, setting), free_parameters))
            keys.append((setting.path, "roughness"))
    for setting, pool in spreads:
        offsets = tuple(i for i, name in enumerate(names) if name.endswith(f".{pool.names[2]}"))
        free.append(Roughness(pool.names[1], tuple(range(len(compiled.resolved))), offsets))
        keys.append((setting.path, "between"))
    if not free:
        return compiled, None
    values, vector = choose_roughness(compiled.problem, free, progress, earlier)
    document = plain(document)
    for (path, key), value in zip(keys, values, strict=True):
        table_at(document, path)[key] = value
    return compile_study(dataclasses.replace(compiled.raw, document=document)), vector


def _rescaling(problem: Problem, name: str) -> float:
    """Give the measured scale of a parameter, as a multiple of the one that its start suggests."""
    index = problem.free_parameters.names.index(name)
    measured = with_measured_scales(problem).free_parameters
    return float(measured.scales[index] / problem.free_parameters.scales[index])


def function_results(
    compiled: CompiledStudy, problem: Problem, uncertainty: Uncertainty, rng: np.random.Generator
) -> ResultParts:
    """Give the curve and the band of each unknown function, as a table and in the summary."""
    if not compiled.parsed.smooths:
        return ResultParts()
    asked = [
        (
            _users(compiled, setting)[0],
            smooth,
            (np.geomspace if smooth.keys.log else np.linspace)(*smooth.ends, _POINTS),
        )
        for setting, smooth in compiled.parsed.smooths
    ]
    (centres, _), (draws, finest) = uncertainty.push(_unbounded, problem, rng, asked)
    tables, described, findings = [], {}, []
    for i, (setting, smooth) in enumerate(compiled.parsed.smooths):
        ends = quantiles(draws[i], INTERVAL)
        values = [np.asarray(smooth.bounded(row)) for row in (centres[i], *ends)]
        columns = dict(
            zip(("x", "estimate", "lower", "upper"), (asked[i][2], *values), strict=True)
        )
        tables.append(pd.DataFrame({"name": setting.name, **columns}))
        labels, argument = compiled.model_labels, smooth.keys.smooth
        described[setting.name] = {
            "of": argument,
            "x_unit": compiled.units.get(argument, getattr(labels.get(argument), "unit", "")),
            "unit": compiled.units.get(
                setting.name, getattr(labels.get(setting.local), "unit", "")
            ),
            "log": smooth.keys.log,
            "roughness": smooth.keys.roughness,
            **columns,
        }
        if (
            smooth.keys.level
            and np.ptp(ends, axis=0).min() > PRIOR_SHARE * 2 * NORMAL_95 * smooth.keys.sigma
        ):
            findings.append(Finding("function-level-open", function=setting.name))
        if np.nanstd(finest[i]) < _FINEST_SHARE:
            terms = min(2 * smooth.keys.terms, 60) if smooth.keys.terms < 60 else None
            findings.append(
                Finding("function-too-stiff", function=setting.name, advised_terms=terms)
            )
    return ResultParts(
        findings=findings,
        fields={"functions": described},
        tables={"functions": pd.concat(tables, ignore_index=True)},
    )


def _users(compiled: CompiledStudy, setting: Setting) -> tuple[int, ...]:
    """Find the indices of the experiments that use this setting."""
    return tuple(
        i for i, one in enumerate(compiled.resolved) if one.settings.get(setting.local) is setting
    )


def _unbounded(problem: Problem, vector: Vector, asked: Sequence[Any]) -> tuple[list, list]:
    """Give each function's curve before its link, and the coefficient of its finest bend."""
    values = problem.free_parameters.untransform(vector)
    scopes = [(one, problem.experiments[e].constants(values), x) for e, one, x in asked]
    curves = [one.unbounded(scope, x) for one, scope, x in scopes]
    return curves, [scope[one.bends[-1]] for one, scope, _ in scopes]
