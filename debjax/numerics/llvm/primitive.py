"""A lowered function as one JAX operation, which can be batched and differentiated forwards."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from debjax.errors import InputError
from debjax.jax_internals.primitives import (
    array_type,
    define_primitive,
    is_symbolic_zero,
    symbolic_zero_like,
)
from debjax.numerics.llvm import engine, ffi
from debjax.numerics.llvm.kernel import Batching, BatchProgram, ScalarProgram
from debjax.numerics.llvm.simd.program import SimdProgram


def machine_obstacle() -> str | None:
    """Return why nothing is to be lowered here, or `None`. This compiles nothing.

    The reason completes the sentence "XLA is used because ...".
    """
    chosen = os.environ.get("DEBJAX_BACKEND", "").strip().lower()
    if chosen not in ("", "llvm", "xla"):
        raise InputError(f'DEBJAX_BACKEND must be "llvm" or "xla", not "{chosen}". Or unset it.')
    if chosen == "xla":
        return "DEBJAX_BACKEND asks for it"
    if (device := jax.default_backend()) != "cpu":
        return f"JAX runs on a {device}"
    return None


def obstacle(function: Callable[..., Any], *args: Any, long_arrays: bool = False) -> str | None:
    """Return why a function of these arguments cannot be lowered, or `None` if it can."""
    return _obstacle(_traced(function, args, long_arrays)[0])


def lowered[**P, R](function: Callable[P, R], long_arrays: bool = False) -> Callable[P, R]:
    """Return the same function, compiled by LLVM where it can be and by XLA where not.

    It suits loops over arrays of up to some hundred numbers. It works under `jit` and `jvp`, and
    under `vmap`, whose members share SIMD lanes. For reverse mode, give it a custom rule.

    With `long_arrays` the arrays are not unrolled, and the lanes hold their neighbouring elements.

    Examples:
        >>> halved = lowered(lambda x: jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x))
        >>> jax.vmap(halved)(jnp.array([3.0, 40.0])).tolist()
        [0.75, 0.625]
    """

    def call(*args: Any) -> Any:
        program, operands, layout = _traced(function, args, long_arrays)
        return layout.unflatten(_bind(*operands, program=program, batched=(), shape=()))

    return call  # pyright: ignore[reportReturnType]


def _traced(
    function: Callable[..., Any], args: tuple, long_arrays: bool
) -> tuple[BatchProgram, list[Any], Any]:
    arrays, static = eqx.partition(args, eqx.is_array)
    program, closure, layout = (SimdProgram if long_arrays else ScalarProgram).traced(
        lambda arrays: function(*eqx.combine(arrays, static)), arrays
    )
    return program, [*closure, *jax.tree.leaves(arrays)], layout


def _obstacle(program: BatchProgram) -> str | None:
    reason = engine.obstacle() or ffi.version_obstacle() or program.function
    return reason if isinstance(reason, str) else None


def _result_types(
    *_: Any, program: BatchProgram, batched: Batching, shape: tuple[int, ...]
) -> list[Any]:
    return [array_type((*shape, *x.shape), x.dtype) for x in program.jaxpr.out_avals]


def _by_xla(*args: Any, program: BatchProgram, batched: Batching, shape: tuple[int, ...]) -> Any:
    function: Any = program
    for has_axis in reversed(batched):
        function = jax.vmap(function, in_axes=tuple(0 if has else None for has in has_axis))
    return function(*args)


def _on_cpu(*args: Any, program: BatchProgram, batched: Batching, shape: tuple[int, ...]) -> Any:
    if _obstacle(program) or 0 in shape or not ffi.passes_self_test():
        return _by_xla(*args, program=program, batched=batched, shape=shape)
    return ffi.call(program, batched, shape, *args)


def _eagerly(*args: Any, **params: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_bind, **params))(*args)


def _jvp(
    primals: Sequence[Any],
    tangents: Sequence[Any],
    program: BatchProgram,
    batched: Batching,
    shape: Any,
) -> tuple[list[Any], list[Any]]:
    """Compute the values and the tangents in separate calls, so `vmap` can batch the latter."""
    moving = tuple(not is_symbolic_zero(tangent) for tangent in tangents)
    results = _bind(*primals, program=program, batched=batched, shape=shape)

    def those_moving(items: Sequence[Any]) -> list[Any]:
        return [item for item, moves in zip(items, moving, strict=True) if moves]

    changes = _bind(
        *primals,
        *those_moving(tangents),
        program=program.tangents(moving),
        batched=tuple((*has_axis, *those_moving(has_axis)) for has_axis in batched),
        shape=shape,
    )
    remaining = iter(changes)
    return results, [
        next(remaining) if x.dtype == np.float64 else symbolic_zero_like(x) for x in results
    ]


def _batch(
    size: int, args: Sequence[Any], axes: Any, program: BatchProgram, batched: Batching, shape: Any
) -> tuple[list[Any], list[int]]:
    has_axis = tuple(axis is not None for axis in axes)
    args = [
        x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(args, axes, strict=True)
    ]
    results = _bind(*args, program=program, batched=(has_axis, *batched), shape=(size, *shape))
    return results, [0] * len(results)


_bind = define_primitive(
    "debjax_lowered",
    evaluate=_by_xla,
    evaluate_on_cpu=_on_cpu,
    evaluate_eagerly=_eagerly,
    result_types=_result_types,
    batch=_batch,
    multiple_results=True,
    jvp=_jvp,
)
