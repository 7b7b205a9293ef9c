"""The multilinear forms of the vector field: its second and third directional derivatives."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.problem import ContinuationProblem

# The ways to take the real or the imaginary part of each of three directions.
_PARTS = np.array(list(itertools.product([0, 1], repeat=3)))


class MultilinearForms(NamedTuple):
    """Directional derivatives along `a`, `b` and `c`, with an entry for each present state.

    Attributes:
        first: The derivative of the states themselves along `a`.
        second: The bilinear form `B(a, b)`, the second derivative of the velocity.
        third: The trilinear form `C(a, b, c)`, the third derivative of the velocity.
    """

    first: Inexact[np.ndarray, "*batch present"]
    second: Inexact[np.ndarray, "*batch present"]
    third: Inexact[np.ndarray, "*batch present"]


def forms(
    face: BoundaryFace, point: np.ndarray, directions: Float[np.ndarray, "3 *batch free"]
) -> MultilinearForms:
    """Evaluate the forms at a point of a face. Only the second direction may move the axes."""
    problem = face.problem
    z = face.place(point)
    whole = np.zeros((*directions.shape[:-1], len(z)))
    whole[..., face.free] = directions
    states = whole[..., : problem.size]
    vectors = (states[0], whole[1], states[2], z, face.mask, problem.constants)
    rows = problem.mapped(_forms, *vectors, holding=problem.holds())
    return MultilinearForms(*(rows[..., order * problem.size + face.present] for order in range(3)))


def weighted_gradient(
    face: BoundaryFace, point: np.ndarray, left: np.ndarray, right: np.ndarray
) -> Float[np.ndarray, " free"]:
    """Return the gradient of the trace of `left J right^T`, where `J` is the states' Jacobian.

    A large model takes it in one reverse pass. For a small one, `forms` is compiled anyway.
    """
    problem, n = face.problem, len(face.present)
    if not problem.is_large:
        directions = np.zeros((3, len(point), len(right), len(point)))
        directions[0, ..., :n] = right
        directions[1] = np.eye(len(point))[:, None]
        return (forms(face, point, directions).second * left).sum(axis=(1, 2))
    whole = np.zeros((2, len(right), problem.size))
    whole[..., face.present] = left, right
    vectors = (*whole, face.place(point), face.mask, problem.constants)
    return problem.mapped(_gradient, *vectors, holding=problem.holds()).sum(axis=0)[face.free]


def complex_forms(
    face: BoundaryFace, point: np.ndarray, directions: Complex[np.ndarray, "3 present"]
) -> MultilinearForms:
    """Evaluate the forms along complex directions, from their real and imaginary parts."""
    parts = np.zeros((3, len(_PARTS), len(face.free)))
    chosen = np.where(_PARTS[..., None], np.imag(directions), np.real(directions))
    parts[..., : len(face.present)] = chosen.swapaxes(0, 1)
    sums = (
        1j ** _PARTS[:, :order].sum(axis=1) @ form / 2 ** (3 - order)
        for order, form in enumerate(forms(face, point, parts), 1)
    )
    return MultilinearForms(*sums)


def _gradient(
    problem: ContinuationProblem,
    left: Array,
    right: Array,
    z: Array,
    absent: Array,
    constants: Array,
    holding: bool,
) -> Array:
    def velocity(z: Array) -> Array:
        return problem.velocity(z, absent, constants, holding)

    direction = jnp.append(right, jnp.zeros(len(problem.axes)))
    return jax.grad(lambda z: left @ jax.jvp(velocity, (z,), (direction,))[1])(z)


def _forms(
    problem: ContinuationProblem,
    a: Array,
    b: Array,
    c: Array,
    z: Array,
    absent: Array,
    constants: Array,
    holding: bool,
) -> Array:
    def along_a(u: Array, place: Array) -> Array:
        def velocity(u: Array) -> Array:
            return problem.velocity(jnp.append(u, place), absent, constants, holding)

        return jax.jvp(velocity, (u,), (a,))[1]

    def along_b(u: Array) -> Array:
        return jax.jvp(along_a, (u, z[n:]), (b[:n], b[n:]))[1]

    n = problem.size
    first = jax.jvp(lambda u: problem.transform.states(u, absent), (z[:n],), (a,))[1]
    return jnp.concatenate([first, *jax.jvp(along_b, (z[:n],), (c,))])
