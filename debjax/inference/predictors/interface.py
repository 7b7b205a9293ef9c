"""What a problem asks of anything that predicts some of its series."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.inference.experiment import Experiment
from debjax.inference.likelihood.observation import Observation
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.status import Status
from debjax.support.trees import take, take_each

type MeanAndSd = tuple[Float[Array, " points"], Float[Array, " points"]]
"""The predicted value of each measurement of a series, and the scale of its noise."""


class SeriesPrediction(NamedTuple):
    """What is expected of one series.

    Attributes:
        given_earlier: for each measurement once the earlier ones are known. The likelihood is
            of this.
        course: by the model alone. It differs only where residuals are correlated.
        log_likelihood: of each measurement, if it does not follow from `given_earlier`.
    """

    given_earlier: MeanAndSd
    course: MeanAndSd
    log_likelihood: Float[Array, " moments"] | None = None


class SeriesToPredict(NamedTuple):
    """A series as a predictor gets it.

    Attributes:
        observation: the measurements and their noise model.
        rows: what the predictor's `rows` gave for it.
        settings: each name that only series read, with a value for each measurement.
        absent: whether it is only padding, if it can be.
    """

    observation: Observation
    rows: Int[np.ndarray, " moments"]
    settings: dict[str, Float[Array, " moments"]]
    absent: Bool[np.ndarray, ""] | None = None

    def predicted(self, own: dict[str, Any]) -> SeriesPrediction:
        """Predict the series from the values that the names have at its measurements."""
        observation, own = self.observation, own | self.settings
        if (absent := self.absent) is not None:
            # Its formulas may give NaN in this experiment, which must reach no derivative.
            own = jax.tree.map(lambda x: jnp.where(absent, jax.lax.stop_gradient(x), x), own)
        return SeriesPrediction(observation.given_earlier(own), observation.predict(own))


def read_all(series: Sequence[SeriesToPredict], scope: dict[str, Any]) -> list[SeriesPrediction]:
    """Predict each series from a table of every name, in which its `rows` are its own."""
    own, numbers = [{} for _ in series], []
    for values, one in zip(own, series, strict=True):
        for name in sorted(one.observation.names & scope.keys()):
            if eqx.is_inexact_array(scope[name]) and scope[name].ndim == 1:
                numbers.append((values, name, one.rows))
            else:
                values[name] = take(scope[name], one.rows)
    taken = take_each([scope[name] for _, name, _ in numbers], [rows for *_, rows in numbers])
    for (values, name, _), column in zip(numbers, taken, strict=True):
        values[name] = column
    return [one.predicted(values) for one, values in zip(series, own, strict=True)]


class Predictions(NamedTuple):
    """What a predictor expects of its series, and how its solves went.

    Attributes:
        series: one for each series that it was given.
        status: the `Status` of its solve, or of each of its solves.
        steps: how many steps in time each took. It is empty if they are not counted.
        spill: the shares of a population that the end of a grid held back.
        breaches: for each of the model's constraints, whether it is violated.
        cases: the `Status` of each case that `describe` can name, if there are any.
    """

    series: list[SeriesPrediction]
    status: Int[Array, "*solves"]
    steps: list[Int[Array, ""]]
    spill: list[Float[Array, "*solves"]]
    breaches: dict[str, Bool[Array, "*solves"]]
    cases: Int[Array, " cases"] | None = None


class Predictor(eqx.Module):
    """Solves one experiment in the way that some of its series need.

    Attributes:
        experiment: the index of that experiment in the problem.
    """

    experiment: int = eqx.field(static=True)

    pointwise: ClassVar[bool] = True
    """Whether it predicts each measurement alone, so that alike series can be joined."""
    pads: ClassVar[bool] = True
    """Whether its series are padded, which pays only if it is padded itself."""

    @abc.abstractmethod
    def rows(self, observation: Observation) -> Int[np.ndarray, " moments"]:
        """Find where each measurement of a series is among the results of the solve."""

    @abc.abstractmethod
    def predict(
        self,
        experiment: Experiment,
        values: Float[Array, " parameters"],
        series: Sequence[SeriesToPredict],
        integrator: Integrator,
    ) -> Predictions:
        """Predict the `series`, given the natural `values` of the experiment's free parameters."""

    @abc.abstractmethod
    def obstacle(
        self,
        experiment: Experiment,
        values: Float[Array, " parameters"],
        series: Sequence[SeriesToPredict],
        integrator: Integrator,
    ) -> str | None:
        """Return why XLA runs the solves of `predict`, or `None` if LLVM does."""

    def prepared_for(self, observations: Sequence[Observation]) -> Self:
        """Make the predictor that compiled code runs for these series.

        It forgets which experiment it is of, so that alike experiments are one program.
        """
        return dataclasses.replace(self, experiment=0)

    def compared(self, observation: Observation) -> Observation:
        """Return a series as `predict` is to be given it, once its `rows` are known."""
        return observation

    @property
    def length(self) -> int:
        """The length of the arrays that `padded` extends, or 0 if there are none."""
        return 0

    def padded(self, length: int) -> Self:
        """Extend its arrays to a `length` that other data are likely to share."""
        return self

    def blind_after(self, end: float) -> Self:
        """Make it learn nothing from measurements after the time `end`, if it learns from any."""
        return self

    def describe(self, case: int) -> str:
        """Name one of the `cases` of its predictions, for a message."""
        return f"case {case + 1}"

    def fault(self, case: int, status: Status) -> str:
        """Say why one of the `cases` of its predictions failed, in a clause."""
        return f"at {self.describe(case)}, {status.reason}"
