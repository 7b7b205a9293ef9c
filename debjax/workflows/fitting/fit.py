"""The best fit of a study."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from debjax.inference.derived import quantity_slopes
from debjax.inference.diagnostics.residuals import sum_of_squares
from debjax.inference.optimise.best_fit import BestFit, best_fit
from debjax.inference.optimise.empirical_bayes import check_roughness
from debjax.inference.problem import Problem
from debjax.inference.uncertainty.fisher import NORMAL_95
from debjax.inference.uncertainty.propagate import Linearised
from debjax.report.messages.estimates import NOT_DETERMINED
from debjax.report.result import Result
from debjax.study.compiled import CompiledStudy
from debjax.study.study import Study
from debjax.support.cluster import on_cluster
from debjax.support.progress import Progress
from debjax.workflows.common.arguments import Location, whole_number
from debjax.workflows.common.display import progress_display
from debjax.workflows.common.job import Job, open_compiled
from debjax.workflows.common.verdict import verdict
from debjax.workflows.fitting.estimates import correlation_table, estimate_summary, estimate_table
from debjax.workflows.fitting.filtered_states import state_results
from debjax.workflows.fitting.fit_tables import fit_tables
from debjax.workflows.fitting.prior_checks import sensitivity_results
from debjax.workflows.fitting.sizes import fitted_sizes
from debjax.workflows.fitting.smooth_functions import function_results, with_roughness

# A linear interval that reaches this many e-folds says only that the quantity is open.
_VAST = 15

type Extension = Callable[
    [Problem, Linearised], tuple[list[str], dict[str, Any], dict[str, pd.DataFrame]]
]


def fit(
    study: Study | Location,
    *,
    starts: int | None = None,
    dask: Any = None,
    seed: int = 0,
    out: Location | None = None,
    progress: bool = True,
) -> Result:
    """Find the most probable parameters from many starts, with 95% intervals.

    Args:
        study: a study, or the path of a study file.
        starts: how many searches to run; by default the study's `starts`, or 32. The first begins
            at the study's own starting values.
        dask: `"local"`, a scheduler's address, or a Dask client or cluster, to run the searches on.
        seed: for the other starts and the bands.
        out: a folder to save the result in.
        progress: whether to show progress on standard error.
    """
    job = Job("fit", open_compiled(study), seed, out)
    starts = whole_number(
        job.compiled.parsed.keys.starts if starts is None else starts, "starts", 1
    )
    with on_cluster(dask), progress_display(progress) as show:
        return run_fit(job, starts, show)


def run_fit(job: Job, starts: int, progress: Progress, extend: Extension | None = None) -> Result:
    """Fit. `extend` adds sentences, figures and tables of its own."""
    job.require_data()
    compiled, first = with_roughness(job.compiled, progress)
    job.adopt(compiled)
    best = best_fit(compiled.problem, starts, job.seed, progress, first)
    if first is not None:
        best.findings.extend(check_roughness(best.problem, first, best.vector))
    progress("Reporting", 0, "")
    result = _finish(job, best, extend)
    progress("Reporting", 1, "")
    return result


def _finish(job: Job, best: BestFit, extend: Extension | None) -> Result:
    problem, optima, names = best.problem, best.optima, best.problem.free_parameters.names
    uncertainty, rng = Linearised(best.vector, best.covariance), np.random.default_rng(job.seed)
    estimates = estimate_table(job.compiled, best.findings, _intervals(job.compiled, uncertainty))
    is_open = (estimates["kind"] == "derived") & np.isinf(estimates["upper"])
    estimates.loc[is_open, "note"] = NOT_DETERMINED
    correlations = correlation_table(problem.free_parameters, best.covariance)
    ends = pd.DataFrame(
        np.asarray(problem.free_parameters.untransform(optima.vectors)), columns=names
    )
    tables = {
        "estimates": estimates,
        "correlations": correlations,
        **fit_tables(problem, best.evaluation, uncertainty, rng),
        "starts": ends.assign(log_density=optima.log_densities),
    }
    fields = {
        **estimate_summary(estimates),
        "correlations": correlations.iloc[:, 1:].set_axis(list(correlations["name"])).to_dict(),
        "points": problem.points,
        "rss": sum_of_squares(problem, best.evaluation),
        "log_likelihood": sum(terms.sum() for terms in best.evaluation.log_likelihood),
        "starts": {"total": len(ends), "at_best": optima.at_best, "failed": optima.failed},
        "tolerance": problem.integrator.tolerance,
        **({"grid_check": dataclasses.asdict(best.grid)} if best.grid else {}),
    }
    stored = xr.Dataset(
        {
            "estimate": ("parameter", ends.iloc[0].to_numpy()),
            "is_logarithm": ("parameter", problem.free_parameters.logged),
            "covariance": (("parameter", "other"), best.covariance),
        },
        coords={"parameter": names, "other": names},
    )
    success = f"A best fit was found, by {optima.at_best} of {len(ends)} starts."
    curves, functions, open_ = function_results(job.compiled, problem, uncertainty, rng)
    findings, tables, fields = [*best.findings, *open_], tables | curves, fields | functions
    words = verdict(job.compiled, success, findings, best.evaluation, estimates, best.grid)
    states, labels = state_results(job.compiled, problem, uncertainty, rng)
    resting, reliance = sensitivity_results(job.compiled, problem, uncertainty)
    words, tables, fields = words + resting, tables | states, fields | labels | reliance
    if extend is not None:
        sentences, more_figures, more_tables = extend(problem, uncertainty)
        words[1:1], fields, tables = sentences, fields | more_figures, tables | more_tables
    arrays = {"fit": xr.DataTree(stored), **fitted_sizes(job.compiled, problem, best.vector)}
    return job.finish(words, findings, fields, tables, arrays)


def _intervals(compiled: CompiledStudy, uncertainty: Linearised) -> dict[str, np.ndarray]:
    """Estimates with normal intervals, taken on the logarithm of what is positive."""
    problem, quantities = compiled.problem, compiled.reported[0]
    reach = NORMAL_95 * np.sqrt(np.diag(uncertainty.covariance))
    vectors = np.clip(
        uncertainty.vector + np.outer([0, -1, 1], reach), *problem.free_parameters.bounds
    )
    limits = np.array(
        [(parameter.lower, parameter.upper) for parameter in problem.free_parameters]
    ).T
    own = np.clip(np.asarray(problem.free_parameters.untransform(vectors)), *limits)

    values, slopes = quantity_slopes(problem, uncertainty.vector, quantities)
    shifts = np.outer([0, -1, 1], NORMAL_95 * np.linalg.norm(slopes @ uncertainty.root, axis=1))
    signed = {k for k, p in compiled.parsed.model.parameters().items() if p.domain.lower < 0}
    positive = np.array(
        [q.local in compiled.model_labels.keys() - signed for q in quantities], bool
    )
    with np.errstate(all="ignore"):
        derived = np.where(
            positive & (values > 0), values * np.exp(shifts / values), values + shifts
        )
    vast = positive & (shifts[2] > _VAST * values)
    derived[1:, vast] = [[0], [np.inf]]
    return dict(zip(("estimate", "lower", "upper"), np.hstack([own, derived]), strict=True))
