"""Finding the equilibria with no guess, by damped Newton from many starts on each face."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.dynamics.equilibria.boundary_faces import FED, BoundaryFace, BoundaryFaces
from debjax.dynamics.equilibria.invasion import after_invasion
from debjax.dynamics.equilibria.newton import damped_newton, is_allowed
from debjax.dynamics.equilibria.spectrum import Spectrum, real_parts, spectrum
from debjax.dynamics.problem import ContinuationProblem
from debjax.numerics.nonlinear.pseudo_transient import pseudo_transient

_STARTS = 24  # on each face, in the first search
_MORE_STARTS = 160  # on each face, if the first search fails the index check
_SAME = 1e-6  # equilibria whose coordinates differ by less than this are one


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A point of a boundary face at which the vector field is 0."""

    face: BoundaryFace
    point: np.ndarray

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        """The eigenvalues that decide the stability of this equilibrium."""
        return spectrum(self.face, self.point, brief=True)

    @functools.cached_property
    def isolated(self) -> bool:
        """Whether the Jacobian is regular, so that this is not one of a continuum."""
        if self.face.problem.is_large:  # empty cells spoil the test of rank
            sizes = np.abs(self.spectrum.own)
            return bool((sizes > 1e-11 * sizes.max(initial=0.0)).all())
        jacobian = self.face.own(self.face.linear(self.point))[1]
        return has_full_rank(jacobian[:, : len(jacobian)])


def has_full_rank(matrix: np.ndarray) -> bool:
    """Return whether the rows of the matrix are independent, whatever their units."""
    rows = matrix / (np.abs(matrix).max(axis=1, keepdims=True, initial=0.0) + 1e-300)
    return not len(rows) or bool(np.linalg.matrix_rank(rows, 1e-11) == len(rows))


@dataclasses.dataclass(frozen=True)
class EquilibriumFinder:
    """A cached search for the equilibria at any coordinates of the continuation parameters.

    A call returns them in the order of their faces, the emptiest first. It checks them by the index
    theorem for saturated equilibria: in a bounded model, the indices of those that cannot be
    invaded add up to 1. If they do not, the search is repeated with more starts (unless the model
    is large or has a continuum), and invasions are followed up. Passing the check does not prove
    that none was missed.

    Attributes:
        faces: The faces to search.
        rng: The source of the random starts.
        known: The equilibria at each set of coordinates that has been searched.
    """

    faces: BoundaryFaces
    rng: np.random.Generator
    known: dict[tuple[float, ...], list[Equilibrium]] = dataclasses.field(default_factory=dict)

    def __call__(self, place: np.ndarray) -> list[Equilibrium]:
        if (key := tuple(place.tolist())) not in self.known:
            found: list[Equilibrium] = []
            for starts in (_STARTS, _MORE_STARTS):
                for face in self.faces.all:
                    for point in _search(face, place, self.rng, starts):
                        _add(found, Equilibrium(face, point))
                continuum = not all(one.isolated for one in found)  # then the rule does not hold
                if self.faces.problem.is_large or continuum or index_sum(found) == 1:
                    break
            # The starts may all be too far off, or circle an unstable equilibrium for ever.
            for one in found if index_sum(found) != 1 else ():
                rate = np.real(one.spectrum.invading).max(initial=0.0)
                fuller = any(other.face.absent < one.face.absent for other in found)
                if rate and not fuller and (end := after_invasion(one.face, one.point, rate)):
                    (point,), (converged,) = damped_newton(end[0], end[1][None], steps=30)
                    if converged:
                        _add(found, Equilibrium(end[0], point))
            continua = [one.face.absent for one in found if not one.isolated]
            found = [one for one in found if not _ends_continuum(one, continua)]
            order = self.faces.all.index
            self.known[key] = sorted(found, key=lambda one: (order(one.face), *one.point))
        return self.known[key]


def index_sum(equilibria: list[Equilibrium]) -> int:
    """Sum the indices of the isolated equilibria that cannot be invaded.

    An index is 1 for an even number of unstable directions, and -1 for an odd number.
    """
    spectra = (one.spectrum for one in equilibria if one.isolated)
    return sum((-1) ** int(one.unstable_directions) for one in spectra if one.resists)


def approached(face: BoundaryFace, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve from each point by pseudo-transient continuation, then polish by `damped_newton`.

    The first stage keeps every cell of a grid positive.

    Returns:
        The point that each start leads to, and whether it is an equilibrium.
    """
    problem = face.problem
    ends = face.place(points)
    arrived = np.zeros(len(points), bool)
    for i, z in enumerate(ends):
        x, converged = problem.call(_pseudo_transient, z, face.mask, problem.constants)
        z[: problem.size] = problem.transform.coordinates(x)
        arrived[i] = converged and all(
            x[face.faces.members[name]].sum() > FED for name in face.living
        )
    arrived &= is_allowed(face.linear(ends[:, face.free]), face.mask)
    polished, found = damped_newton(face, ends[:, face.free], steps=8)
    return np.where(found[:, None], polished, ends[:, face.free]), found | arrived


def _ends_continuum(equilibrium: Equilibrium, continua: list[frozenset[str]]) -> bool:
    """Return whether this is only the end of a continuum of equilibria on a fuller face."""
    beside = any(absent < equilibrium.face.absent for absent in continua)
    return beside and bool(
        np.isnan(real_parts(equilibrium.spectrum.all)).any() or not equilibrium.isolated
    )


def _search(
    face: BoundaryFace, place: np.ndarray, rng: np.random.Generator, starts: int
) -> np.ndarray:
    """Return the equilibria that random starts on one face converge to, with repeats."""
    problem, faces = face.problem, face.faces
    z = faces.scattered(rng, 4 * starts, np.resize([0.5, 1.0, 2.0, 4.0, 1.5], 4 * starts)[:, None])
    z[0] = faces.typical
    z[:, problem.size :] = place
    if problem.is_large:
        for entries in (member for member in faces.members.values() if problem.start[member].any()):
            z[1, entries] = problem.transform.coordinates(problem.start)[entries]
        points, found = approached(face, z[:2, face.free])
    else:
        infeasible = face.linear(z[:, face.free]).margin < 0
        points = z[np.argsort(infeasible, kind="stable")[:starts]][:, face.free]
        durations = np.resize([0.01 / problem.relaxation_rate, np.inf, np.inf], starts)
        points, found = damped_newton(face, points, durations=durations)
    return points[found]


def _pseudo_transient(
    problem: ContinuationProblem, z: Array, absent: Array, constants: Array
) -> tuple[Array, Array]:
    autonomous = problem.model_at(z, constants)
    start = jnp.where(absent, 0.0, problem.transform.states(z[: problem.size], absent))
    end = pseudo_transient(problem.field(autonomous), start, autonomous.layout, autonomous.scale)
    return end.x, end.converged


def _add(found: list[Equilibrium], new: Equilibrium) -> None:
    """Add an equilibrium unless it is known. Only one point of a face's continua is kept."""
    alike = [one for one in found if one.face is new.face]
    if any(np.abs(one.point - new.point).max(initial=0.0) < _SAME for one in alike):
        return
    if new.isolated or all(one.isolated for one in alike):
        found.append(new)
