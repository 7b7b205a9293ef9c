"""Counts of cells, as a series beside the histograms of an inversion over time."""

from typing import Any

import numpy as np
import pandas as pd

from debjax.errors import InputError
from debjax.study.inversion.steady import SizeStudy
from debjax.study.spec.schema import AbundanceKeys
from debjax.support.advice import option

ABUNDANCE = "abundance"
"""The name of the series."""
# Counts at fewer times than this cannot show their own scatter, which is then taken as usual.
_FEWEST_FOR_SCATTER = 8
_USUAL_SD = 0.05
_LEAST_SD = 0.01


def abundance_series(study: SizeStudy, start: float, end: float) -> dict[str, Any]:
    """Read the counts from `start` to `end`, and write the series that fits them.

    Their error is fixed before the fit. If it were estimated, the many bins of the histograms
    could overrule the few counts, by having any miss taken for noise.
    """
    keys = AbundanceKeys.read(study.keys.abundance)
    if study.keys.dilution is None and keys.keep is None:
        raise InputError(
            "counts show divisions only if it is known how many cells were removed. Give "
            f"{option('dilution')}: the dilution rate of a chemostat, or 0 for a batch culture."
        )
    source, rows = _read(study, keys)
    if keys.from_start:
        rows["time"] += start - rows["time"].min()
    logs = rows["count"].apply(np.log).groupby(rows["time"]).mean() - _log_kept(rows, source)
    counted = logs.dropna()
    logs = counted[(counted.index >= start) & (counted.index <= end)]
    times = logs.index.to_numpy()
    if len(times) < 2 or np.ptp(times) < (end - start) / 2:
        raise InputError(
            f"{source} has counts from the time {counted.index[0]:g} to {counted.index[-1]:g}, and "
            f"the histograms run from {start:g} to {end:g}. Give counts over at least half of that "
            "time, on the same clock; or, if both begin together, from_start = true."
        )
    return {
        "name": ABUNDANCE,
        "label": "cells" if keys.keep is None else "cells, as if never diluted",
        "data": pd.DataFrame({"time": times, "count": np.exp(logs.to_numpy())}),
        "time": "time",
        "value": "count",
        "observes": "first_count * N",
        "noise": "lognormal",
        "sd": keys.sd or _scatter(times, logs.to_numpy()),
    }


def _read(study: SizeStudy, keys: AbundanceKeys) -> tuple[str, pd.DataFrame]:
    """Return the file's name, and the time, count, share kept and place of every cell of counts."""
    frames, source = [], ""
    kept = [] if keys.keep is None else [keys.keep]
    for column in keys.value if isinstance(keys.value, list) else [keys.value]:
        table, selection = study.sources.timed(keys, *kept, column)
        source, values = table.source, selection.values
        columns = {"time": values[:, 0], "keep": values[:, 1] if kept else np.nan}
        frames.append(pd.DataFrame({**columns, "count": values[:, -1], "place": selection.places}))
    rows = pd.concat(frames, ignore_index=True)
    faults = {
        "a count must be above 0. Mend it, or leave it blank": rows["count"] <= 0,
        "keep is the share of the culture that stays, above 0 and at most 1": (
            (rows["keep"] <= 0) | (rows["keep"] > 1)
        ),
        "the dilution has no time. Fill that in": rows["keep"].notna() & rows["time"].isna(),
    }
    for words, wrong in faults.items():
        if wrong.any():
            raise InputError(f"{source}, {rows.loc[wrong.idxmax(), 'place']}: {words}.")
    return source, rows


def _log_kept(rows: pd.DataFrame, source: str) -> pd.Series:
    """Give, for each time, the logarithm of the share that all earlier dilutions have left."""
    shares = rows.groupby("time")["keep"]
    if (differing := shares.nunique() > 1).any():
        raise InputError(
            f"{source} has different shares to keep at the time {differing.idxmax():g}. Give one, "
            "or choose one vessel with where."
        )
    return shares.first().fillna(1.0).apply(np.log).cumsum().shift(fill_value=0.0)


def _scatter(times: np.ndarray, logs: np.ndarray) -> float:
    """Estimate the error of a log count from how far each lies off the line of its neighbours."""
    if len(times) < _FEWEST_FOR_SCATTER:
        return _USUAL_SD
    earlier = (times[2:] - times[1:-1]) / (times[2:] - times[:-2])
    misses = earlier * logs[:-2] + (1 - earlier) * logs[2:] - logs[1:-1]
    variance = np.mean(misses**2 / (1 + earlier**2 + (1 - earlier) ** 2))
    return float(f"{max(np.sqrt(variance), _LEAST_SD):.3g}")
