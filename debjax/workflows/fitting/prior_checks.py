"""What the priors alone predict, and which conclusions rest on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from debjax.inference.diagnostics.prior_sensitivity import prior_sensitivity
from debjax.inference.likelihood.histograms import Histograms
from debjax.inference.problem import Problem, evaluate_all
from debjax.inference.uncertainty.propagate import Uncertainty, quantiles
from debjax.study.compiled import CompiledStudy
from debjax.support.findings import Finding, listed

PRIOR_SOLVES = 400
_EDGES = {"lower": 0.025, "lower_quartile": 0.25, "upper_quartile": 0.75, "upper": 0.975}
_MOSTLY, _MOST_OUTSIDE = 0.5, 0.25


def measured_under(
    problem: Problem, vectors: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """For each series, measurements that each vector could give, with no help from the data."""
    found = evaluate_all(problem.blind_after([-np.inf] * len(problem.experiments)), vectors)
    series: Any = zip(problem.observations, found.course, found.course_sd, strict=True)
    return [observation.draw(rng, centre, sd) for observation, centre, sd in series]


def prior_predictive(problem: Problem, measured: Sequence[np.ndarray]) -> dict[str, pd.DataFrame]:
    """The table `prior_predictive`: each plain series beside the bands of what was `measured`."""
    tables = []
    for one, draws in zip(problem.observations, measured, strict=True):
        if not isinstance(one, Histograms):
            cases = None if one.assay is None else np.asarray(problem.assays[one.assay].cases)
            along = one.times if cases is None else cases[one.places, 0]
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
    compiled: CompiledStudy, problem: Problem, uncertainty: Uncertainty
) -> tuple[list[str], dict[str, Any]]:
    """A sentence on the estimates that are mostly the priors', and the figures for a summary."""
    reliance = prior_sensitivity(problem, compiled.reported[0], uncertainty)
    names = [
        name if one["prior"] == name else f"{name} (that of {one['prior']})"
        for name, one in reliance.items()
        if one["share"] > _MOSTLY
    ]
    sentences = [f"These rest more on a prior than on the data: {listed(names)}."] * bool(names)
    return sentences, {"prior_reliance": reliance} if reliance else {}
