"""Newton's method for the equilibria on a boundary face, from many starts at once.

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

# The most steps from one start, unless another number is given.
_STEPS = 120
# No step changes a coordinate by more than this.
_LONGEST_MOVE = 2.0
# At an equilibrium, each rate is below this share of the size of its row of the Jacobian.
_CONVERGED = 1e-10
# A state that has moved by this many e-folds is heading for 0 or for infinity.
_REACH = 40.0
# Compiling the loop pays from this many starts on.
_MANY_STARTS = 2000
# It does not pay for a model with more states than this.
_MOST_STATES = 16
# The steps in which a distribution settles, as multiples of the time spent in a typical cell.
_SETTLING = (0.5, 2.0, 8.0, 32.0)


class _Step(NamedTuple):
    """One damped Newton step.

    Attributes:
        move: The change of the coordinates.
        damping: One over the length in time of the next step. 0 gives a plain Newton step.
        finite: Whether the rates and the Jacobian were finite before the change.
        converged: Whether the point was an equilibrium before the change.
    """

    move: Any
    damping: Any
    finite: Any
    converged: Any


def damped_newton(
    face: BoundaryFace,
    points: np.ndarray,
    constants: np.ndarray | None = None,
    durations: np.ndarray | None = None,
    steps: int = _STEPS,
    reach: float = _REACH,
) -> tuple[np.ndarray, np.ndarray]:
    """Return where each of the points leads to, and whether that is an equilibrium.

    The steps are Newton's. With `durations` this is pseudo-transient continuation: they begin as
    implicit steps of that length in time, which follow the flow towards a stable equilibrium, and
    lengthen. They lengthen quickly, so a start near a saddle may still end on it.
    `numerics.nonlinear.pseudo_transient` controls its error, and keeps to the flow.
    """
    problem = face.problem
    dampings = np.zeros(len(points)) if durations is None else 1 / durations
    # A diagram in two parameters makes hundreds of searches.
    if problem.size <= _MOST_STATES and (len(points) >= _MANY_STARTS or len(problem.axes) == 2):
        roles = np.zeros((2, problem.size), bool)
        roles[:, face.present] = face.singles
        own = problem.constants if constants is None else constants
        limits = np.array([steps, reach], float)
        arguments = (face.place(points), face.mask, own, *roles, dampings[:, None], limits)
        rows = problem.mapped(_compiled_loop, *arguments, holding=problem.holds(constants))
        return rows[:, face.free], rows[:, -1] > 0
    return _numpy_loop(face, points, constants, dampings, steps, reach)


def with_settled_shapes(face: BoundaryFace, point: np.ndarray) -> np.ndarray:
    """Let the distributions relax by a few implicit steps, with all totals and other states held.

    A limiter can make Newton's method diverge from a distribution that has kinks or steps.
    """
    z = face.place(point)
    spans = [slice(*span) for span in face.problem.transform.layout.spans if not face.mask[span[0]]]
    for length in _SETTLING:
        velocity, jacobian, _ = face.problem.linear(z, face.mask)
        for cells in spans:
            block = jacobian[cells, cells] - jacobian[cells, cells].mean(axis=0)
            damping = np.median(np.abs(block.diagonal())) / length + 1e-200
            move = _numpy_solve(
                damping * np.eye(len(block)) - block, velocity[cells] - velocity[cells].mean()
            )
            level = z[cells].mean() - 1 / len(block)
            shares = np.maximum(z[cells] + move - level, 0.0)
            z[cells] = shares / shares.sum() + level
    return z[face.free]


def is_allowed(linear: Linearisation, absent: Mask | Array) -> Any:
    """Return whether the constraints hold, and no conserved total needs the absent states."""
    return ((abs(linear.velocity) < FED) | ~absent).all(axis=-1) & (linear.margin >= 0)


def _step(xp: Any, velocity: Any, jacobian: Any, damping: Any, single: Any, fed: Any) -> _Step:
    """Compute one step with the array module `xp`, which is NumPy or `jax.numpy`.

    `single` and `fed` are the two masks of `BoundaryFace.singles`.
    """
    identity = np.eye(jacobian.shape[-1], dtype=bool)
    sizes = xp.abs(jacobian).sum(axis=-1)
    finite = xp.isfinite((sizes + velocity).sum(axis=-1))
    # The least damping makes the matrix regular on a continuum of equilibria. What is fed balances
    # in its plain rate, and an organism in its rate per head.
    diagonal = damping[..., None] + 1e-14 * sizes + 1e-200 - fed * velocity
    matrix = xp.where(identity, diagonal[..., None] - jacobian, -jacobian)
    if xp is np:
        matrix[~finite] = identity
    solve = _numpy_solve if xp is np else _unrolled_solve
    move = xp.where(finite[..., None], solve(matrix, velocity), 0.0)
    length = xp.abs(move).max(axis=-1, initial=0.0)
    # Amounts mostly act linearly, so they move so. Each is limited alone, or one that heads for 0
    # would hold up the rest.
    plain = xp.log1p(xp.clip(move, *np.expm1([-_LONGEST_MOVE, _LONGEST_MOVE])))
    others = xp.where(single, 0.0, xp.abs(move)).max(axis=-1, keepdims=True, initial=_LONGEST_MOVE)
    balanced = (xp.abs(velocity) <= _CONVERGED * sizes).all(axis=-1)
    return _Step(
        move=xp.where(single, plain, move * (_LONGEST_MOVE / others)),
        damping=damping * xp.where(length > _LONGEST_MOVE, 2.0, xp.clip(2 * length, 0.1, 0.8)),
        finite=finite,
        converged=finite & (length < 1e3 * _CONVERGED) & balanced,
    )


def _numpy_loop(
    face: BoundaryFace,
    starts: np.ndarray,
    constants: np.ndarray | None,
    dampings: np.ndarray,
    steps: int,
    reach: float,
) -> tuple[np.ndarray, np.ndarray]:
    points = starts.copy()
    n = len(face.present)
    found = np.zeros(len(points), bool)
    going = np.arange(len(points))
    for _ in range(steps):
        linear = face.linear(points[going], None if constants is None else constants[going])
        velocity, jacobian = face.own(linear)
        with np.errstate(all="ignore"):
            step = _step(np, velocity, jacobian[..., :n], dampings[going], *face.singles)
        points[going, :n] += step.move
        found[going] = step.converged & is_allowed(linear, face.mask)
        dampings[going] = step.damping
        near = np.abs(points[going] - starts[going]).max(axis=1, initial=0.0) < reach
        going = going[step.finite & ~step.converged & near]
        if not len(going):
            break
    return points, found


def _compiled_loop(
    problem: ContinuationProblem,
    z: Array,
    absent: Array,
    constants: Array,
    single: Array,
    fed: Array,
    damping: Array,
    limits: Array,
    holding: bool,
) -> Array:
    """Return the last point reached from one start, followed by 1 if it is an equilibrium."""
    n = problem.size
    steps, reach = limits
    start, place = z[:n], z[n:]

    def advance(now: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, u, damping, count = now
        linear = problem.traced_linear(jnp.append(u, place), absent, constants, holding)
        # One program serves every face: an absent state has an equation that keeps it as it is.
        velocity = jnp.where(absent, 0.0, linear.velocity)
        jacobian = jnp.where(absent | absent[:, None], -np.eye(n), linear.jacobian[:, :n])
        step = _step(jnp, velocity, jacobian, damping, single, fed)
        u = jnp.where(absent, u, u + step.move)
        count = count + 1
        going = step.finite & ~step.converged & (jnp.abs(u - start).max() < reach) & (count < steps)
        return going, step.converged & is_allowed(linear, absent), u, step.damping, count

    first = (jnp.array(True), jnp.array(False), start, damping[0], jnp.zeros(()))
    _, found, u, _, _ = jax.lax.while_loop(lambda now: now[0], advance, first)
    return jnp.concatenate([u, place, found[None]])


def _numpy_solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrices) @ vectors[..., None])[..., 0]


def _unrolled_solve(matrix: Array, vector: Array) -> Array:
    """Solve by Gaussian elimination with row pivoting, unrolled to lower to few operations."""
    rows = list(jnp.column_stack([matrix, vector]))
    upper = []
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
