"""How well a study forecasts the end of its series, when it is fitted to the rest."""

import dataclasses

from debjax.errors import InputError
from debjax.inference.selection import forecast_scores, holdout_cuts
from debjax.report.kinds.estimation import uncertainty_of
from debjax.report.result import Result
from debjax.study.compiled import compile_study
from debjax.study.spec.schema import plain
from debjax.study.study import compiled_of, study_of
from debjax.support.progress import Progress
from debjax.workflows.common.job import Job
from debjax.workflows.fitting.fit import run_fit
from debjax.workflows.fitting.sample import sample

_STARTS = 16


def refit_and_forecast(
    result: Result, share: float, seed: int, progress: Progress
) -> tuple[dict[str, float], list[str]]:
    """Fit or sample a result's study again without this last `share` of its time.

    Returns:
        The scores of its forecast of that share, and the messages of any doubts about the refit.
    """
    whole = compiled_of(result.study)
    observations = whole.problem.observations
    if not any(series.timed for series in observations):
        raise InputError("holdout needs a series with times, and these have conditions alone.")
    cuts = holdout_cuts(whole.problem, share)
    document = plain(whole.raw.document)
    for keys, series, cut in zip(document["series"], observations, cuts, strict=True):
        if series.times[0] > cut:
            raise InputError(f"holdout {share:g} leaves nothing of {series.name}. Hold out less.")
        if series.timed:
            keys["during"] = [float(series.times[0]), cut]
    early = compile_study(dataclasses.replace(whole.raw, document=document))
    if "posterior" in result.arrays:
        refit = sample(study_of(early), seed=seed, progress=False)
    else:
        refit = run_fit(Job("fit", early, seed, None), _STARTS, progress, check=False)
    return forecast_scores(whole.problem, cuts, uncertainty_of(refit)), refit.summary["doubts"]
