"""The study that estimates the growth, loss and division of cells from histograms over time."""

import math
from typing import Any

import numpy as np
import pandas as pd

from debjax.errors import InputError
from debjax.inversion.histogram import Histogram
from debjax.study.data.units import time_unit
from debjax.study.inversion.abundance import abundance_series
from debjax.study.inversion.steady import SizeStudy
from debjax.study.locations import at
from debjax.study.spec.schema import FORMAT, DriverKeys
from debjax.support.advice import option

# The keys of an inversion that apply to histograms over time.
_FOR_SERIES = {"format", "title", "synthetic", "snapshot", "rate", "parameters", "units"}
_FOR_SERIES |= {"daughter_fraction", "blur", "driver", "period", "abundance", "dilution"}
# The model's grid has this many cells for each doubling of size, within the two limits below.
_CELLS_PER_DOUBLING = 32
_FEWEST_CELLS = 64
_MOST_CELLS = 160
# Amounts on an unknown scale become this many counts. Their over-dispersion is then estimated.
_PSEUDO_COUNTS = 100_000
# A sample's errors run across many narrow bins, and the likelihood takes bins as independent.
_BINS_PER_DOUBLING = 6
# The number of basis functions in each smooth function.
_TERMS = 10


def series_document(study: SizeStudy) -> dict[str, Any]:
    """Write the ordinary study that fits the `cell-rates` model to the histograms.

    Growth and division are each a smooth function of size, times a smooth function of time. With a
    driver, such as light, growth has a saturating response to it in place of the function of time.
    Loss is a smooth function of size alone. Any counts of cells are a second series.
    """
    keys = study.keys
    table_keys, sizes = study.tables["snapshot"]
    unused = (keys.model_fields_set - _FOR_SERIES) | (table_keys.model_fields_set & {"independent"})
    if unused:
        raise InputError(
            f"{min(unused)} is for one sample in steady growth, and {sizes.source} holds "
            f"{len(sizes.histograms)} times. Leave it out, or choose one time with at."
        )
    if len(sizes.histograms) < 3:
        raise InputError(f"{sizes.source} holds two times. Give more, or choose one with at.")
    start, *_, end = sizes.histograms
    spans = np.array([histogram.span for histogram in sizes.histograms.values()])
    smallest, largest = float(spans.min()), float(spans.max())
    cells = round(_CELLS_PER_DOUBLING * math.log2(largest / smallest))
    rate = keys.rate or math.log(2) / (keys.period or (end - start) / 2)

    def of_size(median: float, sigma: float, least: float = smallest) -> dict[str, Any]:
        over = [min(least, largest / 1.1), largest]
        shape = {"smooth": "size", "over": over, "log": True, "terms": _TERMS}
        return shape | {"median": median, "sigma": sigma}

    q = min(keys.daughter_fraction, 1 - keys.daughter_fraction)
    of_time = {"smooth": "t", "median": 1.0, "level": False, "terms": _TERMS}
    of_time |= {"period": keys.period} if keys.period else {"over": [start, end]}
    parameters = {
        "growth": "growth_by_size * "
        + ("(1 - exp(-driver / saturation))" if keys.driver else "growth_by_time"),
        "growth_by_size": of_size(median=2 * rate, sigma=1.0),
        **(_driver(study, start) if keys.driver else {"growth_by_time": of_time}),
        "loss": of_size(median=rate / 4, sigma=1.0),
        "division": "division_by_size * division_by_time",
        "division_by_size": of_size(median=rate, sigma=2.0, least=smallest / q),
        "division_by_time": of_time,
        "death": keys.dilution or 0.0,
        "q": q,
    }
    middle, spread = sizes.histograms[start].moments(np.log)
    parameters |= {
        "start": "start_by_size * (exp(-(log(size / start_median) / start_spread)^2 / 2) + 1e-6)",
        "start_median": math.exp(middle),
        "start_spread": max(spread, 0.05),
        "start_by_size": of_size(median=1.0, sigma=1.0) | {"level": False},
    }
    counts = []
    if keys.abundance is not None:
        with at("[abundance]"):
            counts.append(abundance_series(study, start, end))
        parameters["first_count"] = _lognormal(float(counts[0]["data"]["count"].iloc[0]), 2.0)
        if keys.dilution and "death" in keys.parameters:
            raise InputError("death includes washout. Add the dilution to it, and set that to 0.")
    elif keys.dilution is not None:
        raise InputError(
            "dilution does not change the shapes of histograms, and is for counts of cells. Give "
            f"those as {option('abundance')}, or leave it out."
        )
    units = {"t": time_unit(sizes.time_heading) or ""}
    frames = [
        _merged_bins(time, histogram, smallest, largest)
        for time, histogram in sizes.histograms.items()
    ]
    return {
        "format": FORMAT,
        "title": keys.title or study.raw.name,
        "synthetic": keys.synthetic,
        "model": {
            "name": "cell-rates",
            "smallest": smallest,
            "largest": largest,
            "cells": int(np.clip(cells, _FEWEST_CELLS, _MOST_CELLS)),
        },
        "parameters": parameters,
        "initial": {"t": start, "N": 1.0},
        "units": units | study.units,
        "series": [
            {
                "name": "sizes",
                "label": "cells by size",
                "data": pd.concat(frames, ignore_index=True),
                "time": "time",
                "bins": ["lower", "upper"],
                "value": "count",
                "observes": "n",
                "noise": "dirichlet-multinomial",
                "sd": _lognormal(0.02, 1.5),
                "blur": keys.blur,
            },
            *counts,
        ],
    }


def _driver(study: SizeStudy, start: float) -> dict[str, Any]:
    """Read the driver's table, and return the parameters through which it acts on growth."""
    with at("[driver]"):
        keys = DriverKeys.read(study.keys.driver)
        table, selection = study.sources.timed(keys, keys.value)
        rows = selection.values[~np.isnan(selection.values[:, 1])]
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        times = list(study.tables["snapshot"][1].histograms)
        if rows[:, 1].min() < 0 or not rows[:, 1].any():
            raise InputError(f"{table.source}: a driver must be 0 or more, and not always 0.")
        if keys.from_start:
            rows[:, 0] += start - rows[0, 0]
        if rows[0, 0] > start or rows[-1, 0] < times[-1]:
            raise InputError(
                f"{table.source} runs from the time {rows[0, 0]:g} to {rows[-1, 0]:g}, and the "
                f"histograms from {start:g} to {times[-1]:g}. Give the driver at all those times, "
                "on their clock; or, if its first row is at the first histogram, from_start = true."
            )
    saturation = _lognormal(float(rows[:, 1].max()) / 2, 1.0)
    return {"driver": {"ramps": rows.tolist()}, "saturation": saturation}


def _lognormal(median: float, sigma: float) -> dict[str, Any]:
    return {"prior": "lognormal", "median": median, "sigma": sigma}


def _merged_bins(
    time: float, histogram: Histogram, smallest: float, largest: float
) -> pd.DataFrame:
    """Tabulate a histogram as whole counts, with narrow neighbouring bins merged."""
    counts = histogram.counts
    if not histogram.is_counted:
        counts = np.round(counts * _PSEUDO_COUNTS / histogram.total)
    table = pd.DataFrame(
        {"time": time, "lower": histogram.lower, "upper": histogram.upper, "count": counts}
    )
    table = table[(table["upper"] > smallest) & (table["lower"] < largest)]
    lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
    classes = np.floor(_BINS_PER_DOUBLING * np.log2((lower + upper) / 2 / smallest))
    starts_new_bin = (np.diff(classes) > 0) | (lower[1:] - upper[:-1] > 0.01 * np.diff(lower))
    merging = {"time": "first", "lower": "first", "upper": "last", "count": "sum"}
    return table.groupby(np.append(0, np.cumsum(starts_new_bin))).agg(merging)
