"""The quantities that a result reports beside the unknowns: formulas and derived parameters."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from debjax.inference.problem import Problem
from debjax.inference.unknowns import Vector


@dataclasses.dataclass(frozen=True)
class Quantity:
    """A constant of one experiment, or else a derived parameter of its model, by `local` name."""

    name: str
    experiment: int
    local: str


def quantity_values(
    problem: Problem, vector: Vector, quantities: tuple[Quantity, ...]
) -> Float[Array, " quantities"]:
    """The value of each of the `quantities`."""
    values, scopes = problem.unknowns.natural(vector), {}
    for index in {quantity.experiment for quantity in quantities}:
        experiment = problem.experiments[index]
        constants = experiment.constants(values)
        derived = experiment.run(constants).model.derived()
        scopes[index] = {name: output.value for name, output in derived.items()} | constants
    return jnp.array([scopes[q.experiment][q.local] for q in quantities], float)
