"""The figures of a study with many series, which each get a small plot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from debjax.report.figures.drawing import DATA, MODEL, PRIOR, literal, spans_decades, time_label
from debjax.report.figures.sheet import Plot, sheet

MOST_PANELS = 12
"""How many series a figure shows at the page's full width."""

_DOTS: Any = {"ls": "", "marker": "o", "color": DATA, "ms": 1.8}


def data_and_model(
    summary: Mapping[str, Any], plain: list[Any], tables: Mapping[str, pd.DataFrame]
) -> Figure:
    """Each series over the model's curve, and its bands if there are any."""
    figure, places = sheet(len(plain), 1.25, time_label(summary))
    measurements, curves, key = _by_series(tables["residuals"]), _by_series(tables["curves"]), {}
    for place, series in zip(places, plain, strict=True):
        points, curve = measurements[series["name"]], curves[series["name"]]
        times, values = curve["time"], np.append(points["observed"], curve["centre"])
        logged = series["noise"].startswith("log") and spans_decades(points["observed"])
        values = np.maximum(values, points["observed"].min() / 3) if logged else values
        plot = Plot(figure, place, _title(series, plain), times, values, logged)
        if "lower" in curve:
            wide = curve["predictive_lower"], curve["predictive_upper"]
            narrow = curve["lower"], curve["upper"]
            key["95% of new measurements"] = plot.band(times, *wide, color=MODEL, alpha=0.15)
            key["95% for the curve"] = plot.band(times, *narrow, color=MODEL, alpha=0.35)
        key["model"] = plot.line(times, curve["centre"], color=MODEL, lw=1)
        key["data"] = _measured(plot, points["time"], points)
    return _with_key(figure, key, _shared_unit(plain))


def residuals(
    summary: Mapping[str, Any], plain: list[Any], tables: Mapping[str, pd.DataFrame]
) -> Figure:
    """Each series' residuals against time, in units of its noise scale."""
    figure, places = sheet(len(plain), 0.95, time_label(summary))
    measurements, curves = _by_series(tables["residuals"]), _by_series(tables["curves"])
    for place, series in zip(places, plain, strict=True):
        points, times = measurements[series["name"]], curves[series["name"]]["time"]
        ends, misses = [times.min(), times.max()], points["standardised"]
        plot = Plot(figure, place, series["name"], ends, np.append(misses, [-2, 2]))
        plot.band(ends, [-2, -2], [2, 2], color=MODEL, alpha=0.1)
        plot.line(ends, [0, 0], color=MODEL, lw=0.8)
        plot.line(points["time"], misses, **_DOTS)
    return _with_key(figure, {}, "miss / sd")


def prior_predictive(summary: Mapping[str, Any], table: pd.DataFrame) -> Figure:
    """Each series over the measurements that the priors alone would expect."""
    bands, key = _by_series(table.sort_values("at")), {}
    shown = [one for one in summary["series"] if one["name"] in bands]
    along = (
        literal(next(iter(one.get("conditions", [""])))) or time_label(summary) for one in shown
    )
    figure, places = sheet(len(shown), 1.25, ", or ".join(dict.fromkeys(along)))
    for place, series in zip(places, shown, strict=True):
        rows, logged = bands[series["name"]], series["noise"].startswith("log")
        at, quartiles = rows["at"], (rows["lower_quartile"], rows["upper_quartile"])
        values = np.concatenate([rows["observed"], *quartiles])
        values = np.maximum(values, rows["observed"].min() / 30) if logged else values
        plot = Plot(figure, place, _title(series, shown), at, values, logged)
        key["95%"] = plot.band(at, rows["lower"], rows["upper"], color=PRIOR, alpha=0.4)
        key["50%"] = plot.band(at, *quartiles, color=PRIOR, alpha=0.9)
        key["data"] = _measured(plot, at, rows)
    return _with_key(figure, key, _shared_unit(shown))


def _by_series(table: pd.DataFrame) -> dict[Any, dict[Any, np.ndarray]]:
    columns = {name: column.to_numpy() for name, column in table.items()}
    return {
        series: {name: column[rows] for name, column in columns.items()}
        for series, rows in table.groupby("series").indices.items()
    }


def _measured(plot: Plot, places: np.ndarray, points: Mapping[str, np.ndarray]) -> Artist:
    """The measurements as dots, and those below a limit as triangles at that limit."""
    values, below = points["observed"], points.get("below_limit", np.zeros(len(places))) > 0
    if below.any():
        plot.line(places[below], values[below], **_DOTS | {"marker": "v", "mfc": "none", "ms": 3.5})
    return plot.line(places[~below], values[~below], **_DOTS)


def _shared_unit(everyone: list[Any]) -> str:
    first, *others = {series["unit"] for series in everyone}
    return "" if others else first


def _title(series: Mapping[str, Any], everyone: list[Any]) -> str:
    own_unit = series["unit"] and not _shared_unit(everyone)
    return f"{series['name']} ({series['unit']})" if own_unit else series["name"]


def _with_key(figure: Figure, key: Mapping[str, Artist], y_label: str) -> Figure:
    """Along the top: what the y axes show, and what each mark means."""
    top = figure.get_figheight()
    figure.text(0.01, 1 - 0.2 / top, literal(y_label))
    if key:
        figure.legend(key.values(), key, loc="upper right", ncols=4, frameon=False, borderaxespad=0)
    return figure
