"""The log likelihood of each measurement, as a function that JAX can transform."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from debjax.inference.density import Density
from debjax.inference.parameters.free import Vector
from debjax.inference.problem import Problem
from debjax.numerics.ode.status import Status


class _SeriesIndex(NamedTuple):
    """Where the terms of one series are in the stacked outcomes, which also hold padding."""

    stack: int
    member: int
    start: int
    stop: int


def log_likelihood_by_point(problem: Problem, vector: Vector) -> dict[str, Float[Array, " _"]]:
    """Return the log likelihood of each independent measurement, by the name of its series.

    If any solve fails, every term is minus infinity. No term is ever NaN.
    """
    stacking = problem.stacking
    indices = {}
    for observation, place in zip(problem.observations, stacking.series, strict=True):
        experiment = stacking.experiments[observation.experiment]
        indices[observation.name] = _SeriesIndex(
            stack=experiment.stack,
            member=experiment.member,
            start=place.moments.start,
            stop=place.moments.stop,
        )
    terms = _terms(problem.density, vector, tuple(indices.values()))
    return dict(zip(indices, terms, strict=True))


def finite_or_impossible(log_density: Array) -> Array:
    """Replace each element that is not finite by minus infinity, which every sampler rejects."""
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)


@eqx.filter_jit
def _terms(density: Density, vector: Vector, indices: tuple[_SeriesIndex, ...]) -> list[Array]:
    outcomes = density(vector)
    solved = outcomes.status == Status.OK
    stacked = [
        finite_or_impossible(jnp.where(solved, stack.log_likelihood, -jnp.inf))
        for stack in outcomes.stacks
    ]
    return [stacked[index.stack][index.member, index.start : index.stop] for index in indices]
