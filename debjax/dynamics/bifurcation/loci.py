"""The equations of transcritical, fold and Hopf points.

With one axis they give a point, and its derivatives. With two they give a curve.
"""

import abc
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from debjax.dynamics.bifurcation.equilibrium_curves import EquilibriumCurve
from debjax.dynamics.bifurcation.multilinear_forms import forms
from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.equilibria.spectrum import characteristic, characteristic_roots
from debjax.dynamics.problem import ContinuationProblem
from debjax.numerics.nonlinear.continuation import CurvePoint, Inspection, Point

TRANSCRITICAL, FOLD, HOPF, HOMOCLINIC = "transcritical", "fold", "hopf", "homoclinic"
TAKENS, PITCHFORK = "bogdanov-takens", "pitchfork"
AT_TAKENS = "a Bogdanov-Takens point"

type Pair = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class BifurcationCurve(EquilibriumCurve):
    """Equilibria at which one number, the test, is 0."""

    @property
    def stride(self) -> float:
        return 0.4 if self.face.family.is_large else 0.08

    @abc.abstractmethod
    def test(self, z: Point, square: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Its value; and rows `W` and `V` such that it changes as the sum of `W dJ V`."""

    def condition(self, z: Point, square: np.ndarray) -> Pair:
        value, left, right = self.test(z, square)
        left, right = np.atleast_2d(left, right)
        directions = np.zeros((3, len(z), len(right), len(z)))
        directions[0, ..., : len(square)], directions[1] = right, np.eye(len(z))[:, None]
        slopes = (forms(self.face, z, directions).second * left).sum(axis=(1, 2))
        return np.array([value]), slopes[None]

    def by_constants(self, z: Point, weights: np.ndarray) -> np.ndarray:
        """The derivatives of this weighted sum of the equations."""
        jacobian = self.face.own(self.face.linear(z))[1]
        _, left, right = self.test(z, jacobian[:, : len(jacobian)])
        return self._slopes(z, weights[:-1], weights[-1] * left, right)

    def located(self, z: Point) -> Point | None:
        """With one axis, the point that Newton's method reaches from `z`."""
        for _ in range(20):
            try:
                residual, matrix = self.equations(z)
                step = np.linalg.solve(matrix, residual)
            except np.linalg.LinAlgError:
                break
            z = z - step / max(np.abs(step).max(), 1.0)
            if np.abs(step).max() < 1e-3 and abs(step[-1]) < 1e-5:
                return z
        return None

    def derivatives(self, z: Point) -> np.ndarray:
        """Of the one varied parameter by each of the family's constants, at the point `z`."""
        (axis,), matrix = self.axes, self.equations(z)[1]
        weights = np.linalg.solve(matrix.T, np.eye(len(z))[-1])
        return -axis.unit * axis.slope(z[-1]) * self.by_constants(z, weights)

    def _slopes(self, z: Point, *rows: np.ndarray) -> np.ndarray:
        """By the constants, given the velocities' weights and the rows `W` and `V` of `test`."""
        face, whole = self.face, np.zeros((5, self.face.family.size))
        for first, part in zip((0, 1, 3), map(np.atleast_2d, rows), strict=True):
            whole[first : first + len(part), face.present] = part
        constants = face.family.constants
        vectors = (np.eye(len(constants)), face.place(z), face.mask, constants, whole.ravel())
        # Second derivatives take long to compile, and a transcritical point has no need of them.
        second = bool(whole[3:].any())
        # The derivatives of a balance's coefficients are too long to lower for a few calls.
        lower = not face.family.balances
        return face.family.mapped(_by_constants, *vectors, lower=lower, second=second)[:, 0]


@dataclasses.dataclass(frozen=True)
class Transcritical(BifurcationCurve):
    """The `invader` is at equilibrium while it is too rare to affect any other state."""

    invader: str

    def emptier(self, z: Point) -> BoundaryFace:
        """The face that is being invaded."""
        rare = (
            name
            for name in self.face.faces.members.keys() - self.face.absent
            if self.direction(name) @ z < self.invading_level(name) + 20
        )
        return self.face.faces.within(self.face.absent.union(rare, [self.invader]))

    def test(self, z: Point, square: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        nothing = np.zeros(len(square))
        return (
            float(self.direction(self.invader) @ z) - self.invading_level(self.invader),
            nothing,
            nothing,
        )

    def condition(self, z: Point, square: np.ndarray) -> Pair:
        return np.array([self.test(z, square)[0]]), self.direction(self.invader)[None]


@dataclasses.dataclass(frozen=True)
class Fold(BifurcationCurve):
    """The Jacobian is singular. Bordered by vectors near its null vectors, it is regular."""

    left: np.ndarray
    right: np.ndarray

    def located(self, z: Point) -> Point | None:
        """The borders are found anew, since the face may be a finer grid's."""
        left, _, right = np.linalg.svd(self.face.own(self.face.linear(z))[1][:, :-1])
        return BifurcationCurve.located(Fold(self.face, left[:, -1], right[-1]), z)

    @classmethod
    def at(cls, node: CurvePoint) -> Self:
        """From a fold of a branch, whose tangent is the null vector."""
        face = node.curve.face
        square = face.own(face.linear(node.z))[1][:, : len(face.present)]
        return cls(face, np.linalg.svd(square)[0][:, -1], node.tangent[: len(square)])

    def test(self, z: Point, square: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        inverse = np.linalg.inv(np.block([[square, self.left[:, None]], [self.right, 0.0]]))
        return -inverse[-1, -1], inverse[-1, :-1], inverse[:-1, -1]

    def look(self, z: Point, tangent: Point) -> Inspection:
        (tests, seen), (left, right) = super().look(z, tangent), self._null_vectors(z)
        return Inspection({**tests, TAKENS: np.array([left @ right])}, seen)

    def adapted(self, node: CurvePoint) -> CurvePoint:
        return dataclasses.replace(node, curve=Fold(self.face, *self._null_vectors(node.z)))

    def _null_vectors(self, z: Point) -> Pair:
        jacobian = self.face.own(self.face.linear(z))[1]
        _, left, right = self.test(z, jacobian[:, : len(jacobian)])
        return left / np.linalg.norm(left), right / np.linalg.norm(right)


@dataclasses.dataclass(frozen=True)
class Hopf(BifurcationCurve):
    """The two eigenvalues nearest to plus and minus `i frequency` add up to 0.

    Their sum and product stay smooth where they meet, at a Bogdanov-Takens point.
    """

    frequency: float

    def test(self, z: Point, square: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        values = np.linalg.eigvals(square)
        chosen = self._pair(values)

        def is_chosen(real: float, imaginary: float) -> bool:
            return np.abs(values - complex(real, imaginary)).argmin() in chosen

        right, left = (
            scipy.linalg.schur(m, sort=is_chosen)[1][:, :2].T for m in (square, square.T)
        )
        return np.real(values[chosen].sum()), np.linalg.solve(left @ right.T, left), right

    def look(self, z: Point, tangent: Point) -> Inspection:
        tests, seen = super().look(z, tangent)
        return Inspection({**tests, TAKENS: seen.own[self._pair(seen.own)].prod().real[None]}, seen)

    def ends_at(self, test: str) -> str:
        return AT_TAKENS if test == TAKENS else super().ends_at(test)

    def adapted(self, node: CurvePoint) -> CurvePoint:
        curve = dataclasses.replace(self, frequency=self.frequency_at(node))
        return dataclasses.replace(node, curve=curve)

    @staticmethod
    def frequency_at(node: CurvePoint) -> float:
        """The angular frequency at a node of the curve."""
        return float(np.sqrt(max(node.look.tests[TAKENS][0], 0.0)))

    def _pair(self, values: np.ndarray) -> list[int]:
        """A conjugate pair or two real ones, with about the right sum and product."""
        near = np.argsort(np.abs(values**2 + self.frequency**2))[:8]
        first, second = (near[i] for i in np.triu_indices(len(near), 1))
        sums, products = values[first] + values[second], values[first] * values[second]
        misses = np.abs(sums) ** 2 + np.abs(products - self.frequency**2)
        alike = np.isreal(values[first]) | (values[first] == values[second].conj())
        best = np.where(alike & np.isreal(sums), misses, np.inf).argmin()
        return [first[best], second[best]]


@dataclasses.dataclass(frozen=True)
class CharacteristicHopf(Hopf):
    """The root of the model's characteristic function near `i frequency` has no real part."""

    def condition(self, z: Point, square: np.ndarray) -> Pair:
        root, by_place, _ = self._root(z)
        return np.array([root.real]), by_place[self.face.free][None]

    def by_constants(self, z: Point, weights: np.ndarray) -> np.ndarray:
        nothing = np.zeros(len(weights) - 1)
        own = self._slopes(z, weights[:-1], nothing, nothing)
        return own + weights[-1] * self._root(z)[2]

    def _root(self, z: Point) -> tuple[complex, np.ndarray, np.ndarray]:
        face, family = self.face, self.face.family
        return family.call(_root, face.place(z), face.mask, family.constants, 1j * self.frequency)


def _by_constants(
    family: ContinuationProblem,
    change: Array,
    z: Array,
    absent: Array,
    constants: Array,
    rows: Array,
    second: bool,
) -> Array:
    """One entry of `Locus._slopes`: the derivative along this change of the constants."""
    u, rows = z[: family.size], rows.reshape(5, -1)

    def weighted(constants: Array) -> Array:
        def velocity(u: Array) -> Array:
            return family.velocity(z.at[: family.size].set(u), absent, constants)

        if second:
            value, changes = jax.vmap(lambda v: jax.jvp(velocity, (u,), (v,)))(rows[3:])
            terms = jnp.concatenate([value[:1], changes]) * rows[:3]
        else:
            terms = velocity(u) * rows[0]
        return jnp.where(absent, 0.0, terms).sum()

    return jax.jvp(weighted, (constants,), (change,))[1][None]


def _root(
    family: ContinuationProblem, z: Array, absent: Array, constants: Array, near: Array
) -> Any:
    root = characteristic_roots(family, z, absent, constants, near[None])[0][0]
    slope = jax.jacfwd(characteristic, 4, holomorphic=True)(family, z, absent, constants, root)
    changes = jax.jacfwd(characteristic, (1, 3))(family, z, absent, constants, root)
    return root, *(-(change / slope).real for change in changes)
