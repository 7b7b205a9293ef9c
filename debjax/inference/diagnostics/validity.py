"""Whether the model's equations hold along its runs, and its steady states are reached."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.inference.block import Block
from debjax.inference.conditions import Assay
from debjax.inference.density import Density
from debjax.inference.experiment import Experiment
from debjax.inference.parameters.free import Vector
from debjax.inference.problem import Problem
from debjax.inference.programs import Program
from debjax.numerics.ode.options import Integrator
from debjax.simulation.solve import solve
from debjax.support.findings import Finding

# A run lasts this many times the slowest decay time, and must then be this near.
_DECAY_TIMES, _NEAR = 40.0, 0.05


def check_breaches(breaches: Mapping[str, Any]) -> list[Finding]:
    """Doubt a run that leaves the states for which its model is made."""
    broken = [constraint for constraint, is_broken in breaches.items() if is_broken]
    return [Finding("constraint-violated", doubt=True, constraint=one) for one in broken]


def check_reached(problem: Problem, vector: np.ndarray) -> list[Finding]:
    """Run the culture from its start in each case. Where it has two fates, the steps may err."""
    settling = [i for i, assay in enumerate(problem.assays) if _settles(assay)]
    if not settling:
        return []
    findings, stacking = [], problem.stacking
    stacks = Program(_all_distances, problem.density.forward_only(), 1)(vector[None])
    for index in settling:
        assay = problem.assays[index]
        stack, member, _ = stacking.experiments[assay.experiment]
        distances = stacks[stack][stacking.assays[index]][0, member]
        if len(missed := np.flatnonzero(distances > _NEAR)):
            findings.append(
                Finding(
                    "steady-state-not-reached",
                    doubt=True,
                    count=len(missed),
                    cases=len(distances),
                    first=assay.describe(missed[0]),
                )
            )
    return findings


def _settles(assay: Assay) -> bool:
    return not (assay.held or assay.duration)


def _all_distances(density: Density, vector: Vector) -> list[dict[int, Array]]:
    def of_block(block: Block, values: Array, integrator: Integrator) -> dict[int, Array]:
        assays = {i: assay for i, assay in enumerate(block.assays) if _settles(assay)}
        return {
            i: _distances(one, block.experiment, values, integrator) for i, one in assays.items()
        }

    return density.over_blocks(of_block, vector)


def _distances(
    assay: Assay, experiment: Experiment, values: Array, integrator: Integrator
) -> Array:
    """For each case, how far the run ends from the steady state; NaN if it cannot be finished."""
    readings = assay.read(experiment, values, assay.cases, integrator)
    names = list(experiment.model.starts())

    def distance(row: tuple[Array, Array, dict[str, Array]]) -> Array:
        case, decay, steady = row
        run = assay.flat(experiment, values, case)[0].system.run
        times = run.t0 + jnp.array([0.0, _DECAY_TIMES / decay])
        outputs = solve([run], [times], integrator)[0].outputs
        sizes = {k: jnp.abs(steady[k]) + 1e-3 * jnp.abs(outputs[k][0]) + 1e-12 for k in names}
        return jnp.max(jnp.array([jnp.abs(outputs[k][1] - steady[k]) / sizes[k] for k in names]))

    steady = {name: readings.scope[name] for name in names}
    return jax.lax.map(distance, (jnp.asarray(assay.cases), readings.decay, steady))
