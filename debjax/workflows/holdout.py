"""How well a study forecasts the end of its series, when it is fitted to the rest."""

import dataclasses

import numpy as np
import scipy.special

from debjax.errors import InputError
from debjax.inference.histograms import Histograms
from debjax.inference.problem import evaluate_all
from debjax.inference.progress import Progress
from debjax.inference.uncertainty import Draws
from debjax.report.result import Result
from debjax.study.parts import Parts, build
from debjax.study.schema import plain
from debjax.study.study import parts_of, study_of
from debjax.workflows.fit import run_fit
from debjax.workflows.job import Job
from debjax.workflows.sample import sample
from debjax.workflows.targets import open_target

_STARTS = 16


def forecast_scores(
    result: Result, share: float, seed: int, progress: Progress
) -> tuple[dict[str, float], list[str]]:
    """The log probability of the held-out values and the errors, and any doubts of the refit.

    The error is the root mean square of the misses over that of repeating each series' last
    value, as a geometric mean over the series. Below 1, the forecast is the better.
    """
    whole = parts_of(result.study)
    cuts = _cuts(whole, share)
    document = plain(whole.draft.document)
    for keys, series, cut in zip(document["series"], whole.reading.series, cuts, strict=True):
        keys |= {"during": [float(series.times[0]), cut]} if np.isfinite(cut) else {}
    early = build(dataclasses.replace(whole.draft, document=document))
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
    found = evaluate_all(whole.problem.with_room(known.centre), vectors)

    score, ratios = 0.0, []
    for i, (series, cut) in enumerate(zip(whole.problem.observations, cuts, strict=True)):
        draws = zip(found.course[i], found.course_sd[i], strict=True)
        terms = np.array([series.log_density(centre, sd) for centre, sd in draws])
        late = np.nan_to_num(terms[:, series.moments > cut], nan=-np.inf, neginf=-np.inf)
        score += float((scipy.special.logsumexp(late, axis=0) - np.log(len(vectors))).sum())
        if (held := series.times > cut).any() and not isinstance(series, Histograms):
            last = series.values[series.times == series.times[~held][-1]].mean()
            ours, naive = (
                np.mean(np.square(series.noise.residual(series.values[held], guess)))
                for guess in (np.nanmedian(found.course[i], axis=0)[held], last)
            )
            ratios += [np.sqrt(ours / naive)] if naive > 0 else []
    error = float(np.exp(np.mean(np.log(ratios)))) if ratios else np.nan
    return {"forecast_score": score, "forecast_error": error}, refit.summary["doubts"]


def _cuts(parts: Parts, share: float) -> list[float]:
    """For each series, the last time that is fitted: the same throughout an experiment."""
    timed = [one for one in parts.problem.observations if one.assay is None]
    if not timed:
        raise InputError("holdout needs a series with times, and these have conditions alone.")
    cuts = []
    for series in parts.problem.observations:
        times = np.concatenate([[], *(o.times for o in timed if o.experiment == series.experiment)])
        cuts.append(float(times.max() - share * np.ptp(times)) if series.assay is None else np.inf)
        if series.times[0] > cuts[-1]:
            raise InputError(f"holdout {share:g} leaves nothing of {series.name}. Hold out less.")
    return cuts
