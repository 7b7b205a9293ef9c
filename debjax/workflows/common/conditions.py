"""The conditions under which a series was measured, for tables and summaries."""

import numpy as np

from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.conditions import ConditionsPredictor
from debjax.inference.predictors.traits import TraitConditions, TraitPredictor, X
from debjax.inference.problem import Problem


def data_set_of(problem: Problem, observation: Observation) -> TraitConditions | None:
    """Give the axis and conditions of a single value or a life-history curve, and else `None`."""
    predictor = problem.predictors[observation.predictor]
    return predictor.set_of(observation) if isinstance(predictor, TraitPredictor) else None


def conditions_of(problem: Problem, observation: Observation) -> ConditionsPredictor:
    """Give the predictor of a series that has a table of conditions."""
    predictor = problem.predictors[observation.predictor]
    assert isinstance(predictor, ConditionsPredictor)
    return predictor


def condition_values(problem: Problem, observation: Observation) -> dict[str, np.ndarray]:
    """Give each condition's value for each independent measurement of a series without times."""
    if data_set_of(problem, observation):
        return {X: observation.times}
    conditions = conditions_of(problem, observation)
    columns = np.asarray(conditions.cases)[observation.places].T
    return dict(zip(conditions.names, columns, strict=True))
