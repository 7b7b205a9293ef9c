"""The figures of a study with many series, which each get a small plot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from debjax.report.figures.drawing import (
    DATA,
    MODEL,
    PRIOR,
    limit_markers,
    literal,
    spans_decades,
    time_label,
)
from debjax.report.figures.sheet import Plot, sheet

MOST_PANELS = 12
"""How many series a figure shows at the page's full width."""

_DOTS: Any = {"ls": "", "marker": "o", "color": DATA, "ms": 1.8}


def data_and_model(
    summary: Mapping[str, Any], shown: list[Any], tables: Mapping[str, pd.DataFrame]
) -> Figure:
    """Plot each series over the model's curve, with the curve's bands if it has any."""
    figure, places = sheet(len(shown), height=1.25, x_label=time_label(summary))
    measurements, curves = _by_series(tables["residuals"]), _by_series(tables["curves"])
    legend = {}
    for place, series in zip(places, shown, strict=True):
        points, curve = measurements[series["name"]], curves[series["name"]]
        times = curve["time"]
        values = np.append(points["observed"], curve["centre"])
        logged = series["noise"].startswith("log") and spans_decades(points["observed"])
        values = np.maximum(values, points["observed"].min() / 3) if logged else values
        plot = Plot(figure, place, _title(series, shown), x=times, y=values, logged=logged)
        if "lower" in curve:
            wide = curve["predictive_lower"], curve["predictive_upper"]
            narrow = curve["lower"], curve["upper"]
            legend["95% of new measurements"] = plot.band(times, *wide, color=MODEL, alpha=0.15)
            legend["95% for the curve"] = plot.band(times, *narrow, color=MODEL, alpha=0.35)
        legend["model"] = plot.line(times, curve["centre"], color=MODEL, lw=1)
        legend["data"] = _measured(plot, points["time"], points)
    return _with_legend(figure, legend, _shared_unit(shown))


def residuals(
    summary: Mapping[str, Any], shown: list[Any], tables: Mapping[str, pd.DataFrame]
) -> Figure:
    """Plot each series' residuals against time, in units of its noise scale."""
    figure, places = sheet(len(shown), height=0.95, x_label=time_label(summary))
    measurements, curves = _by_series(tables["residuals"]), _by_series(tables["curves"])
    for place, series in zip(places, shown, strict=True):
        points = measurements[series["name"]]
        times = curves[series["name"]]["time"]
        ends = [times.min(), times.max()]
        standardised = points["standardised"]
        plot = Plot(figure, place, series["name"], ends, np.append(standardised, [-2, 2]))
        plot.band(ends, [-2, -2], [2, 2], color=MODEL, alpha=0.1)
        plot.line(ends, [0, 0], color=MODEL, lw=0.8)
        plot.line(points["time"], standardised, **_DOTS)
    return _with_legend(figure, {}, "miss / sd")


def prior_predictive(summary: Mapping[str, Any], table: pd.DataFrame) -> Figure:
    """Plot each series over its prior predictive bands: what the priors alone would expect."""
    bands = _by_series(table.sort_values("at"))
    legend = {}
    shown = [one for one in summary["series"] if one["name"] in bands]
    along = (
        literal(next(iter(one.get("conditions", [""])))) or time_label(summary) for one in shown
    )
    figure, places = sheet(len(shown), height=1.25, x_label=", or ".join(dict.fromkeys(along)))
    for place, series in zip(places, shown, strict=True):
        rows = bands[series["name"]]
        logged = series["noise"].startswith("log")
        at = rows["at"]
        quartiles = rows["lower_quartile"], rows["upper_quartile"]
        values = np.concatenate([rows["observed"], *quartiles])
        values = np.maximum(values, rows["observed"].min() / 30) if logged else values
        plot = Plot(figure, place, _title(series, shown), x=at, y=values, logged=logged)
        legend["95%"] = plot.band(at, rows["lower"], rows["upper"], color=PRIOR, alpha=0.4)
        legend["50%"] = plot.band(at, *quartiles, color=PRIOR, alpha=0.9)
        legend["data"] = _measured(plot, at, rows)
    return _with_legend(figure, legend, _shared_unit(shown))


def _by_series(table: pd.DataFrame) -> dict[Any, dict[Any, np.ndarray]]:
    """Split a table by series, into a dictionary of columns for each."""
    columns = {name: column.to_numpy() for name, column in table.items()}
    return {
        series: {name: column[rows] for name, column in columns.items()}
        for series, rows in table.groupby("series").indices.items()
    }


def _measured(plot: Plot, x: np.ndarray, points: Mapping[str, np.ndarray]) -> Artist:
    """Plot measurements as dots, and limits as triangles that point to where the value lies."""
    values, plain = points["observed"], np.ones(len(x), bool)
    for marker, rows in limit_markers(points).items():
        plot.line(x[rows], values[rows], **_DOTS | {"marker": marker, "mfc": "none", "ms": 3.5})
        plain &= ~rows
    return plot.line(x[plain], values[plain], **_DOTS)


def _shared_unit(shown: list[Any]) -> str:
    """Return the unit that all the series have, or an empty text if they differ."""
    first, *others = {series["unit"] for series in shown}
    return "" if others else first


def _title(series: Mapping[str, Any], shown: list[Any]) -> str:
    """Return a series' name, with its unit unless all the series share that."""
    own_unit = series["unit"] and not _shared_unit(shown)
    return f"{series['name']} ({series['unit']})" if own_unit else series["name"]


def _with_legend(figure: Figure, legend: Mapping[str, Artist], y_label: str) -> Figure:
    """Write the y label and the legend along the top of the figure, and return the figure."""
    top = figure.get_figheight()
    figure.text(0.01, 1 - 0.2 / top, literal(y_label))
    if legend:
        figure.legend(
            legend.values(), legend, loc="upper right", ncols=4, frameon=False, borderaxespad=0
        )
    return figure
