"""The colours, layout and drawing functions that the report's figures share."""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from debjax.report.figures.choices import current, log_y, picked
from debjax.report.figures.scales import DEEPEST
from debjax.report.figures.style import DOUBLE, SINGLE, figure_width, new_figure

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
# Dots are smaller and paler if a panel has more than this many for each inch of its width.
_DENSE = 22

# What stands in a unit for one that the study has not named.
_UNNAMED = re.compile(r"\[\w+\]|/$")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
# The mean width of a character of a label, in inches.
_LONGEST_FORMULA = 40  # characters on an axis
_CHARACTER = 0.062


def panels(
    count: int, columns: int, height: float, single: bool | None = None
) -> tuple[Figure, list[Axes]]:
    """Make a figure with `count` panels, each `height` inches tall.

    It has `columns` of them at the width of two columns of a journal, and fewer if it is narrower.
    It is one column wide if `single`, which by default it is for a lone panel.
    """
    single = count == 1 if single is None else single
    columns = min(math.ceil(columns * figure_width(single) / DOUBLE - 0.05) or 1, columns, count)
    rows = math.ceil(count / columns)
    figure = new_figure(0.35 + rows * height, single)
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def lowest(axes: list[Axes]) -> list[Axes]:
    """Return the panel at the foot of each column."""
    return axes[-axes[0].get_gridspec().ncols :]  # pyright: ignore[reportOptionalMemberAccess]


def leftmost(axes: list[Axes]) -> list[Axes]:
    """Return the panel at the start of each row."""
    return axes[:: axes[0].get_gridspec().ncols]  # pyright: ignore[reportOptionalMemberAccess]


def add_legend(figure: Figure, handles: Iterable[Any] | None = None, below: bool = False) -> None:
    """Put a legend above the panels or `below` them, in as many columns as there is room for.

    It has the `handles`, or else each label of every panel. The figure grows to make room.
    """
    if handles is None:
        handles = [one for panel in figure.axes for one in panel.get_legend_handles_labels()[0]]
    entries = {handle.get_label(): handle for handle in handles}
    if not entries:
        return
    labels = [_wrapped(label, figure.get_figwidth() - 0.5) for label in entries]
    widths = np.array([0.34 + 0.88 * _CHARACTER * max(map(len, k.split("\n"))) for k in labels])
    columns = len(labels)
    while columns > 1 and sum(map(max, np.array_split(widths, columns))) > figure.get_figwidth():
        columns -= 1
    rows = math.ceil(len(labels) / columns)
    # Older versions of matplotlib leave out a label that begins with an underscore.
    legend = figure.legend(
        list(entries.values()),
        [" "] * len(labels),
        loc="outside lower center" if below else "outside upper right",
        ncols=math.ceil(len(labels) / rows),
        frameon=False,
        borderaxespad=0.1,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    for line in legend.get_lines():  # dense dots are too faint to serve as a key
        line.set(markersize=max(line.get_markersize(), 3), alpha=None)
    if current().choices.height is None:
        figure.set_figheight(figure.get_figheight() + 0.14 * (rows - 1))


def fit_labels(figure: Figure) -> None:
    """Break each title and axis label that is longer than its panel into lines."""
    for panel in figure.axes:
        if (grid := panel.get_gridspec()) is None or panel.get_label() == "<colorbar>":
            continue
        across = figure.get_figwidth() / grid.ncols - 0.4
        up = (figure.get_figheight() - 0.2) / grid.nrows
        for place in ("left", "center"):
            if title := panel.get_title(place):
                panel.set_title(_wrapped(title, across), loc=place)
        panel.xaxis.label.set_text(_wrapped(panel.get_xlabel(), across))
        panel.yaxis.label.set_text(_wrapped(panel.get_ylabel(), up))


def _wrapped(text: str, inches: float) -> str:
    """Break text into at most three lines of about this length."""
    length = max(int(inches / _CHARACTER), 10)
    if len(text) <= length or "\n" in text or "$" in text.replace(r"\$", ""):
        return text
    lines = textwrap.wrap(text.replace(r"\$", "$"), length, max_lines=3, placeholder="…")
    return "\n".join(map(literal, lines))


def with_unit(name: str, unit: str | None) -> str:
    """Return the label of an axis: a name, and its unit if the study has named that.

    Examples:
        >>> with_unit("mu", "1/h"), with_unit("mu", "1/[t]")
        ('mu (1/h)', 'mu')
    """
    return literal(f"{name} ({unit})" if unit and not _UNNAMED.search(unit) else name)


def time_label(summary: Mapping[str, Any]) -> str:
    """Return the label of a time axis, with the result's unit of time if it has one."""
    return with_unit("time", summary["time_unit"])


def literal(text: str) -> str:
    """Escape a user's text, so that matplotlib does not read it as mathematics."""
    return printable(text).replace("$", r"\$")


def printable(text: str) -> str:
    r"""Turn tabs and line ends into spaces, and write out any other control character.

    Examples:
        >>> print(printable("a\tb\x07"))
        a b\x07
    """
    return _CONTROL.sub(lambda one: " " if one[0] in "\t\r\n" else ascii(one[0])[1:-1], text)


def quantity_of(series: Mapping[str, Any]) -> str:
    """Return what a series observes. Its label stands for a formula too long for an axis."""
    return series["observes" if len(series["observes"]) <= _LONGEST_FORMULA else "label"]


def series_title(series: Mapping[str, Any]) -> str:
    """Return a series' name, followed by its label if that differs."""
    return literal(": ".join(dict.fromkeys([series["name"], series["label"]])))


def rows_of(series: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> list[Any]:
    """Return one series' rows of two tables: its measurements, and the model's curve."""
    return [t[t["series"] == series["name"]] for t in (tables["residuals"], tables["curves"])]


def picked_series(series: Iterable[Any]) -> list[Any]:
    """Keep the series that the user has asked for, by name, quantity, experiment or group."""
    own = picked(series, experiment_names, by="experiments")
    return picked(own, lambda one: [one["name"], one["observes"], one["label"]])


def experiment_names(series: Mapping[str, Any]) -> list[str]:
    """List the names by which a series' experiment can be asked for, such as `strain=wild`."""
    return [series["experiment"], *(f"{k}={text}" for k, text in group_of(series).items())]


def group_of(series: Mapping[str, Any]) -> dict[str, str]:
    """Give the labels of a series' experiment as text, by their columns."""
    labels = series.get("group", {}).items()
    return {column: one if isinstance(one, str) else f"{one:.12g}" for column, one in labels}


def measured(
    panel: Axes, x: Any, points: pd.DataFrame, colour: str, label: str = "", among: int = 0
) -> None:
    """Plot measurements as dots, and limits as triangles that point to where the value lies.

    `among` is the number of measurements in the panel, if it has others.
    """
    x, values = np.asarray(x), points["observed"].to_numpy()
    plain = np.ones(len(x), bool)
    for marker, rows in limit_markers(points).items():
        panel.plot(x[rows], values[rows], marker, color=colour, mfc="none", ms=4)
        plain &= ~rows
    panel.plot(x[plain], values[plain], label=label, **dots(among or len(x), colour, within=panel))


def dots(
    count: int, colour: Any = DATA, size: float = 3.0, within: Axes | float = SINGLE
) -> dict[str, Any]:
    """Give the style of `count` dots. Dense ones are small, pale and behind the curves.

    `within` is their panel, or its width in inches.
    """
    if isinstance(within, Axes):
        within = within.get_position().width * within.figure.bbox.width / within.figure.dpi + 0.6
    crowding = count / (_DENSE * within)
    style = {"ls": "", "marker": "o", "color": colour, "mew": 0, "ms": size, "zorder": 2.5}
    if crowding <= 1:
        return style
    is_cloud = crowding > 20  # it would hide the bands too
    grey = str(min(0.1 + 0.15 * math.log2(crowding), 0.7))
    return style | {
        "ms": max(size / crowding**0.4, 1.3),
        "color": grey if colour == DATA else colour,
        "alpha": 0.9 if colour == DATA else max(crowding**-0.4, 0.3),
        "zorder": 0.9 if is_cloud else 1.5,
    }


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

    If `logged`, the axis is logarithmic. It starts a little below `least`, or if that is not
    positive, below the least value that is.
    """
    values = values[np.isfinite(values)]
    if logged and (values > 0).any():
        least = least if least > 0 else max(values[values > 0].min(), DEEPEST * values.max())
        spare = min(3, max(1.1, (values.max() / least) ** 0.37))
        panel.set(ylim=(least / spare, values.max() * spare))
        panel.set(yscale="log")
    elif len(values) and np.ptp(values) > 0:
        bottom, top = panel.get_ylim()
        margin = 0.4 * np.ptp(values)
        panel.set_ylim(max(bottom, values.min() - margin), min(top, values.max() + margin))


def logged_series(shown: Sequence[Any], measurements: pd.DataFrame) -> set[str]:
    """Name the series that get a logarithmic axis. Those of one quantity all get the same."""
    ends = measurements.groupby("series")["observed"].agg(["min", "max"])
    suited = [one for one in shown if one["noise"].startswith("log")]
    wide = {one["observes"] for one in suited if spans_decades(ends.loc[one["name"]])}
    usual = {one["name"] for one in suited if one["observes"] in wide}
    return {one["name"] for one in shown if log_y(one["name"] in usual)}


def spans_decades(values: Any) -> bool:
    """Say whether the values are positive and spread widely enough for a logarithmic axis."""
    return bool(np.min(values) > 0 and np.max(values) > 20 * np.min(values))
