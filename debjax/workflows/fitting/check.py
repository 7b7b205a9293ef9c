"""Reading a study and solving it once."""

import numpy as np

from debjax.inference.diagnostics.grid import check_spill
from debjax.inference.diagnostics.residuals import sum_of_squares
from debjax.inference.diagnostics.validity import check_breaches
from debjax.inference.problem import evaluate_one
from debjax.inference.uncertainty.propagate import Draws
from debjax.numerics.ode.status import Status
from debjax.report.result import Result
from debjax.study.study import Study
from debjax.support.findings import Finding
from debjax.workflows.common.arguments import Location
from debjax.workflows.common.job import Job, open_compiled
from debjax.workflows.fitting.fit_tables import fit_tables
from debjax.workflows.fitting.prior_checks import (
    PRIOR_SOLVES,
    check_prior_predictive,
    measured_under,
    prior_predictive,
)
from debjax.workflows.fitting.sizes import fitted_sizes


def check(study: Study | Location, *, seed: int = 0, out: Location | None = None) -> Result:
    """Say how each file was read, which defaults are in force, and how the starting values fit.

    Args:
        study: a study, or the path of a study file.
        seed: for the draws from the priors.
        out: a folder to save the result in. Its report shows the starting curves over the data,
            and what the priors predict.
    """
    job = Job("check", open_compiled(study), seed, out)
    start = job.compiled.problem.free_parameters.start
    problem = job.compiled.problem.with_enough_steps(start)
    evaluation = evaluate_one(problem, start)
    status, tables, arrays = Status(int(evaluation.status)), {}, {}
    # The starting values are not an answer, so what would put a fit in doubt is only a warning.
    findings = [
        Finding(found.code, **found.data)
        for found in check_spill(float(evaluation.spill)) + check_breaches(evaluation.breaches)
    ]
    if not np.isfinite(evaluation.log_density):
        findings.append(Finding("start-fails", doubt=True, reason=problem.fault(evaluation)))
    elif not problem.observations:
        findings.append(Finding("no-series"))
    elif out is not None:
        rng = np.random.default_rng(job.seed)
        tables = fit_tables(problem, evaluation, Draws(start[None]), rng)
        arrays = fitted_sizes(job.compiled, problem, start)
        if problem.free_parameters and all(
            parameter.prior for parameter in problem.free_parameters
        ):
            drawn = problem.free_parameters.draw_prior(rng, PRIOR_SOLVES)
            tables |= (foreseen := prior_predictive(problem, measured_under(problem, drawn, rng)))
            findings += [
                one for table in foreseen.values() for one in check_prior_predictive(table)
            ]
    fields = {
        "points": problem.points,
        "rss": sum_of_squares(problem, evaluation),
        "log_likelihood": sum(terms.sum() for terms in evaluation.log_likelihood),
        "status": status.name.lower(),
        "steps": evaluation.steps,
        "solver": type(problem.integrator.solver).__name__,
        "tolerance": problem.integrator.tolerance,
        "parameters": {
            u.name: {
                "start": u.start,
                "lower": u.lower,
                "upper": u.upper,
                "prior": str(u.prior or ""),
            }
            for u in problem.free_parameters
            if not u.latent
        },
    }
    sound = not any(finding.doubt for finding in findings)
    words = "The study can be used." if sound else "The study was read, but cannot be solved."
    return job.finish([words], findings, fields, tables, arrays)
