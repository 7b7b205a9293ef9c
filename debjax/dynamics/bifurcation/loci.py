"""Minimally augmented defining systems for transcritical, fold and Hopf bifurcations.

Each adds one scalar test function to the equations of an equilibrium. With one continuation
parameter they define a point, which can be differentiated implicitly. With two they define a curve.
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
from debjax.dynamics.bifurcation.multilinear_forms import weighted_gradient
from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.equilibria.spectrum import characteristic, characteristic_roots, spectrum
from debjax.dynamics.problem import ContinuationProblem
from debjax.numerics.nonlinear.continuation import CurvePoint, Inspection, Point

TRANSCRITICAL = "transcritical"
FOLD = "fold"
HOPF = "hopf"
HOMOCLINIC = "homoclinic"
TAKENS = "bogdanov-takens"
PITCHFORK = "pitchfork"
AT_TAKENS = "a Bogdanov-Takens point"

_LOCATING_STEPS = 12  # the most steps of Newton's method for one bifurcation
_SHIFTS = 6  # the most factorisations in inverse iteration
_SOLVES = 8  # with each of them

type Pair = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class BifurcationCurve(EquilibriumCurve):
    """The equilibria at which one scalar test function is 0."""

    @property
    def stride(self) -> float:
        return 0.4 if self.face.problem.is_large else 0.08

    @abc.abstractmethod
    def test(self, z: Point, state_jacobian: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the test function's value, and the rows `W` and `V` that give its derivative.

        If the states' Jacobian changes by `dJ`, the value changes by the trace of `W dJ V^T`.
        """

    def condition(self, z: Point, state_jacobian: np.ndarray) -> Pair:
        value, left, right = self.test(z, state_jacobian)
        gradient = weighted_gradient(self.face, z, *np.atleast_2d(left, right))
        return np.array([value]), gradient[None]

    def by_constants(self, z: Point, weights: np.ndarray) -> np.ndarray:
        """Differentiate a weighted sum of the defining equations with respect to each constant."""
        jacobian = self.face.own(self.face.linear(z))[1]
        _, left, right = self.test(z, jacobian[:, : len(jacobian)])
        return self._constant_derivatives(z, weights[:-1], weights[-1] * left, right)

    def located(self, z: Point, along: np.ndarray | None = None) -> Point | None:
        """Locate the bifurcation by Newton's method from `z`, or return `None`.

        With two parameters, its place moves only at right angles to `along`.
        """
        before = np.inf
        for count in range(_LOCATING_STEPS):
            try:
                with np.errstate(all="ignore"):
                    residual, matrix = self.equations(z)
                    if along is not None:
                        row = np.append(np.zeros(len(z) - 2), along)
                        residual, matrix = np.append(residual, 0.0), np.vstack([matrix, row])
                    step = np.linalg.solve(matrix, residual)
            except np.linalg.LinAlgError:
                break
            size = np.abs(step).max()
            z = z - step / max(size, 1.0)
            if size < (1e-3 if along is None else 5e-3):  # the error left is about its square
                return z
            if count > 1 and not size < before:
                break
            before = size
        return None

    def derivatives(self, z: Point) -> np.ndarray:
        """Return the sensitivity of the bifurcation's parameter value to each constant.

        `z` is the bifurcation, in a problem with one continuation parameter. The derivatives come
        from the implicit function theorem.
        """
        (axis,) = self.axes
        matrix = self.equations(z)[1]
        weights = np.linalg.solve(matrix.T, np.eye(len(z))[-1])
        return -axis.unit * axis.slope(z[-1]) * self.by_constants(z, weights)

    def _constant_derivatives(self, z: Point, *rows: np.ndarray) -> np.ndarray:
        """Compute `by_constants` from the velocities' weights and the `W` and `V` of `test`."""
        face = self.face
        whole = np.zeros((5, self.face.problem.size))
        for first, part in zip((0, 1, 3), map(np.atleast_2d, rows), strict=True):
            whole[first : first + len(part), face.present] = part
        constants = face.problem.constants
        vectors = (np.eye(len(constants)), face.place(z), face.mask, constants, whole.ravel())
        # Second derivatives take long to compile, and a transcritical point has no need of them.
        second = bool(whole[3:].any())
        # The derivatives of a balance's coefficients are too long to lower for a few calls.
        lower = not face.problem.balances
        return face.problem.mapped(_by_constants, *vectors, lower=lower, second=second)[:, 0]


@dataclasses.dataclass(frozen=True)
class Transcritical(BifurcationCurve):
    """A transcritical bifurcation at which the `invader` has zero growth rate when rare.

    The invader is held at equilibrium at a level too low to affect any other state.
    """

    invader: str

    def emptier(self, z: Point) -> BoundaryFace:
        """Return the face that is being invaded, on which the invader is absent."""
        rare = (
            name
            for name in self.face.faces.members.keys() - self.face.absent
            if self.direction(name) @ z < self.invading_level(name) + 20
        )
        return self.face.faces.within(self.face.absent.union(rare, [self.invader]))

    def test(self, z: Point, state_jacobian: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        zeros = np.zeros(len(state_jacobian))
        excess = float(self.direction(self.invader) @ z) - self.invading_level(self.invader)
        return excess, zeros, zeros

    def condition(self, z: Point, state_jacobian: np.ndarray) -> Pair:
        return np.array([self.test(z, state_jacobian)[0]]), self.direction(self.invader)[None]


@dataclasses.dataclass(frozen=True)
class Fold(BifurcationCurve):
    """A fold (saddle-node) bifurcation, at which the Jacobian is singular.

    The test function comes from the Jacobian bordered by `left` and `right`. Those are near its
    null vectors, so the bordered matrix is regular.
    """

    left: np.ndarray
    right: np.ndarray

    def located(self, z: Point, along: np.ndarray | None = None) -> Point | None:
        """Locate the fold, with new borders if the face is that of a finer grid."""
        fold, n = self, len(self.face.present)
        if len(self.left) != n:
            left, _, right = np.linalg.svd(self.face.own(self.face.linear(z))[1][:, :n])
            fold = Fold(self.face, left[:, -1], right[-1])
        return BifurcationCurve.located(fold, z, along)

    @classmethod
    def at(cls, node: CurvePoint) -> Self:
        """Build the defining system at a fold of a branch, whose tangent is the null vector."""
        face = node.curve.face
        state_jacobian = face.own(face.linear(node.z))[1][:, : len(face.present)]
        return cls(
            face, np.linalg.svd(state_jacobian)[0][:, -1], node.tangent[: len(state_jacobian)]
        )

    def test(self, z: Point, state_jacobian: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        inverse = np.linalg.inv(np.block([[state_jacobian, self.left[:, None]], [self.right, 0.0]]))
        return -inverse[-1, -1], inverse[-1, :-1], inverse[:-1, -1]

    def look(self, z: Point, tangent: Point) -> Inspection:
        left, right = self._null_vectors(z)
        return Inspection({**super().look(z, tangent).tests, TAKENS: np.array([left @ right])})

    def adapted(self, node: CurvePoint) -> CurvePoint:
        return dataclasses.replace(node, curve=Fold(self.face, *self._null_vectors(node.z)))

    def _null_vectors(self, z: Point) -> Pair:
        jacobian = self.face.own(self.face.linear(z))[1]
        _, left, right = self.test(z, jacobian[:, : len(jacobian)])
        return left / np.linalg.norm(left), right / np.linalg.norm(right)


@dataclasses.dataclass(frozen=True)
class Hopf(BifurcationCurve):
    """A Hopf bifurcation, at which the two eigenvalues nearest to `+-i frequency` add up to 0.

    Their sum and product stay smooth where they meet, at a Bogdanov-Takens point. The sum is
    differentiated through their invariant subspace, which comes from an ordered Schur form. For a
    large model, inverse iteration is tried first.
    """

    frequency: float

    def test(self, z: Point, state_jacobian: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        if self.face.problem.is_large and (found := _eigenpair(state_jacobian, self.frequency)):
            root, *vectors = found
            left, right = (np.array([np.real(v), np.imag(v)]) for v in vectors)
            return 2 * root.real, np.linalg.solve(left @ right.T, left), right
        values = np.linalg.eigvals(state_jacobian)
        chosen = self._pair(values)

        def is_chosen(real: float, imaginary: float) -> bool:
            return np.abs(values - complex(real, imaginary)).argmin() in chosen

        right, left = (
            scipy.linalg.schur(m, sort=is_chosen)[1][:, :2].T
            for m in (state_jacobian, state_jacobian.T)
        )
        return np.real(values[chosen].sum()), np.linalg.solve(left @ right.T, left), right

    def look(self, z: Point, tangent: Point) -> Inspection:
        tests, own = super().look(z, tangent).tests, spectrum(self.face, z, brief=True).own
        return Inspection({**tests, TAKENS: own[self._pair(own)].prod().real[None]})

    def ends_at(self, test: str) -> str:
        return AT_TAKENS if test == TAKENS else super().ends_at(test)

    def adapted(self, node: CurvePoint) -> CurvePoint:
        curve = dataclasses.replace(self, frequency=self.frequency_at(node))
        return dataclasses.replace(node, curve=curve)

    @staticmethod
    def frequency_at(node: CurvePoint) -> float:
        """Return the angular frequency at a point of the curve."""
        return float(np.sqrt(max(node.look.tests[TAKENS][0], 0.0)))

    def _pair(self, values: np.ndarray) -> list[int]:
        """Return the indices of the conjugate or real pair whose sum and product fit best."""
        near = np.argsort(np.abs(values**2 + self.frequency**2))[:8]
        first, second = (near[i] for i in np.triu_indices(len(near), 1))
        sums, products = values[first] + values[second], values[first] * values[second]
        mismatch = np.abs(sums) ** 2 + np.abs(products - self.frequency**2)
        alike = np.isreal(values[first]) | (values[first] == values[second].conj())
        best = np.where(alike & np.isreal(sums), mismatch, np.inf).argmin()
        return [first[best], second[best]]


@dataclasses.dataclass(frozen=True)
class CharacteristicHopf(Hopf):
    """A Hopf bifurcation of a model that supplies its own characteristic function.

    The test function is the real part of that function's root near `i frequency`.
    """

    def condition(self, z: Point, state_jacobian: np.ndarray) -> Pair:
        root, by_place, _ = self._root(z)
        return np.array([root.real]), by_place[self.face.free][None]

    def by_constants(self, z: Point, weights: np.ndarray) -> np.ndarray:
        zeros = np.zeros(len(weights) - 1)
        of_velocity = self._constant_derivatives(z, weights[:-1], zeros, zeros)
        return of_velocity + weights[-1] * self._root(z)[2]

    def _root(self, z: Point) -> tuple[complex, np.ndarray, np.ndarray]:
        face, problem = self.face, self.face.problem
        return problem.call(_root, face.place(z), face.mask, problem.constants, 1j * self.frequency)


def _eigenpair(
    matrix: np.ndarray, frequency: float
) -> tuple[complex, np.ndarray, np.ndarray] | None:
    """Return the eigenvalue nearest to `i frequency`, with its left and right eigenvectors.

    It is `None` if inverse iteration does not single out a complex one.
    """
    identity, round_off = np.eye(len(matrix)), 1e-13 * np.abs(matrix).max()
    root = 1j * frequency
    left = right = np.cos(np.arange(len(matrix))) + 0j
    for _ in range(_SHIFTS):
        factors = scipy.linalg.lu_factor(matrix - root * identity, check_finite=False)
        for _ in range(_SOLVES):
            left = scipy.linalg.lu_solve(factors, left, trans=1, check_finite=False)
            right = scipy.linalg.lu_solve(factors, right, check_finite=False)
            left, right = left / np.linalg.norm(left), right / np.linalg.norm(right)
        image = matrix @ right.real + 1j * (matrix @ right.imag)
        root = complex(left @ image / (left @ right))
        if np.linalg.norm(image - root * right) < 1e-9 * frequency + round_off:
            return (root, left, right) if root.imag > frequency / 4 > 0 else None
    return None


def _by_constants(
    problem: ContinuationProblem,
    change: Array,
    z: Array,
    absent: Array,
    constants: Array,
    rows: Array,
    second: bool,
) -> Array:
    """Return one entry of `BifurcationCurve.by_constants`, along this `change` of constants."""
    u = z[: problem.size]
    rows = rows.reshape(5, -1)

    def weighted(constants: Array) -> Array:
        def velocity(u: Array) -> Array:
            return problem.velocity(z.at[: problem.size].set(u), absent, constants)

        if second:
            value, changes = jax.vmap(lambda v: jax.jvp(velocity, (u,), (v,)))(rows[3:])
            terms = jnp.concatenate([value[:1], changes]) * rows[:3]
        else:
            terms = velocity(u) * rows[0]
        return jnp.where(absent, 0.0, terms).sum()

    return jax.jvp(weighted, (constants,), (change,))[1][None]


def _root(
    problem: ContinuationProblem, z: Array, absent: Array, constants: Array, near: Array
) -> Any:
    """Return the root near `near`, and its real part's gradients in `z` and in the constants."""
    root = characteristic_roots(problem, z, absent, constants, near[None])[0][0]
    slope = jax.jacfwd(characteristic, 4, holomorphic=True)(problem, z, absent, constants, root)
    changes = jax.jacfwd(characteristic, (1, 3))(problem, z, absent, constants, root)
    return root, *(-(change / slope).real for change in changes)
