"""The formulas and derived parameters that a result reports beside the free parameters."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.inference.experiment import Experiment
from debjax.inference.parameters.free import Vector, untransform
from debjax.inference.problem import Problem
from debjax.inference.programs import Program, Vectors
from debjax.models.parameters import as_float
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
    """Return the value of each of the `quantities`. This is a pure JAX function."""
    values = problem.free_parameters.untransform(vector)
    used = {quantity.experiment for quantity in quantities}
    scopes = {index: _scope(problem.experiments[index], values) for index in used}
    return jnp.array([scopes[q.experiment][q.local] for q in quantities], float)


def natural_draws(
    problem: Problem,
    vectors: Float[np.ndarray, "*draws parameters"],
    quantities: tuple[Quantity, ...],
) -> Float[np.ndarray, "*draws names"]:
    """Return the free parameters on their natural scale, followed by the `quantities`."""
    rows = vectors.reshape(math.prod(vectors.shape[:-1]), -1)
    columns = [values[:, None] for values, _ in _each(problem, rows, quantities)]
    table = np.hstack([problem.free_parameters.untransform(rows), *columns])
    return table.reshape(*vectors.shape[:-1], -1)


def quantity_slopes(
    problem: Problem, vector: Float[np.ndarray, " parameters"], quantities: tuple[Quantity, ...]
) -> tuple[Float[np.ndarray, " quantities"], Float[np.ndarray, "quantities parameters"]]:
    """Return the values of the `quantities`, and their Jacobian by the vector."""
    values = np.zeros(len(quantities))
    jacobian = np.zeros((len(quantities), len(vector)))
    for row, (value, own) in enumerate(_each(problem, vector[None], quantities)):
        values[row] = value[0]
        jacobian[row, problem.stacking.parameters_of(quantities[row].experiment)] = own[0]
    return values, jacobian


def _each(
    problem: Problem, vectors: Vectors, quantities: tuple[Quantity, ...]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each quantity at each vector, with its gradient by its experiment's parameters."""
    if not quantities:
        return
    stacking = problem.stacking
    # Without their data, the stacks are one program for any measurements.
    bare = [(one.blocks.experiment, one.places, one.logged) for one in stacking.stacks]
    found = Program(_scopes_with_jvps, bare, 1)(vectors, threads=False)
    for quantity in quantities:
        stack, member, renamed = stacking.experiments[quantity.experiment]
        gradients, values = found[stack]
        name = renamed.get(quantity.local, quantity.local)
        yield values[name][:, member], gradients[name][:, member]


def _scopes_with_jvps(stacks: list[tuple[Experiment, Array, Array]], vector: Array) -> list[Any]:
    def of_one(experiment: Experiment, own: Array, logged: Array) -> Any:
        def at(own: Array) -> tuple[dict[str, Array], dict[str, Array]]:
            scope = _scope(experiment, untransform(own, logged))
            numbers = {k: as_float(x) for k, x in scope.items() if _is_one_number(x)}
            return numbers, numbers

        return jax.jacfwd(at, has_aux=True)(own)

    return [eqx.filter_vmap(of_one)(one, vector[places], logged) for one, places, logged in stacks]


def _is_one_number(value: Any) -> bool:
    return eqx.is_array_like(value) and not jnp.ndim(value)


def _scope(experiment: Experiment, values: Array) -> dict[str, Any]:
    """Return the constants and the derived parameters, with NaN for any that changes with time."""
    constants = experiment.constants(values)
    run = experiment.run(constants)
    changing = run.forcing.at(run.t0, run.t0).keys() & run.model.parameters().keys()
    derived = run.model.with_parameters(dict.fromkeys(changing, jnp.nan)).derived()
    return values_of(derived) | constants
