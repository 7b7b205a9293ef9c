"""What the report's figures share."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDTH = 9.0
MODEL, DATA, PRIOR, ALERT = "#1f6fb2", "#1b1b1b", "#b9b9b9", "#c2410c"
SERIES = (MODEL, "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7a5195", "#666666")


def panels(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """A figure of the page's width, with `count` panels."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH, 0.4 + rows * height), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def time_label(summary: Mapping[str, Any]) -> str:
    """For an axis."""
    return literal(f"time ({summary['time_unit']})" if summary["time_unit"] else "time")


def literal(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def series_title(series: Mapping[str, Any]) -> str:
    """Its name, and its label if that differs."""
    return literal(": ".join(dict.fromkeys([series["name"], series["label"]])))


def rows_of(series: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> list[Any]:
    """The series' measurements, and its curve."""
    return [t[t["series"] == series["name"]] for t in (tables["residuals"], tables["curves"])]


def measured(panel: Axes, places: Any, points: pd.DataFrame, colour: str, label: str = "") -> None:
    """The measurements as dots, and those below a limit as triangles at that limit."""
    below = np.asarray(points.get("below_limit", np.zeros(len(points)))) > 0
    places, values = np.asarray(places), points["observed"].to_numpy()
    panel.plot(places[~below], values[~below], "o", color=colour, ms=3, label=label)
    panel.plot(places[below], values[below], "v", color=colour, mfc="none", ms=5)


def band(
    panel: Axes, times: Any, lower: Any, upper: Any, alpha: float, label: str, colour: str = MODEL
) -> None:
    """Shade between two curves."""
    lower, upper = (np.clip(edge, -1e100, 1e100) for edge in (lower, upper))
    panel.fill_between(times, lower, upper, color=colour, alpha=alpha, lw=0, label=label)


def frame_values(panel: Axes, values: np.ndarray, logged: bool, least: float = 0.0) -> None:
    """Frame the values, so that a very wide band cannot flatten them."""
    values = values[np.isfinite(values)]
    if logged:
        panel.set(yscale="log", ylim=(least / 3, values.max() * 3))
    elif len(values) and np.ptp(values) > 0:
        bottom, top = panel.get_ylim()
        margin = 0.4 * np.ptp(values)
        panel.set_ylim(max(bottom, values.min() - margin), min(top, values.max() + margin))


def spans_decades(values: Any) -> bool:
    """Whether they are better drawn as logarithms."""
    return bool(np.min(values) > 0 and np.max(values) > 20 * np.min(values))
