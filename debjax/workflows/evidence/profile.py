"""Profile likelihoods of a study's parameters, and of formulas of them."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from debjax.errors import InputError
from debjax.formulas import Formula
from debjax.inference.derived import Quantity, quantity_values
from debjax.inference.diagnostics.identifiability import combination_name, identifiable_combinations
from debjax.inference.optimise import profiles
from debjax.inference.optimise.best_fit import BestFit, best_fit
from debjax.inference.optimise.profiles import Measure, Profiler, Side, linear_measure
from debjax.inference.problem import Problem, map_vectors
from debjax.report.result import Result
from debjax.study.compiled import CompiledStudy
from debjax.study.study import Study
from debjax.support.advice import option
from debjax.support.findings import Finding, listed
from debjax.support.parallel import in_parallel
from debjax.support.progress import Progress
from debjax.support.trees import take
from debjax.workflows.common.arguments import Location, one_or_more, whole_number
from debjax.workflows.common.display import progress_display
from debjax.workflows.common.job import Job, open_compiled
from debjax.workflows.common.verdict import headline
from debjax.workflows.fitting.estimates import estimated_formula
from debjax.workflows.fitting.smooth_functions import with_roughness

_MOST_REFITS = 3
DETERMINED = "determined"


class _Subject(NamedTuple):
    """What is profiled. Its natural value is `unit` times the measure, or else its exponential."""

    name: str
    measure: Measure
    unit: float | None

    def untransform(self, value: Any) -> Any:
        return np.exp(value) if self.unit is None else self.unit * value


def profile(
    study: Study | Location,
    of: Sequence[str] = (),
    *,
    priors: bool = False,
    starts: int = 16,
    seed: int = 0,
    out: Location | None = None,
    progress: bool = True,
) -> Result:
    """Find each parameter's 95% interval by refitting all the others, and say what is determined.

    Args:
        study: a study, or the path of a study file.
        of: names or formulas to profile. By default, every estimated parameter, and the products
            and ratios that tie together those which are not determined.
        priors: whether the priors count. By default the data alone do.
        starts: how many searches to run for the best fit.
        seed: for those starts.
        out: a folder to save the result in.
        progress: whether to show progress on standard error.
    """
    job = Job("profile", open_compiled(study), seed, out)
    job.require_data()
    starts, of = whole_number(starts, "starts", 1), one_or_more(of)
    formulas = [estimated_formula(job.compiled, text) for text in of]
    with progress_display(progress) as show:
        compiled, first = with_roughness(job.compiled, show)
        job.adopt(compiled)
        problem = compiled.problem if priors else profiles.without_priors(compiled.problem)
        best, findings = best_fit(problem, starts, job.seed, show, first), []
        found = []
        for refits in range(_MOST_REFITS + 1):
            found = _profile_all(compiled, best, formulas, show)
            stops = [
                side.stops[-1]
                for _, sides in found
                for side in sides
                if side.why == profiles.BETTER
            ]
            if not stops:
                break
            higher = max(stops, key=lambda stop: stop.log_density)
            gain = higher.log_density - best.optima.log_densities[0]
            refitted = refits < _MOST_REFITS
            findings.append(
                Finding(
                    "profile-found-better-fit", doubt=not refitted, gain=gain, refitted=refitted
                )
            )
            if not refitted:
                break
            best = best_fit(problem, 1, job.seed, show, higher.vector)
    return _finish(job, best, found, findings, priors)


def _profile_all(
    compiled: CompiledStudy, best: BestFit, formulas: list[Formula], progress: Progress
) -> list[tuple[_Subject, list[Side]]]:
    free_parameters, optima = best.problem.free_parameters, best.optima
    ends = list(zip(optima.log_densities, optima.vectors, strict=True))
    profiler, done = Profiler(best.problem, ends, best.covariance, profiles.FLAT), []

    def both_sides(subjects: list[_Subject]) -> list[tuple[_Subject, list[Side]]]:
        def one(job: tuple[_Subject, int]) -> Side:
            if any(side.why == profiles.BETTER for side in done):
                return Side([], None, profiles.FAILED)
            done.append(side := profiler.side(job[0].measure, job[1]))
            progress("Profiling", min(len(done) / (2 * len(subjects)), 1.0), job[0].name)
            return side

        sides = in_parallel(one, list(itertools.product(subjects, (-1, 1))))
        return [(subject, sides[2 * i : 2 * i + 2]) for i, subject in enumerate(subjects)]

    def own(i: int) -> _Subject:
        parameter = free_parameters.members[i]
        measure = linear_measure(np.eye(len(free_parameters))[i] / parameter.scale)
        return _Subject(parameter.name, measure, None if parameter.logged else parameter.scale)

    if formulas:
        return both_sides(
            [
                own(free_parameters.names.index(f.text))
                if f.text in free_parameters.names
                else _computed(compiled, best, f)
                for f in formulas
            ]
        )
    shown = np.flatnonzero(~free_parameters.latent).tolist()
    found = both_sides([own(i) for i in shown])
    loose = [
        i for i, (_, sides) in zip(shown, found, strict=True) if any(s.end is None for s in sides)
    ]
    rows = np.eye(len(free_parameters))
    return found + both_sides(
        [
            _Subject(
                combination_name(free_parameters, i, j, sign),
                linear_measure(rows[i] + sign * rows[j]),
                None,
            )
            for i, j, sign in identifiable_combinations(free_parameters, loose, best.covariance)
        ]
    )


def _computed(compiled: CompiledStudy, best: BestFit, formula: Formula) -> _Subject:
    """As a logarithm, if it is well above 0."""
    reported = {quantity.name: quantity for quantity in compiled.reported[0]}
    others = sorted(formula.names - {*best.problem.free_parameters.names})
    quantities = tuple(reported.get(name, Quantity(name, 0, name)) for name in others)

    def plain(vector: np.ndarray) -> tuple[float, np.ndarray]:
        slope, value = take(map_vectors(_value, best.problem, vector[None], formula, quantities), 0)
        return float(value), slope

    value, slope = plain(best.vector)
    if not (math.isfinite(value) and np.isfinite(slope).all() and slope.any()):
        raise InputError(
            f"{option('of', formula.text)}: at the best fit it is {value:g}, and cannot move."
        )
    if value > 0 and "-" not in formula.text and "log" not in formula.text:

        def logarithm(vector: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = plain(vector)
            return (math.log(value), slope / value) if value > 0 else (math.nan, slope)

        return _Subject(formula.text, logarithm, None)
    unit = float(np.abs(slope) @ best.problem.free_parameters.scales)
    return _Subject(formula.text, lambda v: (plain(v)[0] / unit, plain(v)[1] / unit), unit)


def _value(
    problem: Problem, vector: Any, formula: Formula, quantities: tuple[Quantity, ...]
) -> Any:
    def value(vector: Any) -> Any:
        scope = dict(
            zip(
                problem.free_parameters.names,
                problem.free_parameters.untransform(vector),
                strict=True,
            )
        )
        others = zip(quantities, quantity_values(problem, vector, quantities), strict=True)
        return (formula(scope | {quantity.name: x for quantity, x in others}),) * 2

    return jax.jacfwd(value, has_aux=True)(vector)


def _verdict(sides: list[Side], top: float) -> str:
    lower, upper = (side.end is not None for side in sides)
    if any(side.why in (profiles.FAILED, profiles.BETTER) for side in sides):
        return "unfinished: the profile could not be followed to its end"
    if lower and upper:
        return DETERMINED
    if lower or upper:
        return f"not determined: the data give only {'a lower' if lower else 'an upper'} limit"
    stops = [stop for side in sides for stop in side.stops]
    if (
        max(top - s.log_density for s in stops) < profiles.FLAT
        and np.ptp([s.value for s in stops]) > 1
    ):
        return "structurally unidentifiable: the profile is flat, so more such data would not help"
    return "not determined: every value that was tried fits well enough"


def _finish(
    job: Job,
    best: BestFit,
    found: list[tuple[_Subject, list[Side]]],
    findings: list[Finding],
    priors: bool,
) -> Result:
    top, names, entries, tables = (
        best.optima.log_densities[0],
        best.problem.free_parameters.names,
        {},
        [],
    )
    for subject, sides in found:
        ends = [
            None if side.end is None else float(subject.untransform(side.end)) for side in sides
        ]
        entries[subject.name] = {
            "estimate": subject.untransform(subject.measure(best.vector)[0]),
            **dict(zip(("lower", "upper"), ends, strict=True)),
            "verdict": _verdict(sides, top),
            "limited_by": sorted({names[i] for side in sides for i in side.limited_by}),
            "logarithmic": subject.unit is None,
        }
        stops = [*sides[0].stops[:0:-1], *sides[1].stops]
        vectors = np.reshape([stop.vector for stop in stops], (-1, len(names)))
        columns = {
            "name": subject.name,
            "value": subject.untransform(np.array([stop.value for stop in stops])),
            "fall": [top - stop.log_density for stop in stops],
        }
        natural = np.asarray(best.problem.free_parameters.untransform(vectors)).T
        tables.append(
            pd.DataFrame(columns | dict(zip((f"at.{k}" for k in names), natural, strict=True)))
        )
    # The profiles replace what the curvature says of each parameter.
    findings = [*(finding for finding in best.findings if not finding.parameters), *findings]
    if unfinished := [k for k, one in entries.items() if one["verdict"].startswith("unfinished")]:
        findings.append(Finding("profile-unfinished", doubt=True, names=unfinished))
    sharp = [name for name, one in entries.items() if one["verdict"] == DETERMINED]
    loose = [name for name in entries if name not in (*sharp, *unfinished)]
    source = "The data and the priors" if priors else "The data"
    words = [headline("The profiles were followed.", findings, job.compiled.findings)]
    words += [f"{source} bound {listed(sharp)} on both sides."] * bool(sharp)
    words += [f"They leave {listed(loose)} open on one side or both."] * bool(loose)
    fields = {
        "parameters": entries,
        "priors": priors,
        "points": best.problem.points,
        "log_likelihood": sum(terms.sum() for terms in best.evaluation.log_likelihood),
    }
    return job.finish(
        words, findings, fields, {"profiles": pd.concat(tables, ignore_index=True)}, {}
    )
