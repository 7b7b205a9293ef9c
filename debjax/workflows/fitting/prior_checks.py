"""What the priors alone predict, and which conclusions rest on them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from debjax.inference.diagnostics.prior_sensitivity import prior_sensitivity
from debjax.inference.likelihood.histograms import Histograms
from debjax.inference.problem import Problem
from debjax.inference.uncertainty.propagate import Uncertainty, quantiles
from debjax.study.compiled import CompiledStudy
from debjax.support.findings import Finding, listed
from debjax.workflows.common.conditions import condition_values
from debjax.workflows.common.parts import ResultParts

_EDGES = {"lower": 0.025, "lower_quartile": 0.25, "upper_quartile": 0.75, "upper": 0.975}
# The verdict names an estimate if more than this share of its certainty is the priors'.
_MOSTLY = 0.5
# There is a warning if more than this share of a series is outside what the priors predict.
_MOST_OUTSIDE = 0.25


def prior_predictive(problem: Problem, simulated: Sequence[np.ndarray]) -> dict[str, pd.DataFrame]:
    """Make the table of each plain series beside the bands of its `simulated` measurements."""
    tables = []
    for one, draws in zip(problem.observations, simulated, strict=True):
        if not isinstance(one, Histograms):
            along = one.times if one.timed else next(iter(condition_values(problem, one).values()))
            edges = dict(zip(_EDGES, quantiles(draws, [*_EDGES.values()]), strict=True))
            columns = {"series": one.name, "at": along, "observed": one.values, **edges}
            tables.append(pd.DataFrame(columns))
    return {"prior_predictive": pd.concat(tables, ignore_index=True)} if tables else {}


def check_prior_predictive(table: pd.DataFrame) -> list[Finding]:
    """Warn of series that the priors do not expect."""
    outside = (table["observed"] < table["lower"]) | (table["observed"] > table["upper"])
    shares = outside.groupby(table["series"], sort=False).mean()
    many = shares[shares > _MOST_OUTSIDE].to_dict()
    return [Finding("outside-prior-band", shares=many)] if many else []


def sensitivity_results(
    compiled: CompiledStudy, problem: Problem, uncertainty: Uncertainty, estimates: pd.DataFrame
) -> tuple[ResultParts, pd.DataFrame]:
    """Say how far each estimate rests on the priors, and note those that mostly do in the table."""
    sensitivity = prior_sensitivity(problem, compiled.reported[0], uncertainty)
    if not sensitivity:
        return ResultParts(), estimates
    parts = ResultParts(fields={"prior_reliance": sensitivity})
    resting = {name: one["prior"] for name, one in sensitivity.items() if one["share"] > _MOSTLY}
    if resting:
        names = [k if prior == k else f"{k} (that of {prior})" for k, prior in resting.items()]
        parts.verdict.append(f"These rest more on a prior than on the data: {listed(names)}.")
    unnoted = estimates["name"].isin(list(resting)) & (estimates["note"] == "")
    return parts, estimates.assign(note=estimates["note"].mask(unnoted, "rests on a prior"))
