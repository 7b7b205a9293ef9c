"""Finding a number's place in a sorted table, in a way that suits both lowerings."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

# Up to so many comparisons are quicker than a bisection, for one number and for a batch of them.
_MOST_FOR_ONE, _MOST_FOR_MANY = 16, 2**14


def count_below(table: Any, values: Any, or_equal: bool = False) -> Array:
    """Return how many entries of the sorted `table` are below each value, `or_equal` to it."""
    few = len(table) * jnp.size(values) <= (_MOST_FOR_MANY if jnp.ndim(values) else _MOST_FOR_ONE)
    if few:
        values = jnp.asarray(values)[..., None]
        return jnp.sum(table <= values if or_equal else table < values, axis=-1)
    return jnp.searchsorted(table, values, "right" if or_equal else "left").astype(int)
