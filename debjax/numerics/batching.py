"""Applying a function to each row of a batch, in the way that suits the lowering of its solves."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from debjax.support.trees import take


def map_rows(function: Callable[[PyTree], Any], rows: PyTree, vectorised: bool) -> Any:
    """Apply the function to each row along the leading axis of `rows`, and stack the results.

    If `vectorised`, the rows run under `vmap`, which suits solves that LLVM lowers.
    Otherwise they run one after another. That is faster for XLA's own solves, since under `vmap`
    each step would copy every table of every run.
    """
    if len(jax.tree.leaves(rows)[0]) == 1:
        return jax.tree.map(lambda x: x[None], function(take(rows, 0)))
    return jax.vmap(function)(rows) if vectorised else jax.lax.map(function, rows)
