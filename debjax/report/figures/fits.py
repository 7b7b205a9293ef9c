"""Figures of fits, predictions, profiles, designs and reductions."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from debjax.report.figures.drawing import (
    ALERT,
    DATA,
    MODEL,
    PRIOR,
    SERIES,
    WIDTH,
    band,
    frame_values,
    literal,
    measured,
    panels,
    rows_of,
    series_title,
    spans_decades,
    time_label,
)

# The most names along one side of the correlation matrix. More would overlap.
_MOST_NAMES = 40
# The most parameters for which each cell of that matrix shows its number.
_MOST_WITH_NUMBERS = 20


def data_and_model(
    summary: Mapping[str, Any], shown: list[Any], tables: Mapping[str, pd.DataFrame]
) -> Figure:
    """Plot each series over the model's curve, with the curve's bands if it has any."""
    figure, axes = panels(len(shown), columns=1, height=2.5)
    for panel, series in zip(axes, shown, strict=True):
        points, curve = rows_of(series, tables)
        if "lower" in curve:
            low, high = curve["predictive_lower"], curve["predictive_upper"]
            band(panel, curve["time"], low, high, 0.15, "95% of new measurements")
            band(panel, curve["time"], curve["lower"], curve["upper"], 0.35, "95% for the curve")
        panel.plot(curve["time"], curve["centre"], color=MODEL, label="model")
        measured(panel, points["time"], points, DATA, "data")
        values = np.concatenate([points["observed"], curve["centre"]])
        logged = series["noise"].startswith("log") and spans_decades(points["observed"])
        frame_values(panel, values, logged, least=points["observed"].min())
        panel.set_title(series_title(series), loc="left")
        panel.set_ylabel(literal(series["unit"]))
    axes[-1].set_xlabel(time_label(summary))
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False
    )
    return figure


def residuals(
    summary: Mapping[str, Any], shown: list[Any], tables: Mapping[str, pd.DataFrame]
) -> Figure:
    """Plot each series' residuals against time, in units of its noise scale."""
    figure, axes = panels(len(shown), columns=1, height=1.6)
    for panel, series in zip(axes, shown, strict=True):
        points, curve = rows_of(series, tables)
        panel.plot(curve["time"], np.zeros(len(curve)), color=MODEL, lw=1)
        panel.axhspan(-2, 2, color=MODEL, alpha=0.1, lw=0)
        panel.plot(points["time"], points["standardised"], "o", color=DATA, ms=3)
        panel.set_title(literal(series["name"]), loc="left")
        panel.set_ylabel("miss / sd")
    axes[-1].set_xlabel(time_label(summary))
    return figure


def plan(summary: Mapping[str, Any], table: pd.DataFrame, course: pd.DataFrame | None) -> Figure:
    """Plot a designed experiment's schedules, and its samples on the expected trajectories.

    Those are drawn from the `course` if there is one, which has a time on each side of each jump.
    """
    course = table if course is None else course
    schedules = summary["design"]["schedules"]
    measures = summary["design"]["measures"]
    figure, axes = panels(len(schedules) + len(measures), columns=1, height=1.7)
    for panel, (name, points) in zip(axes, schedules.items(), strict=False):
        times, levels = zip(*points, strict=True)
        panel.stairs(levels, [*times, table["t"].max()], baseline=None, color=ALERT, lw=2)
        panel.set_title(literal(name), loc="left")
    sampled = table[table["sample"] > 0]
    for panel, name in zip(axes[len(schedules) :], measures, strict=True):
        band(panel, course["t"], course[f"{name}.lower"], course[f"{name}.upper"], 0.25, "")
        panel.plot(course["t"], course[f"{name}.expected"], color=MODEL)
        panel.plot(sampled["t"], sampled[f"{name}.expected"], "o", color=DATA, ms=4)
        panel.set_title(literal(name), loc="left")
        panel.sharex(axes[0])
    axes[-1].set_xlabel(time_label(summary))
    return figure


def correlations(table: pd.DataFrame) -> Figure:
    """Draw the correlation of each pair of estimates, as the lower triangle of a matrix."""
    names = [literal(name) for name in table["name"]]
    matrix = table.iloc[:, 1:].to_numpy(float)
    side = min(2.2 + 0.42 * len(names), WIDTH)
    figure = Figure(figsize=(WIDTH, side * 0.85), layout="constrained")
    panel = figure.subplots()
    below = np.where(np.tri(len(names), k=-1, dtype=bool), matrix, np.nan)[1:, :-1]
    panel.imshow(below, cmap="RdBu_r", vmin=-1, vmax=1)
    named = range(0, len(names) - 1, math.ceil(len(names) / _MOST_NAMES))
    panel.set_xticks(named, [names[i] for i in named], rotation=45, ha="right")
    panel.set_yticks(named, [names[i + 1] for i in named])
    panel.spines[:].set_visible(False)
    if len(names) > _MOST_WITH_NUMBERS:
        return figure
    for (row, column), value in np.ndenumerate(below):
        if np.isfinite(value):
            colour = "white" if abs(value) > 0.6 else DATA
            panel.text(
                column, row, f"{value:.2f}", ha="center", va="center", color=colour, size=7.5
            )
    return figure


def starts(summary: Mapping[str, Any], table: pd.DataFrame) -> Figure:
    """Draw the waterfall plot, of how far below the best the search from each start ended."""
    figure, (panel,) = panels(1, columns=1, height=2.6)
    gaps = table["log_density"].max() - table["log_density"].to_numpy()
    ranks, shown = np.arange(1, len(gaps) + 1), np.where(np.isfinite(gaps), gaps, np.nan)
    wide = np.isin(ranks, summary.get("starts_across_range", []))
    panel.plot(ranks[~wide], shown[~wide], "o", ms=4, label="started near the study's values")
    if wide.any():
        panel.plot(
            ranks[wide],
            shown[wide],
            "D",
            ms=4,
            color=ALERT,
            mfc="none",
            label="started across the whole range",
        )
        figure.legend(loc="outside upper right", ncols=2, frameon=False)
    panel.set_yscale("symlog", linthresh=0.1)
    panel.set(xlabel="start, best first", ylabel="log density below the best")
    panel.set_ylim(-0.02, max(2 * gaps[np.isfinite(gaps)].max(initial=0), 1))
    panel.yaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.set_xlim(0.5, len(gaps) + 0.5)
    return figure


def course(summary: Mapping[str, Any], table: pd.DataFrame) -> Figure:
    """Plot each state against time, with its band if it has one, and mark any failure."""
    figure, axes = panels(len(summary["states"]), columns=2, height=2.3)
    for panel, name in zip(axes, summary["states"], strict=True):
        ordered = table.sort_values("t")
        label = summary["labels"][name]
        columns = [name]
        if name not in ordered:  # an array has a column for each element
            columns = [k for k in ordered.columns if k.startswith(f"{name}[") and k.endswith("]")]
        values = ordered[columns].to_numpy().ravel()
        style, colour = "-" if len(table) > 20 else "o-", MODEL if len(columns) == 1 else None
        for column in columns:
            if f"{column}.lower" in ordered:
                lower, upper = ordered[f"{column}.lower"], ordered[f"{column}.upper"]
                band(panel, ordered["t"], lower, upper, 0.3, "")
                values = np.append(values, np.minimum(upper, 3 * ordered[column].abs().max()))
            panel.plot(ordered["t"], ordered[column], style, color=colour)
        frame_values(panel, values, logged=False)
        if failure := summary.get("failure"):
            panel.axvline(failure["time"], color=ALERT, lw=1, ls="--")
        panel.set_title(_state_title(name, label), loc="left")
        panel.set(xlabel=time_label(summary), ylabel=literal(label["unit"]))
    return figure


def reduction(summary: Mapping[str, Any], table: pd.DataFrame) -> Figure:
    """Plot each state in the full and the reduced model, and the fast and the slow rate."""
    count = len(summary["states"])
    if "fast rate" in table:
        count += 1
    figure, axes = panels(count, columns=2, height=2.3)
    for panel, name in zip(axes, summary["states"], strict=False):
        panel.plot(table["t"], table[f"{name}.full"], color=DATA, lw=1, label="full model")
        panel.plot(table["t"], table[name], "--", color=ALERT, label="reduced model")
        panel.set_title(_state_title(name, summary["labels"][name]), loc="left")
        panel.set_ylabel(literal(summary["labels"][name]["unit"]))
    if "fast rate" in table and table["fast rate"].notna().any():
        for name, colour in zip(("fast rate", "slow rate"), SERIES, strict=False):
            axes[-1].plot(table["t"], table[name], color=colour, label=name)
        axes[-1].set_title("time scales", loc="left")
        axes[-1].set(yscale="log", ylabel="per unit of time", xlim=axes[0].get_xlim())
        axes[-1].legend(frameon=False)
    for panel in axes:
        panel.set_xlabel(time_label(summary))
        if summary["breakdown"]:
            panel.axvline(summary["breakdown"]["time"], color=PRIOR, lw=1)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    return figure


def _state_title(name: str, label: Mapping[str, str]) -> str:
    """Return a state's name, followed by its meaning if it has one."""
    return literal(f"{name} ({label['meaning']})".removesuffix(" ()"))


def profiles(summary: Mapping[str, Any], table: pd.DataFrame) -> Figure:
    """Plot each profile likelihood, as the fall in log likelihood from its maximum."""
    # This module imports JAX, which the other pages do without.
    from debjax.inference.optimise.profiles import THRESHOLD

    figure, axes = panels(len(summary["parameters"]), columns=4, height=1.9)
    for panel, (name, entry) in zip(axes, summary["parameters"].items(), strict=True):
        rows = table[table["name"] == name].sort_values("value")
        panel.axhline(THRESHOLD, color=ALERT, lw=1, ls="--")
        panel.plot(rows["value"], rows["fall"], "o-", color=MODEL, ms=2.5, lw=1.2)
        panel.plot(entry["estimate"], 0, "o", color=DATA, ms=4)
        panel.set(title=literal(name), ylim=(-0.15, 2.4))
        if entry["logarithmic"] and len(rows) and spans_decades(rows["value"]):
            panel.set_xscale("log")
        else:
            panel.xaxis.set_major_locator(MaxNLocator(3))
    figure.supylabel("fall in log likelihood", fontsize="medium")
    return figure
