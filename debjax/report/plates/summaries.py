"""A plate's estimates by condition, and against a dose."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from debjax.report.figures import choices
from debjax.report.figures.drawing import (
    ALERT,
    DATA,
    MODEL,
    SERIES,
    add_legend,
    leftmost,
    literal,
    lowest,
    panels,
    spans_decades,
    with_unit,
)
from debjax.report.figures.style import SMALLEST, new_figure
from debjax.report.plates.curves import colours_for
from debjax.report.plates.traces import Tables
from debjax.report.plates.wording import heading_of, main_quantities

_MOST_QUANTITIES = 4
# The height of a condition's row in inches, and the most characters of its name.
_ROW = 0.125
_LONGEST = 32
_WELL = {"ls": "", "marker": "o", "ms": 2.6, "mew": 0, "color": "#777777", "alpha": 0.8}
_ODD = {"ls": "", "marker": "x", "ms": 3.2, "color": ALERT}
_MEAN = {"ls": "", "marker": "|", "ms": 6, "mew": 1.4, "color": MODEL}


def means(summary: Mapping[str, Any], tables: Tables, names: Sequence[str]) -> Figure | None:
    """Draw each well's value in the row of its condition, with their mean and its interval."""

    def aliases(name: str) -> list[str]:
        return [name, *(f"{k}={x}" for k, x in summary["conditions"][name]["labels"].items())]

    names = choices.picked(names, aliases, by="experiments")
    table, estimates = tables["conditions"], tables["well_estimates"]
    table = table[table["condition"].isin(names) & (table["n"] > 0)]
    known = [name for name in summary["quantities"] if (table["quantity"] == name).any()]
    usual = [name for name in main_quantities(summary, _MOST_QUANTITIES) if name in known]
    if not usual:
        return None
    quantities = choices.picked(known, default=usual)
    estimates = estimates[estimates["condition"].isin(names) & estimates["determined"]]
    odd = [name for name, one in summary["wells"].items() if "outlier" in one["flags"]]
    rows = {name: place for place, name in enumerate(names)}
    controls = {entry["control"] for entry in summary.get("contrasts", {}).values()}
    figure = new_figure(0.8 + max(_ROW * len(names), 0.6), single=len(quantities) == 1)
    axes = [figure.add_subplot(1, len(quantities), i + 1) for i in range(len(quantities))]
    for panel, quantity in zip(axes, quantities, strict=True):
        own, wells = (one[one["quantity"] == quantity] for one in (table, estimates))
        for is_odd, style in ((False, _WELL), (True, _ODD)):
            shown = wells[wells["well"].isin(odd) == is_odd]
            panel.plot(shown["estimate"], shown["condition"].map(rows.get), **style)
        places = own["condition"].map(rows.get)
        panel.plot(own["mean"], places, **_MEAN)
        panel.set_xlim(panel.get_xlim())  # the interval of two wells would flatten all the rest
        panel.hlines(places, own["lower"], own["upper"], color=MODEL, lw=0.8)
        stripes = range(1, len(names), 2)
        panel.barh(stripes, 1, 1, color="#f3f3f3", zorder=0, transform=panel.get_yaxis_transform())
        panel.set(xlabel=literal(heading_of(summary, quantity)), ylim=(len(names) - 0.5, -0.5))
        panel.set_yticks([])
        panel.spines[["top", "right"]].set_visible(False)
    labels = [_shortened(name) + (" (control)" if name in controls else "") for name in names]
    axes[0].set_yticks(range(len(names)), labels, size=SMALLEST + 0.5)
    axes[0].set_ylabel(literal(", ".join(summary["by"])))
    keys = [Line2D([], [], label="well", **_WELL)]
    keys.append(
        Line2D([], [], label="mean, with its 95% interval", **_MEAN | {"ls": "-", "lw": 0.8})
    )
    if estimates["well"].isin(odd).any():
        keys.append(Line2D([], [], label="outlier", **_ODD))
    add_legend(figure, keys)
    return figure


def dose_response(summary: Mapping[str, Any], tables: Tables) -> Figure:
    """Draw each well's rate against its dose, and each group's curve with its EC50."""
    found, points, curves = summary["dose_response"], tables["dose_points"], tables["dose_curves"]
    groups = choices.picked(dict.fromkeys(points["group"]), by="experiments")
    doses = points.loc[points["dose"] > 0, "dose"]
    logged = choices.log_x(spans_decades(doses))
    # A logarithmic axis has no 0, so wells without any dose stand a little to the left of the rest.
    zero = doses.min() / 5 if logged else 0.0
    overlaid = choices.overlaid(len(groups) <= len(SERIES) // 2)
    figure, axes = panels(
        1 if overlaid else len(groups), columns=4, height=2.3 if overlaid else 1.4
    )
    colours = colours_for(len(groups)) if overlaid else [MODEL] * len(groups)
    half = "EC50" if "EC50" in found["parameters"] else "K_s"
    for i, (group, colour) in enumerate(zip(groups, colours, strict=True)):
        panel = axes[0 if overlaid else i]
        own, curve = (table[table["group"] == group] for table in (points, curves))
        dot = colour if overlaid and len(groups) > 1 else DATA
        panel.plot(np.maximum(own["dose"], zero), own["value"], "o", c=dot, ms=3, mew=0, alpha=0.7)
        curve = curve[curve["dose"] >= 2 * zero]
        panel.plot(curve["dose"], curve["fitted"], color=colour, label=literal(group))
        if group in found["groups"]:
            _mark(panel, found["groups"][group]["parameters"][half], curve, colour)
        if not overlaid:
            panel.set_title(literal(group), loc="left")
    for panel in axes:
        if logged:
            _log_axis_with_zero(panel, zero if (points["dose"] == 0).any() else None, doses)
        top = points["value"].max()
        panel.set_ylim(min(points["value"].min(), 0) - 0.04 * top, 1.1 * top)
    for panel in lowest(axes):
        panel.set_xlabel(with_unit(found["column"], found["unit"]))
    for panel in leftmost(axes):
        panel.set_ylabel(literal(heading_of(summary, found["rate"])))
    keys = axes[0].get_legend_handles_labels()[0] if overlaid and len(groups) > 1 else []
    mark = Line2D(
        [], [], color=MODEL, marker="D", mfc="white", label=f"{half}, with its 95% interval"
    )
    add_legend(figure, [*keys, mark])
    return figure


def _shortened(name: str) -> str:
    return literal(name if len(name) <= _LONGEST else f"{name[:15]}…{name[16 - _LONGEST :]}")


def _mark(panel: Axes, half: Mapping[str, float | None], curve: Any, colour: Any) -> None:
    """Mark the dose that gives half the effect on its curve, if it is known and in view."""
    doses, estimate = curve["dose"].to_numpy(), half["estimate"]
    if half["lower"] and half["upper"] and estimate and doses[0] < estimate < doses[-1]:
        height = np.interp(estimate, doses, curve["fitted"])
        ends = np.clip([half["lower"], half["upper"]], doses[0], doses[-1])
        panel.plot(ends, [height] * 2, color=colour, lw=0.9)
        panel.plot(estimate, height, "D", color=colour, mfc="white", ms=4, zorder=3)


def _log_axis_with_zero(panel: Axes, zero: float | None, doses: Any) -> None:
    least, most = doses.min(), doses.max()
    panel.set(xscale="log", xlim=((zero or least) / 1.6, most * 1.5))
    if zero is None:
        return
    powers = np.arange(np.ceil(np.log10(least / 2)), np.floor(np.log10(most * 1.5)) + 1)
    ticks = (10**powers).tolist()[:: 1 + len(powers) // 6] or [least, most]
    panel.set_xticks([zero, *ticks], ["0", *(f"{tick:g}" for tick in ticks)])
    panel.minorticks_off()
    panel.text(zero * 1.6, 0, "//", transform=panel.get_xaxis_transform(), va="center", ha="center")
