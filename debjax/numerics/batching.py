"""Applying a function to each row of a batch, in the way that suits the lowering of its solves."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from debjax.support.trees import take


def map_rows(function: Callable[[PyTree], Any], rows: PyTree, lanes: bool) -> Any:
    """Stack the function's results over the leading axis of the `rows`.

    Solves that LLVM lowers run side by side in `lanes`. XLA's own are faster one after another,
    since under `vmap` each step would copy every table of every run.
    """
    if len(jax.tree.leaves(rows)[0]) == 1:
        return jax.tree.map(lambda x: x[None], function(take(rows, 0)))
    return jax.vmap(function)(rows) if lanes else jax.lax.map(function, rows)
