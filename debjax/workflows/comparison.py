"""The model beside the data, as tables and in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from debjax.inference.findings import Finding, listed
from debjax.inference.problem import Evaluation, Problem
from debjax.inference.residuals import standardised
from debjax.inference.uncertainty import Uncertainty, quantiles
from debjax.inference.unknowns import Vector
from debjax.study.parts import Parts

INTERVAL = (0.025, 0.975)
_CURVE_POINTS = 300


def residual_table(problem: Problem, evaluation: Evaluation) -> pd.DataFrame:
    """A row for each measurement."""
    series = zip(problem.observations, standardised(problem, evaluation), strict=True)
    tables = [
        pd.DataFrame(
            {
                "series": observation.name,
                "time": observation.times,
                "observed": observation.values,
                "predicted": evaluation.predicted[i],
                "sd": evaluation.sd[i],
                "standardised": residuals,
            }
        )
        for i, (observation, residuals) in enumerate(series)
    ]
    return pd.concat(tables, ignore_index=True)


def curve_table(
    problem: Problem, uncertainty: Uncertainty, rng: np.random.Generator
) -> pd.DataFrame:
    """Each series' curve on a fine grid, with 95% bands for it and for new measurements."""
    grids = []
    for observation in problem.observations:
        fellows = [
            o.times[-1] for o in problem.observations if o.experiment == observation.experiment
        ]
        t0 = float(problem.experiments[observation.experiment].t0)
        grids.append(np.linspace(t0, max(fellows), _CURVE_POINTS))
    (centres, central_sds), (curves, sds) = uncertainty.push(_curves, problem, rng, grids)
    tables = []
    for i, observation in enumerate(problem.observations):
        columns = {"series": observation.name, "time": grids[i], "centre": centres[i]}
        if len(curves[i]) > 1:
            states = problem.experiments[observation.experiment].model.states()
            state = states.get(observation.observes.text)
            if observation.noise.relative or (state and state.positive):
                curves[i] = uncertainty.above_zero(centres[i], curves[i])
            sds[i] = uncertainty.above_zero(central_sds[i], sds[i])
            repeats = [np.repeat(draws[i], 4, axis=0) for draws in (curves, sds)]
            # One error for all times of a draw keeps the band's edges smooth.
            shares = (rng.permutation(len(repeats[0])) + 0.5) / len(repeats[0])
            measured = observation.noise.quantile(shares[:, None], *repeats)
            edges = *quantiles(curves[i], INTERVAL), *quantiles(measured, INTERVAL)
            names = "lower", "upper", "predictive_lower", "predictive_upper"
            columns |= dict(zip(names, edges, strict=True))
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def _curves(problem: Problem, vector: Vector, grids: Sequence[Any]) -> Any:
    return problem.predict(vector, grids)[:2]


def verdict(
    parts: Parts,
    success: str,
    findings: Sequence[Finding],
    evaluation: Evaluation,
    estimates: pd.DataFrame,
) -> list[str]:
    """A fit or a posterior in a few sentences, of which the first says whether to trust it."""
    headline = success
    if any(finding.doubt for finding in findings):
        headline = "Do not rely on these numbers: the computation is in doubt. See the warnings."
    elif findings or parts.warnings:
        headline = f"{success} Read the warnings before you quote a number."
    sentences = [headline, _how_close(parts.problem, evaluation)]

    scales = {name for o in parts.problem.observations for name in o.sd.names if name != o.name}
    biological = estimates[~estimates["name"].isin(scales - set(parts.model_labels))]
    biological = biological[~biological["name"].str.startswith("sd.")]
    half_widths = (biological["upper"] - biological["lower"]) / 2 / biological["estimate"].abs()
    sharp = biological["name"][(half_widths < 0.3) & (biological["note"] == "")].tolist()
    if sharp:
        sentences.append(f"Known to within about 30%: {listed(sharp)}.")
    if loose := [name for name in biological["name"] if name not in sharp]:
        sentences.append(f"Less sure than 30%: {listed(loose)}.")
    if parts.defaults:
        sentences.append(
            f"The study does not give {listed(list(parts.defaults))}, so the model's defaults were "
            "used. They are listed at the end."
        )
    return sentences


def _how_close(problem: Problem, evaluation: Evaluation) -> str:
    shares = []
    for observation, predicted in zip(problem.observations, evaluation.predicted, strict=True):
        missed = np.var(observation.noise.residual(observation.values, observation.values.mean()))
        if missed > 0:
            left = np.mean(observation.noise.residual(observation.values, predicted) ** 2) / missed
            shares.append(f"{max(1 - left, 0):.0%} in {observation.name}")
    explained = (
        f" It accounts for this much of their variation: {listed(shares)}." if shares else ""
    )
    return f"The model was fitted to {problem.points} measurements.{explained}"
