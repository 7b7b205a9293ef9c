"""The conditions under which a study runs its model, and where each measurement is read."""

import dataclasses
import math
from typing import NamedTuple

from debjax.formulas import reference
from debjax.inference.experiment import EARLIER
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.conditions import ConditionsPredictor
from debjax.inference.predictors.traits import Term
from debjax.study.compiled import CompiledStudy
from debjax.study.data.series import Series
from debjax.study.spec.resolve import ResolvedNames

BEFORE = "before"
"""The role of the case that leads to a steady start."""


@dataclasses.dataclass(frozen=True)
class Case:
    """One run of the model, which PEtab calls a condition.

    Attributes:
        experiment: the index of the experiment whose names it takes.
        role: what it is of that experiment, for its name. The experiment's own run has none.
        changes: the names that have other values here, each a number or a formula of constants.
        held: the states that do not move.
        is_timed: whether its clock runs, so that schedules act, and after the start events too.
    """

    experiment: int
    role: str = ""
    changes: tuple[tuple[str, Term], ...] = ()
    held: tuple[str, ...] = ()
    is_timed: bool = True

    def resolved(self, compiled: CompiledStudy) -> ResolvedNames:
        """Return the names of its experiment."""
        return compiled.resolved[self.experiment]


class Moment(NamedTuple):
    """Where a value is read: in a `case`, so long after its start, which may be a steady state."""

    case: Case
    elapsed: float
    earlier: Case | None = None


def places_of(compiled: CompiledStudy) -> list[list[Moment]]:
    """Return the place of each value of each series."""
    pairs = zip(compiled.parsed.series, compiled.problem.observations, strict=True)
    return [_places(compiled, series, observation) for series, observation in pairs]


def _places(compiled: CompiledStudy, series: Series, observation: Observation) -> list[Moment]:
    index = observation.experiment
    if series.trait:
        case = Case(index, "value", tuple(series.trait.conditions.under), is_timed=False)
        return [Moment(case, 0.0)]
    if series.keys.is_at_rest:
        return [Moment(Case(index), math.inf, _before_the_start(compiled, index))] * len(
            series.values
        )
    if observation.cases is None:
        start = compiled.parsed.starts[compiled.resolved[index].name]
        earlier = _before_the_start(compiled, index)
        return [Moment(Case(index), float(time) - start, earlier) for time in series.times]
    predictor = compiled.problem.predictors[observation.predictor]
    assert isinstance(predictor, ConditionsPredictor)
    places = []
    for row in predictor.cases[observation.cases].tolist():
        changes = tuple(zip(predictor.names, row, strict=True))
        if predictor.duration:
            places.append(Moment(Case(index, "trial", changes), predictor.duration))
        elif {*predictor.held} >= compiled.parsed.model.states().keys():
            places.append(Moment(Case(index, "rate", changes, is_timed=False), 0.0))
        else:
            places.append(Moment(Case(index, "steady", changes, predictor.held, False), math.inf))
    return places


def _before_the_start(compiled: CompiledStudy, index: int) -> Case | None:
    if (start := compiled.problem.experiments[index].steady_start) is None:
        return None
    changes = tuple((name, reference(EARLIER + name)) for name in start.names)
    return Case(index, BEFORE, changes, start.held, is_timed=start.events is not None)
