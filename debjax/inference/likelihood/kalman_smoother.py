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
from debjax.inference.predictors.filtered import KalmanPredictor
from debjax.inference.problem import Problem, map_vectors
from debjax.inference.uncertainty.propagate import Draws, Uncertainty

_DRAWS = 1000
# Each vector of a posterior costs a solve, so several draws of the states share one.
_MOST_VECTORS = 100


def smoothed_draws(
    problem: Problem,
    uncertainty: Uncertainty,
    rng: np.random.Generator,
    predictor: int,
    times: np.ndarray,
) -> dict[str, Float[np.ndarray, "draws times"]]:
    """Draw every name at the `times`, under the filter that has the index `predictor`.

    The draws of a fit take its parameters as known.
    """
    kalman = problem.predictors_of_kind(KalmanPredictor)[predictor]
    vectors = uncertainty.centre[None]
    if isinstance(uncertainty, Draws):
        vectors = rng.permutation(uncertainty.vectors)[:_MOST_VECTORS]
    states = problem.experiments[kalman.experiment].model.states().values()
    size = sum(np.size(state.initial) for state in states)
    normals = rng.standard_normal((len(vectors), _DRAWS // len(vectors) // 2 * size))
    table = kalman.schedule.including(times)
    rows = np.hstack([vectors, normals, -normals])
    drawn = map_vectors(
        _drawn, problem, rows, predictor, table, np.searchsorted(table.times, times)
    )
    return {name: values.reshape(-1, len(times)) for name, values in drawn.items()}


def smoothed(
    filter_states: FilterState, innovations: Innovation
) -> tuple[Float[Array, "rows n"], Float[Array, "rows n n"]]:
    """Find how far all the measurements shift each forecast, and the covariance that is left.

    This is Bryson and Frazier's smoother. It inverts no covariance, which may well be singular.
    """
    identity = jnp.eye(filter_states.x.shape[1])

    def back_over_slot(
        carry: tuple[Array, Array], one: Innovation
    ) -> tuple[tuple[Array, Array], None]:
        (adjoint, information), kept = carry, identity - jnp.outer(one.gain, one.slope)
        weighted = jnp.where(one.used, one.slope * one.found.information, 0.0)
        adjoint = kept.T @ adjoint + jnp.where(one.used, one.slope * one.found.pull, 0.0)
        return (adjoint, kept.T @ information @ kept + jnp.outer(weighted, one.slope)), None

    def back_over_row(
        carry: tuple[Array, Array], row: tuple[FilterState, Innovation]
    ) -> tuple[tuple, tuple]:
        (_, covariance, transition), slots = row
        (adjoint, information), _ = jax.lax.scan(back_over_slot, carry, slots, reverse=True)
        found = covariance @ adjoint, covariance - covariance @ information @ covariance
        return (transition.T @ adjoint, transition.T @ information @ transition), found

    return jax.lax.scan(
        back_over_row, (0 * identity[0], 0 * identity), (filter_states, innovations), reverse=True
    )[1]


def _drawn(
    problem: Problem, row: Array, predictor: int, table: ObservationSchedule, wanted: Array
) -> dict[str, Array]:
    """The `row` is a vector, and then standard normals for the states of each draw."""
    vector, normals = jnp.split(row, [len(problem.free_parameters)])
    values = problem.free_parameters.untransform(vector)
    experiment = problem.experiments[problem.predictors[predictor].experiment]
    observations = [problem.observations[i] for i in problem.series_of(predictor)]
    filter_ = KalmanFilter.of(experiment, values, observations, table, retraced=True)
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
