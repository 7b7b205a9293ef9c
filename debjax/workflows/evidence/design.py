"""The experiment that would narrow chosen estimates the most."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from debjax.errors import InputError, require_known
from debjax.formulas import Formula
from debjax.inference.derived import Quantity, quantity_values
from debjax.inference.design import CurrentCovariance, DesignOptimiser, Schedules
from debjax.inference.experiment import INITIAL
from debjax.inference.parameters.free import Vector
from debjax.inference.problem import Problem, evaluate_one, map_vectors
from debjax.inference.uncertainty.fisher import fisher_information
from debjax.inference.uncertainty.propagate import Draws, Uncertainty
from debjax.models.parameters import as_float
from debjax.report.result import Result
from debjax.study.compiled import CompiledStudy
from debjax.study.spec.schema import number
from debjax.study.study import Study
from debjax.support.advice import option
from debjax.support.findings import Finding, listed
from debjax.workflows.common.arguments import Location, one_or_more, rising_range, whole_number
from debjax.workflows.common.display import progress_display
from debjax.workflows.common.job import Job
from debjax.workflows.common.targets import Target, open_target
from debjax.workflows.evidence.design_results import finish_design
from debjax.workflows.fitting.estimates import estimated_formula
from debjax.workflows.fitting.fit import run_fit
from debjax.workflows.prediction.predict import run_times

_STARTS, _MOST_TIMES, _MOST_STEPS = 16, 2000, 12
# What the data leave open counts as known to this many of its scales.
_OPEN = 3.0


def design(
    target: Study | Result | Location,
    of: Sequence[str] = (),
    *,
    vary: Mapping[str, tuple[float, float]] | None = None,
    steps: int = 3,
    times: Any = None,
    samples: int = 20,
    measure: Sequence[str] = (),
    parameters: Mapping[str, Any] | None = None,
    experiment: str | None = None,
    draws: int = 16,
    seed: int = 0,
    out: Location | None = None,
    progress: bool = True,
) -> Result:
    """Choose the schedules and sampling times of the next experiment, and say what it would gain.

    Args:
        target: a posterior or a fit; or a study, which is fitted first.
        of: the names or formulas to narrow. By default, the model's estimated parameters.
        vary: the lowest and highest level of each parameter that can be stepped, such as `D`.
        steps: how many levels each may take in turn.
        times: those at which a sample could be taken. The last ends the experiment.
        samples: how many of them to use.
        measure: the series that each sample gives. By default, all that have times.
        parameters: other values for the new experiment, such as `initial.x1`.
        experiment: the one of the study's that the new one is otherwise like.
        draws: how many plausible sets of parameters to average over.
        seed: for all random numbers.
        out: a folder to save the result in.
        progress: whether to show progress on standard error.
    """
    ranges = {name: rising_range(ends, name) for name, ends in (vary or {}).items()}
    opened = open_target(target)
    job = Job("design", opened.compiled, seed, out)
    job.require_data()
    steps = whole_number(steps, "steps", 1) if ranges else 1
    samples, draws = whole_number(samples, "samples", 1), whole_number(draws, "draws", 1)
    index, findings = opened.experiment(experiment)
    series = _measured(opened.compiled, index, one_or_more(measure))
    goals = _goals(opened.compiled, one_or_more(of))
    times = np.unique(run_times(opened.compiled, index, times)[:: 1 if times is not None else 2])
    if not samples <= len(times) <= _MOST_TIMES or steps > min(_MOST_STEPS, len(times) - 1 or 1):
        raise InputError(
            f"{len(times)} times cannot take {samples} samples and {steps} steps. Give more times "
            f"than either, at most {_MOST_TIMES}, and at most {_MOST_STEPS} steps."
        )
    _stepped(opened, index, parameters or {}, ranges, steps)  # refuses bad names before a fit
    rng = np.random.default_rng(job.seed)
    with progress_display(progress) as show:
        if opened.fitted is None:
            opened = open_target(run_fit(Job("fit", opened.compiled, seed, None), _STARTS, show))
        known = opened.uncertainty()
        problem = opened.compiled.problem.with_enough_steps(known.centre)
        vectors = _plausible(problem, known, draws, rng)
        knowledge, fresh = _knowledge(opened.compiled, problem, vectors, goals, index)
        new = _stepped(opened, index, parameters or {}, ranges, steps)
        planner = DesignOptimiser(
            new.with_integrator(problem.integrator), series, vectors, fresh, knowledge
        )
        t0 = float(new.experiments[index].t0)
        choices = len(ranges) * steps + steps - 1
        schedules, chosen = planner.best(
            lambda point: _schedules(point, ranges, steps, t0, times),
            choices,
            times,
            samples,
            rng,
            show,
        )
    held = _held(opened.compiled, known.centre, index, ranges)
    plain = Schedules(schedules.times, {k: np.full(steps, level) for k, level in held.items()})
    findings += opened.inherited() + _limits(opened, series)
    return finish_design(job, planner, goals, schedules, plain, times, chosen, findings)


def _measured(compiled: CompiledStudy, index: int, names: Sequence[str]) -> tuple[int, ...]:
    if compiled.problem.timetables:
        raise InputError(f"{compiled.raw.source}: design cannot weigh [process_noise]. Remove it.")
    usable = {
        one.name: i
        for i, (one, series) in enumerate(
            zip(compiled.problem.observations, compiled.parsed.series, strict=True)
        )
        if one.experiment == index and not (series.conditions or series.bins)
    }
    if not usable:
        raise InputError(f"{compiled.raw.source}: design needs a series of single values in time.")
    for name in names:
        require_known(name, usable, "series of single values in time", "measure")
    return tuple(usable[name] for name in dict.fromkeys(names or usable))


def _goals(compiled: CompiledStudy, texts: Sequence[str]) -> tuple[Formula, ...]:
    noise = {name for one in compiled.problem.observations for name in one.sd.names}
    usual = [
        u.name
        for u in compiled.problem.free_parameters
        if not (u.latent or u.name in noise or INITIAL in u.name or "correlation_time." in u.name)
    ]
    if not (texts or usual):
        raise InputError(
            f"{compiled.raw.source}: no parameter of the model is estimated. See {option('of')}."
        )
    return tuple(estimated_formula(compiled, text) for text in dict.fromkeys(texts or usual))


def _stepped(
    target: Target, index: int, values: Mapping[str, Any], ranges: Mapping[str, Any], steps: int
) -> Problem:
    """The problem of the new experiment, with schedules that reach both ends of each range."""
    compiled, t0 = target.compiled, float(target.compiled.problem.experiments[index].t0)
    own = f"{compiled.resolved[index].name}." * bool(compiled.parsed.keys.experiments)
    problem, estimated = compiled.problem, dict(compiled.problem.experiments[index].estimated)
    # A start that was estimated for the old culture stays so, and is only replaced in the new one.
    starts = {k: v for k, v in values.items() if k.startswith(INITIAL) and k in estimated}
    values = {name: value for name, value in values.items() if name not in starts}
    for end in (0, 1):
        points = {k: [[t0 + i, ends[end]] for i in range(steps)] for k, ends in ranges.items()}
        changes = {**values, **{name: {"steps": rows} for name, rows in points.items()}}
        problem = target.changed({own + name: x for name, x in changes.items()}).compiled.problem
    if lost := sorted({*compiled.problem.free_parameters.names} ^ {*problem.free_parameters.names}):
        raise InputError(f"{listed(lost)} cannot be both estimated and set. Choose other names.")
    experiments = list(problem.experiments)
    known = {name: as_float(number(value, name)) for name, value in starts.items()}
    experiments[index] = experiments[index].setting(known)
    return dataclasses.replace(problem, experiments=tuple(experiments))


def _plausible(
    problem: Problem, known: Uncertainty, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws of a posterior; or of a fit's normal approximation, drawn in until they do fit."""
    if isinstance(known, Draws):
        return rng.permutation(known.vectors)[:count]
    covariance, vectors = fisher_information(problem, known.centre).covariance(flat=1.0), []
    least = (
        evaluate_one(problem, known.centre).log_density - stats.chi2.isf(0.01, len(covariance)) / 2
    )
    for away in rng.multivariate_normal(
        np.zeros(len(covariance)), covariance, count, method="eigh"
    ):
        tries = (
            np.clip(known.centre + away * 0.7**i, *problem.free_parameters.bounds)
            for i in range(30)
        )
        good = (one for one in tries if evaluate_one(problem, one).log_density > least)
        vectors.append(next(good, known.centre))
    return np.array(vectors)


def _knowledge(
    compiled: CompiledStudy,
    problem: Problem,
    vectors: np.ndarray,
    goals: tuple[Formula, ...],
    index: int,
) -> tuple[CurrentCovariance, tuple[int, ...]]:
    """Also the unknowns that a new culture has anew: its start, and what no other shares."""
    own = [{i: name for name, i in one.estimated} for one in problem.experiments]
    others = {i for e, names in enumerate(own) if e != index for i in names}
    noise = {name for one in problem.observations for name in one.sd.names}
    fresh = tuple(
        i
        for i, name in own[index].items()
        if name.startswith(INITIAL) or (len(own) > 1 and i not in others and name not in noise)
    )
    members = [problem.free_parameters.members[i] for i in fresh]
    covariances = np.array([fisher_information(problem, v).covariance(flat=_OPEN) for v in vectors])
    slopes = map_vectors(_goal_slopes, problem, vectors, compiled.reported[0], goals, index)
    widths = [u.scale if u.prior is None else u.prior_sd for u in members]
    return CurrentCovariance(covariances, slopes).with_fresh([width**2 for width in widths]), fresh


def _goal_slopes(
    problem: Problem, vector: Vector, quantities: tuple[Quantity, ...], goals: Any, index: int
) -> Any:
    def values(vector: Vector) -> Any:
        natural, derived = (
            problem.free_parameters.untransform(vector),
            quantity_values(problem, vector, quantities),
        )
        names = [*problem.free_parameters.names, *(quantity.name for quantity in quantities)]
        scope = dict(zip(names, jnp.append(natural, derived), strict=True))
        return jnp.array(
            [goal(problem.experiments[index].constants(natural) | scope) for goal in goals]
        )

    return jax.jacfwd(values)(vector)


def _schedules(
    point: np.ndarray,
    ranges: Mapping[str, tuple[float, float]],
    steps: int,
    t0: float,
    times: np.ndarray,
) -> Schedules:
    """Each name's levels, and then when the steps come, from numbers between 0 and 1."""
    levels = {}
    for (name, (lower, upper)), shares in zip(
        ranges.items(), point[steps - 1 :].reshape(-1, steps), strict=True
    ):
        wide = 0 < 5 * lower < upper
        exact = lower * (upper / lower) ** shares if wide else lower + (upper - lower) * shares
        levels[name] = np.clip([float(f"{level:.3g}") for level in exact], lower, upper)
    later = times[(times > t0) & (times < times[-1])]
    shares = (np.arange(steps - 1) + 0.55 + 0.9 * point[: steps - 1]) / steps
    return Schedules(np.append(t0, later[(shares * len(later)).astype(int)]), levels)


def _held(compiled: CompiledStudy, vector: np.ndarray, index: int, names: Any) -> dict[str, float]:
    """The values with which the study's experiment starts."""
    experiment = compiled.problem.experiments[index]
    constants = experiment.constants(compiled.problem.free_parameters.untransform(vector))
    values = constants | experiment.run(constants).forcing.at(experiment.t0, experiment.t0)
    return {name: float(values[name]) for name in names}


def _limits(target: Target, series: tuple[int, ...]) -> list[Finding]:
    findings = []
    if target.fitted is not None and "posterior" not in target.fitted.arrays:
        findings.append(Finding("design-from-fit"))
    if any(target.compiled.parsed.series[i].keys.correlation_time is not None for i in series):
        findings.append(Finding("design-ignores-correlation"))
    return findings
