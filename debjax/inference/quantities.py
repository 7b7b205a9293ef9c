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
    """The value of each of the `quantities`; NaN for one that changes with time."""
    values, scopes = problem.unknowns.natural(vector), {}
    for index in {quantity.experiment for quantity in quantities}:
        experiment = problem.experiments[index]
        constants = experiment.constants(values)
        run = experiment.run(constants)
        changing = run.forcing.at(run.t0, run.t0).keys() & run.model.parameters().keys()
        derived = run.model.with_parameters(dict.fromkeys(changing, jnp.nan)).derived()
        scopes[index] = {name: output.value for name, output in derived.items()} | constants
    return jnp.array([scopes[q.experiment][q.local] for q in quantities], float)
