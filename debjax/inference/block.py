"""One experiment against its series, as a function of its own unknowns.

A block holds no name of an experiment, a series or an unknown. So experiments that differ only in
their numbers are the same program, and `debjax.inference.stacking` runs them as a batch.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.inference.conditions import Assay
from debjax.inference.experiment import Experiment
from debjax.inference.likelihood.kalman import KalmanFilter, ObservationSchedule
from debjax.inference.likelihood.observation import Observation
from debjax.numerics.ode.implicit import lowering_obstacle
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.status import Status
from debjax.simulation.solve import Trajectory, solve, solver_obstacle
from debjax.support.trees import take

type Values = Float[Array, " own"]
"""A block's own unknowns, on their natural scale."""


class Joined(eqx.Module):
    """One or more alike series, end to end and padded to a round length.

    Attributes:
        observation: all of them as one.
        rows: each measurement's place among the block's times, or among its assay's cases.
        counted: which measurements add to the likelihood. The padding does not.
        noise: for each setting of the noise, each measurement's place among the block's unknowns
            and then its `numbers`.
    """

    observation: Observation
    rows: Int[np.ndarray, " moments"]
    counted: Bool[np.ndarray, " moments"]
    noise: dict[str, Int[np.ndarray, " moments"]]


class Outcome(NamedTuple):
    """A block's share of an `Evaluation`, with its series end to end.

    Attributes:
        points: the prediction and `sd` given earlier measurements, and then the model's own two.
        total: the sum of `log_likelihood` over the measurements that count.
    """

    points: Float[Array, "4 points"]
    log_likelihood: Float[Array, " moments"]
    total: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    spill: Float[Array, ""]
    breaches: dict[str, Bool[Array, ""]]
    cases: list[Int[Array, " _cases"]]


class Block(eqx.Module):
    """An experiment, and all that was measured of it.

    Attributes:
        experiment: whose `estimated` names point into the block's own unknowns.
        times: at which it is solved, if any series needs a plain run.
        numbers: the settings of the noise that are fixed.
        timetable: if there is process noise. Its series then go through a filter.
    """

    experiment: Experiment
    times: Float[np.ndarray, " times"] | None
    series: tuple[Joined, ...]
    numbers: Float[np.ndarray, " numbers"]
    assays: tuple[Assay, ...]
    timetable: ObservationSchedule | None

    def outcome(self, values: Values, integrator: Integrator) -> Outcome:
        """Solve, and compare with the data."""
        experiment, runs, timed, filtered = self.experiment, [], {}, {}
        if self.times is not None:
            constants = experiment.constants(values)
            runs = solve([experiment.run(constants)], [jnp.asarray(self.times)], integrator)
            timed = experiment.scope(constants, runs[0])
        if self.timetable is not None:
            filtered, runs = self._filtered(values, self.timetable, integrator)
        readings = [one.read(experiment, values, one.cases, integrator) for one in self.assays]

        points, terms, total = [jnp.zeros((4, 0))], [jnp.zeros(0)], jnp.zeros(())
        for i, joined in enumerate(self.series):
            one = joined.observation
            if i in filtered:
                given = own = filtered[i]
            else:
                whole = timed if one.assay is None else readings[one.assay].scope
                scope = take({name: whole[name] for name in one.names & whole.keys()}, joined.rows)
                scope |= self._noise(values, joined)
                given, own = one.given_earlier(scope), one.predict(scope)
            points.append(jnp.stack([*given, *own]))
            terms.append(one.log_density(*given))
            total += jnp.where(joined.counted, terms[-1], 0.0).sum()

        solves, breaches = (*runs, *readings), {}
        for rule, broken in (pair for one in solves for pair in one.breaches.items()):
            breaches[rule] = broken.any() | breaches.get(rule, False)
        spills = [*(x for run in runs for x in run.spill.values()), *(r.spill for r in readings)]
        return Outcome(
            points=jnp.concatenate(points, axis=1),
            log_likelihood=jnp.concatenate(terms),
            total=total,
            status=_largest(int(Status.OK), [one.status for one in solves]),
            steps=_largest(0, [run.steps for run in runs]),
            spill=_largest(0.0, spills),
            breaches=breaches,
            cases=[one.status for one in readings],
        )

    def obstacle(self, values: Values, integrator: Integrator) -> str | None:
        """Return why XLA runs its solves, or `None` if LLVM does."""
        experiment = self.experiment
        if self.timetable is not None:
            return lowering_obstacle(self._filter(values, self.timetable), integrator)
        if self.times is None and self.assays:
            reasons = (one.obstacle(experiment, values, integrator) for one in self.assays)
            return next(filter(None, reasons), None)
        return solver_obstacle(experiment.run(experiment.constants(values)), integrator)

    def _noise(self, values: Values, joined: Joined) -> dict[str, Array]:
        every = jnp.concatenate([values, self.numbers])
        return {name: every[places] for name, places in joined.noise.items()}

    def _filter(self, values: Values, timetable: ObservationSchedule) -> KalmanFilter:
        noise = {k: x[0] for one in self.series for k, x in self._noise(values, one).items()}
        observations = [one.observation for one in self.series]
        return KalmanFilter.of(self.experiment.setting(noise), values, observations, timetable)

    def _filtered(
        self, values: Values, timetable: ObservationSchedule, integrator: Integrator
    ) -> tuple[dict[int, tuple[Array, Array]], list[Trajectory]]:
        """The prediction and `sd` of each series under process noise, and how the solve went."""
        filter_, times = self._filter(values, timetable), jnp.asarray(timetable.times)
        filter_states, innovations, status, steps = filter_.forecasts(integrator)
        breaches = jax.tree.map(jnp.any, jax.vmap(filter_.run.breaches)(times, filter_states.x))
        pairs = dict(zip(timetable.series, filter_.by_series(innovations), strict=True))
        return pairs, [Trajectory(times, {}, status, steps, breaches=breaches)]


def _largest(least: float, arrays: list[Any]) -> Array:
    return jnp.array([least, *(array.max() for array in arrays)], type(least)).max()
