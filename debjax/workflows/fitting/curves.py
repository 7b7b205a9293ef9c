"""Where the model's curves are drawn: along the time, or along a series' first condition."""

import dataclasses
from typing import NamedTuple

import numpy as np

from debjax.inference.conditions import Cases
from debjax.inference.likelihood.histograms import Histograms
from debjax.inference.likelihood.noise import Normal
from debjax.inference.likelihood.observation import Observation
from debjax.inference.problem import Problem

_TIMES, _ALONG_A_CONDITION = 300, 31
# With more combinations of the other conditions, the model is drawn at the measured cases alone.
_MOST_CURVES = 8
# Under process noise, a curve goes on past the data for this share of their time.
_FORECAST = 0.1


class Curves(NamedTuple):
    """For each series its times, or its places among the `cases` of its assay."""

    places: list[np.ndarray]
    cases: list[Cases]


def plan_curves(problem: Problem) -> Curves:
    """Each assay's cases are its own, and then those of its curves."""
    extra = [_between(np.asarray(assay.cases), problem.has_grid) for assay in problem.assays]
    cases = [np.vstack([a.cases, more]) for a, more in zip(problem.assays, extra, strict=True)]

    def places(observation: Observation) -> np.ndarray:
        if isinstance(observation, Histograms):
            return observation.places
        if observation.assay is None and problem.timetables:
            first, last = span(problem, observation.experiment, 2)
            return np.linspace(first, last + _FORECAST * (last - first), 2 * _TIMES)
        if observation.assay is None:
            return span(problem, observation.experiment, _TIMES)
        every, more = cases[observation.assay], extra[observation.assay]
        if not len(more):
            return np.unique(observation.places)
        measured = every[observation.places]
        drawn = (more[:, None, 1:] == measured[:, 1:]).all(axis=2).any(axis=1)
        return len(every) - len(more) + np.flatnonzero(drawn)

    return Curves([places(observation) for observation in problem.observations], cases)


def along_curves(problem: Problem, plan: Curves) -> Problem:
    """The problem that predicts, along their curves, the series that go through no filter."""
    filtered = {i for table in problem.timetables for i in table.series}
    drawn = [i for i in range(len(problem.observations)) if i not in filtered]

    def curve(one: Observation, places: np.ndarray) -> Observation:
        if isinstance(one, Histograms):
            return one
        return Observation(
            *(one.name, one.experiment, one.observes, Normal(), one.sd),
            times=places.astype(float),
            values=np.zeros(len(places)),
            assay=one.assay,
            cases=None if one.assay is None else places,
        )

    assays = zip(problem.assays, plan.cases, strict=True)
    return dataclasses.replace(
        problem,
        observations=tuple(curve(problem.observations[i], plan.places[i]) for i in drawn),
        assays=tuple(dataclasses.replace(assay, cases=cases) for assay, cases in assays),
        timetables=(),
    )


def span(problem: Problem, experiment: int, count: int) -> np.ndarray:
    """Even times from an experiment's start to its last measurement."""
    timed = (o for o in problem.observations if o.experiment == experiment and o.assay is None)
    last = max(observation.times[-1] for observation in timed)
    return np.linspace(float(problem.experiments[experiment].t0), last, count)


def _between(cases: Cases, costly: bool) -> Cases:
    others, which = np.unique(cases[:, 1:], axis=0, return_inverse=True)
    if costly or len(others) > _MOST_CURVES:
        return cases[:0]
    rows = []
    for group, rest in enumerate(others):
        own = cases[which.ravel() == group, 0]
        # As close together as the measurements are, since those crowd where the curve bends.
        spread = np.quantile(own, np.linspace(0, 1, _ALONG_A_CONDITION))
        along = np.unique((spread + np.linspace(own.min(), own.max(), len(spread))) / 2)
        rows.append(np.column_stack([along, np.tile(rest, (len(along), 1))]))
    return np.vstack(rows)
