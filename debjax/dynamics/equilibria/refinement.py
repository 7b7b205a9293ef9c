"""Carrying an equilibrium over to a grid of twice as many cells, and its spill at the ends."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.equilibria.boundary_faces import BoundaryFace, BoundaryFaces
from debjax.dynamics.equilibria.newton import with_settled_shapes
from debjax.dynamics.problem import ContinuationProblem


def with_halved_cells(x: np.ndarray, system: AutonomousSystem) -> np.ndarray:
    """Share each grid cell's count between its two halves."""
    pieces = [
        np.repeat(x[own] / 2, 2) if name in system.system.grids else x[own]
        for name, own in system.slices.items()
    ]
    return np.concatenate(pieces)


def has_cells(face: BoundaryFace) -> bool:
    """Tell whether any population on a grid is present on this face."""
    return any(not face.mask[first] for first, _ in face.problem.transform.layout.spans)


def on_finer_grid(
    faces: BoundaryFaces, face: BoundaryFace, point: np.ndarray
) -> tuple[BoundaryFace, np.ndarray]:
    """Carry a point over to the finer grid, as a first guess there."""
    problem, z = face.problem, face.place(point)
    x = np.asarray(problem.transform.states(jnp.asarray(z[: problem.size]), jnp.asarray(face.mask)))
    finer = faces.within(face.absent)
    u = faces.problem.transform.coordinates(with_halved_cells(x, problem.autonomous))
    guess = np.append(u, z[problem.size :])[finer.free]
    return finer, with_settled_shapes(finer, guess) if has_cells(face) else guess


def spill_shares(face: BoundaryFace, point: np.ndarray) -> dict[str, Array]:
    """Return the share of each population that an end of its grid holds back at this point."""
    return face.problem.call(_shares, face.place(point), face.mask, face.problem.constants)


def _shares(
    problem: ContinuationProblem, z: Array, absent: Array, constants: Array
) -> dict[str, Array]:
    autonomous = problem.model_at(z, constants)
    x = problem.transform.states(z[: problem.size], absent)
    return autonomous.system.spill(autonomous.system.run.t0, autonomous.unpack(x))
