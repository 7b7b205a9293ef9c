"""The tables of an inversion's intervals and assumptions, as text for the terminal."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from debjax.report.numbers import estimate_and_interval

_MOVED = {
    "division_mean": "mean size",
    "division_sd": "its sd",
    "generation_mean": "mean time",
    "generation_sd": "its sd",
}


def interval_cells(estimates: Sequence[Mapping[Any, Any]], level: float) -> list[list[str]]:
    """Format the estimates with both kinds of interval. The first row is the headings."""
    cells = [["name", "estimate", f"{level:.0%}, with assumptions", "sampling alone", "unit", ""]]
    for row in estimates:
        estimate, plain = estimate_and_interval(row["estimate"], row["lower"], row["upper"])
        ends = row["lower_with_assumptions"], row["upper_with_assumptions"]
        wider = "" if math.isnan(ends[0]) else estimate_and_interval(row["estimate"], *ends)[1]
        cells.append([row["name"], estimate, wider, plain, row["unit"], row["note"]])
    return cells


def assumption_cells(assumptions: Mapping[str, Mapping[str, Any]]) -> list[list[str]]:
    """Format how far each assumption moves the estimates. The first row is the headings."""
    cells = [["assumption", "tried", *_MOVED.values()]]
    for name, entry in assumptions.items():
        cells.append([name, entry["tried_in_words"], *(_shifts(*entry[key]) for key in _MOVED)])
    return cells


def _shifts(down: float, up: float) -> str:
    """Format the shifts that are large enough to show."""
    return " to ".join(f"{share:+.1%}" for share in (down, up) if abs(share) >= 5e-4) or "0"
