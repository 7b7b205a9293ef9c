"""The posterior of a study."""

import dataclasses
import hashlib
import importlib.metadata
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from debjax.errors import InputError
from debjax.inference.problem import evaluate_all
from debjax.inference.sampling.convergence import convergence
from debjax.inference.sampling.driver import Settings
from debjax.inference.sampling.posterior import Posterior, posterior
from debjax.inference.sampling.state import Checkpoint
from debjax.inference.uncertainty.propagate import INTERVAL, Draws
from debjax.report.result import Result
from debjax.study.study import Study
from debjax.support.cluster import on_cluster
from debjax.support.findings import listed
from debjax.workflows.common.arguments import Location, whole_number
from debjax.workflows.common.display import progress_display
from debjax.workflows.common.job import Job, open_compiled
from debjax.workflows.common.verdict import verdict
from debjax.workflows.fitting.arviz_export import posterior_tree
from debjax.workflows.fitting.estimates import correlation_table, estimate_summary, estimate_table
from debjax.workflows.fitting.filtered_states import state_results
from debjax.workflows.fitting.fit_tables import fit_tables
from debjax.workflows.fitting.prior_checks import prior_predictive, sensitivity_results
from debjax.workflows.fitting.sizes import fitted_sizes
from debjax.workflows.fitting.smooth_functions import function_results, with_roughness

CHECKPOINT = "checkpoint.npz"
_CHECKPOINT_FORMAT = 2

type Appraisal = Callable[[pd.DataFrame], tuple[str, Mapping[str, Any]]]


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
) -> Result:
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
    """
    job = Job("sample", open_compiled(study), seed, out)
    if not max_minutes > 0:
        raise InputError(f"max_minutes must be above 0, not {max_minutes}.")
    settings = Settings(
        job.seed,
        whole_number(chains, "chains", 2),
        whole_number(ess, "ess", 1),
        whole_number(max_draws, "max_draws", 10),
        max_minutes,
        jumps,
    )
    with on_cluster(dask):
        return run_sample(job, settings, progress)


def run_sample(
    job: Job,
    settings: Settings,
    progress: bool,
    appraise: Appraisal | None = None,
) -> Result:
    """Sample. `appraise` adds a sentence and figures of its own, given the table of estimates."""
    job.require_data()
    problem = job.compiled.problem
    if lacking := [
        parameter.name for parameter in problem.free_parameters if parameter.prior is None
    ]:
        raise InputError(
            f"{job.compiled.raw.source}: sampling needs a prior for {listed(lacking)}. Write "
            'each as { prior = "lognormal", median = ..., sigma = 1 }, or use fit.'
        )
    chosen = "tolerance" in job.compiled.parsed.keys.solver
    settings = dataclasses.replace(settings, choose_tolerance=not chosen)
    with progress_display(progress) as show:
        job.adopt(with_roughness(job.compiled, show, pools=False)[0])
        checkpoint = job.out and Checkpoint(job.out / CHECKPOINT, _fingerprint(job, settings))
        sampled = posterior(
            job.compiled.problem, job.compiled.reported[0], settings, checkpoint, show
        )
        show("Reporting", 0, "")
        result = _finish(job, sampled, settings, appraise)
        show("Reporting", 1, "")
    return result


def _fingerprint(job: Job, settings: Settings) -> str:
    """Names the computation. The limits are left out, so that a run can be taken further."""
    problem = job.compiled.problem
    # Some densities as well, since a model's code can change while its study does not.
    probes = problem.free_parameters.draw_prior(np.random.default_rng(0), 4)
    heights = [f"{height:.8g}" for height in evaluate_all(problem, probes).log_density]
    versions = [importlib.metadata.version(name) for name in ("debjax", "numpyro")]
    choices = settings.seed, settings.chains, settings.jumps
    facts = _CHECKPOINT_FORMAT, job.study_files, heights, versions, choices
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _finish(job: Job, sampled: Posterior, settings: Settings, appraise: Appraisal | None) -> Result:
    problem, rng = sampled.problem, np.random.default_rng(job.seed)
    tree = posterior_tree(sampled, rng)
    draws = sampled.values
    lower, median, upper = np.quantile(draws, [INTERVAL[0], 0.5, INTERVAL[1]], axis=(0, 1))
    columns = {
        "estimate": median,
        "lower": lower,
        "upper": upper,
        "mean": draws.mean(axis=(0, 1)),
        "sd": draws.std(axis=(0, 1), ddof=1),
        **dataclasses.asdict(convergence(draws)),
    }
    estimates = estimate_table(job.compiled, sampled.findings, columns)
    vectors = sampled.vectors.reshape(-1, len(problem.free_parameters))
    curves, functions, open_ = function_results(job.compiled, problem, Draws(vectors), rng)
    findings = [*sampled.findings, *open_]
    tables = {
        **curves,
        "estimates": estimates,
        "correlations": correlation_table(
            problem.free_parameters, np.atleast_2d(np.cov(vectors.T))
        ),
        **fit_tables(problem, sampled.best, Draws(vectors), rng),
    }
    fields = {
        **estimate_summary(estimates),
        **functions,
        "points": problem.points,
        "chains": draws.shape[0],
        "draws": draws.shape[1],
        "divergences": sampled.transitions.diverging.sum(),
        "failed_solves": sampled.transitions.failed_solves.sum(),
        "jump_acceptance": sampled.jump_acceptance if settings.jumps else None,
        "tolerance_check": dataclasses.asdict(sampled.tolerance),
        **({"grid_check": dataclasses.asdict(sampled.grid)} if sampled.grid else {}),
        "resumed": sampled.resumed,
        "settings": dataclasses.asdict(settings),
    }
    success = "The chains agree, and the posterior passes its checks."
    words = verdict(job.compiled, success, findings, sampled.best, estimates, sampled.grid)
    states, labels = state_results(job.compiled, problem, Draws(vectors), rng)
    resting, reliance = sensitivity_results(job.compiled, problem, Draws(vectors))
    foreseen = [np.asarray(tree["prior_predictive"][one.name])[0] for one in problem.observations]
    tables |= states | prior_predictive(problem, foreseen)
    words, fields = words + resting, fields | labels | reliance
    if appraise is not None:
        sentence, more = appraise(estimates)
        words.insert(1, sentence)
        fields |= more
    arrays = {"posterior": tree, **fitted_sizes(job.compiled, problem, Draws(vectors).centre)}
    return job.finish(words, findings, fields, tables, arrays)
