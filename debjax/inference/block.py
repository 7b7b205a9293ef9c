"""One experiment against its series, as a function of its own free parameters.

A block holds no name of an experiment, a series or a parameter. So alike experiments are the
same program, and `debjax.inference.stacking` runs them as a batch.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.inference.experiment import Experiment
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.interface import Predictor, SeriesToPredict
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.status import Status
from debjax.support.trees import take_each

CHOICE = "#choice"
"""The name under which a series' formulas read its `choices`."""

type Values = Float[Array, " own"]
"""A block's own free parameters, on their natural scale."""


class JoinedSeries(eqx.Module):
    """One or more alike series, end to end and padded to a round length.

    Attributes:
        observation: all of them as one.
        rows: each measurement's place among the results of its predictor.
        counted: which measurements add to the likelihood. The padding does not.
        settings: for each name that only series read, such as a noise scale, each measurement's
            place among the block's settings.
        choices: if its formulas are choices among several, the number of each measurement's.
        absent: whether it only stands in for a kind of series that other blocks of the stack have.
            It is `None` if they all have that kind.
    """

    observation: Observation
    rows: Int[np.ndarray, " moments"]
    counted: Bool[np.ndarray, " moments"]
    settings: dict[str, Int[np.ndarray, " moments"]]
    choices: Int[np.ndarray, " moments"] | None = None
    absent: Bool[np.ndarray, ""] | None = None


class BlockNumbers(eqx.Module):
    """Where a block finds its settings, which are the `fixed` ones and then its free parameters.

    Attributes:
        fixed: the numbers that stand where other blocks or series may have an estimate.
        of_model: the place among the settings of each `estimated` name of the experiment.
        solved: how many of the free parameters a solve may read. They come first.
    """

    fixed: Float[np.ndarray, " fixed"]
    of_model: Int[np.ndarray, " named"]
    solved: int = eqx.field(static=True)

    def settings(self, *values: Float[Array, " _"]) -> Float[Array, " settings"]:
        """Return the settings, given the block's free parameters in one part or several."""
        return jnp.concatenate([self.fixed, *values])

    def for_experiment(self, values: Values) -> Float[Array, " named"]:
        """Return the values of the experiment's `estimated` names."""
        return self.settings(values)[self.of_model] if len(self.of_model) else jnp.zeros(0)


class Outcome(NamedTuple):
    """A block's share of an `Evaluation`, with its series end to end.

    Attributes:
        points: four rows with a column for each value. The first two are the prediction and its
            `sd` given the earlier measurements, and the last two are those of the model alone.
        log_likelihood: of each independent measurement, the padding included.
        total: the sum of `log_likelihood` over the measurements that count.
        status: the worst `Status` of its solves.
        steps: the most steps that one of them took.
        spill: the largest share of a population that the end of a grid held back.
        breaches: for each of the model's constraints, whether it is violated.
        cases: for each predictor that has cases, the `Status` of each.
    """

    points: Float[Array, "4 points"]
    log_likelihood: Float[Array, " moments"]
    total: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    spill: Float[Array, ""]
    breaches: dict[str, Bool[Array, ""]]
    cases: list[Int[Array, " _cases"] | None]


class Block(eqx.Module):
    """An experiment, and all that was measured of it.

    Attributes:
        experiment: whose `estimated` names point into the result of `numbers.for_experiment`.
        numbers: where it finds the numbers that may be estimated.
        predictors: those that its series need.
        series: for each predictor, the series that it predicts.
    """

    experiment: Experiment
    numbers: BlockNumbers
    predictors: tuple[Predictor, ...]
    series: tuple[tuple[JoinedSeries, ...], ...]

    def outcome(self, values: Values, integrator: Integrator) -> Outcome:
        """Solve the experiment, and compare it with the data."""
        count = self.numbers.solved
        return self.outcome_by_parts(values[:count], values[count:], integrator)

    def outcome_by_parts(
        self, of_solve: Float[Array, " _"], of_series: Float[Array, " _"], integrator: Integrator
    ) -> Outcome:
        """Return the `outcome`, in such a way that a derivative by `of_series` takes no solve."""
        values = self.numbers.for_experiment(of_solve)
        settings = self.numbers.settings(of_solve, of_series)
        points, terms, total = [jnp.zeros((4, 0))], [jnp.zeros(0)], jnp.zeros(())
        solved, breaches = [], {}
        for predictor, series in zip(self.predictors, self.series, strict=True):
            asked = _to_predict(settings, series)
            predictions = predictor.predict(self.experiment, values, asked, integrator)
            solved.append(predictions)
            for joined, predicted in zip(series, predictions.series, strict=True):
                points.append(jnp.stack([*predicted.given_earlier, *predicted.course]))
                if (own := predicted.log_likelihood) is None:
                    own = joined.observation.log_density(*predicted.given_earlier)
                terms.append(own)
                total += jnp.where(joined.counted, terms[-1], 0.0).sum()
            for constraint, violated in predictions.breaches.items():
                breaches[constraint] = violated.any() | breaches.get(constraint, False)
        return Outcome(
            points=jnp.concatenate(points, axis=1),
            log_likelihood=jnp.concatenate(terms),
            total=total,
            status=_largest(int(Status.OK), [one.status for one in solved]),
            steps=_largest(0, [steps for one in solved for steps in one.steps]),
            spill=_largest(0.0, [spill for one in solved for spill in one.spill]),
            breaches=breaches,
            cases=[one.cases for one in solved],
        )

    def obstacle(self, values: Values, integrator: Integrator) -> str | None:
        """Return why XLA runs its solves, or `None` if LLVM does."""
        experiment, settings = self.experiment, self.numbers.settings(values)
        values = self.numbers.for_experiment(values)
        if not self.predictors:  # it has no data, but it may still be simulated
            return experiment.obstacle(experiment.constants(values), integrator)
        for predictor, series in zip(self.predictors, self.series, strict=True):
            asked = _to_predict(settings, series)
            if reason := predictor.obstacle(experiment, values, asked, integrator):
                return reason
        return None


def _to_predict(settings: Array, series: tuple[JoinedSeries, ...]) -> list[SeriesToPredict]:
    """Give each series the values of its own settings."""
    places = [own for one in series for own in one.settings.values()]
    taken, asked = iter(take_each([settings] * len(places), places)), []
    for one in series:
        own = {name: next(taken) for name in one.settings}
        if one.choices is not None:
            own[CHOICE] = jnp.asarray(one.choices)
        asked.append(SeriesToPredict(one.observation, one.rows, own, one.absent))
    return asked


def _largest(least: float, arrays: list[Any]) -> Array:
    """Give the largest element of any array, as an integer or a float like `least`."""
    return jnp.array([least, *(array.max() for array in arrays)], type(least)).max()
