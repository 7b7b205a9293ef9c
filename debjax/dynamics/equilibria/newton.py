"""Newton's method for the equilibria of a face, from many starts at once.

The step is written once, for either array module. NumPy repeats it for a few starts or a large
model; for the many starts of a map, the whole loop is compiled.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.dynamics.equilibria.boundary_faces import FED, BoundaryFace
from debjax.dynamics.problem import ContinuationProblem, Linearisation, Mask

_STEPS, _LONGEST_MOVE, _CONVERGED = 120, 2.0, 1e-10
# A state that has moved by this many e-folds is heading for 0 or for infinity.
_REACH = 40.0
# Compiling the loop pays for this many starts, and for no more states than this.
_MANY_STARTS, _MOST_STATES = 2000, 16


class _Step(NamedTuple):
    """The change of the coordinates, the next brake, and what was seen before the change."""

    move: Any
    brake: Any
    sound: Any
    rests: Any


def damped_newton(
    face: BoundaryFace,
    points: np.ndarray,
    constants: np.ndarray | None = None,
    durations: np.ndarray | None = None,
    steps: int = _STEPS,
    reach: float = _REACH,
) -> tuple[np.ndarray, np.ndarray]:
    """Where each of the points leads to, and whether that is an equilibrium.

    The steps are Newton's. With `durations` they begin as implicit steps of that length in time,
    which follow the flow towards a stable equilibrium, and lengthen.
    """
    family = face.family
    brakes = np.zeros(len(points)) if durations is None else 1 / durations
    # A diagram in two parameters makes hundreds of searches.
    if family.size <= _MOST_STATES and (len(points) >= _MANY_STARTS or len(family.axes) == 2):
        roles = np.zeros((2, family.size), bool)
        roles[:, face.present] = face.singles
        own = family.constants if constants is None else constants
        limits = np.array([steps, reach], float)
        arguments = (face.place(points), face.mask, own, *roles, brakes[:, None], limits)
        rows = family.mapped(_compiled_loop, *arguments, holding=family.holds(constants))
        return rows[:, face.free], rows[:, -1] > 0
    return _numpy_loop(face, points, constants, brakes, steps, reach)


def is_allowed(linear: Linearisation, absent: Mask | Array) -> Any:
    """Whether the constraints hold, and no conserved total needs the absent states."""
    return ((abs(linear.velocity) < FED) | ~absent).all(axis=-1) & (linear.room >= 0)


def _step(xp: Any, velocity: Any, square: Any, brake: Any, single: Any, fed: Any) -> _Step:
    """By the array module `xp`. `single` and `fed` are as in `Face.singles`."""
    identity = np.eye(square.shape[-1], dtype=bool)
    sizes = xp.abs(square).sum(axis=-1)
    sound = xp.isfinite((sizes + velocity).sum(axis=-1))
    # The least brake makes the matrix regular on a continuum of equilibria. What is fed balances
    # in its plain rate, and an organism in its rate per head.
    diagonal = brake[..., None] + 1e-14 * sizes + 1e-200 - fed * velocity
    matrix = xp.where(identity, diagonal[..., None] - square, -square)
    if xp is np:
        matrix[~sound] = identity
    move = xp.where(sound[..., None], (_solved if xp is np else _eliminated)(matrix, velocity), 0.0)
    length = xp.abs(move).max(axis=-1, initial=0.0)
    # Amounts mostly act linearly, so they move so. Each is limited alone, or one that heads for 0
    # would hold up the rest.
    plain = xp.log1p(xp.clip(move, *np.expm1([-_LONGEST_MOVE, _LONGEST_MOVE])))
    others = xp.where(single, 0.0, xp.abs(move)).max(axis=-1, keepdims=True, initial=_LONGEST_MOVE)
    balanced = (xp.abs(velocity) <= _CONVERGED * sizes).all(axis=-1)
    return _Step(
        xp.where(single, plain, move * (_LONGEST_MOVE / others)),
        brake * xp.where(length > _LONGEST_MOVE, 2.0, xp.clip(2 * length, 0.1, 0.8)),
        sound,
        sound & (length < 1e3 * _CONVERGED) & balanced,
    )


def _numpy_loop(
    face: BoundaryFace,
    starts: np.ndarray,
    constants: np.ndarray | None,
    brakes: np.ndarray,
    steps: int,
    reach: float,
) -> tuple[np.ndarray, np.ndarray]:
    points, n = starts.copy(), len(face.present)
    found, going = np.zeros(len(points), bool), np.arange(len(points))
    for _ in range(steps):
        linear = face.linear(points[going], None if constants is None else constants[going])
        velocity, jacobian = face.own(linear)
        with np.errstate(all="ignore"):
            step = _step(np, velocity, jacobian[..., :n], brakes[going], *face.singles)
        points[going, :n] += step.move
        found[going], brakes[going] = step.rests & is_allowed(linear, face.mask), step.brake
        near = np.abs(points[going] - starts[going]).max(axis=1, initial=0.0) < reach
        if not len(going := going[step.sound & ~step.rests & near]):
            break
    return points, found


def _compiled_loop(
    family: ContinuationProblem,
    z: Array,
    absent: Array,
    constants: Array,
    single: Array,
    fed: Array,
    brake: Array,
    limits: Array,
    holding: bool,
) -> Array:
    """The last place of one start, and then 1 if it is an equilibrium."""
    n, (steps, reach) = family.size, limits
    start, place = z[:n], z[n:]

    def advance(now: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, u, brake, count = now
        linear = family.traced_linear(jnp.append(u, place), absent, constants, holding)
        # One program serves every face: an absent state has an equation that keeps it as it is.
        velocity = jnp.where(absent, 0.0, linear.velocity)
        square = jnp.where(absent | absent[:, None], -np.eye(n), linear.jacobian[:, :n])
        step = _step(jnp, velocity, square, brake, single, fed)
        u, count = jnp.where(absent, u, u + step.move), count + 1
        going = step.sound & ~step.rests & (jnp.abs(u - start).max() < reach) & (count < steps)
        return going, step.rests & is_allowed(linear, absent), u, step.brake, count

    first = (jnp.array(True), jnp.array(False), start, brake[0], jnp.zeros(()))
    _, found, u, _, _ = jax.lax.while_loop(lambda now: now[0], advance, first)
    return jnp.concatenate([u, place, found[None]])


def _solved(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrices) @ vectors[..., None])[..., 0]


def _eliminated(matrix: Array, vector: Array) -> Array:
    """Gaussian elimination with row pivoting, unrolled so that it lowers to few operations."""
    rows, upper = list(jnp.column_stack([matrix, vector])), []
    while rows:
        pivot, *rows = rows
        for i, row in enumerate(rows):
            larger = jnp.abs(row[0]) > jnp.abs(pivot[0])
            pivot, rows[i] = jnp.where(larger, row, pivot), jnp.where(larger, pivot, row)
        upper.append(pivot[1:] * (1 / pivot[0]))
        rows = [row[1:] - row[0] * upper[-1] for row in rows]
    solution = jnp.zeros(0)
    for row in reversed(upper):
        solution = jnp.append(row[-1] - (row[:-1] * solution).sum(), solution)
    return solution
