"""The figures of priors and of a posterior's draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from debjax.report.figures.drawing import (
    ALERT,
    DATA,
    MODEL,
    PRIOR,
    SERIES,
    band,
    frame_values,
    literal,
    measured,
    panels,
    spans_decades,
    time_label,
)


def prior_and_posterior(names: Sequence[str], tree: xr.DataTree) -> Figure:
    """Plot histograms of each parameter's prior and posterior, scaled to the same height."""
    figure, axes = panels(len(names), columns=4, height=1.7)
    for panel, name in zip(axes, names, strict=True):
        prior, posterior = (np.ravel(tree[group][name]) for group in ("prior", "posterior"))
        ends = np.quantile(prior, [0.01, 0.99]), np.quantile(posterior, [0.001, 0.999])
        low, high = np.min(ends), np.max(ends)
        logged = low > 0 and high > 10 * low
        for values, colour, label in ((prior, PRIOR, "prior"), (posterior, MODEL, "posterior")):
            first, last = np.clip(np.quantile(values, [0.001, 0.999]), low, high)
            edges = (np.geomspace if logged else np.linspace)(first, last, 30)
            counts = np.histogram(values, edges)[0]
            heights = counts / max(counts.max(), 1)
            panel.stairs(
                heights, edges, fill=True, fc=colour, ec=colour, lw=0.6, alpha=0.8, label=label
            )
        panel.set(yticks=[], title=literal(name), xscale="log" if logged else "linear")
        panel.spines["left"].set_visible(False)
        _few_ticks(panel.xaxis, logged)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    return figure


def prior_predictive(summary: Mapping[str, Any], table: pd.DataFrame) -> Figure:
    """Plot each series over its prior predictive bands: what the priors alone would expect."""
    shown = [one for one in summary["series"] if one["name"] in set(table["series"])]
    figure, axes = panels(len(shown), columns=2, height=2.3)
    for panel, series in zip(axes, shown, strict=True):
        rows = table[table["series"] == series["name"]].sort_values("at")
        band(panel, rows["at"], rows["lower"], rows["upper"], alpha=0.4, label="95%", colour=PRIOR)
        band(
            panel,
            rows["at"],
            rows["lower_quartile"],
            rows["upper_quartile"],
            alpha=0.9,
            label="50%",
            colour=PRIOR,
        )
        measured(panel, rows["at"], rows, DATA, "data")
        values = np.ravel(rows[["observed", "lower_quartile", "upper_quartile"]])
        logged = series["noise"].startswith("log")
        frame_values(panel, values, logged, least=rows["observed"].min() / 10)
        panel.set_title(literal(series["name"]), loc="left")
        along = literal(next(iter(series.get("conditions", [""]))))
        panel.set(xlabel=along or time_label(summary), ylabel=literal(series["unit"]))
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    return figure


def traces(names: Sequence[str], tree: xr.DataTree) -> Figure:
    """Plot each chain's draws in order, with divergences marked below."""
    figure, axes = panels(len(names), columns=3, height=1.5)
    divergent = np.nonzero(np.asarray(tree["sample_stats"]["diverging"]))[1]
    for panel, name in zip(axes, names, strict=True):
        chains = np.asarray(tree["posterior"][name])
        for i, chain in enumerate(chains):
            panel.plot(chain, color=SERIES[i % len(SERIES)], lw=0.4, alpha=0.7)
        bottom = panel.get_xaxis_transform()
        panel.plot(divergent, np.full(len(divergent), 0.04), "|", color=ALERT, transform=bottom)
        logged = spans_decades(chains)
        panel.set(title=literal(name), yscale="log" if logged else "linear")
        _few_ticks(panel.yaxis, logged)
    return figure


def _few_ticks(axis: Any, logged: bool) -> None:
    """Give a small panel's axis only a few ticks, labelled as plain numbers."""
    if logged:
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1, 3) if high < 40 * low else (1,), numticks=5))
        axis.set_minor_locator(NullLocator())  # each tick is slow to make and to lay out
    else:
        axis.set_major_locator(MaxNLocator(3))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
