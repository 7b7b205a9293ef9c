"""Assembling the problem that inference works on from a study's resolved names."""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import diffrax
import numpy as np
from jaxtyping import Array

from debjax.dynamics.reduction.reduced import Reduced
from debjax.errors import InputError, require_known
from debjax.formulas import Formula, element_name
from debjax.inference.experiment import INITIAL, Experiment
from debjax.inference.parameters.free import FreeParameters, WholeArray
from debjax.inference.problem import Problem
from debjax.models.parameters import DOMAINS, Domain, as_float
from debjax.models.protocol import Model
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.rosenbrock import Rodas4
from debjax.simulation.schedules import Dose
from debjax.simulation.solve import integrator_for, require_dosable
from debjax.simulation.structured_run import OFF_GRID
from debjax.study.compile.conditions import plan_conditions
from debjax.study.compile.observations import observation, require_on_grid
from debjax.study.compile.predictors import with_timed_predictors
from debjax.study.compile.varying import varying_model
from debjax.study.locations import at
from debjax.study.spec.initial import FixedArray
from debjax.study.spec.parse import ParsedStudy, Setting
from debjax.study.spec.resolve import ResolvedNames
from debjax.study.spec.schema import SolverKeys
from debjax.study.spec.values import Estimate, Scheduled

STUDY_TOLERANCE = 1e-6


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
    experiments = tuple(_experiment(parsed, one, places) for one in resolved)
    start = as_float([unknown.start for unknown in free_parameters])
    constants = [experiment.constants(start) for experiment in experiments]
    for experiment, one, own in zip(experiments, resolved, constants, strict=True):
        _check_start(experiment, one, own)
    if parsed.fast is not None:
        with at("[model] fast"):
            experiments = tuple(_reduced(one, parsed.fast, start) for one in experiments)

    observations = []
    conditions, cases = plan_conditions(parsed, resolved, experiments, start)
    indices = {name: index for index, name in enumerate(parsed.starts)}
    for number, series in enumerate(parsed.series, 1):
        index = indices[parsed.experiment_of(series.keys)]
        with at(f"[[series]] {number}"):
            require_on_grid(series, experiments[index], constants[index])
        observations.append(observation(series, index, resolved[index], cases.get(series.name)))
    with at("[solver]"):
        integrator = _integrator(SolverKeys.read(parsed.keys.solver), parsed.model)
    observations, predictors = with_timed_predictors(parsed, observations, conditions)
    return Problem(free_parameters, experiments, observations, integrator, predictors)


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
    return integrator_for(model, keys.tolerance, solver, STUDY_TOLERANCE)


def _pool(parsed: ParsedStudy, setting: Setting) -> tuple[str, str] | None:
    for _, pool in parsed.pools:
        if setting.local == pool.names[2] and isinstance(pool.spread, Estimate):
            return pool.names[:2]
    return None


def _domain(setting: Setting, resolved: list[ResolvedNames]) -> Domain:
    alias = None if setting.domain else alias_of(setting.element_of or setting, resolved)
    return setting.domain or (alias and alias.domain) or DOMAINS["real"]


def _experiment(
    parsed: ParsedStudy, resolved: ResolvedNames, places: Mapping[Setting, int]
) -> Experiment:
    fixed, schedules = {}, {}
    estimated, formulas, points, scheduled, changing = [], [], [], [], []
    for name, setting in resolved.settings.items():
        match setting.value:
            case Estimate():
                estimated.append((name, places[setting]))
            case Scheduled(schedule, entries):
                with at(setting.place):
                    schedule.require_start(parsed.starts[resolved.name])
                schedules[name] = schedule
                for i, formula in entries.items():
                    points.append((f"{name}.{i + 1}", formula.with_shapes(resolved.shapes)))
                scheduled += [(name, i, f"{name}.{i + 1}") for i in entries]
            case Formula():
                formula = resolved.formulas[name]
                # A noise scale may read outputs, so comes later.
                if setting.path[0] != "series" and name not in resolved.varying:
                    (changing if name in resolved.changing else formulas).append((name, formula))
            case FixedArray() as spread:
                fixed[name] = spread.start()
            case number:
                fixed[name] = as_float(number)
    doses = [
        (Dose(time, keys.state, 0.0), amount.local)
        for keys, amount in parsed.doses
        if keys.experiment in (None, resolved.name)
        for time in np.atleast_1d(keys.time)
    ]
    return Experiment(
        model=varying_model(parsed.model, resolved),
        t0=as_float(parsed.starts[resolved.name]),
        fixed=fixed,
        estimated=tuple(estimated),
        formulas=(*formulas, *points),
        schedules=schedules,
        scheduled=tuple(scheduled),
        changing=tuple(changing),
        doses=tuple(doses),
    )


def _reduced(experiment: Experiment, fast: list[str], start: Array) -> Experiment:
    """Reduce the experiment's model, with the conservation laws that hold at the start."""
    run = experiment.run(experiment.constants(start))
    model = Reduced(run.model_at(run.t0, run.t0), fast)
    for dose, _ in experiment.doses:
        require_dosable(model, dose.state)
    return dataclasses.replace(experiment, model=model)


def _first_outside(numbers: np.ndarray, domain: Domain) -> tuple[tuple[int, ...], float] | None:
    """Return the index and the value of the first number outside the `domain`, if there is one."""
    outside = (pair for pair in np.ndenumerate(numbers) if not domain.holds(pair[1]))
    return next(outside, None)


def _check_start(
    experiment: Experiment, resolved: ResolvedNames, constants: Mapping[str, Any]
) -> None:
    run = experiment.run(constants)
    forcing = run.forcing
    values: Mapping[str, Any] = {
        **constants,
        **forcing.at(experiment.t0, experiment.t0),
        **{name: schedule.values for name, schedule in forcing.schedules.items()},
    }
    for name, setting in resolved.settings.items():
        value = setting.value
        source = value.text if isinstance(value, Formula) and name not in values else name
        if setting.domain is None or source not in values or name in resolved.varying:
            continue
        numbers = np.asarray(value.values if isinstance(value, FixedArray) else values[source])
        if fault := _first_outside(numbers, setting.domain):
            index, number = fault
            place = element_name(setting.place, index) if setting.shape else setting.place
            how = f' ("{value.text}" at the start)' if isinstance(value, Formula) else ""
            raise InputError(f"{place}: it must be {setting.domain.words}, not {number:g}{how}.")
    for name, parameter in experiment.model.parameters().items():
        if name in resolved.settings:
            continue
        if fault := _first_outside(np.asarray(parameter.value), parameter.domain):
            index, number = fault
            element = element_name(name, index) if index else name
            raise InputError(
                f"[model]: {element} must be {parameter.domain.words}, not {number:g}."
            )
    model = run.model_at(run.t0, run.t0)
    for rule, holds in model.requirements().items():
        if not holds:
            raise InputError(f"[parameters]: the model needs {rule}. Change one of those values.")
    for name, setting in resolved.settings.items():
        if isinstance(setting.value, FixedArray) and setting.value.edges is not None:
            grid: Any = model.states()[name.removeprefix(INITIAL)].grid
            first, last = grid.edges[0], grid.edges[-1]
            given = constants[name]
            if given.within(first, last) < (1 - OFF_GRID) * given.total:
                raise InputError(
                    f"{setting.place}: some sizes are outside the model's grid, {first:g} to "
                    f"{last:g}. Give them in the model's unit, or widen the grid under [model]."
                )
