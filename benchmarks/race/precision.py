"""Time against measured error, for each contestant."""

import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from race.entries import Entry

TOLERANCES, ERRORS = 10.0 ** np.arange(-3, -12.1, -0.5), (1e-4, 1e-6)


class Point(NamedTuple):
    who: str
    how: str
    task: str
    error: float
    seconds: float
    call: Callable[[], Any]


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def survey(
    entries: Iterable[Entry], error: Callable[[str, Any], float], cold: dict[str, float]
) -> list[Point]:
    """Tighten each entry until it is accurate enough. `cold` gets its first calls' seconds."""
    points, first_way = [], {}
    for who, how, task, at in entries:
        for tolerance in TOLERANCES:
            call, began = at(tolerance), time.perf_counter()
            try:
                with warnings.catch_warnings(action="ignore"):
                    found = error(task, call())
            except (ArithmeticError, RuntimeError, TypeError):  # a failed solve, in a peer's way
                continue
            spent = time.perf_counter() - began
            if tolerance == TOLERANCES[0] and first_way.setdefault((who, task), how) == how:
                cold[who] = cold.get(who, 0.0) + spent
            if found < 0.1:
                quickest = min(seconds(call) for _ in range(1 if 0.1 < spent < 1 else 4))
                points.append(Point(who, how, task, found, quickest, call))
            if found < min(ERRORS) / 3:
                break
    return points


def race(points: list[Point], task: str, allowed: float) -> dict[str, tuple[str, float]]:
    """Each one's fastest way within the error, and its median seconds when all take turns."""
    best: dict[str, Point] = {}
    for point in sorted(points, key=lambda point: point.seconds):
        if point.task == task and point.error <= allowed:
            best.setdefault(point.who, point)
    turns = int(np.clip(2 / sum(point.seconds for point in best.values()), 3, 60))
    times = np.median([[seconds(p.call) for p in best.values()] for _ in range(turns)], axis=0)
    return {
        who: (point.how, spent) for (who, point), spent in zip(best.items(), times, strict=True)
    }


def plot(surveys: dict[str, list[Point]], path: Path) -> None:
    """Each contestant's frontier: the points that nothing of its own beats on both counts."""
    figure = Figure(figsize=(3.4 * len(surveys), 5.6), layout="constrained")
    panels = figure.subplots(2, len(surveys), squeeze=False)
    everyone = list(dict.fromkeys(p.who for points in surveys.values() for p in points))
    for (name, points), column in zip(surveys.items(), panels.T, strict=True):
        for task, panel in zip(("solve", "gradient"), column, strict=True):
            for i, who in enumerate(everyone):
                own = sorted((p.error, 1e3 * p.seconds) for p in points if p[:3:2] == (who, task))
                front = [p for j, p in enumerate(own) if all(p[1] < q[1] for q in own[:j])]
                panel.loglog(*np.reshape(front, (-1, 2)).T, "o-", ms=3, color=f"C{i}", label=who)
            panel.set(title=f"{name}: {task}", xlabel="error", ylabel="ms")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=80)
