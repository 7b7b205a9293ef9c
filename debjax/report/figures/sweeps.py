"""A sweep's figures. Each reads only a few thousand of its runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from debjax.inference.uncertainty.propagate import INTERVAL
from debjax.report.figures.drawing import (
    MODEL,
    SERIES,
    band,
    literal,
    panels,
    spans_decades,
    time_label,
)

_MOST_PANELS, _MOST_ALONG_A_SIDE, _MOST_POINTS, _MOST_DRAWS, _MOST_LINES = 8, 200, 3000, 200, 40


def maps(summary: Mapping[str, Any], runs: xr.Dataset) -> Figure:
    """Each summary, or each state at the last time, over the first two things that are varied."""
    names = [k for k in ("regime",) if k in runs] + ["status"] * bool(summary["failed"])
    numbers = [str(k) for k, a in runs.data_vars.items() if a.dtype == float and k != "spill"]
    numbers = [k for k in numbers if set(runs[k].dims) <= {*summary["dimensions"], "t"}]
    numbers = _states_first(summary, [k for k in numbers if f"{k}.final" not in numbers])
    names = (names + numbers or ["status"])[:_MOST_PANELS]
    figure, axes = panels(len(names), columns=2, height=2.8)
    for panel, name in zip(axes, names, strict=True):
        array, title = _thinned(runs[name], list(summary["dimensions"])), name
        if "t" in array.dims:
            array, title = array.isel(t=-1), f"{name} at time {array['t'].values[-1]:g}"
        _draw(panel, array.load(), summary["varied"])
        unit = array.attrs.get("units")
        panel.set_title(literal(f"{title} ({unit})" if unit else title), loc="left")
    return figure


def courses(summary: Mapping[str, Any], runs: xr.Dataset) -> Figure | None:
    """Some of the trajectories, coloured by the first name that is varied."""
    names = [str(k) for k, a in runs.data_vars.items() if a.dims[-1] == "t" and a.shape[-1] > 1]
    if not (names := ([k for k in names if k in summary["states"]] or names)[:6]):
        return None
    chosen = np.unique(np.linspace(0, summary["runs"] - 1, _MOST_LINES).round().astype(int))
    places = np.transpose(np.unravel_index(chosen, list(summary["dimensions"].values())))
    picks = [dict(zip(summary["dimensions"], place, strict=True)) for place in places.tolist()]
    first = runs[summary["varied"][0]]
    shades = first.to_numpy()[[pick[first.dims[0]] for pick in picks]]
    colours = ScalarMappable(_norm(shades), colormaps["viridis"])
    figure, axes = panels(len(names), columns=2, height=2.3)
    for panel, name in zip(axes, names, strict=True):
        for pick, colour in zip(picks, colours.to_rgba(shades), strict=True):
            panel.plot(runs["t"], runs[name].isel(pick), color=colour, lw=0.8)
        panel.set_title(literal(name), loc="left")
        panel.set(xlabel=time_label(summary), ylabel=literal(runs[name].attrs.get("units", "")))
    figure.colorbar(colours, ax=axes, label=_label(first), shrink=0.6, aspect=30)
    return figure


def indices(summary: Mapping[str, Any], table: pd.DataFrame) -> Figure:
    """Each name's first-order and total Sobol index, with their intervals."""
    names = _states_first(summary, list(dict.fromkeys(table["series"])))[:_MOST_PANELS]
    groups = [(name, table[table["series"] == name]) for name in names]
    figure, axes = panels(len(groups), columns=2, height=0.9 + 0.3 * len(groups[0][1]))
    for panel, (name, rows) in zip(axes, groups, strict=True):
        kinds = {"first": "alone", "total": "with its interactions"}
        for i, (kind, label) in enumerate(kinds.items()):
            places = np.arange(len(rows)) + 0.4 * i - 0.2
            panel.barh(places, rows[kind], 0.36, color=SERIES[i], label=label)
            panel.hlines(places, rows[f"{kind}_lower"], rows[f"{kind}_upper"], color="black", lw=1)
        panel.set_yticks(range(len(rows)), map(literal, rows["name"]))
        panel.set(xlabel="share of the variance", ylim=(len(rows) - 0.5, -0.5), xlim=(-0.02, 1.1))
        panel.set_title(literal(str(name)), loc="left")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    return figure


def _states_first(summary: Mapping[str, Any], names: list[str]) -> list[str]:
    return sorted(names, key=lambda name: name.partition(".")[0] not in summary["states"])


def _thinned(array: xr.DataArray, dimensions: list[str]) -> xr.DataArray:
    """Two sides of a grid through the middle of the rest; or else some cases, or some draws."""
    sides = [name for name in dimensions if name not in ("case", "draw")][:2]
    shown = sides or dimensions[:1]
    picks: dict[str, Any] = {}
    for name in dimensions:
        length = array.sizes[name]
        if name in sides:
            picks[name] = slice(None, None, -(-length // _MOST_ALONG_A_SIDE))
        elif name in shown:
            picks[name] = slice(_MOST_POINTS)
        else:
            spread = name in ("case", "draw") and array.dtype == float
            picks[name] = (
                slice(_MOST_DRAWS // (1 + 4 * (len(sides) > 1))) if spread else length // 2
            )
    return array.isel(picks)


def _draw(panel: Axes, array: xr.DataArray, varied: list[str]) -> None:
    sides = [str(name) for name in array.dims if name in varied]
    along = sides or [k for k in varied if array[k].dims == array.dims[:1]][:2]
    array = array.sortby(sides) if sides else array
    kept = max(len(sides), 1)
    rows = array.to_numpy().reshape(*array.shape[:kept], -1).astype(float)
    rows = np.where(np.isfinite(rows), rows, np.nan)
    some = ~np.isnan(rows).all(axis=-1)
    ends = (
        np.nanquantile(np.where(some[..., None], rows, 0), (0.5, *INTERVAL), axis=-1)
        if rows.shape[-1] > 1
        else [rows[..., 0]] * 3
    )
    values, lower, upper = np.where(some, ends, np.nan)
    style: dict[str, Any] = {"cmap": "viridis", "norm": _norm(values)}
    if words := [word.replace("_", " ") for word in array.attrs.get("flag_meanings", "").split()]:
        named = dict(zip(np.atleast_1d(array.attrs["flag_values"]).tolist(), words, strict=True))
        codes, values = np.unique(values, return_inverse=True)
        words, colours = [named[code] for code in codes], np.resize(SERIES, len(codes)).tolist()
        style = {
            "cmap": ListedColormap(colours),
            "norm": BoundaryNorm(np.arange(len(codes) + 1) - 0.5, len(codes)),
        }
    x = array[along[0]]
    if len(along) == 1:
        panel.plot(
            x, values, "-" if sides and len(x) > 15 and not words else "o", color=MODEL, ms=3
        )
        if sides and rows.shape[-1] > 1:
            band(panel, x, lower, upper, 0.25, "")
        if words:
            panel.set_yticks(range(len(words)), map(literal, words))
    else:
        y = array[along[1]]
        drawn = (
            panel.pcolormesh(x, y, values.T, shading="nearest", **style)
            if sides
            else panel.scatter(x, y, 6, values, lw=0, **style)
        )
        panel.set(ylabel=_label(y), yscale="log" if _is_geometric(y) else "linear")
        if words:
            patches = [
                Patch(color=c, label=literal(w))
                for c, w in zip(style["cmap"].colors, words, strict=True)
            ]
            panel.legend(handles=patches, fontsize="small", framealpha=0.85)
        else:
            panel.figure.colorbar(drawn, ax=panel)
    panel.set(xlabel=_label(x), xscale="log" if _is_geometric(x) else "linear")


def _norm(values: np.ndarray) -> Normalize:
    finite = values[np.isfinite(values)]
    if not len(finite):
        return Normalize(0, 1)
    logged = _is_geometric(finite) and finite.min() > 1e-8 * finite.max()
    return (LogNorm if logged else Normalize)(finite.min(), finite.max())


def _is_geometric(values: Any) -> bool:
    values = np.asarray(values)
    return spans_decades(values) and bool(np.median(values) < 0.25 * values.max())


def _label(coordinate: xr.DataArray) -> str:
    unit = coordinate.attrs.get("units")
    return literal(f"{coordinate.name} ({unit})" if unit else str(coordinate.name))
