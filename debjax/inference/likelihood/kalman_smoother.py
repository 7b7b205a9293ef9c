"""Where the states were under process noise, given all the measurements, and where they will be."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.inference.likelihood.kalman import (
    FilterState,
    Innovation,
    KalmanFilter,
    ObservationSchedule,
)
from debjax.inference.problem import Problem, map_vectors
from debjax.inference.uncertainty.propagate import Draws, Uncertainty

_DRAWS, _MOST_VECTORS = 1000, 100


def smoothed_draws(
    problem: Problem,
    uncertainty: Uncertainty,
    rng: np.random.Generator,
    timetable: ObservationSchedule,
    times: np.ndarray,
) -> dict[str, Float[np.ndarray, "draws times"]]:
    """Draws of every name at each time. Those of a fit take its parameters as known."""
    vectors = uncertainty.centre[None]
    if isinstance(uncertainty, Draws):
        vectors = rng.permutation(uncertainty.vectors)[:_MOST_VECTORS]
    states = problem.experiments[timetable.experiment].model.states().values()
    size = sum(np.size(state.initial) for state in states)
    normals = rng.standard_normal((len(vectors), _DRAWS // len(vectors) // 2 * size))
    table = timetable.including(times)
    rows = np.hstack([vectors, normals, -normals])
    drawn = map_vectors(_drawn, problem, rows, table, np.searchsorted(table.times, times))
    return {name: values.reshape(-1, len(times)) for name, values in drawn.items()}


def smoothed(
    filter_states: FilterState, innovations: Innovation
) -> tuple[Float[Array, "rows n"], Float[Array, "rows n n"]]:
    """What all the measurements shift each forecast by, and the covariance that is left.

    This is Bryson and Frazier's smoother. It inverts no covariance, which may well be singular.
    """
    identity = jnp.eye(filter_states.x.shape[1])

    def unlearn(carry: tuple[Array, Array], one: Innovation) -> tuple[tuple[Array, Array], None]:
        (pull, sharpness), kept = carry, identity - jnp.outer(one.gain, one.slope)
        weighted = jnp.where(one.heeded, one.slope / one.variance, 0.0)
        pull = kept.T @ pull + weighted * one.miss
        return (pull, kept.T @ sharpness @ kept + jnp.outer(weighted, one.slope)), None

    def back(
        carry: tuple[Array, Array], row: tuple[FilterState, Innovation]
    ) -> tuple[tuple, tuple]:
        (_, covariance, transition), slots = row
        (pull, sharpness), _ = jax.lax.scan(unlearn, carry, slots, reverse=True)
        found = covariance @ pull, covariance - covariance @ sharpness @ covariance
        return (transition.T @ pull, transition.T @ sharpness @ transition), found

    return jax.lax.scan(
        back, (0 * identity[0], 0 * identity), (filter_states, innovations), reverse=True
    )[1]


def _drawn(
    problem: Problem, row: Array, table: ObservationSchedule, wanted: Array
) -> dict[str, Array]:
    """The `row` is a vector, and then standard normals for the states of each draw."""
    vector, normals = jnp.split(row, [len(problem.free_parameters)])
    values, experiment = (
        problem.free_parameters.untransform(vector),
        problem.experiments[table.experiment],
    )
    filter_ = KalmanFilter.of(experiment, values, problem.observations, table, retraced=True)
    filter_states, innovations, *_ = filter_.forecasts(problem.integrator)
    shifts, covariances = (rows[wanted] for rows in smoothed(filter_states, innovations))
    sizes, axes = jnp.linalg.eigh(covariances)
    # The symmetric root changes smoothly with time, and so do the edges of a band.
    roots = (axes * jnp.sqrt(jnp.maximum(sizes, 0))[:, None]) @ axes.mT

    def one(normal: Array) -> dict[str, Array]:
        scope = jax.vmap(filter_.scope)
        return scope(
            jnp.asarray(table.times)[wanted], filter_states.x[wanted], shifts + roots @ normal
        )

    drawn = jax.vmap(one)(normals.reshape(-1, shifts.shape[1]))
    return {name: values for name, values in drawn.items() if values.ndim == 2}
