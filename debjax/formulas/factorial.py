"""The factorial, as a smooth function that is exact at whole numbers."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from debjax.numerics.continuity import continuous


@continuous
def factorial(n: ArrayLike) -> Array:
    """Return the gamma function of `n + 1`, for any `n` above -1.

    Examples:
        >>> factorial(jnp.array([0, 5, 10, -2])).tolist()
        [1.0, 120.0, 3628800.0, nan]
    """
    n = jnp.asarray(n, float)
    value = jnp.exp(jax.lax.lgamma(n + 1))
    round_off = jnp.where(n == jnp.floor(n), jnp.floor(value + 0.5) - value, 0.0)
    return jnp.where(n > -1, value + jax.lax.stop_gradient(round_off), jnp.nan)
