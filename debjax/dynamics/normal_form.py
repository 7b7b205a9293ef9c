"""How small oscillations about an equilibrium grow or shrink."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex

from debjax.dynamics.faces import Face
from debjax.dynamics.family import Family


class Swing(NamedTuple):
    """The oscillation `u = 2 Re(w shape)`, with `dw/dt = root w + cubic w |w|^2`.

    Attributes:
        shape: of length 1, in the chart's coordinates.
        cubic: its real part alone; 0 if round-off hides it.
        stretch: the length of `shape` in the states' own units.
    """

    root: complex
    shape: Complex[np.ndarray, " present"]
    cubic: float
    stretch: float

    @property
    def lyapunov(self) -> float:
        """The first Lyapunov coefficient, for an eigenvector of length 1 in the states' units."""
        return self.cubic / (self.root.imag * self.stretch**2)


def swing(face: Face, point: np.ndarray, near: complex) -> Swing:
    """For the eigenvalue nearest to `near`. The cubic term is exact at a Hopf point."""
    family, z = face.family, face.place(point)
    square = face.own(face.linear(point))[1][:, : len(face.present)]
    values, lefts, rights = scipy.linalg.eig(square, left=True)  # pyright: ignore[reportAssignmentType]
    best = np.abs(values - near).argmin()
    root, q = values[best], rights[:, best].astype(complex)
    p = lefts[:, best].conj() / (lefts[:, best].conj() @ q)

    def forms(*vectors: np.ndarray) -> list[np.ndarray]:
        whole = np.zeros((3, family.size), complex)
        whole[:, face.present] = vectors
        return [form[face.present] for form in family.call(_forms, z, face.mask, whole)]

    moved, mixed, cube = forms(q, q.conj(), q)
    mean = np.linalg.lstsq(square, mixed)[0]
    overtone = np.linalg.lstsq(2j * root.imag * np.eye(len(q)) - square, forms(q, q, q)[1])[0]
    terms = np.array([cube, -2 * forms(q, mean, q)[1], forms(q.conj(), overtone, q)[1]]) * p / 2
    cubic = terms.sum().real * (abs(terms.sum().real) > 1e-10 * np.abs(terms).sum())
    return Swing(root, q, float(cubic), float(np.linalg.norm(moved)))


def _forms(family: Family, z: Array, absent: Array, vectors: Array) -> list[Array]:
    """The states' first derivative and the velocity's second and third, along complex vectors."""
    u = z[: family.size]

    def along(function: object, direction: Array) -> object:
        return lambda u: jax.jvp(function, (u,), (direction,))[1]  # pyright: ignore[reportArgumentType]

    def velocity(u: Array) -> Array:
        return family.velocity(z.at[: family.size].set(u), absent, jnp.asarray(family.constants))

    def real_forms(imaginary: Array) -> tuple[Array, Array, Array]:
        a, b, c = jnp.where(imaginary[:, None], vectors.imag, vectors.real)
        first = jax.jvp(lambda u: family.chart.states(u, absent), (u,), (a,))[1]
        return first, *jax.jvp(along(along(velocity, a), b), (u,), (c,))  # pyright: ignore[reportArgumentType]

    choices = np.array(list(itertools.product([0, 1], repeat=3)))
    parts = jax.lax.map(real_forms, jnp.asarray(choices > 0))
    return [
        1j ** choices[:, :order].sum(axis=1) @ part / 2 ** (3 - order)
        for order, part in enumerate(parts, 1)
    ]
