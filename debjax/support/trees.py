"""Pytrees whose arrays share a leading axis of rows."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

_FEW_TAKEN = 8


def repeated(tree: PyTree, count: int) -> PyTree:
    """Give each array a new leading axis, along which it is repeated `count` times."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def unset_rows(tree: PyTree, count: int) -> PyTree:
    """Make room for `count` rows like each array. They hold nothing until they are written."""
    return jax.tree.map(lambda x: jax.lax.empty((count, *x.shape), x.dtype), tree)


def take[T](tree: T, index: Any) -> T:
    """Return the same row, or rows, of each array."""
    return jax.tree.map(lambda rows: rows[index], tree)


def take_each(vectors: Sequence[Array], indices: Sequence[Any]) -> list[Array]:
    """Return each vector's elements at its own `indices`.

    Many are taken by one operation, since XLA compiles each such one and its derivative apart.
    """
    if len(vectors) <= _FEW_TAKEN:
        return [vector[own] for vector, own in zip(vectors, indices, strict=True)]
    different = {id(vector): vector for vector in vectors}
    starts = dict(zip(different, accumulate(map(len, different.values()), initial=0), strict=False))
    lengths = [len(own) for own in indices]
    offsets = np.repeat([starts[id(vector)] for vector in vectors], lengths)
    taken = jnp.concatenate([*different.values()])[jnp.concatenate(indices) + offsets]
    return jnp.split(taken, np.cumsum(lengths)[:-1])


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
