"""Powers and roots that replace JAX's rules of differentiation, which give NaN at a base of 0.

Each has its true value. Each derivative, of any order, is the true one wherever that is finite,
and 0 elsewhere. So a dose of 0 or an empty pool spoils no other derivative.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike

SAFE_POWER = "safe_power"
"""The name in a jaxpr of a safe power or square root. Its operands are the base and exponent."""


def safe_power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """Return `base ** exponent`, with derivatives that are finite at a base of 0.

    Examples:
        >>> [float(jax.grad(safe_power)(0.0, exponent)) for exponent in (0.5, 1.0, 1.5)]
        [0.0, 1.0, 0.0]
    """
    return _power(*jnp.broadcast_arrays(jnp.asarray(base, float), jnp.asarray(exponent, float)))


def safe_sqrt(x: ArrayLike) -> Array:
    """Return the square root of `x`, with derivatives of 0 at 0."""
    return _square_root(jnp.asarray(x, float), 0.5)


def safe_cbrt(x: ArrayLike) -> Array:
    """Return the cube root of `x`, with derivatives of 0 at 0."""
    return _cube_root(jnp.asarray(x, float), 1 / 3)


def _with_power_rule(name: str, value: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    value.__name__ = name
    power = jax.custom_jvp(value)

    def jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        base, exponent = primals
        terms = []
        if not isinstance(tangents[0], SymbolicZero):
            terms.append(exponent * _finite_power(base, exponent - 1) * tangents[0])
        if not isinstance(tangents[1], SymbolicZero):
            logarithm = jnp.log(jnp.where((base > 0) & (base < jnp.inf), base, 1.0))
            terms.append(_finite_power(base, exponent) * logarithm * tangents[1])
        return power(base, exponent), sum(terms[1:], terms[0])

    power.defjvp(jvp, symbolic_zeros=True)
    return power


def _with_root_rule(
    name: str, value: Callable[[Array, Any], Array], degree: int
) -> Callable[..., Array]:
    value.__name__ = name
    root = jax.custom_jvp(value)

    @root.defjvp
    def jvp(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
        found = root(*primals)
        regular = jnp.abs(found) > 0
        slope = 1 / (degree * jnp.where(regular, found, 1.0) ** (degree - 1))
        return found, jnp.where(regular, slope, 0.0) * tangents[0]

    return root


def _finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0.0)


_power = _with_power_rule(SAFE_POWER, lambda base, exponent: base**exponent)
_finite_power = _with_power_rule(
    "finite_power", lambda base, exponent: _finite_or_zero(base**exponent)
)
_square_root = _with_root_rule(SAFE_POWER, lambda x, _: jnp.sqrt(x), degree=2)
_cube_root = _with_root_rule("safe_cbrt", lambda x, _: jnp.cbrt(x), degree=3)
