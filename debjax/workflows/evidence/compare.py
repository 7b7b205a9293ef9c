"""Which of several models fitted to the same data is the best."""

import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from debjax.errors import InputError
from debjax.inference.likelihood.counts import COUNT_DISTRIBUTIONS
from debjax.report.result import Result, load, no_model
from debjax.support.findings import Finding, listed
from debjax.workflows.common.arguments import Location, whole_number
from debjax.workflows.common.display import progress_display
from debjax.workflows.common.job import backend, require_free, saved, summarised
from debjax.workflows.common.verdict import headline
from debjax.workflows.evidence.holdout import forecast_scores

_COUNTED = (*COUNT_DISTRIBUTIONS, "multinomial", "dirichlet-multinomial")
# Below this difference in BIC, or so many standard errors in LOO, there is little to choose.
_CLEAR_BIC, _CLEAR_LOO = 6.0, 2.0


def compare(
    results: Sequence[Result | Location] | Mapping[str, Result | Location],
    *,
    holdout: float | None = None,
    seed: int = 0,
    out: Location | None = None,
    progress: bool = True,
) -> Result:
    """Rank fits by BIC, or posteriors by leave-one-out cross-validation.

    Args:
        results: two or more of `fit`, or of `sample`, for the same data. A dict names them.
        holdout: a share of the time, such as 0.2. Each study is then fitted again without that
            end of its series, and is also scored by its forecast of it.
        seed: for those fits.
        out: a folder to save the result in.
        progress: whether to show progress on standard error.

    Returns:
        A `Result` whose summary has the `ranking`, best first.
    """
    started, named, seed = time.monotonic(), _opened(results), whole_number(seed, "seed", 0)
    if holdout is not None and not 0 < holdout < 1:
        raise InputError(f"holdout must be a share between 0 and 1, such as 0.2, not {holdout}.")
    if out is not None:
        require_free(Path(out), "compare", ["ranking.csv"])
    _require_comparable(named)
    sampled = "posterior" in next(iter(named.values())).arrays
    rows, findings = _by_loo(named) if sampled else _by_information(named)
    for name, result in named.items():
        if result.in_doubt:
            cause = result.summary["doubts"][0]
            findings.append(Finding("compared-in-doubt", doubt=True, result=name, cause=cause))
    if correlated := _with_finding(named, "residuals-correlated"):
        findings.append(Finding("compared-with-correlated-residuals", results=correlated))
    words = [_choice(rows)]
    if holdout is not None:
        with progress_display(progress) as show:
            for row in rows:
                scores, doubts = forecast_scores(named[row["name"]], holdout, seed, show)
                row |= scores
                if doubts:
                    findings.append(
                        Finding("refit-in-doubt", doubt=True, result=row["name"], cause=doubts[0])
                    )
        best = max(rows, key=lambda row: np.nan_to_num(row["forecast_score"], nan=-np.inf))
        words.append(f"{best['name']} best forecasts the last {holdout:.0%} of the time.")
    words[0] = headline(words[0], findings, [])
    about = {
        "command": "compare",
        "title": "Comparison of models",
        "synthetic": any(result.summary["synthetic"] for result in named.values()),
        "verdict": words,
        **backend(_obstacle(named)),
    }
    summary = summarised(about, findings, [], {"ranking": rows, "holdout": holdout}, seed, started)
    return saved(Result(summary, {"ranking": pd.DataFrame(rows)}, {}, {}, no_model), out)


def _with_finding(named: Mapping[str, Result], code: str) -> list[str]:
    """List the names of the results that have a finding with this code."""
    return [name for name, result in named.items() if code in (f.code for f in result.findings)]


def _obstacle(named: Mapping[str, Result]) -> str | None:
    """A comparison has the backend of its results. One that names none was made by XLA."""
    others = [name for name, result in named.items() if result.summary.get("backend") != "llvm"]
    return f"it made {listed(others)}" if others else None


def _opened(results: Any) -> dict[str, Result]:
    given = list(results.values() if isinstance(results, Mapping) else results)
    if isinstance(results, str | Result) or len(given) < 2:
        raise InputError("Give two or more results to compare.")
    opened = [one if isinstance(one, Result) else load(one) for one in given]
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


def _require_comparable(named: Mapping[str, Result]) -> None:
    for name, result in named.items():
        if "model" not in result.summary or not result.arrays.keys() & {"fit", "posterior"}:
            command = result.summary["command"]
            raise InputError(f"{name} is a result of {command}. Compare those of fit or of sample.")
    (first, one), *others = named.items()
    for name, other in others:
        if ("posterior" in one.arrays) != ("posterior" in other.arrays):
            raise InputError(
                f"{first} and {name} are a fit and a posterior. Compare like with like."
            )
        ours, theirs = _data(one), _data(other)
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-12, 0, equal_nan=True):
            counts = f"{len(ours)} and {len(theirs)} measurements"
            how = counts if len(ours) != len(theirs) else "values, times, limits or kinds of noise"
            raise InputError(
                f"{first} and {name} were fitted to different data ({how}), so their likelihoods "
                "cannot be compared. Fit both to the same series, as counts in both or in neither."
            )


def _data(result: Result) -> np.ndarray:
    """Each measurement, in an order that does not depend on the study's."""
    rows = pd.concat([result.tables[k] for k in ("residuals", "histograms") if k in result.tables])
    counted = {one["name"]: one["noise"] in _COUNTED for one in result.summary["series"]}
    conditions = rows.filter(like="condition.").sum(axis=1)
    columns = rows.reindex(columns=["observed", "time", "below_limit"]).fillna(0.0)
    table = np.column_stack([columns, conditions, rows["series"].map(counted)]).astype(float)
    return table[np.lexsort(table.T)]


def _by_information(named: Mapping[str, Result]) -> tuple[list[dict[str, Any]], list[Finding]]:
    rows, findings, with_priors = [], [], []
    for name, result in named.items():
        summary, fit = result.summary, result.arrays["fit"].dataset
        # A smooth function's coefficient counts by how far the data have narrowed its prior.
        latent = ~np.isin(fit["parameter"], list(summary["parameters"]))
        count = float(np.where(latent, 1 - np.diag(fit["covariance"]), 1.0).sum())
        deviance = -2 * summary["log_likelihood"]
        scores = {"aic": deviance + 2 * count, "bic": deviance + count * np.log(summary["points"])}
        rows.append(
            {
                "name": name,
                "parameters": count,
                "log_likelihood": -deviance / 2,
                "rss": summary["rss"],
            }
            | scores
        )
        with_priors += [name] * any(one["prior"] for one in summary["parameters"].values())
    rows.sort(key=lambda row: row["bic"])
    for key in ("aic", "bic"):
        gaps = np.array([row[key] for row in rows]) - min(row[key] for row in rows)
        for row, gap in zip(rows, gaps, strict=True):
            row |= {
                f"delta_{key}": gap,
                f"{key}_weight": np.exp(-gap / 2) / np.exp(-gaps / 2).sum(),
            }
    if with_priors:
        findings.append(Finding("compared-with-priors", results=with_priors))
    if mis_scaled := _with_finding(named, "noise-scale-off"):
        findings.append(Finding("compared-with-noise-scale-off", results=mis_scaled))
    return rows, findings


def _by_loo(named: Mapping[str, Result]) -> tuple[list[dict[str, Any]], list[Finding]]:
    import arviz  # slow to import

    rows, findings, pointwise = [], [], {}
    for name, result in named.items():
        tree: Any = result.posterior
        # Series are matched between results by their data, and not by their names.
        order = sorted(
            map(str, tree["observed_data"].dataset),
            key=lambda k: tuple(tree["observed_data"][k].values),
        )
        terms = np.concatenate([tree["log_likelihood"][k].values for k in order], axis=-1)
        joined = xr.Dataset({"all": (("chain", "draw", "point"), terms)})
        groups = {"posterior": tree["posterior"].to_dataset(), "log_likelihood": joined}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # its one warning is given below, in plain words
            loo: Any = arviz.loo(xr.DataTree.from_dict(groups), pointwise=True)
        pointwise[name], poor = loo.elpd_i.values, int((loo.pareto_k.values > loo.good_k).sum())
        rows.append(
            {
                "name": name,
                "elpd_loo": loo.elpd,
                "se": loo.se,
                "p_loo": loo.p,
                "high_pareto_k": poor,
            }
        )
        if poor:
            findings.append(
                Finding(
                    "high-pareto-k",
                    result=name,
                    count=poor,
                    points=terms.shape[-1],
                    limit=loo.good_k,
                )
            )
    rows.sort(key=lambda row: -row["elpd_loo"])
    for row in rows:
        gaps = pointwise[rows[0]["name"]] - pointwise[row["name"]]
        row |= {"delta_elpd": gaps.sum(), "delta_se": np.sqrt(len(gaps) * gaps.var())}
    return rows, findings


def _choice(rows: list[dict[str, Any]]) -> str:
    best, *others = rows
    if "bic" in best:
        score, close = "BIC", [row["name"] for row in others if row["delta_bic"] < _CLEAR_BIC]
    else:
        score = "leave-one-out cross-validation"
        close = [r["name"] for r in others if r["delta_elpd"] < max(_CLEAR_LOO * r["delta_se"], 4)]
    ending = f", but the data do not tell it clearly from {listed(close)}" if close else ", clearly"
    return f"By {score}, {best['name']} is the best{ending}."
