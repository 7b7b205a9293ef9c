"""The posterior of a study."""

import dataclasses
import hashlib
import importlib.metadata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from debjax.errors import InputError
from debjax.inference.problem import evaluate_all
from debjax.inference.sampling.driver import Settings
from debjax.inference.sampling.posterior import Posterior, posterior
from debjax.inference.sampling.state import Checkpoint
from debjax.inference.uncertainty.intervals import posterior_intervals
from debjax.inference.uncertainty.propagate import Draws
from debjax.report.kinds import PosteriorResult
from debjax.report.locking import locks_out
from debjax.report.variable_names import variable_name
from debjax.study.study import Study
from debjax.support.cluster import on_cluster
from debjax.support.findings import listed
from debjax.workflows.common.arguments import Location, whole_number
from debjax.workflows.common.display import progress_display
from debjax.workflows.common.job import Job, open_compiled
from debjax.workflows.common.methods import solver_record
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.fitting.arviz_export import posterior_tree
from debjax.workflows.fitting.estimates import correlation_table, estimate_table
from debjax.workflows.fitting.prior_checks import prior_predictive
from debjax.workflows.fitting.shared import estimation_parts, with_grid_of
from debjax.workflows.fitting.smooth_functions import with_roughness

CHECKPOINT = "checkpoint.npz"
_CHECKPOINT_FORMAT = 4

type Appraisal = Callable[[pd.DataFrame], ResultParts]
"""Works out more from the table of estimates. Its sentences follow the first of the verdict."""


@locks_out
def sample(
    study: Study | Location,
    *,
    chains: int = Settings.chains,
    ess: int = Settings.ess,
    max_draws: int = Settings.max_draws,
    max_minutes: float = Settings.max_minutes,
    jumps: bool = True,
    dask: Any = None,
    seed: int = 0,
    out: Location | None = None,
    progress: bool = True,
) -> PosteriorResult:
    """Draw from the posterior until the chains agree.

    Args:
        study: a study in which every estimated parameter has a prior, or the path of one.
        chains: how many chains to run.
        ess: the least effective sample size, in the bulk and the tails, for every parameter.
        max_draws: stop at this many draws in each chain, converged or not.
        max_minutes: stop after about this long, converged or not.
        jumps: whether to take cheap Metropolis steps between draws. Without them it is plain NUTS.
        dask: `"local"`, a scheduler's address, or a Dask client or cluster, to run the chains on.
        seed: for all random numbers.
        out: a folder to save the result in. Progress is saved there too, and the same call carries
            on from it.
        progress: whether to show progress on standard error.

    Returns:
        The medians with their intervals and diagnostics, the draws for ArviZ, and any warnings.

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
        >>> result = debjax.sample(study, ess=100, progress=False)
        >>> round(float(result.estimates.loc["y_m1", "estimate"]), 1), len(result.models(10))
        (0.6, 10)
    """
    job = Job("sample", open_compiled(study), seed, out)
    if not max_minutes > 0:
        raise InputError(f"max_minutes must be above 0, not {max_minutes}.")
    settings = Settings(
        seed=job.seed,
        chains=whole_number(chains, "chains", 2),
        ess=whole_number(ess, "ess", 1),
        max_draws=whole_number(max_draws, "max_draws", 10),
        max_minutes=max_minutes,
        jumps=jumps,
    )
    with on_cluster(dask):
        return run_sample(job, settings, progress)


def run_sample(
    job: Job,
    settings: Settings,
    progress: bool,
    appraise: Appraisal | None = None,
) -> PosteriorResult:
    """Sample the job's study, for `sample` or for another workflow that may `appraise` it."""
    job.require_data()
    job.adopt(job.compiled.for_sampling())
    problem = job.compiled.problem
    lacking = [parameter.name for parameter in problem.free_parameters if parameter.prior is None]
    if lacking:
        raise InputError(
            f"{job.compiled.raw.source}: sampling needs a prior for {listed(lacking)}. Write "
            'each as { prior = "lognormal", median = ..., sigma = 1 }, or use fit.'
        )
    chosen = "tolerance" in job.compiled.parsed.keys.solver
    settings = dataclasses.replace(settings, choose_tolerance=not chosen)
    with progress_display(progress) as show:
        job.adopt(with_roughness(job.compiled, show, pools=False)[0].for_sampling())
        checkpoint = None
        if job.out is not None:
            checkpoint = Checkpoint(job.out / CHECKPOINT, _fingerprint(job, settings))
            checkpoint.require_ours()
        sampled = posterior(
            job.compiled.problem, job.compiled.reported[0], settings, checkpoint, show
        )
        if prior := job.compiled.parsed.prior:
            names = sampled.problem.free_parameters.names
            sampled.findings.extend(prior.conflicts(names, np.median(sampled.vectors, axis=(0, 1))))
        job.adopt(with_grid_of(sampled.problem, job.compiled).for_sampling())
        show("Reporting", 0, "")
        result = _finish(job, sampled, settings, appraise)
        show("Reporting", 1, "")
    return result


def _fingerprint(job: Job, settings: Settings) -> str:
    """Identify the computation. The limits are left out, so that a run can be taken further."""
    problem = job.compiled.problem
    # Some densities as well, since a model's code can change while its study does not.
    probes = problem.free_parameters.draw_prior(np.random.default_rng(0), 4)
    densities = [f"{density:.8g}" for density in evaluate_all(problem, probes).log_density]
    versions = [importlib.metadata.version(name) for name in ("debjax", "numpyro")]
    choices = settings.seed, settings.chains, settings.jumps
    facts = _CHECKPOINT_FORMAT, job.study_files, densities, versions, choices
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _estimates(job: Job, sampled: Posterior) -> pd.DataFrame:
    """Make the table of estimates, with a note on each that a few draws have no value for."""
    columns = posterior_intervals(sampled.values)
    table = estimate_table(job.compiled, sampled.findings, columns)
    lacking = dict(zip(sampled.names, np.isnan(sampled.values).sum(axis=(0, 1)), strict=True))
    for row in table.index[table["estimate"].notna()]:
        if count := lacking[table["name"][row]]:
            table.loc[row, "note"] = f"undefined in {count} of the draws, which are left out"
    return table


def _finish(
    job: Job, sampled: Posterior, settings: Settings, appraise: Appraisal | None
) -> PosteriorResult:
    problem, rng = sampled.problem, np.random.default_rng(job.seed)
    tree = posterior_tree(sampled, rng)
    estimates = _estimates(job, sampled)
    vectors = sampled.vectors.reshape(-1, len(problem.free_parameters))
    parts = estimation_parts(
        job.compiled,
        problem,
        Draws(vectors),
        rng,
        estimates=estimates,
        evaluation=sampled.best,
        grid=sampled.grid,
        findings=sampled.findings,
        success="The chains agree, and the posterior passes its checks.",
    )
    covariance = np.atleast_2d(np.cov(vectors.T))
    parts.tables["correlations"] = correlation_table(problem.free_parameters, covariance)
    simulated = [tree["prior_predictive"][variable_name(o.name)] for o in problem.observations]
    parts.tables |= prior_predictive(problem, [np.asarray(one)[0] for one in simulated])
    is_refined = problem.integrator.refinements > sampled.coarse.integrator.refinements
    parts.fields |= {
        "chains": sampled.values.shape[0],
        "draws": sampled.values.shape[1],
        "sampler": "nuts" if sampled.with_nuts else "metropolis",
        "divergences": sampled.transitions.diverging.sum(),
        "failed_solves": sampled.transitions.failed_solves.sum(),
        "jump_acceptance": sampled.jump_acceptance if settings.jumps else None,
        "tolerance_check": dataclasses.asdict(sampled.tolerance),
        "resumed": sampled.resumed,
        "settings": dataclasses.asdict(settings),
        "methods": {
            "solver": solver_record(job.compiled.parsed.model, problem.integrator),
            "delayed_acceptance": is_refined and not sampled.with_nuts,
        },
    }
    parts.arrays["posterior"] = tree
    if appraise is not None:
        parts.add_after_headline(appraise(estimates))
    return job.finish(PosteriorResult, parts)
