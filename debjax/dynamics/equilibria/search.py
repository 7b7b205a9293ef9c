"""Finding all the equilibria, with no guess."""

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

_STARTS, _MORE_STARTS, _SAME = 24, 160, 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A point of a face at which nothing changes."""

    face: BoundaryFace
    point: np.ndarray

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        """Its eigenvalues."""
        return spectrum(self.face, self.point)

    @functools.cached_property
    def isolated(self) -> bool:
        """Whether it is not one of a continuum."""
        if self.face.family.is_large:  # empty cells spoil the test of rank
            sizes = np.abs(self.spectrum.own)
            return bool((sizes > 1e-11 * sizes.max(initial=0.0)).all())
        jacobian = self.face.own(self.face.linear(self.point))[1]
        return has_full_rank(jacobian[:, : len(jacobian)])


def has_full_rank(matrix: np.ndarray) -> bool:
    """Whether its rows are independent, whatever their units."""
    rows = matrix / (np.abs(matrix).max(axis=1, keepdims=True, initial=0.0) + 1e-300)
    return not len(rows) or bool(np.linalg.matrix_rank(rows, 1e-11) == len(rows))


@dataclasses.dataclass(frozen=True)
class EquilibriumFinder:
    """Gives the equilibria at any coordinates of the axes, from the emptiest to the fullest.

    In a bounded model the signs of the determinants of those that cannot be invaded add up to 1.
    If they do not, the search is made again with more starts, and each invasion is followed up.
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
                if self.faces.family.is_large or continuum or index_sum(found) == 1:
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
            found = [one for one in found if not _is_rim(one, continua)]
            order = self.faces.all.index
            self.known[key] = sorted(found, key=lambda one: (order(one.face), *one.point))
        return self.known[key]


def index_sum(equilibria: list[Equilibrium]) -> int:
    """See `EquilibriumFinder`."""
    spectra = (one.spectrum for one in equilibria if one.isolated)
    return sum((-1) ** int(one.unstable_directions) for one in spectra if one.resists)


def approached(face: BoundaryFace, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `damped_newton`, but first by steps that keep every cell of a grid positive."""
    family, ends, arrived = face.family, face.place(points), np.zeros(len(points), bool)
    for i, z in enumerate(ends):
        x, converged = family.call(_approached, z, face.mask)
        z[: family.size] = family.chart.coordinates(x)
        arrived[i] = converged and all(
            x[face.faces.members[name]].sum() > FED for name in face.living
        )
    arrived &= is_allowed(face.linear(ends[:, face.free]), face.mask)
    polished, found = damped_newton(face, ends[:, face.free], steps=8)
    return np.where(found[:, None], polished, ends[:, face.free]), found | arrived


def _is_rim(rest: Equilibrium, continua: list[frozenset[str]]) -> bool:
    """Whether it is only where a continuum on a fuller face reaches this one."""
    beside = any(absent < rest.face.absent for absent in continua)
    return beside and bool(np.isnan(real_parts(rest.spectrum.all)).any() or not rest.isolated)


def _search(
    face: BoundaryFace, place: np.ndarray, rng: np.random.Generator, starts: int
) -> np.ndarray:
    family, faces = face.family, face.faces
    z = faces.scattered(rng, 4 * starts, np.resize([0.5, 1.0, 2.0, 4.0, 1.5], 4 * starts)[:, None])
    z[0], z[:, family.size :] = faces.typical, place
    if family.is_large:
        for entries in (own for own in faces.members.values() if family.start[own].any()):
            z[1, entries] = family.chart.coordinates(family.start)[entries]
        points, found = approached(face, z[:2, face.free])
    else:
        barred = face.linear(z[:, face.free]).room < 0
        points = z[np.argsort(barred, kind="stable")[:starts]][:, face.free]
        durations = np.resize([0.01 / family.pull, np.inf, np.inf], starts)
        points, found = damped_newton(face, points, durations=durations)
    return points[found]


def _approached(family: ContinuationProblem, z: Array, absent: Array) -> tuple[Array, Array]:
    flat = family.model_at(z, jnp.asarray(family.constants))
    start = jnp.where(absent, 0.0, family.chart.states(z[: family.size], absent))
    end = pseudo_transient(family.field(flat), start, flat.layout, flat.scale)
    return end.x, end.converged


def _add(found: list[Equilibrium], new: Equilibrium) -> None:
    alike = [one for one in found if one.face is new.face]
    if any(np.abs(one.point - new.point).max(initial=0.0) < _SAME for one in alike):
        return
    if new.isolated or all(one.isolated for one in alike):
        found.append(new)
