"""A distribution over time, as a heat map and as stacked curves, with any data on top."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from debjax.report.figures.drawing import DATA, MODEL, literal, panels, time_label

_CURVES, _MOST_CURVES, _CURVES_IN_A_COLUMN = 12, 24, 8
_HIDDEN_TAIL = 0.002


def heat_map(summary: Mapping[str, Any], sizes: xr.Dataset, data: pd.DataFrame | None) -> Figure:
    """The model's density by time and size. Each histogram is a framed strip on the same scale."""
    figure, (panel,) = panels(1, columns=1, height=3.4)
    sizes = sizes.drop_duplicates("time").sortby("time")
    times, edges, density = (sizes[name].values for name in ("time", "edge", "density"))
    norm = PowerNorm(0.5, 0, np.quantile(density.max(axis=1), 0.9) or density.max() or 1)
    style: Any = {"cmap": "viridis", "norm": norm}
    moments = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    mesh = panel.pcolormesh(moments, edges, density.T, rasterized=True, **style)
    if data is not None:
        gap = np.diff(data["time"].unique()).min(initial=np.inf)
        half = min(0.3 * gap, np.ptp(times) / 130)
        for time, own in data.groupby("time"):
            strip = np.add(np.asarray(time), [-half, half])
            bounds, heights = _steps(own, "density")
            panel.pcolormesh(strip, bounds, heights[:, None], **style)
            panel.vlines(strip, bounds[0], bounds[-1], color="white", lw=0.5)
    low, high, logged = _size_range(sizes, data)
    panel.set(yscale="log" if logged else "linear", ylim=(low, high))
    panel.set(xlabel=_along(summary, sizes), ylabel=_size_label(sizes))
    what = "number" if data is None else "share"
    figure.colorbar(mesh, label=f"{what} per unit of size", extend="max", pad=0.015)
    return figure


def stacked(summary: Mapping[str, Any], sizes: xr.Dataset, data: pd.DataFrame | None) -> Figure:
    """The distribution at some times, the earliest at the top, all to one scale."""
    times = np.unique(sizes["time"] if data is None else data["time"])
    count = min(len(times), _CURVES if data is None else _MOST_CURVES)
    times = times[np.linspace(0, len(times) - 1, count).round().astype(int)]
    columns = np.array_split(times, -(-count // _CURVES_IN_A_COLUMN))
    figure, axes = panels(len(columns), len(columns), height=1.2 + 0.5 * len(columns[0]))
    shown = sizes["density"].drop_duplicates("time").sel(time=times) if data is None else None
    tallest = np.max(shown.values if shown is not None else _chosen(data, times)["density"])
    spacing, (low, high, logged) = 0.6 * (tallest or 1.0), _size_range(sizes, data)
    for panel, column in zip(axes, columns, strict=True):
        bases = -spacing * np.arange(len(column))
        for time, base in zip(column, bases, strict=True):
            if shown is None:
                _histogram(panel, _chosen(data, [time]), base)
            else:
                curve = base + shown.sel(time=time).values
                panel.fill_between(sizes["size"], base, curve, color=MODEL, alpha=0.2, lw=0)
                panel.plot(sizes["size"], curve, color=MODEL, lw=1.2)
        panel.set(xscale="log" if logged else "linear", xlim=(low, high), xlabel=_size_label(sizes))
        panel.set_ylim(-spacing * (len(columns[0]) - 0.9), 1.75 * spacing)
        panel.set_yticks(bases, [f"{time:.4g}" for time in column])
        panel.spines["left"].set_visible(False)
    axes[0].set_ylabel(_along(summary, sizes))
    if data is not None:
        handles, labels = axes[0].get_legend_handles_labels()
        once = dict(zip(labels, handles, strict=True))
        figure.legend(once.values(), once, loc="outside upper right", ncols=3, frameon=False)
    return figure


def misses(summary: Mapping[str, Any], sizes: xr.Dataset, data: pd.DataFrame) -> Figure:
    """Each bin's residual, with a column for each histogram."""
    figure, (panel,) = panels(1, columns=1, height=2.4)
    times, mesh = data["time"].unique(), None
    for i, time in enumerate(times):
        bounds, residuals = _steps(_chosen(data, [time]), "standardised")
        column = [i - 0.5, i + 0.5]
        mesh = panel.pcolormesh(column, bounds, residuals[:, None], cmap="RdBu_r", vmin=-4, vmax=4)
    marked = np.arange(0, len(times), -(-len(times) // 14))
    panel.set_xticks(marked, [f"{time:.4g}" for time in times[marked]])
    low, high, logged = _size_range(sizes, data)
    panel.set(yscale="log" if logged else "linear", ylim=(low, high))
    panel.set(xlabel=_along(summary, sizes), ylabel=_size_label(sizes))
    if mesh is not None:
        figure.colorbar(mesh, label="miss / sd", extend="both", pad=0.015)
    return figure


def _histogram(panel: Axes, own: pd.DataFrame, base: float) -> None:
    middle, scale = (own["lower"] + own["upper"]) / 2, own["to_density"]
    panel.axhline(base, color="#dddddd", lw=0.6, zorder=0)
    if "predictive_lower" in own:
        low, high = (base + own[f"predictive_{end}"] * scale for end in ("lower", "upper"))
        label = "95% of new measurements"
        panel.fill_between(middle, low, high, color=MODEL, alpha=0.2, lw=0, label=label)
    panel.plot(middle, base + own["predicted"] * scale, color=MODEL, lw=1.1, label="model")
    panel.plot(middle, base + own["density"], "o", color=DATA, ms=1.6, label="data")


def _chosen(data: Any, times: Any) -> pd.DataFrame:
    return data[data["time"].isin(times)]


def _steps(own: pd.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray]:
    """One histogram's edges and values, with NaN for whatever lies between two bins."""
    edges = np.maximum.accumulate(own[["lower", "upper"]].to_numpy().ravel())
    values = np.full(len(edges) - 1, np.nan)
    values[::2] = own[column]
    return edges, values


def _size_range(sizes: xr.Dataset, data: pd.DataFrame | None) -> tuple[float, float, bool]:
    """The sizes that hold nearly all, at any time, and whether they span decades."""
    edges = sizes["edge"].values
    low, high = edges[0], edges[-1]
    amounts = sizes["density"].values * np.diff(edges)
    if data is None and (present := amounts[amounts.sum(axis=1) > 0]).size:
        below = np.cumsum(present, axis=1) / present.sum(axis=1, keepdims=True)
        first, last = (below < _HIDDEN_TAIL).sum(1).min(), (below < 1 - _HIDDEN_TAIL).sum(1).max()
        low, high = edges[max(first - 2, 0)], edges[min(last + 3, len(edges) - 1)]
    widths = np.diff(edges[(edges >= low) & (edges <= high)])
    return low, high, bool(low > 0 and high > 50 * low and widths[-1] > 20 * widths[0])


def _size_label(sizes: xr.Dataset) -> str:
    return literal(f"size or age ({sizes.attrs['unit']})".removesuffix(" ()"))


def _along(summary: Mapping[str, Any], sizes: xr.Dataset) -> str:
    """What tells one distribution from the next: the time, or a condition."""
    return literal(sizes.attrs["along"]) if "along" in sizes.attrs else time_label(summary)
