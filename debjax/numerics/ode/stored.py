"""The stored form of the states, in which a positive one is its logarithm.

It then keeps its relative accuracy however far it falls. Exactly 0 has a form of its own.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.numerics.ode.system import System

# An empty state is stored as _EMPTY + x. The sum is _EMPTY, but it carries the derivative of x.
_EMPTY = -1e300
# Rates per unit of a rarer state are evaluated here, where products of two states do not underflow.
LOG_FLOOR = -340.0


def encode(x: Float[Array, "*batch n"], positive: Any) -> Float[Array, "*batch n"]:
    """Return the stored form of the states `x`. It is NaN for a positive state that is negative."""
    empty = x == 0
    logged = jnp.log(jnp.where(positive & ~empty, x, 1.0))
    return jnp.where(positive, jnp.where(empty, _EMPTY + x, logged), x)


def decode(stored: Float[Array, "*batch n"], positive: Any) -> Float[Array, "*batch n"]:
    """Return the states from their stored form, which inverts `encode`."""
    empty = is_empty(stored, positive)
    unlogged = jnp.exp(jnp.where(positive, stored, 0.0))
    return jnp.where(positive, jnp.where(empty, stored - _EMPTY, unlogged), stored)


def is_empty(stored: Float[Array, "*batch n"], positive: Any) -> Bool[Array, "*batch n"]:
    """Return a mask of the positive states that are exactly 0, and not merely tiny."""
    return positive & (stored <= _EMPTY)


def apply_bolus(system: System, t: Array, stored: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return the stored states just after any bolus that `system` adds at the time `t`."""
    bolus = system.bolus(t)
    if bolus is None:
        return stored
    amount, receives = bolus
    positive = system.positive()
    receives = receives & ((amount != 0) | (stored > LOG_FLOOR) | is_empty(stored, positive))
    after = jnp.where(receives, decode(stored, positive) + amount, 1.0)
    return jnp.where(receives, encode(after, positive), stored)


def as_empty(stored: Float[Array, " n"], positive: Any) -> Float[Array, " n"]:
    """Return the stored form of 0, with the derivatives of the positive states that are given."""
    return _EMPTY + decode(stored, positive)
