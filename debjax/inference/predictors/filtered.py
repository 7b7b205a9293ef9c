"""Series of a culture with process noise, which go through a Kalman filter."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from debjax.inference.experiment import Experiment
from debjax.inference.likelihood.kalman import KalmanFilter, ObservationSchedule
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.interface import (
    Predictions,
    Predictor,
    SeriesPrediction,
    SeriesToPredict,
)
from debjax.numerics.ode.implicit import lowering_obstacle
from debjax.numerics.ode.options import Integrator


class KalmanPredictor(Predictor):
    """Forecasts each measurement from all those before it.

    Attributes:
        schedule: the measurements of its series, in the order in which the problem has those.
    """

    schedule: ObservationSchedule

    pointwise: ClassVar[bool] = False

    def rows(self, observation: Observation) -> Int[np.ndarray, " moments"]:
        return np.searchsorted(self.schedule.times, observation.moments)

    def blind_after(self, end: float) -> Self:
        schedule = dataclasses.replace(self.schedule, until=np.asarray(end, float))
        return dataclasses.replace(self, schedule=schedule)

    def predict(
        self,
        experiment: Experiment,
        values: Float[Array, " parameters"],
        series: Sequence[SeriesToPredict],
        integrator: Integrator,
    ) -> Predictions:
        kalman = self._filter(experiment, values, series)
        states, innovations, status, steps = kalman.forecasts(integrator)
        breaches = jax.vmap(kalman.run.breaches)(jnp.asarray(self.schedule.times), states.x)
        # Under process noise the model has no course of its own, so the forecasts stand for it.
        forecasts = [
            SeriesPrediction(pair, pair, own) for pair, own in kalman.by_series(innovations)
        ]
        return Predictions(forecasts, status, steps=[steps], spill=[], breaches=breaches)

    def obstacle(
        self,
        experiment: Experiment,
        values: Float[Array, " parameters"],
        series: Sequence[SeriesToPredict],
        integrator: Integrator,
    ) -> str | None:
        return lowering_obstacle(self._filter(experiment, values, series), integrator)

    def _filter(
        self, experiment: Experiment, values: Array, series: Sequence[SeriesToPredict]
    ) -> KalmanFilter:
        # No series was joined to another, so each setting of the noise has only one value.
        noise = {name: rows[0] for one in series for name, rows in one.settings.items()}
        observations = [one.observation for one in series]
        return KalmanFilter.of(experiment.setting(noise), values, observations, self.schedule)
