"""The single value or the life-history curve that would narrow chosen estimates the most."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from debjax.errors import InputError, require_known
from debjax.formulas import Formula, parse_formula
from debjax.inference.design.covariance import current_covariance
from debjax.inference.design.measurements import Candidate, relative_widths
from debjax.inference.predictors.traits import TraitConditions
from debjax.inference.problem import Problem
from debjax.inference.programs import Vectors
from debjax.study.compiled import CompiledStudy
from debjax.study.data.single_values import SHARED_SD
from debjax.study.spec.schema import number
from debjax.support.findings import listed
from debjax.workflows.common.conditions import data_set_of
from debjax.workflows.common.parts import ResultParts

# A measurement must be possible at this share of the plausible parameters to be ranked.
_MOSTLY = 0.75


class Offer(NamedTuple):
    """A measurement that could be made, with its words."""

    label: str
    candidate: Candidate


def offers(compiled: CompiledStudy, index: int, names: Sequence[str]) -> dict[str, Offer]:
    """List the experiment's own values and curves again, and the model's other kinds of trait.

    Another kind is offered only if the single values share a noise scale, which it then takes.
    With `names`, only those are kept.
    """
    problem, found, sharing, measured = compiled.problem, {}, None, set()
    for series, one in zip(compiled.parsed.series, problem.observations, strict=True):
        if one.experiment == index and (own := data_set_of(problem, one)):
            found[one.name] = Offer(f"{series.label}, measured again", (one, own))
            if dict(own.under).keys() <= {*compiled.parsed.model.rescaling}:
                measured.add(series.keys.kind)
            sharing = one if SHARED_SD in one.sd.names else sharing
    for name, kind in compiled.parsed.model.kinds().items():
        if kind.along is None and name not in {*found, *measured} and sharing:
            one = dataclasses.replace(sharing, name=name, observes=parse_formula(kind.observes))
            found[name] = Offer(kind.meaning, (one, TraitConditions()))
    for name in names:
        require_known(name, found, "single value, curve or kind of trait", "measure")
    return {name: found[name] for name in names or found}


def new_conditions(compiled: CompiledStudy, values: Mapping[str, Any]) -> dict[str, float]:
    """Check the values of the model's parameters under which the measurement would be made."""
    parameters, under = compiled.parsed.parameters, {}
    for name, value in values.items():
        require_known(name, parameters, "parameter of the model")
        under[name] = number(value, name)
        if name in compiled.parsed.shapes or not parameters[name].domain.holds(under[name]):
            raise InputError(f"{name} must be one number, {parameters[name].domain.words}.")
    return under


def ranking_parts(
    compiled: CompiledStudy,
    problem: Problem,
    index: int,
    offered: Mapping[str, Offer],
    under: Mapping[str, float],
    goals: tuple[Formula, ...],
    vectors: Vectors,
) -> ResultParts:
    """Rank the measurements by the widths that they would leave, at the plausible `vectors`."""
    read = {name for goal in goals for name in goal.names}
    quantities = tuple(one for one in compiled.reported[0] if one.name in read)
    current = current_covariance(
        problem, vectors, goals=goals, quantities=quantities, experiment=index
    )
    candidates = [one.candidate for one in offered.values()]
    every = relative_widths(problem, candidates, under, vectors, current)
    rows, texts = [], [goal.text for goal in goals]
    for (name, offer), widths in zip(offered.items(), every, strict=True):
        if (possible := np.isfinite(widths).all(axis=1)).mean() < _MOSTLY:
            continue
        by_draw, by_goal = stats.gmean(widths[possible], axis=1), stats.gmean(widths[possible])
        rows.append(
            {
                "name": name,
                "label": offer.label,
                "points": len(offer.candidate[0].values),
                "width": stats.gmean(by_draw),
                "least": by_draw.min(),
                "most": by_draw.max(),
                "narrows_most": texts[by_goal.argmin()],
                "narrowest": by_goal.min(),
            }
        )
    at = f" at {listed([f'{name} = {value:g}' for name, value in under.items()])}" if under else ""
    if not rows:
        raise InputError(
            f"{compiled.raw.source}: none of these measurements can be made{at}, as the model "
            "has no value for them at many of the plausible parameters. Choose other conditions."
        )
    table = pd.DataFrame(rows).sort_values("width", kind="stable", ignore_index=True)
    best = table.iloc[0]
    verdict = (
        f"Of {len(table)} measurements{at}, {best['name']} ({best['label']}) would help most. It "
        f"should narrow {listed(texts)} to {best['width']:.0%} of the present width"
        f"{', on average' if len(texts) > 1 else ''}."
    )
    fields = {"goals": texts, "candidates": table.set_index("name").to_dict("index")}
    return ResultParts(verdict=[verdict], fields=fields, tables={"candidates": table})
