"""Steady states by pseudo-transient continuation, in JAX.

Linearly implicit Euler steps lengthen until they become Newton steps. A population is stepped in
its logarithm, so the steps follow an invasion or a washout and do not jump to the empty state. They
are only just accurate enough to follow the trajectory.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.numerics.linear import growth_estimate, leading_eigenvalue, pivoted, pivoted_unrolled
from debjax.numerics.llvm import lowered
from debjax.numerics.ode.status import Status

type Vector = Float[Array, " n"]
type Field = Callable[[Vector], Vector]

ROUGH_PATH = 0.25
"""The relative error allowed in one step, where the path need only be followed roughly."""

_CONVERGED = 1e-8  # the relative change in a long step below which the search has converged
_MOST_STEPS = 500  # along a rough path
_FLOOR = 1e-100  # a dwindling state is held here, from where it can recover
_GONE = 1e-60  # a state that ends below this counts as extinct
_UNFILLED = 1e-14  # a cell with less than this share of its population counts as empty
_LONGEST = 1e12  # the longest step, times the fastest rate
_SLOWEST = 1e-11  # the slowest decay that can be told from round-off, over the fastest rate


@dataclasses.dataclass(frozen=True)
class StateLayout:
    """The kind of each entry in a raveled vector of states.

    Attributes:
        positive: Whether each entry never falls below 0.
        spans: The start and stop of each range of entries that holds one population's grid cells.
    """

    positive: tuple[bool, ...]
    spans: tuple[tuple[int, int], ...] = ()

    def totals(self, values: Vector) -> Vector:
        """Replace each grid cell's entry by the sum over its population, and keep the others."""
        for first, last in self.spans:
            values = values.at[first:last].set(values[first:last].sum())
        return values

    def own(self, matrix: Float[Array, "n n"], x: Vector) -> Vector:
        """Return `matrix @ x` with only the diagonal block of each population or single state."""
        product = jnp.diag(matrix) * x
        for first, last in self.spans:
            product = product.at[first:last].set(matrix[first:last, first:last] @ x[first:last])
        return product

    def sizes(self, x: Vector, scale: Vector) -> Vector:
        """Return the size against which each entry's change is measured.

        It is the total for a positive state that is present, and otherwise `abs(x) + scale`.
        """
        totals = self.totals(x)
        return jnp.where(np.array(self.positive) & (totals > 0), totals, jnp.abs(x) + scale)


class SteadyState(NamedTuple):
    """The result of a search for a stable steady state.

    Attributes:
        x: The states, which are NaN unless `status` is `Status.OK`.
        status: The `Status` with which the search ended.
        decay: The rate at which the slowest disturbance dies out.
        steps: The number of steps tried.
    """

    x: Vector
    status: Int[Array, ""]
    decay: Float[Array, ""]
    steps: Int[Array, ""]


def stable_steady_state(
    field: Field,
    start: Vector,
    layout: StateLayout,
    scale: Vector,
    lower: bool = False,
    tolerance: float = ROUGH_PATH,
) -> SteadyState:
    """Find the stable steady state that `start` leads to, with implicit derivatives.

    A state that starts at 0 and is never fed stays there, whether or not it could invade, and its
    derivatives are exactly 0. If `lower` is true, LLVM compiles the loops. A smaller `tolerance`
    follows the path more closely, which matters near the divide between two stable states.
    """
    traced = eqx.filter_closure_convert(lambda x: field(x), start)
    arrays, structure = eqx.partition((traced, start, scale), eqx.is_array)
    frozen, start, scale = eqx.combine(jax.lax.stop_gradient(arrays), structure)
    settle = lowered(_settle) if lower else _settle
    found, held, (status, steps), matrix = settle(frozen, start, layout, scale, lower, tolerance)
    empty = (layout.totals(found) == 0) & np.array(layout.positive)

    def solve_linear(linear: Field, value: Vector) -> Vector:
        return _solve_empty_first(jax.jacfwd(linear)(jnp.zeros_like(value)), value, empty, lower)

    x = jax.lax.custom_root(
        lambda x: jnp.where(held > 0, -x, traced(x)), found, lambda _, x: x, solve_linear
    )
    x *= jnp.where(status == Status.OK, 1.0, jnp.nan)
    return SteadyState(x, status.astype(int), -leading_eigenvalue(matrix)[0], steps.astype(int))


def _settle(
    field: Field,
    start: Vector,
    layout: StateLayout,
    scale: Vector,
    lowering: bool,
    tolerance: float,
) -> tuple[Vector, Vector, Float[Array, " 2"], Float[Array, "n n"]]:
    """Search, and judge the end of the search.

    Returns:
        The states; 1 for each empty cell, and each state that is held at 0 against a loss; the
        status with the count of steps; and the matrix that decides stability.
    """
    end = pseudo_transient(field, start, layout, scale, lowering, tolerance)
    sizes = layout.sizes(end.x, scale)
    matrix = jax.jacfwd(field)(end.x) * sizes / sizes[:, None]
    gone = np.array(layout.positive) & (layout.totals(end.x) < _GONE)
    # A flux limiter's derivatives among cells that hold only round-off would feign an instability.
    unfilled = _in_spans(layout) & (end.x < _UNFILLED * sizes)
    ignored = gone | unfilled
    matrix = jnp.where(ignored | ignored[:, None], 0.0, matrix)
    fastest = jnp.abs(matrix).max() + gone.all()
    matrix -= jnp.diag(ignored * fastest)
    growth = growth_estimate(matrix) if lowering else leading_eigenvalue(matrix)[0]
    x = jnp.where(gone, 0.0, end.x)
    rates = field(x)
    gain = layout.totals(rates)
    # The search holds an emptied pool just above 0. If a rate jumps there, it saw the wrong side.
    moved = jnp.abs(rates - end.rates) > _CONVERGED * fastest * sizes
    jumps = jnp.where(gone, gain > _GONE**0.5 * fastest, moved).any()
    status = jnp.select(
        [~end.converged | jumps, growth < -_SLOWEST * fastest, growth > _SLOWEST * fastest],
        [Status.NO_STEADY_STATE, Status.OK, Status.UNSTABLE],
        Status.NO_STEADY_STATE,
    )
    held = jnp.where(unfilled | (gone & (gain < 0)), 1.0, 0.0)
    return x, held, jnp.array([status, end.steps], float), matrix


def _solve_empty_first(
    matrix: Float[Array, "n n"], value: Vector, empty: Bool[Array, " n"], lower: bool
) -> Vector:
    """Solve for the shift of a steady state, first that of its `empty` states and then the rest.

    No round-off then reaches an absent species from the others, which its growth would magnify.
    """
    matrix = jnp.where(empty & ~jnp.isfinite(jax.lax.stop_gradient(matrix)), 0.0, matrix)
    # An absent species that would neither grow nor decline has no pivot of its own.
    neutral = empty & (jnp.diag(matrix) == 0)
    blocks = jnp.where(empty == empty[:, None], matrix, 0.0) - jnp.diag(jnp.where(neutral, 1.0, 0))
    solve = _scaled_solver(blocks, lower)
    first = solve(jnp.where(empty, value, 0.0))
    return jnp.where(empty, first, solve(jnp.where(empty, 0.0, value - matrix @ first)))


def solve_scaled(matrix: Float[Array, "n n"], value: Vector, lower: bool = False) -> Vector:
    """Solve a linear system after equilibrating its rows and columns, whose units may differ."""
    return _scaled_solver(matrix, lower)(value)


def _scaled_solver(matrix: Float[Array, "n n"], lower: bool) -> Field:
    magnitudes = jax.lax.stop_gradient(jnp.abs(matrix)) + 1e-300
    columns = 1 / magnitudes.max(axis=0)
    rows = 1 / (magnitudes * columns).max(axis=1)
    scaled = rows[:, None] * matrix * columns
    solve = _inverse(scaled).__matmul__ if lower else pivoted(scaled)[0]
    return lambda value: columns * solve(rows * value)


@jax.custom_jvp
def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Invert a matrix in lowered code, which has a reverse mode only through this custom rule."""
    return lowered(lambda matrix: pivoted(matrix)[0](jnp.eye(len(matrix))))(matrix)


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = _inverse(primals[0])
    return inverted, -inverted @ tangents[0] @ inverted


class PseudoTransientState(NamedTuple):
    """The iterate `x` and its rates, the `length` of the next step, and the progress so far."""

    x: Vector
    rates: Vector
    length: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def pseudo_transient(
    field: Field,
    start: Vector,
    layout: StateLayout,
    scale: Vector,
    lowering: bool = False,
    tolerance: float = ROUGH_PATH,
) -> PseudoTransientState:
    """Step from `start` to a steady state, which may be the unstable one inside a cycle."""
    positive = np.array(layout.positive)
    most_steps = round(_MOST_STEPS * ROUGH_PATH / tolerance)
    factorise = pivoted_unrolled if lowering else pivoted

    def step(now: PseudoTransientState) -> PseudoTransientState:
        x, length = now.x, now.length
        jacobian = jax.jacfwd(field)(now.x)
        total, gain = layout.totals(x), layout.totals(now.rates)
        empty = positive & (total <= 0)
        size = jnp.where(empty & (gain > 0), gain * length, layout.sizes(x, scale))
        growth = jnp.where(positive & ~empty, gain / size, 0.0)
        idle = (empty & (gain <= 0)) | (positive & (total <= 2 * _FLOOR) & (growth < 0))
        # Only the part of a gain that is in proportion to the state is taken as exponential.
        self_growth = layout.totals(layout.own(jacobian, x)) / size
        exponent = jnp.where(growth > 0, jnp.clip(self_growth, 0.0, growth), growth)
        geometric = jnp.where(growth > 0, exponent / jnp.where(growth > 0, growth, 1.0), 1.0)

        linear = jacobian * size / size[:, None] - jnp.diag(exponent)
        linear = jnp.where(idle | idle[:, None], 0.0, linear)
        solve, sign = factorise(jnp.diag(jnp.where(idle, 1.0, 1 / length)) - linear)
        relative_rates = jnp.where(idle, 0.0, now.rates / size)
        change = solve(relative_rates)

        total_change = layout.totals(change)
        in_logs = jnp.where(
            positive & ~empty, jnp.where(total_change < 0, 1.0, geometric) * total_change, 0.0
        )
        unit = jnp.where(positive, jnp.maximum(size * jnp.exp(in_logs), _FLOOR), size)
        reached = (
            jnp.where(empty, jnp.maximum(total_change, 0.0), 1 + (total_change - in_logs)) * unit
        )
        shape = jnp.maximum(x / size + (change - total_change * (x / size)), 0.0)
        shape = jnp.where(_in_spans(layout), shape / (layout.totals(shape) + 1e-300), 1.0)
        after = jnp.where(idle, x, jnp.where(positive, reached * shape, x + change * size))
        rates = field(after)

        local_errors = solve(jnp.where(idle, 0.0, rates / unit - relative_rates)) / 2
        error = jnp.max(
            layout.totals(jnp.abs(local_errors)) / (1 + jnp.abs(total_change - in_logs))
        )
        # A negative determinant means a step too long to follow a growing disturbance.
        error = jnp.where(jnp.isfinite(error) & (sign > 0), error / tolerance, jnp.inf)
        accepted = error <= 1
        longest = _LONGEST / (jnp.abs(linear).max() + 1e-290)
        factor = jnp.clip(0.8 / jnp.sqrt(error), 0.2, jnp.where(error < 1e-3, 1e3, 6.0))
        return PseudoTransientState(
            x=jnp.where(accepted, after, x),
            rates=jnp.where(accepted, rates, now.rates),
            length=jnp.minimum(length * factor, longest),
            steps=now.steps + 1,
            converged=accepted & (length > longest / 4) & (jnp.abs(change).max() < _CONVERGED),
        )

    def unfinished(now: PseudoTransientState) -> Array:
        return ~now.converged & (now.steps < most_steps) & jnp.isfinite(now.rates).all()

    rates = field(start)
    fastest = jnp.abs(layout.totals(rates) / layout.sizes(start, scale)).max()
    first = jnp.clip(jnp.nan_to_num(0.5 / fastest), 1e-9, 1e3)
    return jax.lax.while_loop(
        unfinished, step, PseudoTransientState(start, rates, first, jnp.array(0), jnp.array(False))
    )


def _in_spans(layout: StateLayout) -> Bool[np.ndarray, " n"]:
    cells = np.zeros(len(layout.positive), bool)
    for first, last in layout.spans:
        cells[first:last] = True
    return cells
