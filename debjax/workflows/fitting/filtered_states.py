"""The states of a culture with process noise, as a table."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from debjax.inference.likelihood.kalman_smoother import smoothed_draws
from debjax.inference.problem import Problem
from debjax.inference.uncertainty.propagate import INTERVAL, Uncertainty, quantiles
from debjax.study.compiled import CompiledStudy
from debjax.workflows.fitting.curves import plan_curves


def state_results(
    compiled: CompiledStudy, problem: Problem, uncertainty: Uncertainty, rng: np.random.Generator
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The table `states`, and its labels for a summary; nothing without process noise."""
    if not problem.timetables:
        return {}, {}
    names, places, tables = list(compiled.parsed.model.states()), plan_curves(problem).places, []
    for timetable in problem.timetables:
        times = places[timetable.series[0]]
        draws = smoothed_draws(problem, uncertainty, rng, timetable, times)
        columns = {"name": list(compiled.parsed.starts)[timetable.experiment], "t": times}
        for name in names:
            ends = (name, f"{name}.lower", f"{name}.upper")
            columns |= dict(zip(ends, quantiles(draws[name], (0.5, *INTERVAL)), strict=True))
        tables.append(pd.DataFrame(columns))
    labels = {name: dataclasses.asdict(compiled.model_labels[name]) for name in names}
    return {"states": pd.concat(tables, ignore_index=True)}, {"states": names, "labels": labels}
