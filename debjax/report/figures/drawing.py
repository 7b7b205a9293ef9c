"""The colours, layout and drawing functions that the report's figures share."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# The width of the page, in inches.
WIDTH = 9.0
# The colour of the model's curves and bands.
MODEL = "#1f6fb2"
# The colour of measurements.
DATA = "#1b1b1b"
# The colour of priors, and of other marks in the background.
PRIOR = "#b9b9b9"
# The colour of what should catch the eye, such as a divergence or a threshold.
ALERT = "#c2410c"
# The colours that tell several lines in one panel apart.
SERIES = (MODEL, "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7a5195", "#666666")


def panels(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """Make a figure of the page's width with `count` panels, each `height` inches tall."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH, 0.4 + rows * height), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def time_label(summary: Mapping[str, Any]) -> str:
    """Return the label of a time axis, with the result's unit of time if it has one."""
    return literal(f"time ({summary['time_unit']})" if summary["time_unit"] else "time")


def literal(text: str) -> str:
    """Escape a user's text, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def series_title(series: Mapping[str, Any]) -> str:
    """Return a series' name, followed by its label if that differs."""
    return literal(": ".join(dict.fromkeys([series["name"], series["label"]])))


def rows_of(series: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> list[Any]:
    """Return one series' rows of two tables: its measurements, and the model's curve."""
    return [t[t["series"] == series["name"]] for t in (tables["residuals"], tables["curves"])]


def measured(panel: Axes, x: Any, points: pd.DataFrame, colour: str, label: str = "") -> None:
    """Plot measurements as dots, and limits as triangles that point to where the value lies."""
    x, values = np.asarray(x), points["observed"].to_numpy()
    plain = np.ones(len(x), bool)
    for marker, rows in limit_markers(points).items():
        panel.plot(x[rows], values[rows], marker, color=colour, mfc="none", ms=5)
        plain &= ~rows
    panel.plot(x[plain], values[plain], "o", color=colour, ms=3, label=label)


def limit_markers(points: Any) -> dict[str, np.ndarray]:
    """Mark the rows that are limits, by the marker for each side that has any."""
    columns = {"v": "below_limit", "^": "above_limit"}
    marked = {marker: np.asarray(points.get(name, 0)) > 0 for marker, name in columns.items()}
    return {marker: rows for marker, rows in marked.items() if rows.any()}


def band(
    panel: Axes, times: Any, lower: Any, upper: Any, alpha: float, label: str, colour: str = MODEL
) -> None:
    """Shade between two curves."""
    lower, upper = (np.clip(edge, -1e100, 1e100) for edge in (lower, upper))
    panel.fill_between(times, lower, upper, color=colour, alpha=alpha, lw=0, label=label)


def frame_values(panel: Axes, values: np.ndarray, logged: bool, least: float = 0.0) -> None:
    """Limit the y axis to about the range of `values`, so that a wide band cannot flatten them.

    If `logged`, the axis is logarithmic and starts at a third of `least`.
    """
    values = values[np.isfinite(values)]
    if logged:
        panel.set(yscale="log", ylim=(least / 3, values.max() * 3))
    elif len(values) and np.ptp(values) > 0:
        bottom, top = panel.get_ylim()
        margin = 0.4 * np.ptp(values)
        panel.set_ylim(max(bottom, values.min() - margin), min(top, values.max() + margin))


def spans_decades(values: Any) -> bool:
    """Say whether the values are positive and spread widely enough for a logarithmic axis."""
    return bool(np.min(values) > 0 and np.max(values) > 20 * np.min(values))
