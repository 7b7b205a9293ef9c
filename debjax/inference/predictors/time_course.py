"""Series that are read along one run of an experiment."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from debjax.inference.experiment import Experiment
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.interface import Predictions, Predictor, SeriesToPredict, read_all
from debjax.numerics.ode.options import Integrator
from debjax.simulation.solve import solve


class TimeCoursePredictor(Predictor):
    """Solves the experiment once, through every time at which any of its series was measured.

    Attributes:
        times: those times in rising order, once `prepared_for` has seen the series.
    """

    times: Float[np.ndarray, " times"] = dataclasses.field(default_factory=lambda: np.zeros(0))

    def prepared_for(self, observations: Sequence[Observation]) -> Self:
        times = np.unique(np.concatenate([one.moments for one in observations]))
        return dataclasses.replace(self, experiment=0, times=times)

    def rows(self, observation: Observation) -> Int[np.ndarray, " moments"]:
        return np.searchsorted(self.times, observation.moments)

    @property
    def length(self) -> int:
        return len(self.times)

    def padded(self, length: int) -> Self:
        # Repeating the last time adds no step to the solve.
        rows = np.minimum(np.arange(length), len(self.times) - 1)
        return dataclasses.replace(self, times=self.times[rows])

    def predict(
        self,
        experiment: Experiment,
        values: Float[Array, " parameters"],
        series: Sequence[SeriesToPredict],
        integrator: Integrator,
    ) -> Predictions:
        constants = experiment.constants(values)
        times = jnp.asarray(self.times)
        (run,) = solve([experiment.run(constants, integrator)], [times], integrator)
        scope = experiment.scope(constants, run)
        return Predictions(
            series=read_all(series, scope),
            status=run.status,
            steps=[run.steps],
            spill=list(run.spill.values()),
            breaches=run.breaches,
        )

    def obstacle(
        self,
        experiment: Experiment,
        values: Float[Array, " parameters"],
        series: Sequence[SeriesToPredict],
        integrator: Integrator,
    ) -> str | None:
        return experiment.obstacle(experiment.constants(values), integrator)
