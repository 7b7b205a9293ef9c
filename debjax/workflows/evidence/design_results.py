"""A chosen design beside a plain one, as a result."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from debjax.formulas import Formula
from debjax.inference.design.optimiser import DesignOptimiser
from debjax.inference.design.schedules import Schedules
from debjax.inference.uncertainty.propagate import INTERVAL, quantiles
from debjax.support.findings import Finding, listed
from debjax.workflows.common.parts import ResultParts


def design_parts(
    optimiser: DesignOptimiser,
    goals: tuple[Formula, ...],
    schedules: Schedules,
    plain: Schedules,
    times: np.ndarray,
    chosen: np.ndarray,
) -> ResultParts:
    """Set the design, with samples at the `chosen` times, beside a `plain` one with even times."""
    even = np.linspace(len(times) - 1, 0, len(chosen), endpoint=False).round().astype(int)
    roots, courses = optimiser.measure(schedules, times)
    plain_roots, _ = optimiser.measure(plain, times)
    designed = optimiser.current.relative_widths(roots[:, chosen])
    usual = optimiser.current.relative_widths(plain_roots[:, np.unique(even)])
    gains = {
        goal.text: {
            "designed": stats.gmean(ours),
            "least": ours.min(),
            "most": ours.max(),
            "plain": stats.gmean(theirs),
        }
        for goal, ours, theirs in zip(goals, designed.T, usual.T, strict=True)
    }
    names = [optimiser.problem.observations[i].name for i in optimiser.series]
    columns = {"t": times, "sample": np.isin(np.arange(len(times)), chosen).astype(int)}
    columns |= expected_columns(optimiser, courses)
    overall, beside = stats.gmean(designed.ravel()), stats.gmean(usual.ravel())
    on_average = ", on average" if len(gains) > 1 else ""
    success = (
        f"This experiment should narrow {listed(list(gains))} to {overall:.0%} of the present "
        f"width{on_average}. A plain one would leave {beside:.0%}."
    )
    parts = ResultParts(
        verdict=[success],
        fields={"design": _plan(schedules, times[chosen], names), "gains": gains},
        tables={
            "plan": pd.DataFrame(columns),
            "gains": pd.DataFrame([{"name": name, **one} for name, one in gains.items()]),
        },
    )
    if failed := int(np.isnan(courses[0]).any(axis=1).sum()):
        draws = len(designed)
        parts.findings.append(
            Finding("design-draws-failed", doubt=failed > draws / 4, count=failed, draws=draws)
        )
    return parts


def expected_columns(
    optimiser: DesignOptimiser, courses: list[np.ndarray]
) -> dict[str, np.ndarray]:
    """Give the median and the 95% band of each series, from its course at each plausible vector."""
    columns = {}
    for i, course in zip(optimiser.series, courses, strict=True):
        keys = (
            f"{optimiser.problem.observations[i].name}.{key}"
            for key in ("expected", "lower", "upper")
        )
        columns |= dict(zip(keys, quantiles(course, (0.5, *INTERVAL)), strict=True))
    return columns


def _plan(schedules: Schedules, times: np.ndarray, measured: list[str]) -> dict[str, Any]:
    """Write the design down, as numbers and as lines for a study file."""
    steps, lines = {}, []
    for name, levels in schedules.levels.items():
        changes = np.append(True, np.diff(levels) != 0)
        steps[name] = np.column_stack([schedules.times, levels])[changes].tolist()
        points = ", ".join(f"[{t:.6g}, {level:.6g}]" for t, level in steps[name])
        lines.append(f"{name} = {{ steps = [{points}] }}")
    lines.append(f"# measure {listed(measured)} at {', '.join(f'{t:.6g}' for t in times)}")
    return {"schedules": steps, "times": times, "measures": measured, "text": "\n".join(lines)}
