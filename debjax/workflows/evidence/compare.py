"""Which of several models fitted to the same data is the best."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from debjax.errors import InputError
from debjax.inference import selection
from debjax.inference.forecasts import pooled_scores
from debjax.report.kinds import ComparisonResult
from debjax.report.loading import load
from debjax.report.locking import locks_out
from debjax.report.manuscript.models import model_of
from debjax.report.result import Result
from debjax.study.compile.loss import NO_LIKELIHOOD
from debjax.support.advice import option
from debjax.support.findings import Finding, listed
from debjax.workflows.common.arguments import Location, whole_number
from debjax.workflows.common.display import progress_display
from debjax.workflows.common.group_columns import with_forecast_groups
from debjax.workflows.common.job import backend, make_result, require_free
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.common.verdict import headline
from debjax.workflows.evidence.holdout import best_forecaster, forecast_table, refit_and_forecast
from debjax.workflows.evidence.same_data import paired_leave_one_out, require_comparable

# One fit is clearly better than another if its BIC is lower by this much.
_CLEAR_BIC = 6.0
# A posterior is, if its leave-one-out score is higher by this much, and by so many standard errors.
_CLEAR_LOO = 4.0
_CLEAR_LOO_ERRORS = 2.0


@locks_out
def compare(
    results: Sequence[Result | Location] | Mapping[str, Result | Location],
    *,
    holdout: float | None = None,
    stretches: int = 1,
    seed: int = 0,
    out: Location | None = None,
    progress: bool = True,
) -> ComparisonResult:
    """Rank fits by BIC, or posteriors by leave-one-out cross-validation.

    Args:
        results: two or more of `fit`, or of `sample`, for the same data. A dict names them.
            With a `holdout`, one is enough.
        holdout: a share of the time, such as 0.2. Each study is then fitted again without that
            end of its series, and is also scored by its forecast of it.
        stretches: how many such shares to hold out, counting back from the end. Each is forecast
            from a fit to all that came before it.
        seed: for those fits.
        out: a folder to save the result in.
        progress: whether to show progress on standard error.

    Returns:
        The `ranking`, with the best first, and with a `holdout` the `forecasts` of each series.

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
        >>> studies = {"usual": study, "slow": study.with_values({"mu_m1": 0.1})}
        >>> fits = {k: debjax.fit(one, starts=4, progress=False) for k, one in studies.items()}
        >>> debjax.compare(fits).best
        'usual'
    """
    started = time.monotonic()
    named, seed = _opened(results, 2 if holdout is None else 1), whole_number(seed, "seed", 0)
    stretches = whole_number(stretches, "stretches", 1)
    _require_stretches(holdout, stretches)
    if out is not None:
        require_free(Path(out), "compare", ["ranking.csv", *(["forecasts.csv"] if holdout else [])])
    require_comparable(named)
    sampled = "posterior" in next(iter(named.values())).arrays
    rows, findings = _by_loo(named) if sampled else _by_information(named)
    for name, result in named.items():
        if result.in_doubt:
            cause = result.summary["doubts"][0]
            findings.append(Finding("compared-in-doubt", doubt=True, result=name, cause=cause))
    if correlated := _with_finding(named, "residuals-correlated"):
        findings.append(Finding("compared-with-correlated-residuals", results=correlated))
    words, tables = [_choice(rows)] if len(rows) > 1 else [], {}
    if holdout is not None:
        forecasts = {}
        with progress_display(progress) as show:
            for row in rows:
                name = row["name"]
                forecasts[name], doubts = refit_and_forecast(
                    named[name], holdout, stretches, seed, show
                )
                row |= pooled_scores(forecasts[name])
                if doubts:
                    findings.append(
                        Finding("refit-in-doubt", doubt=True, result=name, cause=doubts[0])
                    )
        words += best_forecaster(rows, holdout, stretches)
        tables["forecasts"] = forecast_table(forecasts)
    words[0] = headline(words[0], findings, [])
    about = {
        "command": "compare",
        "title": "Comparison of models",
        "synthetic": any(result.summary["synthetic"] for result in named.values()),
        **backend(_obstacle(named)),
    }
    parts = ResultParts(
        verdict=words,
        findings=findings,
        fields={
            "ranking": rows,
            "holdout": holdout,
            "stretches": stretches,
            "methods": {
                "points": next(iter(named.values())).summary["points"],
                "models": {name: model_of(result.summary) for name, result in named.items()},
            },
        },
        tables={"ranking": pd.DataFrame(rows), **tables},
    )
    parts = with_forecast_groups(parts, {k: one.summary["series"] for k, one in named.items()})
    return make_result(ComparisonResult, about, parts, seed=seed, started=started, out=out)


def _require_stretches(holdout: float | None, stretches: int) -> None:
    """Refuse stretches that have no length, or that leave nothing to fit."""
    if holdout is None:
        if stretches > 1:
            raise InputError(f"stretches needs their length. Give {option('holdout')} too.")
    elif not 0 < holdout < 1:
        raise InputError(f"holdout must be a share between 0 and 1, such as 0.2, not {holdout}.")
    elif holdout * stretches >= 1:
        raise InputError(
            f"{stretches} stretches of {holdout:g} of the time leave nothing to fit. Hold out "
            "fewer or shorter ones."
        )


def _with_finding(named: Mapping[str, Result], code: str) -> list[str]:
    """List the names of the results that have a finding with this code."""
    return [name for name, result in named.items() if code in (f.code for f in result.findings)]


def _obstacle(named: Mapping[str, Result]) -> str | None:
    """A comparison has the backend of its results. One that names none was made by XLA."""
    others = [name for name, result in named.items() if result.summary.get("backend") != "llvm"]
    return f"XLA compiled the solves of {listed(others)}" if others else None


def _opened(results: Any, fewest: int) -> dict[str, Result]:
    """Open the results, and name each after its key, its folder or its model."""
    if isinstance(results, str | Path | Result):
        results = [results]
    given = list(results.values() if isinstance(results, Mapping) else results)
    if len(given) < fewest:
        raise InputError(f"Give two or more results to compare, or one with {option('holdout')}.")
    opened = [one if isinstance(one, Result) else load(one) for one in given]
    for one in (one for one in opened if "loss" in one.summary):
        raise InputError(f'"{one.summary["title"]}" cannot be compared, since {NO_LIKELIHOOD}')
    if isinstance(results, Mapping):
        return dict(zip(map(str, results), opened, strict=True))
    names = [
        one.summary.get("model", "inversion")
        if isinstance(one, Result)
        else Path(one).absolute().name
        for one in given
    ]
    unique = (f"{k} ({i})" if names.count(k) > 1 else k for i, k in enumerate(names, 1))
    return dict(zip(unique, opened, strict=True))


def _by_information(named: Mapping[str, Result]) -> tuple[list[dict[str, Any]], list[Finding]]:
    """Rank fits by BIC."""
    rows, with_priors = [], []
    for name, result in named.items():
        summary, fit = result.summary, result.arrays["fit"].dataset
        latent = ~np.isin(fit["parameter"], list(summary["parameters"]))
        count = selection.effective_parameters(np.diag(fit["covariance"]), latent)
        rows.append(
            {
                "name": name,
                "parameters": count,
                "log_likelihood": summary["log_likelihood"],
                "rss": summary["rss"],
                **selection.information_criteria(
                    summary["log_likelihood"], count, summary["points"]
                ),
            }
        )
        if any(parameter["prior"] for parameter in summary["parameters"].values()):
            with_priors.append(name)
    rows.sort(key=lambda row: row["bic"])
    for criterion in ("aic", "bic"):
        gaps, weights = selection.gaps_and_weights([row[criterion] for row in rows])
        for row, gap, weight in zip(rows, gaps, weights, strict=True):
            row |= {f"delta_{criterion}": gap, f"{criterion}_weight": weight}
    findings = []
    if with_priors:
        findings.append(Finding("compared-with-priors", results=with_priors))
    if mis_scaled := _with_finding(named, "noise-scale-off"):
        findings.append(Finding("compared-with-noise-scale-off", results=mis_scaled))
    return rows, findings


def _by_loo(named: Mapping[str, Result]) -> tuple[list[dict[str, Any]], list[Finding]]:
    """Rank posteriors by leave-one-out cross-validation."""
    scores = {name: paired_leave_one_out(result) for name, result in named.items()}
    best = max(scores.values(), key=lambda score: score.elpd)
    rows, findings = [], []
    for name, score in scores.items():
        gap, gap_se = score.gap_to(best)
        rows.append(
            {
                "name": name,
                "elpd_loo": score.elpd,
                "se": score.se,
                "p_loo": score.parameters,
                "high_pareto_k": score.unreliable,
                "delta_elpd": gap,
                "delta_se": gap_se,
            }
        )
        if score.unreliable:
            findings.append(
                Finding(
                    "high-pareto-k",
                    result=name,
                    count=score.unreliable,
                    points=len(score.pointwise),
                    limit=score.largest_k,
                )
            )
    return sorted(rows, key=lambda row: -row["elpd_loo"]), findings


def _choice(rows: list[dict[str, Any]]) -> str:
    """Say which is the best, and which others the data cannot tell from it."""
    best, *others = rows
    if "bic" in best:
        score = "BIC"
        close = [row["name"] for row in others if row["delta_bic"] < _CLEAR_BIC]
    else:
        score = "leave-one-out cross-validation"
        close = [
            row["name"]
            for row in others
            if row["delta_elpd"] < max(_CLEAR_LOO_ERRORS * row["delta_se"], _CLEAR_LOO)
        ]
    ending = f", but the data do not tell it clearly from {listed(close)}" if close else ", clearly"
    return f"By {score}, {best['name']} is the best{ending}."
