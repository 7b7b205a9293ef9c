"""Synthetic measurements, for `demo` and `init`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from debjax.errors import InputError
from debjax.inference.likelihood.noise import NOISES
from debjax.inference.problem import Problem, evaluate_one
from debjax.models.protocol import Model, State
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import Grid
from debjax.numerics.ode.status import Status
from debjax.report.result import Result
from debjax.study.data.histograms import read_instrument
from debjax.study.spec.schema import SeriesKeys

POINTS = 41  # the number of times in a series
RELATIVE_NOISE = 0.05  # the relative error of a measurement
_HISTOGRAMS = 8  # the number of times at which sizes are counted
BINS = 30  # the number of bins in a histogram
COUNTED = 300  # the number of individuals in a histogram


class SeriesNoise(NamedTuple):
    """The noise of a series. A value beyond a limit is recorded as that limit."""

    noise: str
    sd: float
    limit: float | None = None
    upper_limit: float | None = None


def measure(problem: Problem, rng: np.random.Generator) -> list[np.ndarray]:
    """Simulate each series, with its own noise model, at the problem's starting values."""
    start = problem.free_parameters.start
    evaluated = evaluate_one(problem.with_enough_steps(start), start)
    if status := Status(int(evaluated.status)):
        raise InputError(f"No data can be made at these values: {status.reason}.")
    series = zip(problem.observations, evaluated.predicted, evaluated.sd, strict=True)
    return [o.draw(rng, np.asarray(centre), np.asarray(sd)) for o, centre, sd in series]


def synthetic_series(
    model: Model, run: Result, rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, SeriesNoise]]:
    """Return measurements of each state that is not hidden, and the noise of each."""
    data = {"time": run.t}
    noises = {}
    for name, state in model.starts().items():
        if state.hidden:
            continue
        values = run.outputs[name]
        noises[name] = own = _noise_for(state, values)
        drawn = NOISES[own.noise].draw(rng, values, np.full_like(values, own.sd))
        data[name] = np.clip(drawn, own.limit, own.upper_limit)
    return pd.DataFrame(data), noises


def _noise_for(state: State, values: np.ndarray) -> SeriesNoise:
    """Choose relative noise, unless the true `values` come near to 0.

    A share, such as survival, is censored at 0 and 1. An amount that builds up from nothing,
    such as the reproduction buffer, is censored at 0.
    """
    largest = float(np.abs(values).max()) or 1.0
    is_share = state.dimensionless and values.min() >= 0 and largest <= 1
    upper_limit = 1.0 if is_share else None
    if values.min() > 1e-4 * largest:
        return SeriesNoise("lognormal", RELATIVE_NOISE, upper_limit=upper_limit)
    builds_up = values[0] == 0 and values[-1] > 0 and values.min() > -1e-6 * largest
    limit = 0.0 if is_share or builds_up else None
    return SeriesNoise("normal", RELATIVE_NOISE * largest / 2, limit, upper_limit)


def synthetic_histograms(run: Result, name: str, rng: np.random.Generator) -> pd.DataFrame:
    """Return counts of the distribution `name` at a few times, in even bins over most sizes.

    The sizes have errors too. Exact ones would show a cohort more sharply than a grid can hold it.
    """
    instrument = read_instrument(SeriesKeys(value=1, observes=name, blur=RELATIVE_NOISE))
    grid = Grid(run.summary["edges"][name])
    rows = np.linspace(0, POINTS - 1, _HISTOGRAMS + 1).astype(int)[1:]
    chosen = {run.t[i]: Distribution(grid, run.outputs[name][i] * grid.widths) for i in rows}
    chosen = {time: n for time, n in chosen.items() if n.total > 1e-100}
    if not chosen:
        raise InputError("No histograms can be made at these values, since there is nobody.")
    below = np.mean([np.cumsum(n.counts / n.total) for n in chosen.values()], axis=0)
    first, last = np.searchsorted(below, [0.001, 0.999])
    edges = np.linspace(grid.edges[first], grid.edges[last + 1], BINS + 1)
    tables = []
    for time, n in chosen.items():
        amounts = np.asarray(instrument.amounts({}, n, edges[:-1], edges[1:])) + 1e-300
        counts = rng.multinomial(COUNTED, amounts / amounts.sum())
        tables.append({"time": time, "lower": edges[:-1], "upper": edges[1:], "count": counts})
    return pd.concat(map(pd.DataFrame, tables))
