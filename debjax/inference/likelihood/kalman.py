"""A continuous-discrete extended Kalman filter, on the logarithms of the positive states.

The mean and its covariance are solved together, in one solve that passes through every measurement.
So they share its error control and its derivatives. The solve gives them as they are forecast for
each time, and the measurements of that time are taken in as the next step begins.
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.inference.experiment import Experiment, readable
from debjax.inference.likelihood.censored_and_correlated import Censored, taking_order
from debjax.inference.likelihood.counts import CountObservation
from debjax.inference.likelihood.filter_updates import (
    RAREST,
    Correction,
    Measured,
    forecast,
    on_filter_scale,
    readings,
    update,
)
from debjax.inference.likelihood.observation import Observation
from debjax.models.parameters import Scalar
from debjax.numerics.linear import product
from debjax.numerics.ode.implicit import integrate
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.stored import decode, is_empty
from debjax.numerics.ode.system import System
from debjax.numerics.searching import count_below
from debjax.simulation.run import Run

PROCESS_NOISE = "process_noise."
# A variance is solved to the tolerance times this much, or times itself if it is larger.
_SMALL_VARIANCE = 1e-2


class ObservationSchedule(eqx.Module):
    """One experiment's measurements, with a row for each time and a slot for each replicate.

    Attributes:
        slots: for each slot, which of the series it belongs to.
        times: of the rows.
        points: each measurement's place among the values of the series, end to end, or -1.
        until: later measurements are forecast, but the filter does not learn from them.
    """

    slots: tuple[int, ...] = eqx.field(static=True)
    times: Float[np.ndarray, " rows"]
    points: Int[np.ndarray, "rows slots"]
    until: Float[np.ndarray, ""]

    @classmethod
    def of(cls, observations: Sequence[Observation]) -> Self:
        """Lay out the measurements of these series, which must be of one experiment."""
        times = np.unique(np.concatenate([one.times for one in observations]))
        slots, columns, offset = [], [], 0
        for place, one in enumerate(observations):
            measured, order = one.times, taking_order(one.times)
            if isinstance(one, Censored):  # a limit is approximated best after the exact values
                order = order[np.lexsort((one.sides[order] != 0, measured))]
            first, last = (np.searchsorted(measured, times, side) for side in ("left", "right"))
            for replicate in range((last - first).max()):
                slots.append(place)
                own = offset + order.take(first + replicate, mode="clip")
                columns.append(np.where(first + replicate < last, own, -1))
            offset += len(measured)
        points = np.column_stack(columns)
        return cls(tuple(slots), times, points, np.asarray(np.inf))

    def including(self, times: np.ndarray) -> Self:
        """Copy the schedule with a row for each of these `times` too."""
        every = np.union1d(self.times, times)
        points = np.full((len(every), len(self.slots)), -1)
        points[np.searchsorted(every, self.times)] = self.points
        return dataclasses.replace(self, times=every, points=points)


class Innovation(NamedTuple):
    """One measurement against its forecast, on the scale on which that is normal.

    Attributes:
        centre: the forecast's mean.
        variance: its variance, without the error of measurement.
        sd: the scale of that error.
        slope: the derivative of the `centre` by the states, or their logarithms.
        gain: how far those move for each unit that the measurement is off.
        found: what the measurement says of the forecast.
        used: whether the filter learns from it.
    """

    centre: Float[Array, "*slots"]
    variance: Float[Array, "*slots"]
    sd: Float[Array, "*slots"]
    slope: Float[Array, "*slots n"]
    gain: Float[Array, "*slots n"]
    found: Correction
    used: Bool[Array, "*slots"]


class FilterState(NamedTuple):
    """The states, the covariance of their logarithms, and how a change since the last row grew."""

    x: Float[Array, "*rows n"]
    covariance: Float[Array, "*rows n n"]
    transition: Float[Array, "*rows n n"]


class KalmanFilter(System):
    """The mean and the covariance of a run's states, as one system of differential equations.

    Its vector holds the states, a triangle of their covariance, and, if it is to be `retraced` by
    the smoother, their transition matrix.

    Attributes:
        measured: each measurement in its row and slot.
    """

    run: Run
    constants: dict[str, Array]
    observations: tuple[Observation, ...]
    schedule: ObservationSchedule
    measured: Measured
    retraced: bool = eqx.field(static=True)

    locates_states: ClassVar[bool] = False

    @classmethod
    def of(
        cls,
        experiment: Experiment,
        values: Float[Array, " parameters"],
        observations: Sequence[Observation],
        schedule: ObservationSchedule,
        retraced: bool = False,
    ) -> Self:
        """Set up the filter of these series, at these natural `values` of the free parameters."""
        constants, own = experiment.constants(values), observations
        run = experiment.run(constants).prepared()
        # An empty slot holds the first of its own series, which is sure to be a possible value.
        firsts = np.cumsum([0, *(len(one.values) for one in own)])[list(schedule.slots)]
        points = jnp.where(schedule.points < 0, firsts, schedule.points)
        measured = jax.tree.map(lambda *parts: jnp.concatenate(parts)[points], *map(readings, own))
        return cls(run, readable(constants), tuple(own), schedule, measured, retraced)

    def forecasts(self, integrator: Integrator) -> tuple[FilterState, Innovation, Array, Array]:
        """Run the filter. Returns each row's forecast and innovations, the status and the steps."""
        run, times, size = self.run, jnp.asarray(self.schedule.times), len(self.run.positive())
        start = self._packed(FilterState(run.start(), jnp.zeros((size, size)), jnp.eye(size)))
        solved = integrate(self, start, run.t0, times, integrator, run.is_valid(times.max()))
        filter_states = jax.vmap(self._after_doses)(times, solved.states_or_nan)
        innovations = jax.vmap(self._update)(jnp.arange(len(times)), filter_states)[0]
        return filter_states, innovations, solved.status, solved.steps

    def by_series(self, innovations: Innovation) -> list[tuple[tuple[Array, Array], Array | None]]:
        """Give each series' prediction and `sd`, for each measurement given those before it.

        For counts these do not fix the likelihood, so each one's log probability comes with them.
        """
        sizes = [len(one.values) for one in self.observations]
        tables = (
            innovations.centre,
            innovations.variance,
            innovations.sd,
            innovations.found.log_mass,
        )
        centres, variances, sds, masses = (
            jnp.split(jnp.ones(sum(sizes) + 1).at[self.schedule.points].set(rows), np.cumsum(sizes))
            for rows in tables
        )
        return [
            (
                forecast(one, centres[i], variances[i], sds[i]),
                masses[i] if isinstance(one, CountObservation) else None,
            )
            for i, one in enumerate(self.observations)
        ]

    def scope(
        self, t: Scalar, x: Float[Array, " n"], shift: Float[Array, " n"]
    ) -> dict[str, Array]:
        """Give every name at `t`, once the states, or their logarithms, have been shifted."""
        positive = self.run.positive()
        x = jnp.where(positive, x * jnp.exp(jnp.where(positive, shift, 0.0)), x + shift)
        return {**self.run.outputs(t, x), **self.constants, **self.run.forcing.at(t, t), "t": t}

    def positive(self) -> Bool[np.ndarray, " packed"]:
        size = len(own := self.run.positive())
        return np.pad(own, (0, size * (size + 1) // 2 + self.retraced * size**2))

    def scale(self) -> Float[Array, " packed"]:
        own = self.run.scale()
        sizes = jnp.where(self.run.positive(), 1.0, own)
        spread = _SMALL_VARIANCE * jnp.outer(sizes, sizes)
        return self._packed(FilterState(own, spread, jnp.outer(sizes, 1 / sizes)))

    def jump_ts(self) -> Float[Array, " breaks"]:
        return self.run.jump_ts()

    def bolus(self, t: Scalar) -> tuple[Float[Array, " packed"], Bool[Array, " packed"]] | None:
        if (bolus := self.run.bolus(t)) is None:
            return None
        rest = (0, len(self.positive()) - len(bolus[0]))
        return jnp.pad(bolus[0], rest), jnp.pad(bolus[1], rest)

    def rates(self, t: Scalar, x: Float[Array, " packed"], segment_time: Scalar) -> Array:
        (x, covariance, transition), positive = self._unpacked(x), self.run.positive()
        present = ~positive | (x > RAREST)
        unit = jnp.where(positive & present, x, 1.0)
        slopes, rates = jax.jacfwd(
            lambda shift: (self.run.rates(t, x + unit * shift, segment_time),) * 2, has_aux=True
        )(jnp.zeros_like(x))
        slopes = (slopes - jnp.diag(rates * positive)) / unit[:, None]
        slopes = jnp.where(present[:, None] & present, slopes, 0.0)
        noise = {k: self.constants.get(PROCESS_NOISE + k, 0.0) for k in self.run.model.states()}
        carried = product(slopes, covariance)
        widening = carried + carried.T + jnp.diag(self.run.flatten(noise) ** 2)
        return self._packed(FilterState(rates, widening, product(slopes, transition)))

    def resumed(self, t: Scalar, stored: Float[Array, " packed"]) -> Float[Array, " packed"]:
        filter_state, times = (
            self._after_doses(t, decode(stored, self.positive())),
            self.schedule.times,
        )
        row = jnp.minimum(count_below(times, t), len(times) - 1)
        due, size = jnp.asarray(times)[row] == t, len(filter_state.x)
        _, shift, covariance = self._update(row, filter_state, due)
        own = stored[:size] + jnp.where(is_empty(stored[:size], self.run.positive()), 0.0, shift)
        return self._packed(
            FilterState(own, covariance, jnp.where(due, jnp.eye(size), filter_state.transition))
        )

    def _update(
        self, row: Array, filter_state: FilterState, due: Array | bool = True
    ) -> tuple[Innovation, Array, Array]:
        """Update on a row's measurements. Returns their innovations, the shift and covariance."""
        table, shift, covariance = (
            self.schedule,
            jnp.zeros_like(filter_state.x),
            filter_state.covariance,
        )
        t, points, innovations = jnp.asarray(table.times)[row], jnp.asarray(table.points)[row], []

        def expect(shift: Array) -> tuple[Array, tuple[Array, Array]]:
            scope = self.scope(t, filter_state.x, shift)
            pairs = [(one, *one.predict(scope)) for one in self.observations]
            centres = jnp.stack([on_filter_scale(one, centre) for one, centre, _ in pairs])
            return centres, (centres, jnp.stack([sd for *_, sd in pairs]))

        slopes, (centres, sds) = jax.jacfwd(expect, has_aux=True)(shift)
        measured = [column[row] for column in self.measured]
        for point, series, *seen in zip(points, table.slots, *measured, strict=True):
            used, slope, sd = due & (point >= 0) & (t <= table.until), slopes[series], sds[series]
            shared = (covariance * slope).sum(axis=1)
            centre, variance = centres[series] + (slope * shift).sum(), (slope * shared).sum()
            found = update(self.observations[series], Measured(*seen), centre, variance, sd)
            gain = jnp.where(used, shared * found.information, 0.0)
            innovations.append(Innovation(centre, variance, sd, slope, gain, found, used))
            shift += jnp.where(used, shared * found.pull, 0.0)
            covariance -= jnp.outer(gain, shared)
        return jax.tree.map(lambda *slots: jnp.stack(slots), *innovations), shift, covariance

    def _after_doses(self, t: Scalar, packed: Float[Array, " packed"]) -> FilterState:
        """Unpack the state. A known dose at `t` leaves less doubt about its logarithm."""
        filter_state = self._unpacked(packed)
        if (bolus := self.run.bolus(t)) is None:
            return filter_state
        kept = jnp.where(
            self.run.positive(), 1 - bolus[0] / jnp.maximum(filter_state.x, RAREST), 1.0
        )
        covariance = filter_state.covariance * jnp.outer(kept, kept)
        return FilterState(filter_state.x, covariance, kept[:, None] * filter_state.transition)

    def _packed(self, filter_state: FilterState) -> Float[Array, " packed"]:
        triangle = [filter_state.covariance[i, : i + 1] for i in range(len(filter_state.x))]
        transition = [filter_state.transition.ravel()] if self.retraced else []
        return jnp.concatenate([filter_state.x, *triangle, *transition])

    def _unpacked(self, packed: Float[Array, " packed"]) -> FilterState:
        size = len(self.run.positive())
        low, high = np.sort(np.indices((size, size)), axis=0)
        covariance = packed[size + high * (high + 1) // 2 + low]
        transition = packed[-(size**2) :].reshape(size, size) if self.retraced else jnp.eye(size)
        return FilterState(packed[:size], covariance, transition)
