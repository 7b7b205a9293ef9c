"""The states of a culture with process noise, as a table."""

import dataclasses

import numpy as np
import pandas as pd

from debjax.inference.likelihood.kalman_smoother import smoothed_draws
from debjax.inference.predictors.filtered import KalmanPredictor
from debjax.inference.problem import Problem
from debjax.inference.uncertainty.propagate import INTERVAL, Uncertainty, quantiles
from debjax.study.compiled import CompiledStudy
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.fitting.curves import filtered_times


def state_results(
    compiled: CompiledStudy, problem: Problem, uncertainty: Uncertainty, rng: np.random.Generator
) -> ResultParts:
    """Make the table `states` and its labels. Without process noise there is nothing."""
    filters = problem.predictors_of_kind(KalmanPredictor)
    if not filters:
        return ResultParts()
    names, tables = list(compiled.parsed.model.states()), []
    for index, predictor in filters.items():
        times = filtered_times(problem, predictor.experiment)
        draws = smoothed_draws(problem, uncertainty, rng, index, times)
        columns = {"name": list(compiled.parsed.starts)[predictor.experiment], "t": times}
        for name in names:
            ends = (name, f"{name}.lower", f"{name}.upper")
            columns |= dict(zip(ends, quantiles(draws[name], (0.5, *INTERVAL)), strict=True))
        tables.append(pd.DataFrame(columns))
    labels = {name: dataclasses.asdict(compiled.model_labels[name]) for name in names}
    return ResultParts(
        fields={"states": names, "labels": labels},
        tables={"states": pd.concat(tables, ignore_index=True)},
    )
