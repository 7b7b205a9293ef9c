"""Searching a sorted table, in a way that is fast under both XLA and LLVM."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

# Up to this many comparisons are quicker than a binary search.
_MOST_FOR_ONE = 16  # for one value
_MOST_FOR_MANY = 2**14  # for an array of values


def count_below(table: Any, values: Any, or_equal: bool = False) -> Array:
    """Count the entries of the sorted `table` below each value, with ties if `or_equal`."""
    few = len(table) * jnp.size(values) <= (_MOST_FOR_MANY if jnp.ndim(values) else _MOST_FOR_ONE)
    if few:
        values = jnp.asarray(values)[..., None]
        return jnp.sum(table <= values if or_equal else table < values, axis=-1)
    return jnp.searchsorted(table, values, "right" if or_equal else "left").astype(int)
