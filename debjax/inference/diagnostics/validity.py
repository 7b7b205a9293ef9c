"""Whether the model's equations hold along its runs, and its steady states are reached."""

from collections.abc import Mapping
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.inference.block import Block
from debjax.inference.density import Density
from debjax.inference.experiment import Experiment
from debjax.inference.parameters.free import Vector
from debjax.inference.predictors.conditions import ConditionsPredictor
from debjax.inference.predictors.interface import Predictor
from debjax.inference.problem import Problem
from debjax.inference.programs import Program
from debjax.numerics.ode.options import Integrator
from debjax.simulation.solve import solve
from debjax.support.findings import Finding

# A run lasts this many times the slowest decay time.
_DECAY_TIMES = 40.0
# It must then be within this share of the steady state.
_NEAR = 0.05


def check_breaches(breaches: Mapping[str, Any]) -> list[Finding]:
    """Doubt a run that leaves the states for which its model is made."""
    broken = [constraint for constraint, is_broken in breaches.items() if is_broken]
    return [Finding("constraint-violated", doubt=True, constraint=one) for one in broken]


def check_reached(problem: Problem, vector: np.ndarray) -> list[Finding]:
    """Doubt a steady state that a run from the study's start does not reach.

    Where a model has two stable states, the search for a steady state may find the wrong one.
    """
    steady = {i: one for i, one in enumerate(problem.predictors) if _is_steady(one)}
    if not steady:
        return []
    findings, stacking = [], problem.stacking
    stacks = Program(_all_distances, problem.density.forward_only(), 1)(vector[None])
    for index, conditions in steady.items():
        stack, member, *_ = stacking.experiments[conditions.experiment]
        distances = stacks[stack][stacking.predictors[index]][0, member]
        if len(missed := np.flatnonzero(distances > _NEAR)):
            findings.append(
                Finding(
                    "steady-state-not-reached",
                    doubt=True,
                    count=len(missed),
                    cases=len(distances),
                    first=conditions.describe(missed[0]),
                )
            )
    return findings


def _is_steady(predictor: Predictor) -> TypeGuard[ConditionsPredictor]:
    """Say whether a predictor takes every state to its steady state."""
    return isinstance(predictor, ConditionsPredictor) and not (predictor.held or predictor.duration)


def _all_distances(density: Density, vector: Vector) -> list[dict[int, Array]]:
    def of_block(block: Block, values: Array, integrator: Integrator) -> dict[int, Array]:
        values = block.numbers.for_experiment(values)
        return {
            place: _distances(predictor, block.experiment, values, integrator)
            for place, predictor in enumerate(block.predictors)
            if _is_steady(predictor)
        }

    return density.over_blocks(of_block, vector)


def _distances(
    conditions: ConditionsPredictor, experiment: Experiment, values: Array, integrator: Integrator
) -> Array:
    """Measure how far each case's run ends from its steady state. A failed run gives NaN."""
    readings = conditions.read(experiment, values, integrator)
    names = list(experiment.model.starts())

    def distance(row: tuple[Array, Array, dict[str, Array]]) -> Array:
        case, decay, steady = row
        run = conditions.system_in(experiment, values, case)[0].system.run
        times = run.t0 + jnp.array([0.0, _DECAY_TIMES / decay])
        outputs = solve([run], [times], integrator)[0].outputs
        sizes = {k: jnp.abs(steady[k]) + 1e-3 * jnp.abs(outputs[k][0]) + 1e-12 for k in names}
        return jnp.max(jnp.array([jnp.abs(outputs[k][1] - steady[k]) / sizes[k] for k in names]))

    steady = {name: readings.scope[name] for name in names}
    return jax.lax.map(distance, (jnp.asarray(conditions.cases), readings.decay, steady))
