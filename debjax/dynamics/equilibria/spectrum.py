"""The eigenvalues of an equilibrium."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex

from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.problem import LARGE, RARE, ContinuationProblem, Mask, Places
from debjax.numerics.nonlinear.newton import newton_step

type Roots = Complex[np.ndarray, "*batch roots"]

# A real part below this share of the largest eigenvalue cannot be told from 0.
_ROUND_OFF = 1e-13
# An absent state whose rate is below this share of a typical one neither grows nor falls.
_NO_RATE = 1e-10
# The steps of Newton's method for a root, and the most of inverse iteration for a shape.
_ROOT_STEPS = 60


class Spectrum(NamedTuple):
    """The eigenvalues of an equilibrium, in two sets that are each in order of falling real part.

    The zero eigenvalues that belong to conserved totals are left out.

    Attributes:
        own: The eigenvalues of disturbances of the states that are present.
        invading: The eigenvalues of disturbances of the absent states.
        characteristic: Whether `own` are roots of the model's characteristic function.
    """

    own: Roots
    invading: Roots
    characteristic: bool = False

    @property
    def all(self) -> Roots:
        """Both sets of eigenvalues together, in order of falling real part."""
        return in_order(np.concatenate([self.own, self.invading], axis=-1))

    @property
    def stable(self) -> np.ndarray:
        """Whether every disturbance dies out."""
        return (real_parts(self.own) < 0).all(axis=-1) & self.resists

    @property
    def neutral(self) -> bool:
        """Whether no disturbance grows, and at least one neither grows nor dies out."""
        parts = real_parts(self.all)
        return bool(np.isnan(parts).any() and not (parts > 0).any())

    @property
    def resists(self) -> np.ndarray:
        """Whether no absent state can invade."""
        return (real_parts(self.invading) < 0).all(axis=-1)

    @property
    def unstable_directions(self) -> np.ndarray:
        """How many eigenvalues of the present states have a positive real part."""
        return (real_parts(self.own) > 0).sum(axis=-1)


class _RarePopulation(NamedTuple):
    """The entries of an absent population, and its growth rate while it is rare."""

    entries: np.ndarray
    rate: float


def in_order(roots: Roots) -> Roots:
    """Sort roots by falling real part, with the upper one of a conjugate pair first."""
    return -np.sort(-roots.astype(complex), axis=-1)


def real_parts(roots: Roots) -> np.ndarray:
    """Return the roots' real parts, with NaN for any that cannot be told from 0."""
    floor = _ROUND_OFF * np.abs(roots).max(axis=-1, keepdims=True, initial=0.0)
    return np.where(np.abs(np.real(roots)) > floor, np.real(roots), np.nan)


def spectrum(
    face: BoundaryFace,
    points: np.ndarray,
    constants: np.ndarray | None = None,
    brief: bool = False,
) -> Spectrum:
    """Return the eigenvalues at one equilibrium, or at each of several if there is no grid.

    If `brief`, an absent population on a grid has only its leading eigenvalue, which is its growth
    rate while rare. That is all that stability needs, and it is found to three digits.
    """
    problem = face.problem
    z, growing = face.place(points), []
    on_grid = bool(problem.transform.layout.spans) and z.ndim == 1
    if on_grid:
        z, growing = _rare_populations(face, z, constants, 1e-3 if brief else 0.0)
    jacobian = problem.linear(z, face.mask, constants).jacobian
    present = face.present
    if on_grid:
        jacobian, filled = problem.transform.by_cells(z, face.mask, jacobian[:, : problem.size])
        present = present[filled[present]]
    invading = _invasion_eigenvalues(face, jacobian, growing if brief else ())
    if problem.has_characteristic and z.ndim == 1:
        roots = _distinct_roots(face, z, problem.constants if constants is None else constants)
        if len(roots):
            return Spectrum(roots, invading, True)
    return Spectrum(_internal_eigenvalues(problem, jacobian, present), invading)


def resisting(
    face: BoundaryFace, points: np.ndarray, constants: np.ndarray
) -> tuple[Mask, Spectrum]:
    """Return which of several equilibria cannot be invaded, and the spectrum of those alone."""
    jacobian = face.linear(points, constants).jacobian
    invading = _invasion_eigenvalues(face, jacobian)
    resists = (real_parts(invading) < 0).all(axis=-1)
    return resists, Spectrum(
        _internal_eigenvalues(face.problem, jacobian[resists], face.present), invading[resists]
    )


def with_invaders(face: BoundaryFace, z: Places) -> Places:
    """Return the point `z` with each absent population in the shape that it has while rare."""
    return _rare_populations(face, z, None, 0.0)[0]


def _rare_populations(
    face: BoundaryFace, z: Places, constants: np.ndarray | None, tolerance: float
) -> tuple[Places, list[_RarePopulation]]:
    """Give each absent population its shape while rare, and find its growth rate then.

    Transport with a flux limiter is not linear even then, so the population's growth rate depends
    on that shape. It is found by inverse iteration, to the relative `tolerance` or to round-off.
    """
    z, found = z.copy(), []
    faces = face.faces
    for group in faces.species:
        if not group <= face.absent:
            continue
        entries = np.sort(np.concatenate([faces.members[name] for name in group]))
        if len(entries) == len(group):
            continue
        shape = np.full(len(entries), 1 / len(entries))
        rate = None
        for _ in range(_ROOT_STEPS):
            z[entries] = RARE * shape
            block = face.problem.linear(z, face.mask, constants).jacobian[entries[:, None], entries]
            if not np.isfinite(block).all():
                break
            size = np.abs(block).max() + 1e-300
            before, rate = rate, (block @ shape).sum()
            if before is not None and abs(rate - before) < 1e-12 * size + tolerance * abs(rate):
                found.append(_RarePopulation(entries, rate))
                break
            shift = _leading_rate(block) if before is None else rate
            factors = scipy.linalg.lu_factor((shift + 1e-9 * size) * np.eye(len(block)) - block)
            shape = scipy.linalg.lu_solve(factors, scipy.linalg.lu_solve(factors, shape))
            shape /= shape.sum()
    return z, found


def _leading_rate(block: np.ndarray) -> float:
    """Return the leading eigenvalue of a rare population's matrix.

    It is real, and no larger than the fastest rate at which any cell adds to the total. So it is
    the eigenvalue nearest to that rate, which shift-invert Arnoldi iteration finds cheaply.
    """
    if len(block) > LARGE:
        above = block.sum(axis=0).max() + 1e-4 * np.abs(block).max() + 1e-300
        with contextlib.suppress(scipy.sparse.linalg.ArpackError):
            start = np.ones(len(block))
            values, _ = scipy.sparse.linalg.eigs(block, 1, sigma=above, v0=start, maxiter=5)  # pyright: ignore[reportAssignmentType]
            return values[0].real
    return _eigenvalues(block)[0].real


def characteristic(
    problem: ContinuationProblem, z: Array, absent: Array, constants: Array, s: Array
) -> Array:
    """Evaluate the model's characteristic function of `s` at the point `z`."""
    system = problem.model_at(z, constants)
    x = jnp.where(absent, 0.0, problem.transform.states(z[: problem.size], absent))
    return jnp.asarray(system.model.characteristic(s, system.values(x)), complex)


def _internal_eigenvalues(
    problem: ContinuationProblem, jacobian: np.ndarray, present: np.ndarray
) -> Roots:
    own = _eigenvalues(jacobian[..., present[:, None], present])
    for _ in problem.balances:
        misses = np.abs(own / problem.relaxation_rate + 1)
        if own.size and np.median(misses.min(axis=-1)) < 1e-4:
            others = np.arange(own.shape[-1]) != misses.argmin(axis=-1)[..., None]
            own = own[others].reshape(*own.shape[:-1], -1)
    return own


def _invasion_eigenvalues(
    face: BoundaryFace, jacobian: np.ndarray, known: Sequence[_RarePopulation] = ()
) -> Roots:
    """Return the eigenvalues of the absent states, with just one for each `known` population."""
    absent = np.flatnonzero(face.mask)
    for population in known:
        absent = np.setdiff1d(absent, population.entries)
    invading = _eigenvalues(jacobian[..., absent[:, None], absent])
    if known:
        invading = in_order(np.append(invading, [population.rate for population in known]))
    return np.where(np.abs(invading) < _NO_RATE * face.problem.relaxation_rate, 0.0, invading)


def _eigenvalues(matrices: np.ndarray) -> Roots:
    if matrices.shape[-1] < 2:
        values = matrices.diagonal(axis1=-2, axis2=-1)
        return np.where(np.isfinite(values), values, np.nan).astype(complex)
    finite = np.isfinite(matrices).all(axis=(-2, -1))[..., None]
    values = np.linalg.eigvals(np.where(finite[..., None], matrices, 0.0))
    return in_order(np.where(finite, values, np.nan))


def _distinct_roots(face: BoundaryFace, z: Places, constants: np.ndarray) -> Roots:
    """Return the characteristic roots that Newton's method reaches from the complex axes."""
    slow = 2 * np.pi / face.problem.autonomous.model.duration
    frequencies = np.concatenate([np.linspace(0.1, 50, 200), np.geomspace(1e-2, 1e3, 40)])
    starts = slow * np.concatenate([1j * frequencies, frequencies[200::2], -frequencies[200::4]])
    roots, steps = face.problem.call(characteristic_roots, z, face.mask, constants, starts)
    roots = roots[np.abs(steps) < 1e-9 * (np.abs(roots) + slow)]
    frequencies = np.where(np.abs(roots.imag) > 1e-7 * slow, np.abs(roots.imag), 0.0)
    roots = in_order(roots.real + 1j * frequencies)
    repeats = np.tril(np.abs(roots - roots[:, None]) < 1e-6 * (np.abs(roots) + slow), -1)
    roots = roots[~repeats.any(axis=1)]
    return in_order(np.concatenate([roots, roots[np.imag(roots) > 0].conj()]))


def characteristic_roots(
    problem: ContinuationProblem, z: Array, absent: Array, constants: Array, starts: Array
) -> tuple[Array, Array]:
    """Return where Newton's method takes each complex start, and the last step of each."""
    function = jax.vmap(lambda s: characteristic(problem, z, absent, constants, s))

    def improve(_: int, now: tuple[Array, Array]) -> tuple[Array, Array]:
        taken = newton_step(function, now[0])
        return taken.x, taken.step

    return jax.lax.fori_loop(0, _ROOT_STEPS, improve, (starts, starts))
