"""Chooses how each series that has times is predicted."""

import dataclasses
from collections.abc import Sequence

from debjax.inference.likelihood.counts import CountObservation
from debjax.inference.likelihood.filter_updates import FilteredCounts
from debjax.inference.likelihood.kalman import ObservationSchedule
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.filtered import KalmanPredictor
from debjax.inference.predictors.interface import Predictor
from debjax.inference.predictors.time_course import TimeCoursePredictor
from debjax.study.compile.process_noise import require_filterable
from debjax.study.spec.parsed import ParsedStudy


def with_timed_predictors(
    parsed: ParsedStudy, observations: Sequence[Observation], others: Sequence[Predictor]
) -> tuple[tuple[Observation, ...], tuple[Predictor, ...]]:
    """Add to the `others` one predictor for the timed series of each experiment.

    Returns:
        The observations, of which the timed ones now name their predictor, and all the predictors.
    """
    if parsed.keys.process_noise:
        require_filterable(parsed)
    timed: dict[int, list[Observation]] = {}
    for observation in observations:
        if observation.timed:
            timed.setdefault(observation.experiment, []).append(observation)
    predictors, index_of = list(others), {}
    for experiment, series in sorted(timed.items()):
        index_of[experiment] = len(predictors)
        if parsed.keys.process_noise:
            predictors.append(KalmanPredictor(experiment, ObservationSchedule.of(series)))
        else:
            predictors.append(TimeCoursePredictor(experiment))

    def assigned(one: Observation) -> Observation:
        if parsed.keys.process_noise and isinstance(one, CountObservation):
            one = one.recast(FilteredCounts, one.noise)
        return dataclasses.replace(one, predictor=index_of[one.experiment])

    return tuple(assigned(one) if one.timed else one for one in observations), tuple(predictors)
