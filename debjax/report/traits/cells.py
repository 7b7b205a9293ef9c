"""Single values, curves and candidate measurements as text, for a page or a terminal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from debjax.report.numbers import short


def conditions_text(series: Mapping[str, Any]) -> str:
    """Write the names that differ for a single value or a curve.

    Examples:
        >>> conditions_text({"under": {"T": "288.15", "f": "f_tL"}})
        'T = 288.15, f = f_tL'
    """
    return ", ".join(f"{name} = {text}" for name, text in series["under"].items())


def prediction_text(series: Mapping[str, Any]) -> str:
    """Write what a single value or a curve is compared with, and under which conditions."""
    text = series["observes"]
    if series["scale"] != "1":
        text = f"{series['scale']} times {text}"
    if not series["single"]:
        text += f" against {series['axis']}"
    elif series["along"]:
        text += f" at a {series['axis']} of {series['x']:g}"
    return f"{text}, under {under}" if (under := conditions_text(series)) else text


def value_cells(summary: Mapping[str, Any], table: pd.DataFrame) -> list[list[str]]:
    """Format the table `values` as rows of text, of which the first is the headings."""
    series, banded = {one["name"]: one for one in summary["series"]}, "lower" in table
    rows = [
        [
            "value",
            "measured",
            "predicted",
            *(["95% interval"] if banded else []),
            "miss",
            "unit",
            "under",
        ]
    ]
    for row in table.to_dict("records"):
        one, miss = series[row["series"]], row["relative_error"]
        cells = [one["name"], short(row["observed"], 4), short(row["predicted"], 4)]
        cells += [f"{short(row['lower'])} to {short(row['upper'])}"] if banded else []
        cells += [f"{miss:+z.1%}" if np.isfinite(miss) else "", one["unit"], conditions_text(one)]
        rows.append(cells)
    return rows


def candidate_cells(table: pd.DataFrame) -> list[list[str]]:
    """Format the table `candidates` in the same way."""
    rows = [["measure", "points", "width afterwards", "narrows most", "what it is"]]
    for row in table.to_dict("records"):
        width = f"{row['width']:.0%} ({row['least']:.0%} to {row['most']:.0%})"
        most = (
            f"{row['narrows_most']}, to {row['narrowest']:.0%}" if row["narrowest"] < 0.995 else ""
        )
        rows.append([row["name"], str(row["points"]), width, most, row["label"]])
    return rows


def trait_cells(summary: Mapping[str, Any], trajectory: pd.DataFrame) -> list[list[str]]:
    """Format a simulated animal's traits as rows of text, of which the first is the headings."""
    first, banded = trajectory.iloc[0], "bands" in summary
    rows = [["trait", "value", *(["95% band"] if banded else []), "unit", "meaning"]]
    for name in summary["traits"]:
        ends = [first.get(f"{name}.{end}", np.nan) for end in ("lower", "upper")]
        band = " to ".join(short(end, 4) for end in ends) if ends[0] < ends[1] else ""
        label = summary["labels"][name]
        bands = [band] if banded else []
        rows.append([name, f"{first[name]:.6g}", *bands, label["unit"], label["meaning"]])
    return rows
