"""Roots of a function of one number, at a fixed cost and with exact derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from debjax.numerics.continuity import continuous

_HALVINGS = 64


@continuous
def root(function: Callable[[Array], Array], lower: ArrayLike, upper: ArrayLike) -> Array:
    """Return where `function` changes sign between two finite bounds, or NaN if it does not.

    It bisects to 1e-19 of the bracket, so solve for the logarithm of a root that may be tiny. The
    derivative by whatever `function` closes over is the implicit one, and 0 where there is no
    root or no slope. A function that acts on each element of an array has a root for each.

    Examples:
        >>> cube_root = lambda a: root(lambda x: x**3 - a, 0.0, 10.0)
        >>> round(float(cube_root(8.0)), 12), round(float(1 / jax.grad(cube_root)(8.0)), 12)
        (2.0, 12.0)
    """
    ends = jnp.asarray(lower, float), jnp.asarray(upper, float)
    signs = (jnp.sign(function(end)) for end in ends)
    lower, upper, first, last = jax.lax.stop_gradient(jnp.broadcast_arrays(*ends, *signs))

    def bisect(function: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            short = function(middle) * first > 0
            return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

        return jax.lax.fori_loop(0, _HALVINGS, halve, (lower, upper))[1]

    found = jax.lax.custom_root(function, jnp.asarray(lower), bisect, solve_elementwise)
    return jnp.where(first * last <= 0, found, jnp.nan)


def solve_elementwise(linear: Callable[[Array], Array], value: Array) -> Array:
    """Solve `linear(x) = value` for a map that scales each element; 0 where it scales by 0."""
    slope = linear(jnp.ones_like(value))
    return value / jnp.where(slope == 0, jnp.inf, slope)
