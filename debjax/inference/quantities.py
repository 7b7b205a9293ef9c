"""The quantities that a result reports beside the unknowns: formulas and derived parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.inference.problem import Problem
from debjax.inference.unknowns import Vector
from debjax.models.protocol import values_of


@dataclasses.dataclass(frozen=True)
class Quantity:
    """A constant of one experiment, or else a derived parameter of its model, by `local` name."""

    name: str
    experiment: int
    local: str


def quantity_values(
    problem: Problem, vector: Vector, quantities: tuple[Quantity, ...]
) -> Float[Array, " quantities"]:
    """The value of each of the `quantities`; NaN for one that changes with time."""
    values, scopes = problem.unknowns.natural(vector), {}
    for index in {quantity.experiment for quantity in quantities}:
        experiment = problem.experiments[index]
        constants = experiment.constants(values)
        run = experiment.run(constants)
        changing = run.forcing.at(run.t0, run.t0).keys() & run.model.parameters().keys()
        derived = run.model.with_parameters(dict.fromkeys(changing, jnp.nan)).derived()
        scopes[index] = values_of(derived) | constants
    return jnp.array([scopes[q.experiment][q.local] for q in quantities], float)


def natural_draws(
    problem: Problem,
    vectors: Float[np.ndarray, "*draws unknowns"],
    quantities: tuple[Quantity, ...],
) -> Float[np.ndarray, "*draws names"]:
    """The unknowns on their natural scale, and then the `quantities`."""
    return in_blocks(lambda block: _natural_block(problem, block, quantities), vectors)


def in_blocks(function: Callable[[np.ndarray], Any], rows: np.ndarray) -> np.ndarray:
    """Apply a JAX function of the last axis in blocks of one shape, so that it compiles once."""
    flat = rows.reshape(-1, rows.shape[-1])
    blocks = np.resize(flat, (-(-len(flat) // 1024), 1024, flat.shape[1]))
    results = np.concatenate([function(block) for block in blocks])
    return results[: len(flat)].reshape(*rows.shape[:-1], -1)


@eqx.filter_jit
def _natural_block(problem: Problem, vectors: Any, quantities: tuple[Quantity, ...]) -> Array:
    derived = jax.vmap(lambda vector: quantity_values(problem, vector, quantities))(vectors)
    return jnp.concatenate([problem.unknowns.natural(vectors), derived], axis=1)
