"""A chosen design beside a plain one, as a result."""

import math

import numpy as np
import pandas as pd
from scipy import stats

from debjax.formulas import Formula
from debjax.inference.design import DesignOptimiser, Schedules
from debjax.inference.uncertainty.propagate import INTERVAL, quantiles
from debjax.report.result import Result
from debjax.support.findings import Finding, listed
from debjax.workflows.common.job import Job
from debjax.workflows.common.verdict import headline


def finish_design(
    job: Job,
    planner: DesignOptimiser,
    goals: tuple[Formula, ...],
    schedules: Schedules,
    plain: Schedules,
    times: np.ndarray,
    chosen: np.ndarray,
    findings: list[Finding],
) -> Result:
    """Work out what each would gain, at the sampling times `chosen` and at even ones."""
    roots, courses = planner.measure(schedules, times)
    even = np.unique(
        np.linspace(len(times) - 1, 0, len(chosen), endpoint=False).round().astype(int)
    )
    designed, usual = (
        np.sqrt(planner.knowledge.after(rows).variances() / planner.knowledge.variances())
        for rows in (roots[:, chosen], planner.measure(plain, times)[0][:, even])
    )
    gains = {
        goal.text: {
            "designed": stats.gmean(ours),
            "least": ours.min(),
            "most": ours.max(),
            "plain": stats.gmean(theirs),
        }
        for goal, ours, theirs in zip(goals, designed.T, usual.T, strict=True)
    }
    names = [planner.problem.observations[i].name for i in planner.series]
    columns = {"t": times, "sample": np.isin(np.arange(len(times)), chosen).astype(int)}
    for name, course in zip(names, courses, strict=True):
        keys = (f"{name}.{key}" for key in ("expected", "lower", "upper"))
        columns |= dict(zip(keys, quantiles(course, (0.5, *INTERVAL)), strict=True))
    if failed := int(np.isnan(courses[0]).any(axis=1).sum()):
        doubt = failed > len(designed) / 4
        findings.append(
            Finding("design-draws-failed", doubt=doubt, count=failed, draws=len(designed))
        )
    steps = {
        name: [
            [t, x]
            for i, (t, x) in enumerate(zip(schedules.times.tolist(), levels.tolist(), strict=True))
            if not i or x != levels[i - 1]
        ]
        for name, levels in schedules.levels.items()
    }
    lines = [
        f"{k} = {{ steps = [{', '.join(f'[{t:.6g}, {x:.6g}]' for t, x in v)}] }}"
        for k, v in steps.items()
    ]
    lines.append(f"# measure {listed(names)} at {', '.join(f'{t:.6g}' for t in times[chosen])}")
    overall, beside = (math.exp(np.log(shares).mean()) for shares in (designed, usual))
    success = (
        f"This experiment should narrow {listed(list(gains))} to {overall:.0%} of the present "
        f"width{', on average' * (len(gains) > 1)}. A plain one would leave {beside:.0%}."
    )
    plan = {"schedules": steps, "times": times[chosen], "measures": names, "text": "\n".join(lines)}
    tables = {
        "plan": pd.DataFrame(columns),
        "gains": pd.DataFrame([{"name": name, **one} for name, one in gains.items()]),
    }
    words = [headline(success, findings, job.compiled.findings)]
    return job.finish(words, findings, {"design": plan, "gains": gains}, tables, {})
