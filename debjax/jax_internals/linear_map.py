"""A linear map with a transpose of our choosing.

`jax.custom_vjp` forbids forward mode, and `jax.custom_jvp` transposes its rule operation by
operation, which a loop of unknown length does not allow. A `custom_jvp` rule that ends in
`linear_map` has both modes, each with its own loop, and forward mode can be nested over either.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from debjax.jax_internals.primitives import (
    array_type,
    define_primitive,
    instantiate_zeros,
    is_symbolic_zero,
    needs_cotangent,
)

type Map = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]


def linear_map(
    forward: Map,
    transposed: Map,
    fixed: Sequence[Array],
    vectors: Sequence[Array],
    like: Sequence[Array],
) -> Sequence[Array]:
    """Return `forward(fixed, vectors)`, which must be linear in the `vectors`.

    Reverse mode uses `transposed(fixed, cotangents)` as its transpose. Neither function may close
    over a traced value. The results have the shapes and types of `like`.
    """
    types = tuple(array_type(x.shape, x.dtype) for x in like)
    return _bind(
        *fixed, *vectors, forward=forward, transposed=transposed, split=len(fixed), types=types
    )


def _apply(*args: Array, forward: Map, split: int, **_: Any) -> Sequence[Array]:
    return forward(args[:split], args[split:])


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    perturbed = [i for i, tangent in enumerate(tangents) if not is_symbolic_zero(tangent)]

    def apply(*values: Array) -> Sequence[Array]:
        replaced = dict(zip(perturbed, values, strict=True))
        return _apply(*(replaced.get(i, x) for i, x in enumerate(primals)), **params)

    return jax.jvp(apply, [primals[i] for i in perturbed], [tangents[i] for i in perturbed])


def _transpose(
    cotangents: Sequence[Any], *args: Any, transposed: Map, split: int, **_: Any
) -> list[Any]:
    found = transposed(args[:split], [instantiate_zeros(c) for c in cotangents])
    pairs = zip(found, args[split:], strict=True)
    return [None] * split + [cotangent if needs_cotangent(x) else None for cotangent, x in pairs]


def _batch(
    size: int,
    args: Sequence[Array],
    axes: Any,
    *,
    forward: Map,
    transposed: Map,
    split: int,
    types: Any,
) -> tuple[Sequence[Array], Sequence[int]]:
    vectors = [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(args[split:], axes[split:], strict=True)
    ]

    def batched(function: Map) -> Map:
        mapped = jax.vmap(function, in_axes=(list(axes[:split]), 0))
        return lambda fixed, linear: mapped(list(fixed), linear)

    like: Any = [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in types]
    results = linear_map(batched(forward), batched(transposed), args[:split], vectors, like)
    return results, [0] * len(types)


_bind = define_primitive(
    "debjax_linear_map",
    evaluate=_apply,
    result_types=lambda *_, types, **__: types,
    batch=_batch,
    multiple_results=True,
    jvp=_jvp,
    transpose=_transpose,
)
