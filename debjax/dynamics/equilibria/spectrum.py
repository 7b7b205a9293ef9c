"""The eigenvalues of an equilibrium."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.problem import RARE, ContinuationProblem, Mask, Places
from debjax.numerics.nonlinear.newton import newton_step

type Roots = Complex[np.ndarray, "*batch roots"]

# A real part below this share of the largest eigenvalue cannot be told from 0.
_ROUND_OFF = 1e-13
# An absent state whose rate is below this share of a typical one neither grows nor falls.
_NO_RATE = 1e-10
_ROOT_STEPS = 60


class Spectrum(NamedTuple):
    """Each set is in order of falling real part. The zeros of conserved totals are left out.

    Attributes:
        own: of disturbances of the states that are present.
        invading: of the absent ones.
        characteristic: whether `own` are roots of the model's characteristic function.
    """

    own: Roots
    invading: Roots
    characteristic: bool = False

    @property
    def all(self) -> Roots:
        """Both sets together."""
        return in_order(np.concatenate([self.own, self.invading], axis=-1))

    @property
    def stable(self) -> np.ndarray:
        """Whether every disturbance dies out."""
        return (real_parts(self.own) < 0).all(axis=-1) & self.resists

    @property
    def neutral(self) -> bool:
        """Whether none grows, and one neither grows nor dies out."""
        parts = real_parts(self.all)
        return bool(np.isnan(parts).any() and not (parts > 0).any())

    @property
    def resists(self) -> np.ndarray:
        """Whether no absent state can invade."""
        return (real_parts(self.invading) < 0).all(axis=-1)

    @property
    def unstable_directions(self) -> np.ndarray:
        """How many of `own` grow."""
        return (real_parts(self.own) > 0).sum(axis=-1)


def in_order(roots: Roots) -> Roots:
    """By falling real part, with the upper of a pair first."""
    return -np.sort(-roots.astype(complex), axis=-1)


def real_parts(roots: Roots) -> np.ndarray:
    """NaN where they cannot be told from 0."""
    floor = _ROUND_OFF * np.abs(roots).max(axis=-1, keepdims=True, initial=0.0)
    return np.where(np.abs(np.real(roots)) > floor, np.real(roots), np.nan)


def spectrum(
    face: BoundaryFace, points: np.ndarray, constants: np.ndarray | None = None
) -> Spectrum:
    """At one equilibrium, or at each of several if the model has no grid."""
    family, z = face.family, face.place(points)
    if family.chart.layout.spans and z.ndim == 1:
        z = with_invaders(face, z, constants)
    jacobian = family.linear(z, face.mask, constants).jacobian
    present = face.present
    if family.chart.layout.spans and z.ndim == 1:
        jacobian, filled = family.chart.by_cells(z, face.mask, jacobian[:, : family.size])
        present = present[filled[present]]
    own, invading = _own(family, jacobian, present), _invading(face, jacobian)
    if family.has_characteristic and z.ndim == 1:
        roots = _roots(face, z, family.constants if constants is None else constants)
        if len(roots):
            return Spectrum(roots, invading, True)
    return Spectrum(own, invading)


def resisting(
    face: BoundaryFace, points: np.ndarray, constants: np.ndarray
) -> tuple[Mask, Spectrum]:
    """Which of several equilibria cannot be invaded, and the `spectrum` of those alone."""
    jacobian = face.linear(points, constants).jacobian
    invading = _invading(face, jacobian)
    resists = (real_parts(invading) < 0).all(axis=-1)
    return resists, Spectrum(_own(face.family, jacobian[resists], face.present), invading[resists])


def with_invaders(face: BoundaryFace, z: Places, constants: np.ndarray | None = None) -> Places:
    """The place with each absent population in the shape that it would have while rare.

    Limited transport is not linear even then, so its growth rate depends on that shape.
    """
    z, faces = z.copy(), face.faces
    for group in (group for group in faces.species if group <= face.absent):
        entries = np.sort(np.concatenate([faces.members[name] for name in group]))
        if len(entries) == len(group):
            continue
        shape = np.full(len(entries), 1 / len(entries))
        rate, shift = None, None
        for _ in range(_ROOT_STEPS):
            z[entries] = RARE * shape
            block = face.family.linear(z, face.mask, constants).jacobian[entries[:, None], entries]
            if not np.isfinite(block).all():
                break
            size, before, rate = np.abs(block).max() + 1e-300, rate, (block @ shape).sum()
            if before is not None and abs(rate - before) < 1e-12 * size:
                break
            shift = _eigenvalues(block)[0].real if shift is None else rate
            inverse = np.linalg.inv((shift + 1e-9 * size) * np.eye(len(block)) - block)
            shape = inverse @ (inverse @ shape)
            shape /= shape.sum()
    return z


def characteristic(
    family: ContinuationProblem, z: Array, absent: Array, constants: Array, s: Array
) -> Array:
    """The model's characteristic function at a place."""
    flat = family.model_at(z, constants)
    x = jnp.where(absent, 0.0, family.chart.states(z[: family.size], absent))
    return jnp.asarray(flat.model.characteristic(s, flat.values(x)), complex)


def _own(family: ContinuationProblem, jacobian: np.ndarray, present: np.ndarray) -> Roots:
    own = _eigenvalues(jacobian[..., present[:, None], present])
    for _ in family.balances:
        misses = np.abs(own / family.pull + 1)
        if own.size and np.median(misses.min(axis=-1)) < 1e-4:
            others = np.arange(own.shape[-1]) != misses.argmin(axis=-1)[..., None]
            own = own[others].reshape(*own.shape[:-1], -1)
    return own


def _invading(face: BoundaryFace, jacobian: np.ndarray) -> Roots:
    absent = np.flatnonzero(face.mask)
    invading = _eigenvalues(jacobian[..., absent[:, None], absent])
    return np.where(np.abs(invading) < _NO_RATE * face.family.pull, 0.0, invading)


def _eigenvalues(matrices: np.ndarray) -> Roots:
    if matrices.shape[-1] < 2:
        values = matrices.diagonal(axis1=-2, axis2=-1)
        return np.where(np.isfinite(values), values, np.nan).astype(complex)
    finite = np.isfinite(matrices).all(axis=(-2, -1))[..., None]
    values = np.linalg.eigvals(np.where(finite[..., None], matrices, 0.0))
    return in_order(np.where(finite, values, np.nan))


def _roots(face: BoundaryFace, z: Places, constants: np.ndarray) -> Roots:
    """Those that Newton's method reaches from along the axes."""
    slow = 2 * np.pi / face.family.flat.model.duration
    heights = np.concatenate([np.linspace(0.1, 50, 200), np.geomspace(1e-2, 1e3, 40)])
    starts = slow * np.concatenate([1j * heights, heights[200::2], -heights[200::4]])
    roots, steps = face.family.call(characteristic_roots, z, face.mask, constants, starts)
    roots = roots[np.abs(steps) < 1e-9 * (np.abs(roots) + slow)]
    heights = np.where(np.abs(roots.imag) > 1e-7 * slow, np.abs(roots.imag), 0.0)
    roots = in_order(roots.real + 1j * heights)
    repeats = np.tril(np.abs(roots - roots[:, None]) < 1e-6 * (np.abs(roots) + slow), -1)
    roots = roots[~repeats.any(axis=1)]
    return in_order(np.concatenate([roots, roots[np.imag(roots) > 0].conj()]))


def characteristic_roots(
    family: ContinuationProblem, z: Array, absent: Array, constants: Array, starts: Array
) -> tuple[Array, Array]:
    """Return where Newton's method takes each complex start, and the last step of each."""
    function = jax.vmap(lambda s: characteristic(family, z, absent, constants, s))

    def improve(_: int, now: tuple[Array, Array]) -> tuple[Array, Array]:
        taken = newton_step(function, now[0])
        return taken.x, taken.step

    return jax.lax.fori_loop(0, _ROOT_STEPS, improve, (starts, starts))
