"""The normal form of a Hopf bifurcation, and its first Lyapunov coefficient.

The cubic term comes from the projection method for the centre manifold, in Kuznetsov's notation:
`q` and `p` are the right and left eigenvectors.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex

from debjax.dynamics.bifurcation.multilinear_forms import MultilinearForms, complex_forms
from debjax.dynamics.equilibria.boundary_faces import BoundaryFace

_TRACE = 1e-12  # of a population


class NormalForm(NamedTuple):
    """A small oscillation `u = 2 Re(w shape)`, whose amplitude obeys the Hopf normal form.

    That form is `dw/dt = root w + cubic w |w|^2`.

    Attributes:
        root: The eigenvalue.
        shape: Its eigenvector, of length 1 in the transformed coordinates.
        cubic: The real part of the cubic coefficient, or 0 if round-off hides it.
        stretch: The length of `shape` in the states' own units.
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
    """Return the normal form for the eigenvalue nearest to `near`.

    The cubic term is exact at a Hopf point, and an approximation near one.
    """
    point = _without_empty_cells(face, point)
    jacobian = face.own(face.linear(point))[1][:, : len(face.present)]
    values, lefts, rights = scipy.linalg.eig(jacobian, left=True)  # pyright: ignore[reportAssignmentType]
    best = np.abs(values - near).argmin()
    root = values[best]
    q = rights[:, best].astype(complex)
    p = lefts[:, best].conj() / (lefts[:, best].conj() @ q)

    def forms(*vectors: np.ndarray) -> MultilinearForms:
        return complex_forms(face, point, np.array(vectors))

    in_states, mixed, cube = forms(q, q.conj(), q)
    mean_shift = np.linalg.lstsq(jacobian, mixed)[0]
    second_harmonic = np.linalg.lstsq(
        2j * root.imag * np.eye(len(q)) - jacobian, forms(q, q, q)[1]
    )[0]
    terms = (
        np.array([cube, -2 * forms(q, mean_shift, q)[1], forms(q.conj(), second_harmonic, q)[1]])
        * p
        / 2
    )
    above_round_off = abs(terms.sum().real) > 1e-10 * np.abs(terms).sum()
    cubic = terms.sum().real * above_round_off
    return NormalForm(root, q, float(cubic), float(np.linalg.norm(in_states)))


def _without_empty_cells(face: BoundaryFace, point: np.ndarray) -> np.ndarray:
    """Give each empty cell a trace, since a limiter's higher derivatives overflow there."""
    z = face.place(point)
    for cells in (slice(*span) for span in face.problem.transform.layout.spans):
        shares = z[cells] - z[cells].mean() + 1 / len(z[cells])
        z[cells] += np.maximum(_TRACE - shares, 0.0)
    return z[face.free]
