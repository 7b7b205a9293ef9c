"""How small oscillations about an equilibrium grow or shrink."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex

from debjax.dynamics.bifurcation.multilinear_forms import MultilinearForms, complex_forms
from debjax.dynamics.equilibria.boundary_faces import BoundaryFace


class NormalForm(NamedTuple):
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


def normal_form(face: BoundaryFace, point: np.ndarray, near: complex) -> NormalForm:
    """For the eigenvalue nearest to `near`. The cubic term is exact at a Hopf point."""
    square = face.own(face.linear(point))[1][:, : len(face.present)]
    values, lefts, rights = scipy.linalg.eig(square, left=True)  # pyright: ignore[reportAssignmentType]
    best = np.abs(values - near).argmin()
    root, q = values[best], rights[:, best].astype(complex)
    p = lefts[:, best].conj() / (lefts[:, best].conj() @ q)

    def forms(*vectors: np.ndarray) -> MultilinearForms:
        return complex_forms(face, point, np.array(vectors))

    moved, mixed, cube = forms(q, q.conj(), q)
    mean = np.linalg.lstsq(square, mixed)[0]
    overtone = np.linalg.lstsq(2j * root.imag * np.eye(len(q)) - square, forms(q, q, q)[1])[0]
    terms = np.array([cube, -2 * forms(q, mean, q)[1], forms(q.conj(), overtone, q)[1]]) * p / 2
    cubic = terms.sum().real * (abs(terms.sum().real) > 1e-10 * np.abs(terms).sum())
    return NormalForm(root, q, float(cubic), float(np.linalg.norm(moved)))
