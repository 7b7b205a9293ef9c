"""The figures of series over time: a panel for each, or experiments laid over each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from debjax.report.figures import choices, many_series
from debjax.report.figures.drawing import (
    DATA,
    MODEL,
    add_legend,
    band,
    dots,
    frame_values,
    group_of,
    literal,
    logged_series,
    lowest,
    measured,
    panels,
    picked_series,
    quantity_of,
    rows_of,
    series_title,
    time_label,
    with_unit,
)
from debjax.report.figures.overlays import MOST_BANDS, key_of, overlay_colours, overlay_labels
from debjax.report.figures.scales import keep_scale

type Tables = Mapping[str, pd.DataFrame]

# A series of more measurements than this needs the width of two columns.
_MOST_IN_A_COLUMN = 120


def data_and_model(summary: Mapping[str, Any], series: list[Any], tables: Tables) -> Figure:
    """Plot each series over the model's curve, with the curve's bands if it has any."""
    shown = picked_series(series)
    if choices.overlaid():
        return _overlay(summary, shown, tables)
    if len(shown) > many_series.MOST_PANELS:
        return many_series.data_and_model(summary, shown, tables)
    figure, placed = _grid(summary, shown, height=1.75)
    logged = logged_series(shown, tables["residuals"])
    for panel, one in placed:
        points, curve = rows_of(one, tables)
        if "lower" in curve:
            low, high = curve["predictive_lower"], curve["predictive_upper"]
            band(panel, curve["time"], low, high, 0.15, "95% of new measurements")
            band(panel, curve["time"], curve["lower"], curve["upper"], 0.35, "95% for the curve")
        panel.plot(curve["time"], curve["centre"], color=MODEL, label="model")
        measured(panel, points["time"], points, DATA, "data")
        _frame(panel, one, points, curve, one["name"] in logged)
        panel.set_title(_group_title(one, shown) or series_title(one), loc="left")
    add_legend(figure)
    return figure


def residuals(summary: Mapping[str, Any], series: list[Any], tables: Tables) -> Figure:
    """Plot each series' residuals against time, in units of its noise scale."""
    shown = picked_series(series)
    if choices.overlaid():
        return _residual_overlay(summary, shown, tables)
    if len(shown) > many_series.MOST_PANELS:
        return many_series.residuals(summary, shown, tables)
    figure, placed = _grid(summary, shown, height=1.25)
    for panel, one in placed:
        points, curve = rows_of(one, tables)
        title = _group_title(one, shown)
        title = f"{literal(one['observes'])}: {title}" if title else literal(one["name"])
        _expected_misses(panel, curve["time"], title)
        panel.plot(points["time"], points["standardised"], **dots(len(points), within=panel))
    return figure


def _grid(
    summary: Mapping[str, Any], shown: list[Any], height: float
) -> tuple[Figure, list[tuple[Axes, Any]]]:
    """Give each series a panel.

    A few series of one experiment stand above each other. If each experiment has the same
    quantities, the rows and the columns are those of a table of the two.
    """
    quantities = list(dict.fromkeys(one["observes"] for one in shown))
    experiments = list(dict.fromkeys(one["experiment"] for one in shown))
    pairs = {(one["observes"], one["experiment"]) for one in shown}
    is_table = len(pairs) == len(shown) == len(quantities) * len(experiments)
    columns, single = (2 if len(shown) in (2, 4) else 3), False
    if len(experiments) == 1 and len(shown) <= 3:
        columns, single = 1, max(one["points"] for one in shown) <= _MOST_IN_A_COLUMN
    elif is_table and len(quantities) > 1 and len(experiments) > 1:
        across, down, columns = "experiment", "observes", len(experiments)
        if columns > 4:
            across, down, columns = down, across, len(quantities)
        order = {"observes": quantities, "experiment": experiments}
        shown = sorted(shown, key=lambda one: [order[k].index(one[k]) for k in (down, across)])
    height *= 1.2 if len(shown) == 1 else 0.85 if len(shown) > 6 else 1
    figure, axes = panels(len(shown), columns, height, single)
    for panel in lowest(axes):
        panel.set_xlabel(time_label(summary))
    return figure, list(zip(axes, shown, strict=True))


def _overlay(summary: Mapping[str, Any], shown: list[Any], tables: Tables) -> Figure:
    """Plot the series of each quantity in one panel, with the bands of their curves if few."""
    figure, shared, colours = _shared_panels(summary, shown, height=2.1)
    for panel, own in shared:
        rows = [rows_of(one, tables) for one in own]
        count = sum(len(points) for points, _ in rows)
        for one, (points, curve) in zip(own, rows, strict=True):
            colour, times = colours[one["name"]], curve["time"]
            if "lower" in curve and len(own) <= MOST_BANDS:
                band(panel, times, curve["lower"], curve["upper"], 0.2, "", colour)
            panel.plot(times, curve["centre"], color=colour, lw=1 if len(own) < 30 else 0.6)
            measured(panel, points["time"], points, colour, among=count)
        points, curves = (pd.concat(table) for table in zip(*rows, strict=True))
        logged = len(logged_series(own, points)) == len(own)
        _frame(panel, own[0], points, curves, logged)
    return figure


def _residual_overlay(summary: Mapping[str, Any], shown: list[Any], tables: Tables) -> Figure:
    figure, shared, colours = _shared_panels(summary, shown, height=1.5)
    for panel, own in shared:
        rows = [rows_of(one, tables)[0] for one in own]
        times = np.concatenate([points["time"] for points in rows])
        _expected_misses(panel, times, literal(quantity_of(own[0])))
        for one, points in zip(own, rows, strict=True):
            style = dots(len(times), colours[one["name"]], within=panel)
            panel.plot(points["time"], points["standardised"], **style)
    return figure


def _shared_panels(
    summary: Mapping[str, Any], shown: list[Any], height: float
) -> tuple[Figure, list[tuple[Axes, list[Any]]], dict[str, Any]]:
    """Give each quantity a panel for its series, and each series a colour, with their legend."""
    quantities: dict[str, list[Any]] = {}
    for one in shown:
        quantities.setdefault(one["observes"], []).append(one)
    labels = overlay_labels(shown)
    single = len(quantities) == 1 and len(set(labels)) <= MOST_BANDS
    columns = 2 if len(quantities) == 4 else 3
    height *= 1.4 if len(quantities) == 1 and not single else 1
    figure, axes = panels(len(quantities), columns, height, single)
    for panel in lowest(axes):
        panel.set_xlabel(time_label(summary))
    colours = overlay_colours(labels)
    key_of(figure, colours)
    by_series = {one["name"]: colours[label] for one, label in zip(shown, labels, strict=True)}
    return figure, list(zip(axes, quantities.values(), strict=True)), by_series


def _group_title(series: Any, shown: list[Any]) -> str:
    """Write the labels of a series' experiment, or nothing if they do not tell its panel apart."""
    pairs = {(one["observes"], one["experiment"]) for one in shown}
    labels = ", ".join(f"{column} = {text}" for column, text in group_of(series).items())
    return literal(labels) if labels and len(pairs) == len(shown) else ""


def _frame(
    panel: Axes, series: Any, points: pd.DataFrame, curve: pd.DataFrame, logged: bool
) -> None:
    """Scale and label the y axis."""
    observed = points["observed"]
    values = np.concatenate([observed, curve["centre"]])
    frame_values(panel, values, logged, least=observed[observed > 0].min())
    panel.set_ylabel(with_unit(quantity_of(series), series["unit"]))


def _expected_misses(panel: Axes, times: Any, title: str) -> None:
    """Draw where residuals should lie, and label the panel."""
    panel.plot([np.min(times), np.max(times)], [0, 0], color=MODEL, lw=1)
    panel.axhspan(-2, 2, color=MODEL, alpha=0.1, lw=0)
    panel.set_title(title, loc="left")
    panel.set_ylabel("miss / sd")
    keep_scale(panel.yaxis)
