"""Assembling the problem that inference works on from a study's resolved names."""

import dataclasses
import math
from collections import Counter
from typing import Any

import diffrax
import jax

from debjax.errors import InputError, require_known
from debjax.formulas import Formula
from debjax.inference.parameters.free import FreeParameters, WholeArray
from debjax.inference.problem import Problem
from debjax.limits import MOST_GRID_CELLS
from debjax.models.inspection import grid_cells
from debjax.models.parameters import DOMAINS, Domain, as_float
from debjax.models.protocol import Model
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.rosenbrock import Rodas4
from debjax.simulation.solve import integrator_for
from debjax.study.compile.conditions import plan_conditions
from debjax.study.compile.experiment import build_experiment, reduced, with_steady_laws
from debjax.study.compile.observations import observation, require_on_grid
from debjax.study.compile.predictors import with_timed_predictors
from debjax.study.compile.start_checks import check_start
from debjax.study.compile.traits import plan_traits
from debjax.study.locations import at
from debjax.study.spec.parsed import ParsedStudy
from debjax.study.spec.resolve import ResolvedNames
from debjax.study.spec.schema import SolverKeys
from debjax.study.spec.setting import Setting
from debjax.study.spec.values import Estimate

STUDY_TOLERANCE = 1e-6
# Each refinement makes a solve four times as costly.
_MOST_CHOSEN_REFINEMENTS = 2


def assemble(parsed: ParsedStudy, resolved: list[ResolvedNames]) -> Problem:
    """Build the problem, and check that its starting values are allowed."""
    estimates = [setting for setting in parsed.settings if isinstance(setting.value, Estimate)]
    estimated_elements = Counter(setting.element_of for setting in estimates)
    members = []
    for setting in estimates:
        assert isinstance(setting.value, Estimate)
        with at(setting.place):
            domain = _domain(setting, resolved)
            unknown = setting.value.unknown(setting.name, domain, setting.default)
        array = setting.element_of
        is_whole = array is not None and estimated_elements[array] == math.prod(array.shape)
        member = dataclasses.replace(
            unknown,
            latent=setting.latent,
            pool=_pool(parsed, setting),
            array=WholeArray(array.name, array.shape) if array and is_whole else None,
        )
        members.append(member)
    free_parameters = FreeParameters(tuple(members))
    places = {setting: place for place, setting in enumerate(estimates)}
    experiments = tuple(build_experiment(parsed, one, places) for one in resolved)
    start = as_float([unknown.start for unknown in free_parameters])
    constants = [experiment.constants(start) for experiment in experiments]
    for experiment, one, own in zip(experiments, resolved, constants, strict=True):
        check_start(parsed, experiment, one, own)
    if parsed.fast is not None:
        with at("[model] fast"):
            pairs = zip(experiments, constants, strict=True)
            experiments = tuple(reduced(one, parsed.fast, own) for one, own in pairs)
    experiments = tuple(with_steady_laws(one, start) for one in experiments)

    observations = []
    conditions, cases = plan_conditions(parsed, resolved, experiments, start)
    traits, sets = plan_traits(parsed, resolved, experiments, start, len(conditions))
    conditions, cases = (*conditions, *traits), cases | sets
    indices = {name: index for index, name in enumerate(parsed.starts)}
    for number, series in enumerate(parsed.series, 1):
        index = indices[parsed.experiment_of(series.keys)]
        with at(f"[[series]] {number}"):
            require_on_grid(series, experiments[index], constants[index])
        observations.append(observation(series, index, resolved[index], cases.get(series.name)))
    with at("[solver]"):
        keys = SolverKeys.read(parsed.keys.solver)
        integrator = _integrator(keys, parsed.model)
    observations, predictors = with_timed_predictors(parsed, observations, conditions)
    is_left_open = keys.refinements is None and not _gives_cells(parsed)
    most = _most_refinements(parsed.model) if is_left_open else 0
    return Problem(
        free_parameters, experiments, observations, integrator, predictors, most_refinements=most
    )


def alias_of(setting: Setting, resolved: list[ResolvedNames]) -> Setting | None:
    """Return a model's setting that is this one under another name, as with `sd = "sd0"`."""
    for one in resolved:
        if one.settings.get(setting.local) is setting:
            for other in one.settings.values():
                if other.domain is not None and _is_reference(other.value, setting.local):
                    return other
    return None


def _is_reference(value: Any, name: str) -> bool:
    return isinstance(value, Formula) and value.is_name and name in value.names


def solver_named(name: str) -> diffrax.AbstractSolver:
    """Return the default solver, or one of diffrax's ODE solvers, by its name."""
    solvers: dict[str, Any] = {"Rodas4": Rodas4} | {
        key: kind
        for key, kind in vars(diffrax).items()
        if isinstance(kind, type)
        and issubclass(kind, diffrax.AbstractERK | diffrax.AbstractDIRK | diffrax.Euler)
        and not key.startswith(("Abstract", "KenCarp", "Sil"))
    }
    require_known(name, solvers, "solver")
    return solvers[name]()


def _integrator(keys: SolverKeys, model: Model) -> Integrator:
    solver = solver_named(keys.method) if isinstance(keys.method, str) else keys.method
    integrator = integrator_for(model, keys.tolerance, solver, STUDY_TOLERANCE)
    if not keys.refinements:
        return integrator
    if not (cells := grid_cells(model, keys.refinements)):
        raise InputError("the model has no grid to refine. Leave refinements out.")
    if cells > MOST_GRID_CELLS:
        raise InputError(
            f"{keys.refinements} refinements would make {cells:,} cells, and "
            f"a grid may have {MOST_GRID_CELLS:,}. Ask for fewer."
        )
    for _ in range(keys.refinements):
        integrator = integrator.finer()
    return integrator


def _most_refinements(model: Model) -> int:
    """Return how often the model's grids may be refined without being asked."""
    if not (cells := grid_cells(model)):
        return 0
    return min(_MOST_CHOSEN_REFINEMENTS, (MOST_GRID_CELLS // cells).bit_length() - 1)


def _gives_cells(parsed: ParsedStudy) -> bool:
    """Return whether the number of cells is the user's, in the study or in a model from Python."""

    def has_cells(node: Any) -> bool:
        return dataclasses.is_dataclass(node) and "cells" in node.__dataclass_fields__

    owners = filter(has_cells, jax.tree.leaves(parsed.model, is_leaf=has_cells))
    return "cells" in parsed.keys.model or any(
        owner.cells != owner.__dataclass_fields__["cells"].default
        for owner in owners
        if isinstance(owner.cells, int)
    )


def _pool(parsed: ParsedStudy, setting: Setting) -> tuple[str, str] | None:
    for _, pool in parsed.pools:
        if setting.local == pool.names[2] and isinstance(pool.spread, Estimate):
            return pool.names[:2]
    return None


def _domain(setting: Setting, resolved: list[ResolvedNames]) -> Domain:
    alias = None if setting.domain else alias_of(setting.element_of or setting, resolved)
    return setting.domain or (alias and alias.domain) or DOMAINS["real"]
