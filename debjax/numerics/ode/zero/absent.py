"""The limit on a step that comes from states which stay at exactly 0.

Such a state has no error to control, but its derivative obeys a linear equation and may grow, as
that of an invader does. The step is limited by the fastest growth of the absent states together.
It is not limited by the rates at which they would pass matter among themselves.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.numerics.linear import factorise

# The error of a step in which they would grow too fast by feeding each other.
_TOO_FAST = 16.0


def growth_error(
    jacobian: Float[Array, "n n"], absent: Bool[Array, " n"], allowed: Float[Array, ""]
) -> Float[Array, " n"]:
    """Return an error that is above 1 if the absent states grow at more than the `allowed` rate."""
    among = jnp.where(absent[:, None] & absent, jacobian, 0.0) / allowed
    own = jnp.maximum(jnp.diagonal(among), 0.0) ** 5
    if len(absent) == 1:
        return own
    # No feed is negative. So this solution is positive exactly if every eigenvalue is below 1.
    held = factorise(jnp.eye(len(absent)) - among)(jnp.ones(len(absent)))
    return jnp.where((held < 0) & (own.max() <= 1), _TOO_FAST, own)
