"""The first sentences of a result, which say whether to trust it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from debjax.inference.diagnostics.grid import NOTICEABLE_SHIFT, GridCheck
from debjax.inference.experiment import INITIAL
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.filtered import KalmanPredictor
from debjax.inference.problem import Evaluation, Problem
from debjax.report.messages.solver import GRID_UNCHECKED
from debjax.report.numbers import WITH_MODEL_ERROR, interval_with_model_error
from debjax.study.compiled import CompiledStudy
from debjax.study.spec.noise_keys import NOISE_PREFIXES
from debjax.support.findings import Finding, any_doubt, listed
from debjax.workflows.common.conditions import conditions_of, data_set_of
from debjax.workflows.common.parts import ResultParts

_MOST_QUOTED = 6
_MOST_DERIVED = 16
# Below this probability, the verdict says only that the residuals may run together.
_SURE = 0.95
# A sentence names the fit of this many series at most.
_MOST_SERIES = 12


def headline(success: str, findings: Sequence[Finding], input_findings: Sequence[Finding]) -> str:
    """Write the sentence that says whether to trust a result."""
    if any_doubt(findings):
        return "Do not rely on these numbers: the computation is in doubt. See the warnings."
    if findings or input_findings:
        return f"{success} Read the warnings before you quote a number."
    return success


def verdict(
    compiled: CompiledStudy,
    success: str,
    parts: ResultParts,
    evaluation: Evaluation,
    grid: GridCheck | None,
) -> list[str]:
    """Sum up a fit or a posterior. The first sentence says whether to trust it."""
    findings, estimates = parts.findings, parts.tables["estimates"]
    sentences = [
        headline(success, findings, compiled.findings),
        _how_close(compiled.problem, evaluation),
    ]

    if not any_doubt(findings):
        biological = estimates[~is_of_noise(compiled, estimates["name"])]
        sentences += _with_model_error(parts.fields["model_error"], biological)
        sentences += _how_sure(biological)
    for _, pool in compiled.parsed.pools:
        if isinstance(pool.spread, float):
            size = f"{pool.spread:.0%}" if pool.relative else f"{pool.spread:.2g}"
            sentences.append(
                f"Between {pool.across}, {pool.local} varies by about {size}. The intervals leave "
                "out the error of that figure."
            )
    if grid is not None:
        sentences.append(_grid_sentence(grid))
    if names := [name for name in compiled.defaults if _is_read(compiled.problem, name)]:
        names = names if len(names) <= 12 else [*names[:8], f"{len(names) - 8} more"]
        sentences.append(
            f"The study does not give {listed(names)}, so the model's defaults were "
            "used. They are listed at the end of the report."
        )
    return sentences


def is_of_noise(compiled: CompiledStudy, names: pd.Series) -> np.ndarray:
    """Mark the estimates that describe the noise, and not the culture."""
    scales = {name for o in compiled.problem.observations for name in o.sd.names if name != o.name}
    is_scale = names.isin(scales - set(compiled.model_labels))
    return (is_scale | names.str.startswith(NOISE_PREFIXES)).to_numpy()


def _with_model_error(found: Mapping[str, Any], biological: pd.DataFrame) -> list[str]:
    """Quote the intervals that allow for model error, if they are wider than the plain ones."""
    if not found["widened"]:
        return []
    rows = biological.to_dict("records")
    rows = [row for row in rows if row["kind"] == "estimated"] or rows
    quoted = [f"{row['name']} {interval_with_model_error(row)}" for row in rows]
    if len(quoted) > _MOST_QUOTED + 1:
        quoted[_MOST_QUOTED:] = [f"{len(quoted) - _MOST_QUOTED} more in the table"]
    run = "run" if found["probability"] > _SURE else "may run"
    return [
        f"The residuals {run} together, so quote the intervals with model error, which are up to "
        f"{max(found['factors'].values()):.1f} times as wide as the plain ones: {listed(quoted)}."
    ]


def _how_sure(biological: pd.DataFrame) -> list[str]:
    """Sort the estimates by their intervals. One with a note in the table is never called known."""
    lower, upper = (biological[column] for column in WITH_MODEL_ERROR)
    half_widths = (upper - lower) / 2 / biological["estimate"].abs()
    is_narrow, is_noted = half_widths < 0.3, biological["note"] != ""
    groups = {
        "Known to within about 30%": is_narrow & ~is_noted,
        "Less sure than 30%": ~is_narrow,
        "Narrow, but see the note in the table": is_narrow & is_noted,
    }
    named = {words: _few_derived(biological[rows]) for words, rows in groups.items()}
    return [f"{words}: {listed(names)}." for words, names in named.items() if names]


def _few_derived(rows: Any) -> list[str]:
    """Name the estimates, but only count the derived ones if there are very many."""
    is_derived = rows["kind"] == "derived"
    if is_derived.sum() <= _MOST_DERIVED:
        return rows["name"].tolist()
    return [*rows["name"][~is_derived], f"{is_derived.sum()} derived quantities"]


def _grid_sentence(grid: GridCheck) -> str:
    name = max(grid.shifts, key=lambda name: abs(grid.shifts[name]))
    shift = abs(grid.shifts[name])
    if np.isnan(shift):
        return GRID_UNCHECKED
    outcome = "fine enough" if shift <= NOTICEABLE_SHIFT else "too coarse"
    size = f", refined to {grid.cells} cells," if grid.refinements else ""
    return (
        f"The grid{size} is {outcome}: with twice as many cells, the largest move of an "
        f"estimate would be {shift:.2f} of its standard deviation, for {name}."
    )


def _is_read(problem: Problem, name: str) -> bool:
    """Say whether a default bears on the fit. A series may replace it, or forget it."""

    def reads(observation: Observation) -> bool:
        if observation.timed:
            return True
        if own := data_set_of(problem, observation):
            return not name.startswith(INITIAL) and name not in dict(own.under)
        conditions = conditions_of(problem, observation)
        if name in conditions.names:
            return False
        settles = name.startswith(INITIAL) and name.removeprefix(INITIAL) not in conditions.held
        # A steady state forgets its start, except through a quantity that is conserved.
        return not settles or bool(conditions.conserved or conditions.duration)

    return any(reads(observation) for observation in problem.observations)


def _how_close(problem: Problem, evaluation: Evaluation) -> str:
    found = {}
    for observation, predicted in zip(problem.observations, evaluation.course, strict=True):
        if len(observation.times) > 1 and not np.ptp(observation.times) and observation.pointwise:
            continue  # replicates of one moment differ only by their noise
        if np.isfinite(left := observation.unexplained(np.asarray(predicted))):
            found[observation.name] = max(1 - left, 0)
    shares = [f"{share:.0%} in {name}" for name, share in found.items()]
    if len(found) > _MOST_SERIES:
        median = f"{np.median([*found.values()]):.0%} in the median one of {len(found)} series"
        worst = [f"{found[k]:.0%} in {k}" for k in sorted(found, key=found.__getitem__)[:3]]
        shares = [f"{median}; the least is {listed(worst)}"]
    filtered = problem.predictors_of_kind(KalmanPredictor)
    how = "From the earlier ones, it forecasts" if filtered else "It accounts for"
    explained = f" {how} this much of their variation: {listed(shares)}." if shares else ""
    return f"The model was fitted to {problem.points} measurements.{explained}"
