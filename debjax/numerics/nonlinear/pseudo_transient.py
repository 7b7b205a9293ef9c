"""Where a system comes to rest, by implicit steps that lengthen until they are Newton's.

A population is stepped in its logarithm, so the steps follow an invasion or a washout and do not
fall onto the empty state. They are only just accurate enough to keep to the course.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.numerics.linear import growth_estimate, leading_eigenvalue, pivoted, pivoted_unrolled
from debjax.numerics.llvm import lowered
from debjax.numerics.ode.status import Status

type Vector = Float[Array, " n"]
type Field = Callable[[Vector], Vector]

_TOLERANCE, _CONVERGED, _MOST_STEPS = 0.25, 1e-8, 500
# A dwindling state is held at the floor, from where it can recover. At the end it counts as gone.
_FLOOR, _GONE = 1e-100, 1e-60
# The longest step and the slowest decay that can be told from round-off, by the fastest rate.
_LONGEST, _SLOWEST = 1e12, 1e-11


@dataclasses.dataclass(frozen=True)
class StateLayout:
    """What each entry of a vector of states is.

    Attributes:
        positive: which never fall below 0.
        spans: the ranges of entries that are the cells of one population.
    """

    positive: tuple[bool, ...]
    spans: tuple[tuple[int, int], ...] = ()

    def totals(self, values: Vector) -> Vector:
        """Each entry, or for a cell the sum over its population."""
        for first, last in self.spans:
            values = values.at[first:last].set(values[first:last].sum())
        return values

    def own(self, matrix: Float[Array, "n n"], x: Vector) -> Vector:
        """`matrix @ x`, within each population alone."""
        product = jnp.diag(matrix) * x
        for first, last in self.spans:
            product = product.at[first:last].set(matrix[first:last, first:last] @ x[first:last])
        return product

    def sizes(self, x: Vector, scale: Vector) -> Vector:
        """What each entry's change is measured against."""
        totals = self.totals(x)
        return jnp.where(np.array(self.positive) & (totals > 0), totals, jnp.abs(x) + scale)


class SteadyState(NamedTuple):
    """A steady state, which is NaN unless `status` is `Status.OK`.

    Attributes:
        decay: the rate at which the slowest disturbance dies out.
    """

    x: Vector
    status: Int[Array, ""]
    decay: Float[Array, ""]
    steps: Int[Array, ""]


def stable_steady_state(
    field: Field, start: Vector, layout: StateLayout, scale: Vector, lower: bool = False
) -> SteadyState:
    """The stable steady state that `start` leads to, differentiated implicitly.

    A state that starts at 0 and is never fed stays there, whether or not it could invade. If
    asked to `lower` them, the loops are compiled by LLVM.
    """

    def solve(field: Field, start: Vector) -> tuple[Vector, tuple[Array, Array]]:
        return (lowered(_settle) if lower else _settle)(field, start, layout, scale, lower)

    def solve_linear(linear: Field, value: Vector) -> Vector:
        return solve_scaled(jax.jacfwd(linear)(jnp.zeros_like(value)), value, lower)

    scale = jax.lax.stop_gradient(scale)
    x, notes = jax.lax.custom_root(lambda x: field(x), start, solve, solve_linear, has_aux=True)
    (status, steps), matrix = jax.lax.stop_gradient(notes)
    x *= jnp.where(status == Status.OK, 1.0, jnp.nan)
    return SteadyState(x, status.astype(int), -leading_eigenvalue(matrix)[0], steps.astype(int))


def _settle(
    field: Field, start: Vector, layout: StateLayout, scale: Vector, lowering: bool
) -> tuple[Vector, tuple[Array, Array]]:
    """The end of the approach; its status and steps; and the matrix that decides its stability."""
    end = pseudo_transient(field, start, layout, scale, lowering)
    sizes = layout.sizes(end.x, scale)
    matrix = jax.jacfwd(field)(end.x) * sizes / sizes[:, None]
    gone = np.array(layout.positive) & (layout.totals(end.x) < _GONE)
    matrix = jnp.where(gone | gone[:, None], 0.0, matrix)
    fastest = jnp.abs(matrix).max() + gone.all()
    matrix -= jnp.diag(gone * fastest)
    growth = growth_estimate(matrix) if lowering else leading_eigenvalue(matrix)[0]
    status = jnp.select(
        [~end.converged, growth < -_SLOWEST * fastest, growth > _SLOWEST * fastest],
        [Status.NO_STEADY_STATE, Status.OK, Status.UNSTABLE],
        Status.NO_STEADY_STATE,
    )
    return jnp.where(gone, 0.0, end.x), (jnp.array([status, end.steps], float), matrix)


def solve_scaled(matrix: Float[Array, "n n"], value: Vector, lower: bool = False) -> Vector:
    """A linear solve whose rows and columns may be in very different units."""
    plain = jax.lax.stop_gradient(jnp.abs(matrix)) + 1e-300
    columns = 1 / plain.max(axis=0)
    rows = 1 / (plain * columns).max(axis=1)
    scaled = rows[:, None] * matrix * columns
    solved = _inverse(scaled) @ (rows * value) if lower else pivoted(scaled)[0](rows * value)
    return columns * solved


@jax.custom_jvp
def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Lowered code has no reverse mode of its own, which this rule gives it."""
    return lowered(lambda matrix: pivoted(matrix)[0](jnp.eye(len(matrix))))(matrix)


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = _inverse(primals[0])
    return inverted, -inverted @ tangents[0] @ inverted


class PseudoTransientState(NamedTuple):
    """How far the steps have come, and the length of the next."""

    x: Vector
    rates: Vector
    length: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def pseudo_transient(
    field: Field, start: Vector, layout: StateLayout, scale: Vector, lowering: bool = False
) -> PseudoTransientState:
    """Step from `start` to a steady state. It may be unstable, if it is the centre of a cycle."""
    positive, factorise = np.array(layout.positive), pivoted_unrolled if lowering else pivoted

    def step(now: PseudoTransientState) -> PseudoTransientState:
        x, length, jacobian = now.x, now.length, jax.jacfwd(field)(now.x)
        total, gain = layout.totals(x), layout.totals(now.rates)
        empty = positive & (total <= 0)
        size = jnp.where(empty & (gain > 0), gain * length, layout.sizes(x, scale))
        growth = jnp.where(positive & ~empty, gain / size, 0.0)
        idle = (empty & (gain <= 0)) | (positive & (total <= 2 * _FLOOR) & (growth < 0))
        # Only the part of a gain that is in proportion to the state is taken as exponential.
        own = layout.totals(layout.own(jacobian, x)) / size
        exponent = jnp.where(growth > 0, jnp.clip(own, 0.0, growth), growth)
        geometric = jnp.where(growth > 0, exponent / jnp.where(growth > 0, growth, 1.0), 1.0)

        linear = jacobian * size / size[:, None] - jnp.diag(exponent)
        linear = jnp.where(idle | idle[:, None], 0.0, linear)
        solve, sign = factorise(jnp.diag(jnp.where(idle, 1.0, 1 / length)) - linear)
        slope = jnp.where(idle, 0.0, now.rates / size)
        change = solve(slope)

        whole = layout.totals(change)
        in_logs = jnp.where(positive & ~empty, jnp.where(whole < 0, 1.0, geometric) * whole, 0.0)
        unit = jnp.where(positive, jnp.maximum(size * jnp.exp(in_logs), _FLOOR), size)
        reached = jnp.where(empty, jnp.maximum(whole, 0.0), 1 + (whole - in_logs)) * unit
        shape = jnp.maximum(x / size + (change - whole * (x / size)), 0.0)
        shape = jnp.where(_in_spans(layout), shape / (layout.totals(shape) + 1e-300), 1.0)
        after = jnp.where(idle, x, jnp.where(positive, reached * shape, x + change * size))
        rates = field(after)

        misses = solve(jnp.where(idle, 0.0, rates / unit - slope)) / 2
        error = jnp.max(layout.totals(jnp.abs(misses)) / (1 + jnp.abs(whole - in_logs)))
        # A negative determinant means a step too long to follow a growing disturbance.
        error = jnp.where(jnp.isfinite(error) & (sign > 0), error / _TOLERANCE, jnp.inf)
        taken, longest = error <= 1, _LONGEST / (jnp.abs(linear).max() + 1e-290)
        factor = jnp.clip(0.8 / jnp.sqrt(error), 0.2, jnp.where(error < 1e-3, 1e3, 6.0))
        return PseudoTransientState(
            jnp.where(taken, after, x),
            jnp.where(taken, rates, now.rates),
            jnp.minimum(length * factor, longest),
            now.steps + 1,
            taken & (length > longest / 4) & (jnp.abs(change).max() < _CONVERGED),
        )

    def going(now: PseudoTransientState) -> Array:
        return ~now.converged & (now.steps < _MOST_STEPS) & jnp.isfinite(now.rates).all()

    rates = field(start)
    pace = jnp.abs(layout.totals(rates) / layout.sizes(start, scale)).max()
    first = jnp.clip(jnp.nan_to_num(0.5 / pace), 1e-9, 1e3)
    return jax.lax.while_loop(
        going, step, PseudoTransientState(start, rates, first, jnp.array(0), jnp.array(False))
    )


def _in_spans(layout: StateLayout) -> Bool[np.ndarray, " n"]:
    cells = np.zeros(len(layout.positive), bool)
    for first, last in layout.spans:
        cells[first:last] = True
    return cells
