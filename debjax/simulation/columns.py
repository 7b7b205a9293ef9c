"""Numbers that are checked in NumPy when they are known, and left to JAX when they are traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from debjax.errors import InputError
from debjax.jax_internals.tracing import is_traced


def numbers(given: Any, what: str) -> Any:
    """Return an array of floats, which is NumPy's unless some of the `given` are traced."""
    if is_traced(given) and given.dtype == float:
        return given
    try:
        if given is None or isinstance(given, str):
            raise TypeError
        library = jnp if any(map(is_traced, jax.tree.leaves(given))) else np
        return library.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be given in numbers, not as {given!r:.60}.") from None


def in_order_of(times: Any, *columns: Any) -> list[Any]:
    """Sort the `times`, and each column along with them. A single number stays as it is."""
    if len(times) < 2:
        return [times, *columns]
    library = jnp if is_traced(times) else np
    order = library.argsort(times, stable=True)
    return [
        (jnp.asarray(column) if library is jnp else column)[order] if column.ndim else column
        for column in (times, *columns)
    ]


def in_row(column: Any, row: Any) -> jax.Array:
    """Return a column's entry in the `row`, or the one number that stands for all its rows."""
    column = jnp.asarray(column, float)
    return column[jnp.clip(row.astype(int), 0, len(column) - 1)] if column.ndim else column
