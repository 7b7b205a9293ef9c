"""Figures of series that were measured under several conditions, against the first condition."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from debjax.report.figures import choices
from debjax.report.figures.drawing import (
    DATA,
    MODEL,
    SERIES,
    add_legend,
    band,
    dots,
    frame_values,
    literal,
    measured,
    panels,
    picked_series,
    quantity_of,
    rows_of,
    series_title,
    spans_decades,
    with_unit,
)
from debjax.report.figures.scales import keep_scale


def data_and_model(series: list[Any], tables: Mapping[str, pd.DataFrame]) -> Figure:
    """Plot each series over the model, in a colour for each combination of other conditions."""
    series = picked_series(series)
    figure, axes = panels(len(series), *((4, 1.6) if _all_at_rest(series) else (2, 2.3)))
    for panel, one in zip(axes, series, strict=True):
        points, curve = rows_of(one, tables)
        x = _columns(one)[0]
        if one.get("at_rest"):  # its one value is drawn as a level
            curve = pd.concat([curve.assign(**{x: curve[x] * end}) for end in (0.5, 2)])
        groups = list(_groups(one, points, curve))
        for colour, label, own, line in groups:
            _model(
                panel, line, x, colour or MODEL, alone=len(groups) == 1, joined=label is not None
            )
            measured(panel, own[x], own, colour or DATA, label or "data", among=len(points))
        logged = choices.log_y(one["noise"].startswith("log") and spans_decades(points["observed"]))
        values = np.concatenate([points["observed"], curve["centre"]])
        frame_values(panel, values, logged, least=points["observed"].min())
        panel.set_title(
            literal(one["name"]) if one.get("at_rest") else series_title(one), loc="left"
        )
        panel.set_ylabel(with_unit(quantity_of(one), one["unit"]))
        _label_condition(panel, one, points)
    add_legend(figure)
    return figure


def residuals(series: list[Any], tables: Mapping[str, pd.DataFrame]) -> Figure:
    """Plot each series' residuals, in units of its noise scale."""
    series = picked_series(series)
    figure, axes = panels(len(series), 4 if _all_at_rest(series) else 2, height=1.45)
    for panel, one in zip(axes, series, strict=True):
        points, curve = rows_of(one, tables)
        panel.axhline(0, color=MODEL, lw=1)
        panel.axhspan(-2, 2, color=MODEL, alpha=0.1, lw=0)
        for colour, _, own, _ in _groups(one, points, curve):
            style = dots(len(points), colour or DATA, within=panel)
            panel.plot(own[_columns(one)[0]], own["standardised"], **style)
        panel.set_title(literal(one["name"]), loc="left")
        panel.set_ylabel("miss / sd")
        keep_scale(panel.yaxis)
        _label_condition(panel, one, points)
    return figure


def _all_at_rest(series: list[Any]) -> bool:
    """Return whether each series is of the end of a run, so that a narrow panel holds it."""
    return all(one.get("at_rest") for one in series)


def _columns(series: Mapping[str, Any]) -> list[str]:
    """Name the columns that hold a series' conditions."""
    return [f"condition.{name}" for name in series["conditions"]]


def _groups(
    series: Mapping[str, Any], points: pd.DataFrame, curve: pd.DataFrame
) -> Iterator[tuple[str | None, str | None, pd.DataFrame, pd.DataFrame]]:
    """Yield a colour, a label, the points and the curve for each combination of other conditions.

    With one combination, or more than there are colours, all rows make one group whose colour is
    `None`. In the second case its label is `None` too, since no line should join its points.
    """
    others = _columns(series)[1:]
    combinations = points[others].drop_duplicates().to_numpy() if others else []
    if not 1 < len(combinations) <= len(SERIES):
        label = None if len(combinations) > 1 else ""
        yield None, label, points, curve
        return
    for colour, values in zip(SERIES, combinations, strict=False):
        named = zip(list(series["conditions"])[1:], values, strict=True)
        label = literal(", ".join(f"{name} = {value:g}" for name, value in named))
        own, line = (table[(table[others] == values).all(axis=1)] for table in (points, curve))
        yield colour, label, own, line


def _model(panel: Axes, line: pd.DataFrame, x: str, colour: str, alone: bool, joined: bool) -> None:
    """Plot the model for one group: as a curve if `joined`, and otherwise as separate marks.

    Only a group that is `alone` in its panel gets legend entries and a predictive band.
    """
    line = line.sort_values(x)
    names = ["95% of new measurements", "95% for the curve", "model"]
    wide, narrow, model = names if alone else ("", "", "")
    if "lower" in line and not joined:
        panel.vlines(line[x], line["lower"], line["upper"], color=colour, alpha=0.5, label=narrow)
    elif "lower" in line:
        if alone:
            band(panel, line[x], line["predictive_lower"], line["predictive_upper"], 0.15, wide)
        band(panel, line[x], line["lower"], line["upper"], 0.3, narrow, colour)
    style = "-" if joined and len(line) > 1 else "_"
    panel.plot(line[x], line["centre"], style, color=colour, label=model)


def _label_condition(panel: Axes, series: Mapping[str, Any], points: pd.DataFrame) -> None:
    """Label the x axis with the first condition, and make it logarithmic if that varies widely."""
    values = points[_columns(series)[0]]
    wide = values.min() > 0 and values.max() > 100 * values.min()
    label = literal(next(iter(series["conditions"].values())))
    panel.set(xlabel=label, xscale="log" if wide else "linear")
    if series.get("at_rest"):
        panel.set_xticks([])
