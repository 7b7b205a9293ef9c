r"""Newton's method from a nearby start, with the implicit derivative of its root.

Each step is $x \leftarrow x - J^{-1} f(x)$, where $J$ is the Jacobian of $f$. Nothing damps the
steps. For a distant start, see `roots.root`, which bisects, or `pseudo_transient`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from debjax.numerics.nonlinear.roots import solve_elementwise

type Function = Callable[[Array], Array]
type LinearSolver = Callable[[Float[Array, "n n"], Float[Array, " n"]], Float[Array, " n"]]

# Round-off may stop the steps from shrinking. A root still counts if the last step was within this
# multiple of the tolerance.
_ROUND_OFF_ALLOWANCE = 1e3
# After this many steps, each must be shorter than the one before.
_FREE_STEPS = 3


class NewtonStep(NamedTuple):
    """One step of Newton's method for a function that acts on each element alone.

    Attributes:
        x: The point after the step.
        step: What was subtracted to reach it.
        slope: The function's derivative before the step.
    """

    x: Array
    step: Array
    slope: Array


def newton(
    function: Function,
    start: Array,
    *,
    steps: int,
    tolerance: float | None = None,
    scale: ArrayLike = 1.0,
    solve_linear: LinearSolver | None = None,
    inverse_slope: Function | None = None,
    upper: float | None = None,
    accept: Callable[[Array], Bool[Array, "..."]] | None = None,
) -> Array:
    """Return the root of `function` that Newton's method reaches from `start`.

    The derivative with respect to whatever `function` closes over comes from the implicit function
    theorem. So it works in both modes, and does not depend on the start or on the steps taken.

    Args:
        function: Takes an array and gives an array of the same shape.
        start: The first guess.
        steps: How many steps to take; or, with a `tolerance`, the most that may be taken.
        tolerance: If given, the steps end once none moves an element by more than this share of
            `abs(start) + scale`. The root is NaN if they stop shrinking or run out well before
            that. Without a tolerance the cost is fixed, and nothing checks for convergence.
        scale: The size below which an element's step is judged in absolute terms.
        solve_linear: Solves `matrix @ x = vector`, for a coupled system of equations. Without it,
            `function` must act on each element alone, and each element has its own root.
        inverse_slope: One over the derivative of such an elementwise function, if that is cheaper
            than automatic differentiation.
        upper: A bound that no step may pass. Where the result rests on it, its derivative is 0.
        accept: A further test of the root. The root is NaN where this is false.

    Examples:
        >>> square_root = lambda a: newton(lambda x: x**2 - a, jnp.array(1.0), steps=8)
        >>> round(float(square_root(4.0)), 12), round(float(jax.grad(square_root)(4.0)), 12)
        (2.0, 0.25)
    """

    def find_root(function: Function, start: Array) -> Array:
        def advance(x: Array) -> tuple[Array, Array]:
            if solve_linear is not None:
                step = solve_linear(jax.jacfwd(function)(x), function(x))
            elif inverse_slope is not None:
                step = function(x) * inverse_slope(x)
            else:
                step = newton_step(function, x).step
            return x - step if upper is None else jnp.minimum(x - step, upper), step

        if tolerance is None:
            x = jax.lax.fori_loop(0, steps, lambda _, x: advance(x)[0], start)
        else:
            x = _until_converged(advance, start, steps, tolerance, scale)
        return x if accept is None else jnp.where(accept(x), x, jnp.nan)

    def solve_tangent(linear: Function, value: Array) -> Array:
        if solve_linear is None:
            return solve_elementwise(linear, value)
        return solve_linear(jax.jacfwd(linear)(jnp.zeros_like(value)), value)

    root = jax.lax.custom_root(function, start, find_root, solve_tangent)
    return root if upper is None else jnp.where(root >= upper, upper, root)


def newton_step(function: Function, x: Array) -> NewtonStep:
    """Take one step from `x`, which may be complex, for a function that acts on each element alone.

    This is the step that `newton` repeats. Use it directly only to see the last step or slope.
    """
    value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
    step = value / slope
    return NewtonStep(x - step, step, slope)


def _until_converged(
    advance: Callable[[Array], tuple[Array, Array]],
    start: Array,
    most_steps: int,
    tolerance: float,
    scale: ArrayLike,
) -> Array:
    """Repeat `advance` while its steps shrink. The result is NaN unless they have converged."""

    def body(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, length, _, count = carry
        x, step = advance(x)
        return x, jnp.max(jnp.abs(step) / (jnp.abs(start) + scale)), length, count + 1

    def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        _, length, previous_length, count = carry
        shrinking = (count < _FREE_STEPS) | (length < previous_length)
        return (length > tolerance) & shrinking & (count < most_steps)

    infinite = jnp.asarray(jnp.inf, float)
    x, length, _, _ = jax.lax.while_loop(
        unfinished, body, (start, infinite, infinite, jnp.array(0))
    )
    return jnp.where(length < _ROUND_OFF_ALLOWANCE * tolerance, x, jnp.nan)
