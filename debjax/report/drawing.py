"""What the report's figures share."""

import math
from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDTH = 9.0
MODEL, DATA, PRIOR, ALERT = "#1f6fb2", "#1b1b1b", "#b9b9b9", "#c2410c"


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
