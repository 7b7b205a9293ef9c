"""Pytrees whose arrays share a leading axis of rows."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def repeated(tree: PyTree, count: int) -> PyTree:
    """Give each array a new leading axis, along which it is repeated `count` times."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def unset_rows(tree: PyTree, count: int) -> PyTree:
    """Make room for `count` rows like each array. They hold nothing until they are written."""
    return jax.tree.map(lambda x: jax.lax.empty((count, *x.shape), x.dtype), tree)


def take[T](tree: T, index: Any) -> T:
    """Return the same row, or rows, of each array."""
    return jax.tree.map(lambda rows: rows[index], tree)


def without_derivative[T](tree: T) -> T:
    """Stop the gradient of each array. A model's options, such as a count, stay as they are."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def with_row(tree: PyTree, index: Array, row: PyTree) -> PyTree:
    """Return the tree with the row at `index` of each array replaced by its leaf in `row`."""

    def replace(rows: Array, x: Array) -> Array:
        # The bare primitive, by which the lowering knows a table that it can write in place.
        starts = index, *[jnp.zeros_like(index)] * x.ndim
        return jax.lax.dynamic_update_slice_p.bind(rows, x[None], *starts)

    return jax.tree.map(replace, tree, row)
