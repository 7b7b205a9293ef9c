"""Whether the model's equations hold along its runs, and its steady states are reached."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.inference.findings import Finding
from debjax.inference.problem import Problem, map_vectors
from debjax.inference.unknowns import Vector
from debjax.numerics.recorder import take
from debjax.simulation.solve import solve

# A run lasts this many times the slowest decay time, and must then be this near.
_DECAY_TIMES, _NEAR = 40.0, 0.05


def check_breaches(breaches: Mapping[str, Any]) -> list[Finding]:
    """Doubt a run that leaves the states for which its model is made."""
    message = (
        "The model needs {}, and does not have that throughout. From there on it means nothing."
    )
    return [Finding(message.format(rule), doubt=True) for rule in breaches if breaches[rule]]


def check_reached(problem: Problem, vector: np.ndarray) -> list[Finding]:
    """Run the culture from its start in each case. Where it has two fates, the steps may err."""
    findings = []
    for index, assay in enumerate(problem.assays):
        if assay.held or assay.duration:
            continue
        distances = take(map_vectors(_distances, problem, vector[None], index), 0)
        if len(missed := np.flatnonzero(distances > _NEAR)):
            message = (
                f"In {len(missed)} of {len(distances)} cases, first at "
                f"{assay.describe(missed[0])}, a run from the study's start does not end at the "
                "steady state that was compared with the data. The model has more than one fate "
                "there. Give [initial] values near the state that was measured."
            )
            findings.append(Finding(message, doubt=True))
    return findings


def _distances(problem: Problem, vector: Vector, index: int) -> Array:
    """For each case, how far the run ends from the steady state; NaN if it cannot be finished."""
    assay, values = problem.assays[index], problem.unknowns.natural(vector)
    experiment, integrator = problem.experiments[assay.experiment], problem.integrator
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
