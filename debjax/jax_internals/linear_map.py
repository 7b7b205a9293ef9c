"""A linear map with a transpose of our choosing.

`jax.custom_vjp` forbids forward mode, and `jax.custom_jvp` transposes its rule operation by
operation, which a loop of unknown length does not allow. A `custom_jvp` rule that ends in
`linear_map` has both modes, each with its own loop, and forward mode can be nested over either.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

type Map = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]


def linear_map(
    push: Map, pull: Map, fixed: Sequence[Array], vectors: Sequence[Array], like: Sequence[Array]
) -> Sequence[Array]:
    """Return `push(fixed, vectors)`, whose transpose in `vectors` is `pull(fixed, cotangents)`.

    Neither function may close over a traced value. The results have the shapes of `like`.
    """
    shapes = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in like)
    return _primitive.bind(*fixed, *vectors, push=push, pull=pull, split=len(fixed), shapes=shapes)


def _apply(*args: Array, push: Map, split: int, **_: Any) -> Sequence[Array]:
    return push(args[:split], args[split:])


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def apply(*moved: Array) -> Sequence[Array]:
        replaced = dict(zip(moving, moved, strict=True))
        return _apply(*(replaced.get(i, x) for i, x in enumerate(primals)), **params)

    return jax.jvp(apply, [primals[i] for i in moving], [tangents[i] for i in moving])


def _transpose(cotangents: Sequence[Any], *args: Any, pull: Map, split: int, **_: Any) -> list[Any]:
    pulled = pull(args[:split], [ad.instantiate_zeros(c) for c in cotangents])
    wanted = [ad.is_undefined_primal(x) for x in args[split:]]
    return [None] * split + [c if want else None for c, want in zip(pulled, wanted, strict=True)]


def _batch(
    over: Any, args: Sequence[Array], axes: Any, *, push: Map, pull: Map, split: int, shapes: Any
) -> tuple[Sequence[Array], Sequence[int | None]]:
    if all(axis is None for axis in axes):
        return linear_map(push, pull, args[:split], args[split:], shapes), [None] * len(shapes)
    size = over.size
    vectors = [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(args[split:], axes[split:], strict=True)
    ]

    def batched(function: Map) -> Map:
        mapped = jax.vmap(function, in_axes=(list(axes[:split]), 0))
        return lambda fixed, linear: mapped(list(fixed), linear)

    like: Any = [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in shapes]
    return linear_map(batched(push), batched(pull), args[:split], vectors, like), [0] * len(shapes)


_primitive = Primitive("debjax_linear_map")
_primitive.multiple_results = True
_primitive.def_impl(_apply)
_primitive.def_abstract_eval(lambda *_, shapes, **__: shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
