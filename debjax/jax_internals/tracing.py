"""Asking whether JAX is tracing, and stepping outside a trace."""

import contextlib
from typing import Any

import jax.core
from jax.extend import linear_util


def is_traced(value: Any) -> bool:
    """Return whether a value is a tracer of `jit`, `grad` or `vmap`, which Python cannot read."""
    return isinstance(value, jax.core.Tracer)


def outside_any_trace() -> contextlib.AbstractContextManager[Any]:
    """Return a context in which operations run at once, even in the middle of a trace."""
    return jax.core.eval_context()


def is_tracing_race(error: BaseException) -> bool:
    """Return whether this is what JAX raises when two threads first trace one derivative rule."""
    return isinstance(error, linear_util.StoreException)
