"""Defining new JAX primitives, with their rules for compilation, derivatives and batching."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def define_primitive(
    name: str,
    *,
    evaluate: Callable[..., Any],
    result_types: Callable[..., Any],
    batch: Callable[..., Any],
    multiple_results: bool,
    jvp: Callable[..., Any] | None = None,
    transpose: Callable[..., Any] | None = None,
    evaluate_on_cpu: Callable[..., Any] | None = None,
    evaluate_eagerly: Callable[..., Any] | None = None,
) -> Callable[..., Any]:
    """Register a primitive with JAX, and return the function that applies it.

    That function takes arrays by position and hashable parameters by keyword. Each rule below is
    also given the parameters by keyword.

    Args:
        name: What the primitive is called in a jaxpr.
        evaluate: Computes the results from the arrays with JAX's own operations.
        result_types: Gives the `array_type` of each result from the types of the arrays.
        batch: The rule for `vmap`. From the size of the batch, the arrays and the batch axis of
            each, it gives the results and their batch axes. At least one array has such an axis.
        multiple_results: Whether the primitive returns a sequence of arrays, and not one array.
        jvp: The rule for forward mode. From the arrays and their tangents, it gives the results
            and their tangents.
        transpose: The rule for reverse mode, for a primitive that is linear in some arrays. From
            the results' cotangents and the arrays, it gives a cotangent or `None` for each array.
        evaluate_on_cpu: Replaces `evaluate` in code that is compiled for the CPU.
        evaluate_eagerly: Replaces `evaluate` outside `jit`.
    """

    def batch_if_needed(axis_data: Any, args: Any, axes: Any, **params: Any) -> Any:
        if any(axis is not None for axis in axes):
            return batch(axis_data.size, args, axes, **params)
        results = primitive.bind(*args, **params)
        return results, [None] * len(results) if multiple_results else None

    primitive = Primitive(name)
    primitive.multiple_results = multiple_results
    primitive.def_impl(evaluate_eagerly or evaluate)
    primitive.def_abstract_eval(result_types)
    mlir.register_lowering(primitive, mlir.lower_fun(evaluate, multiple_results=multiple_results))
    if evaluate_on_cpu is not None:
        lowering = mlir.lower_fun(evaluate_on_cpu, multiple_results=multiple_results)
        mlir.register_lowering(primitive, lowering, platform="cpu")
    if jvp is not None:
        ad.primitive_jvps[primitive] = jvp
    if transpose is not None:
        ad.primitive_transposes[primitive] = transpose
    batching.fancy_primitive_batchers[primitive] = batch_if_needed
    return primitive.bind


def array_type(shape: Sequence[int], dtype: Any) -> Any:
    """Return JAX's abstract value for an array of this shape and type."""
    return jax.core.ShapedArray(tuple(shape), dtype)


def is_symbolic_zero(tangent: Any) -> bool:
    """Return whether a tangent or cotangent is JAX's placeholder for an array of zeros."""
    return isinstance(tangent, ad.Zero)


def symbolic_zero_like(primal: Array) -> Any:
    """Return the placeholder that says that this array's tangent is zero."""
    return ad.Zero(jax.typeof(primal).to_tangent_aval())


def instantiate_zeros(tangent: Any) -> Array:
    """Return a tangent or cotangent as a real array, even if it is a symbolic zero."""
    return ad.instantiate_zeros(tangent)


def needs_cotangent(operand: Any) -> bool:
    """Return whether a transpose rule must give a cotangent for this operand."""
    return ad.is_undefined_primal(operand)


def batch_axis_first(array: Array, axis: int | None, size: int) -> Array:
    """Move an array's batch axis to the front, or give it one of this `size` if it has none."""
    return batching.bdim_at_front(array, axis, size)
