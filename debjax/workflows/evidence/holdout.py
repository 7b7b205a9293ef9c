"""How well a study forecasts the end of its series, when it is fitted to the rest."""

import dataclasses
from typing import Any

import numpy as np
import scipy.special

from debjax.errors import InputError
from debjax.inference.likelihood.histograms import Histograms
from debjax.inference.problem import Problem, evaluate_all
from debjax.inference.uncertainty.propagate import Draws
from debjax.report.result import Result
from debjax.study.compiled import CompiledStudy, compile_study
from debjax.study.spec.schema import plain
from debjax.study.study import compiled_of, study_of
from debjax.support.progress import Progress
from debjax.workflows.common.job import Job
from debjax.workflows.common.targets import open_target
from debjax.workflows.fitting.fit import run_fit
from debjax.workflows.fitting.sample import sample

_STARTS = 16


def forecast_scores(
    result: Result, share: float, seed: int, progress: Progress
) -> tuple[dict[str, float], list[str]]:
    """The log probability of the held-out values and the errors, and any doubts of the refit.

    The error is the root mean square of the misses over that of repeating each series' last
    value, as a geometric mean over the series. Below 1, the forecast is the better. The `forecast`
    is from the end of what was fitted; the `next` is of each value from all those before it.
    """
    whole = compiled_of(result.study)
    cuts = _cuts(whole, share)
    document = plain(whole.raw.document)
    for keys, series, cut in zip(document["series"], whole.parsed.series, cuts, strict=True):
        keys |= {"during": [float(series.times[0]), cut]} if np.isfinite(cut) else {}
    early = compile_study(dataclasses.replace(whole.raw, document=document))
    if "posterior" in result.arrays:
        refit = sample(study_of(early), seed=seed, progress=False)
    else:
        refit = run_fit(Job("fit", early, seed, None), _STARTS, progress)
    known = open_target(refit).uncertainty()
    vectors = (
        known.vectors[:: -(-len(known.vectors) // 400)]
        if isinstance(known, Draws)
        else known.centre[None]
    )
    problem = whole.problem.with_enough_steps(known.centre)
    ends = {
        o.experiment: cut
        for o, cut in zip(problem.observations, cuts, strict=True)
        if o.assay is None
    }
    blind = problem.blind_after([ends.get(e, np.inf) for e in range(len(problem.experiments))])
    far, near = evaluate_all(blind, vectors), evaluate_all(problem, vectors)
    scores = {
        "forecast": _scores(problem, cuts, far.course, far.course_sd, rolling=False),
        "next": _scores(problem, cuts, near.predicted, near.sd, rolling=True),
    }
    flat = {f"{kind}_{key}": x for kind, both in scores.items() for key, x in both.items()}
    return flat, refit.summary["doubts"]


def _scores(
    problem: Problem, cuts: list[float], centres: list[Any], sds: list[Any], rolling: bool
) -> dict[str, float]:
    score, ratios = 0.0, []
    for series, cut, centre, sd in zip(problem.observations, cuts, centres, sds, strict=True):
        terms = np.array([series.log_density(*draw) for draw in zip(centre, sd, strict=True)])
        late = np.nan_to_num(terms[:, series.moments > cut], nan=-np.inf, neginf=-np.inf)
        score += float((scipy.special.logsumexp(late, axis=0) - np.log(len(terms))).sum())
        if (held := series.times > cut).any() and not isinstance(series, Histograms):
            before = np.unique(series.times, return_inverse=True)[1][held] - 1
            last = series.in_sequence(series.values)[before if rolling else before[0]]
            ours, naive = (
                np.mean(np.square(series.noise.residual(series.values[held], guess)))
                for guess in (np.nanmedian(centre, axis=0)[held], last)
            )
            ratios += [np.sqrt(ours / naive)] if naive > 0 else []
    return {"score": score, "error": float(np.exp(np.mean(np.log(ratios)))) if ratios else np.nan}


def _cuts(compiled: CompiledStudy, share: float) -> list[float]:
    """For each series, the last time that is fitted: the same throughout an experiment."""
    timed = [one for one in compiled.problem.observations if one.assay is None]
    if not timed:
        raise InputError("holdout needs a series with times, and these have conditions alone.")
    cuts = []
    for series in compiled.problem.observations:
        times = np.concatenate([[], *(o.times for o in timed if o.experiment == series.experiment)])
        cuts.append(float(times.max() - share * np.ptp(times)) if series.assay is None else np.inf)
        if series.times[0] > cuts[-1]:
            raise InputError(f"holdout {share:g} leaves nothing of {series.name}. Hold out less.")
    return cuts
