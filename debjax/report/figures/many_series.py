"""The figures of a study with many series, which each get a small plot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from debjax.report.figures import choices
from debjax.report.figures.drawing import (
    DATA,
    MODEL,
    PRIOR,
    dots,
    limit_markers,
    literal,
    logged_series,
    quantity_of,
    time_label,
    with_unit,
)
from debjax.report.figures.sheet import ONE_ROW_OF_LEGEND, Plot, sheet

MOST_PANELS = 12
"""How many series a figure shows in panels with axes of their own."""

_LONG_NAME = 18  # about as many characters as fit above a plot
_DOT = 1.9  # the size of a measurement, in points


def data_and_model(
    summary: Mapping[str, Any], shown: list[Any], tables: Mapping[str, pd.DataFrame]
) -> Figure:
    """Plot each series over the model's curve, with the curve's bands if it has any."""
    figure, places = sheet(len(shown), 1.0, time_label(summary), _y_label(shown), _lines(shown))
    measurements, curves = _by_series(tables["residuals"]), _by_series(tables["curves"])
    legend, on_log_axes = {}, logged_series(shown, tables["residuals"])
    for place, series in zip(places, shown, strict=True):
        points, curve = measurements[series["name"]], curves[series["name"]]
        times = curve["time"]
        values = np.append(points["observed"], curve["centre"])
        logged = series["name"] in on_log_axes
        values = np.maximum(values, _least(points["observed"]) / 3) if logged else values
        plot = Plot(figure, place, _title(series, shown), times, values, logged, choices.log_x())
        if "lower" in curve:
            wide = curve["predictive_lower"], curve["predictive_upper"]
            narrow = curve["lower"], curve["upper"]
            legend["95% of new measurements"] = plot.band(times, *wide, color=MODEL, alpha=0.15)
            legend["95% for the curve"] = plot.band(times, *narrow, color=MODEL, alpha=0.35)
        legend["model"] = plot.line(times, curve["centre"], color=MODEL, lw=0.9)
        legend["data"] = _measured(plot, points["time"], points)
    return _with_legend(figure, legend)


def residuals(
    summary: Mapping[str, Any], shown: list[Any], tables: Mapping[str, pd.DataFrame]
) -> Figure:
    """Plot each series' residuals against time, in units of its noise scale."""
    figure, places = sheet(len(shown), 0.75, time_label(summary), "miss / sd", _lines(shown))
    measurements, curves = _by_series(tables["residuals"]), _by_series(tables["curves"])
    for place, series in zip(places, shown, strict=True):
        points = measurements[series["name"]]
        times = curves[series["name"]]["time"]
        ends = [_least(times) if choices.log_x() else times.min(), times.max()]
        standardised = points["standardised"]
        values = np.append(standardised, [-2, 2])
        plot = Plot(figure, place, _name(series, shown), ends, values, logged_x=choices.log_x())
        plot.band(ends, [-2, -2], [2, 2], color=MODEL, alpha=0.1)
        plot.line(ends, [0, 0], color=MODEL, lw=0.8)
        plot.line(points["time"], standardised, **_dots(len(standardised)))
    return figure


def prior_predictive(summary: Mapping[str, Any], shown: list[Any], table: pd.DataFrame) -> Figure:
    """Plot each series over its prior predictive bands: what the priors alone would expect."""
    bands = _by_series(table.sort_values("at"))
    legend = {}
    along = (
        literal(next(iter(one.get("conditions", [""])))) or time_label(summary) for one in shown
    )
    x_label = ", or ".join(dict.fromkeys(along))
    figure, places = sheet(len(shown), 1.0, x_label, _y_label(shown), _lines(shown))
    for place, series in zip(places, shown, strict=True):
        rows = bands[series["name"]]
        logged = choices.log_y(series["noise"].startswith("log"))
        at = rows["at"]
        quartiles = rows["lower_quartile"], rows["upper_quartile"]
        values = np.concatenate([rows["observed"], *quartiles])
        values = np.maximum(values, _least(rows["observed"]) / 30) if logged else values
        plot = Plot(figure, place, _title(series, shown), at, values, logged, choices.log_x())
        legend["95%"] = plot.band(at, rows["lower"], rows["upper"], color=PRIOR, alpha=0.4)
        legend["50%"] = plot.band(at, *quartiles, color=PRIOR, alpha=0.9)
        legend["data"] = _measured(plot, at, rows)
    return _with_legend(figure, legend)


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
        plot.line(x[rows], values[rows], ls="", marker=marker, color=DATA, mfc="none", ms=3)
        plain &= ~rows
    return plot.line(x[plain], values[plain], **_dots(len(x)))


def _dots(count: int) -> dict[str, Any]:
    """Give the style of a small plot's dots."""
    return dots(count, size=_DOT, within=1.8)


def _least(values: np.ndarray) -> float:
    """Return the least positive value, or 1 if there is none."""
    return values[values > 0].min() if (values > 0).any() else 1.0


def _y_label(shown: list[Any]) -> str:
    """Name what all the series measure, with its unit if they share one."""
    quantities = list(dict.fromkeys(map(quantity_of, shown)))
    name = ", ".join(quantities) if len(quantities) <= 3 else "measured value"
    return with_unit(name, _shared_unit(shown))


def _shared_unit(shown: list[Any]) -> str:
    """Return the unit that all the series have, or an empty text if they differ."""
    first, *others = {series["unit"] for series in shown}
    return "" if others else first


def _lines(shown: list[Any]) -> int:
    """Return how many lines a title needs. A long name that begins with its experiment takes 2."""
    long = (one for one in shown if len(one["name"]) > _LONG_NAME)
    return 1 + any(one["name"].startswith(f"{one['experiment']}_") for one in long)


def _name(series: Mapping[str, Any], shown: list[Any]) -> tuple[str, ...]:
    """Return the lines of a series' name."""
    rest = series["name"].removeprefix(f"{series['experiment']}_")
    if rest == series["name"] or _lines(shown) == 1:
        return (series["name"],)
    # A word with which all of them begin, such as observable_, tells none apart.
    rests = [one["name"].removeprefix(f"{one['experiment']}_") for one in shown]
    first = f"{rest.partition('_')[0]}_"
    is_idle = max(map(len, rests)) > _LONG_NAME and all(one.startswith(first) for one in rests)
    return series["experiment"], rest.removeprefix(first) if is_idle else rest


def _title(series: Mapping[str, Any], shown: list[Any]) -> tuple[str, ...]:
    """Return a series' name, with its unit unless all the series share that."""
    own_unit = series["unit"] and not _shared_unit(shown)
    *first, last = _name(series, shown)
    return (*first, f"{last} ({series['unit']})" if own_unit and not first else last)


def _with_legend(figure: Figure, legend: Mapping[str, Artist]) -> Figure:
    """Write the legend along the top of the figure, and return the figure."""
    columns = 4 if figure.get_figwidth() > ONE_ROW_OF_LEGEND else 2
    style = {"frameon": False, "borderaxespad": 0, "markerscale": 1.6}
    figure.legend(legend.values(), legend, loc="upper right", ncols=columns, **style)
    return figure
