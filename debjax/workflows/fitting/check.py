"""Reading a study and solving it once."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from debjax.inference.diagnostics.failure import failures_at
from debjax.inference.diagnostics.grid import check_spill
from debjax.inference.diagnostics.residuals import sum_of_squares
from debjax.inference.diagnostics.switches import check_gradients
from debjax.inference.diagnostics.validity import check_breaches
from debjax.inference.drawing_times import Times
from debjax.inference.problem import Evaluation, Problem, evaluate_one
from debjax.inference.uncertainty.predictive import PRIOR_SOLVES, simulate_unseen
from debjax.inference.uncertainty.propagate import Draws
from debjax.numerics.ode.status import Status
from debjax.report.kinds import CheckResult
from debjax.report.locking import locks_out
from debjax.study.study import Study
from debjax.support.findings import Finding, any_doubt
from debjax.workflows.common.arguments import Location
from debjax.workflows.common.inputs import derived_fields, experiment_label
from debjax.workflows.common.job import Job, open_compiled
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.fitting.courses import follow_courses
from debjax.workflows.fitting.fit_tables import fit_tables, value_table
from debjax.workflows.fitting.prior_checks import (
    check_prior_predictive,
    prior_predictive,
)
from debjax.workflows.fitting.sizes import fitted_sizes
from debjax.workflows.fitting.start_table import start_fields
from debjax.workflows.loss.check import check_loss

# The failures of so many experiments are explained.
_MOST_FAILURES = 3


@locks_out
def check(study: Study | Location, *, seed: int = 0, out: Location | None = None) -> CheckResult:
    """Say how each file was read, which defaults are in force, and how the starting values fit.

    Args:
        study: a study, or the path of a study file.
        seed: for the draws from the priors.
        out: a folder to save the result in. Its report shows the starting curves over the data,
            and what the priors predict.

    Returns:
        The log likelihood and the sum of squares at the starting values. Its summary says how each
        series was read. A study with a `[loss]` has its `loss`, `mre` and `smse` instead.

    Examples:
        >>> import debjax, pandas as pd
        >>> jar = pd.DataFrame({"h": [1, 2, 3, 4, 6], "mg": [14.2, 19.3, 24.1, 27.2, 30.8]})
        >>> series = {"data": jar, "time": "h", "value": "mg", "observes": "x1", "sd": 1}
        >>> study = debjax.Study(
        ...     {"name": "monod", "levels": 1},
        ...     parameters={"y_m1": {"prior": "lognormal", "median": 0.5, "sigma": 1}},
        ...     series=[series],
        ...     synthetic=True,
        ... )
        >>> result = debjax.check(study)
        >>> result.verdict, result.points
        (['The study can be used.'], 5)
    """
    job = Job("check", open_compiled(study), seed, out)
    if job.compiled.parsed.keys.loss is not None and job.compiled.problem.observations:
        return check_loss(job)
    start = job.compiled.problem.free_parameters.nominal
    problem = job.compiled.problem.with_enough_steps(start)
    evaluation = evaluate_one(problem, start)
    # The starting values are not an answer, so what would put a fit in doubt is only a warning.
    faults = check_spill(float(evaluation.spill)) + check_breaches(evaluation.breaches)
    parts = ResultParts(findings=[Finding(fault.code, **fault.data) for fault in faults])
    log_likelihood = sum(terms.sum() for terms in evaluation.log_likelihood)
    if outside := [one.name for one in problem.free_parameters if one.is_nominal_outside]:
        parts.findings.append(Finding("nominal-outside-bounds", names=outside))
    failures = failures_at(problem, start, evaluation)
    courses = follow_courses(job.compiled, problem, start, failures)
    parts.findings += check_gradients(problem, doubt=False) + courses.findings
    for index, failure in list(failures.items())[:_MOST_FAILURES]:
        experiment = experiment_label(job.compiled, index)
        parts.findings.append(
            Finding("start-fails", doubt=True, experiment=experiment, **failure.facts())
        )
    if failures:
        if out is not None:
            parts.tables = _until_failure(problem, evaluation, courses.times)
    elif not np.isfinite(log_likelihood if outside else evaluation.log_density):
        parts.findings.append(Finding("start-fails", doubt=True, reason=problem.fault(evaluation)))
    elif not problem.observations:
        parts.findings.append(Finding("no-series"))
    elif out is not None:
        parts.add(_for_report(job, problem, evaluation, courses.times))
    parts.tables |= value_table(problem, evaluation)
    parts.fields |= derived_fields(job.compiled, start) | start_fields(job.compiled)
    parts.fields |= {
        "points": problem.points,
        "rss": sum_of_squares(problem, evaluation),
        "log_likelihood": log_likelihood,
        "status": Status(int(evaluation.status)).name.lower(),
        "steps": evaluation.steps,
        "solver": type(problem.integrator.solver).__name__,
        "tolerance": problem.integrator.tolerance,
    }
    if any_doubt(parts.findings):
        parts.verdict.append("The study was read, but cannot be solved.")
    else:
        parts.verdict.append("The study can be used.")
    return job.finish(CheckResult, parts)


def _until_failure(
    problem: Problem, evaluation: Evaluation, times: Mapping[int, Times]
) -> dict[str, pd.DataFrame]:
    """Make the starting curves for as far as they go, with the measurements beside them."""
    start = Draws(problem.free_parameters.nominal[None])
    tables = fit_tables(problem, evaluation, start, np.random.default_rng(0), times)
    return {name: tables[name] for name in ("residuals", "curves") if name in tables}


def _for_report(
    job: Job, problem: Problem, evaluation: Evaluation, times: Mapping[int, Times]
) -> ResultParts:
    """Make the starting curves, and, if every parameter has a prior, what the priors predict."""
    rng, free_parameters = np.random.default_rng(job.seed), problem.free_parameters
    parts = ResultParts(
        tables=fit_tables(problem, evaluation, Draws(free_parameters.nominal[None]), rng, times),
        arrays=fitted_sizes(job.compiled, problem, free_parameters.nominal),
    )
    if free_parameters and all(parameter.prior for parameter in free_parameters):
        vectors = free_parameters.draw_prior(rng, PRIOR_SOLVES)
        parts.tables |= prior_predictive(problem, simulate_unseen(problem, vectors, rng))
    if "prior_predictive" in parts.tables:
        parts.findings += check_prior_predictive(parts.tables["prior_predictive"])
    return parts
