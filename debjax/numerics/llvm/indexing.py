"""JAX's primitives that read or write at indices, which may not be known until the code runs.

An array in memory is read at the computed address. Among single numbers, each possible index is
tested in turn.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from debjax.numerics.llvm.elementwise import maximum, minimum
from debjax.numerics.llvm.graph import Graph, Node, Number, UnsupportedError, kind_of
from debjax.numerics.llvm.shapes import Combine
from debjax.numerics.llvm.values import Numbers, Stored, Value, each, unrolled

# A longer array of constants is laid out in memory, so that reading it takes one load.
_MOST_TESTED = 8


def read(g: Graph, a: Value, starts: Sequence[Number], sizes: tuple[int, ...]) -> Numbers:
    """Return the window of these `sizes`. As in XLA, one that sticks out is moved inside."""
    starts = clamped(g, starts, a.shape, sizes)
    if not isinstance(a, Stored) and any(isinstance(start, Node) for start in starts):
        a = _in_memory_if_constant(g, a)
    if isinstance(a, Stored):
        return a.read(g, starts, sizes)
    (_, first), *others = _windows(g, starts, a.shape, sizes)
    chosen = a[first]
    for hit, window in others:
        chosen = each(functools.partial(g.where, hit), a[window], chosen)
    return chosen


def _in_memory_if_constant(g: Graph, a: Numbers) -> Value:
    if a.size <= _MOST_TESTED or any(isinstance(number, Node) for number in a.flat):
        return a
    table = np.array(a.tolist())
    return Stored(g.pure("constants", "int", detail=table.tobytes()), a.shape, table.dtype)


def clamped(g: Graph, starts: Any, shape: Any, sizes: Any) -> list[Number]:
    """Return the nearest starts at which a window of these `sizes` lies within the `shape`."""
    return [
        minimum(g, maximum(g, start, 0), length - size) if length > size else 0
        for start, length, size in zip(starts, shape, sizes, strict=True)
    ]


def _windows(g: Graph, starts: Any, shape: Any, sizes: Any) -> list[tuple[Number, tuple]]:
    """Return each window in the `shape` that `starts` may point to, and the test that it does."""
    options = []
    for start, length, size in zip(starts, shape, sizes, strict=True):
        places = range(length - size + 1)
        if not isinstance(start, Node):
            places = [start] if start in places else []
        options.append([(g.compare("eq", start, at), slice(at, at + size)) for at in places])
    return [
        (functools.reduce(g.both, [hit for hit, _ in axes], True), (*(s for _, s in axes), ...))
        for axes in itertools.product(*options)
    ]


def _write(g: Graph, a: Numbers, starts: Any, update: Numbers, combine: Combine) -> None:
    """Change `a` in place. A window that sticks out is dropped."""
    for hit, window in _windows(g, starts, a.shape, update.shape):
        changed = each(functools.partial(combine, g), a[window], update)
        a[window] = each(functools.partial(g.where, hit), changed, a[window])


def _replace(g: Graph, old: Number, new: Number) -> Number:
    return new


def _scalars(g: Graph, indices: Sequence[Value]) -> list[Number]:
    return [unrolled(g, index).item() for index in indices]


def _dynamic_slice(g: Graph, a: Value, *starts: Value, slice_sizes: tuple[int, ...]) -> Numbers:
    return read(g, a, _scalars(g, starts), slice_sizes)


def write_in_place(g: Graph, table: Stored, update: Value, *starts: Value) -> None:
    """Do a `dynamic_update_slice` in the memory of an array whose old contents are not needed."""
    inside = clamped(g, _scalars(g, starts), table.shape, update.shape)
    table.write(g, inside, unrolled(g, update))


def _dynamic_update_slice(g: Graph, a: Value, update: Value, *starts: Value) -> Numbers:
    result, inside = unrolled(g, a).copy(), clamped(g, _scalars(g, starts), a.shape, update.shape)
    _write(g, result, inside, unrolled(g, update), _replace)
    return result


def _starts(indices: Numbers, place: Any, rank: int, axes: Any, batch: Any) -> list[Number]:
    """Return where the window at one `place` of the indices begins, on each operand axis."""
    starts: list[Number] = [0] * rank
    for axis, index in zip(axes, indices[place], strict=True):
        starts[axis] = index
    for axis, own in batch:
        starts[axis] = place[own]
    return starts


def _gather(
    g: Graph,
    a: Value,
    indices: Value,
    dimension_numbers: Any,
    slice_sizes: tuple[int, ...],
    mode: GatherScatterMode,
    fill_value: Any,
    **_: Any,
) -> Numbers:
    dims, indices, rank = dimension_numbers, unrolled(g, indices), len(a.shape)
    batch = list(zip(dims.operand_batching_dims, dims.start_indices_batching_dims, strict=True))
    dropped = (*dims.collapsed_slice_dims, *dims.operand_batching_dims)
    kept = tuple(size for axis, size in enumerate(slice_sizes) if axis not in dropped)
    result = np.empty((*indices.shape[:-1], *kept), object)
    for place in np.ndindex(indices.shape[:-1]):
        starts = _starts(indices, place, rank, dims.start_index_map, batch)
        window = read(g, a, starts, slice_sizes).reshape(kept)
        if mode == GatherScatterMode.FILL_OR_DROP and window.size:
            moved = clamped(g, starts, a.shape, slice_sizes)
            inside = functools.reduce(
                g.both, map(functools.partial(g.compare, "eq"), starts, moved)
            )
            filling = {"float": float, "int": int, "bool": bool}[kind_of(window.flat[0])](
                fill_value
            )
            window = each(functools.partial(g.where, inside), window, np.array(filling, object))
        result[*place, ...] = window
    return np.moveaxis(result, range(result.ndim - len(kept), result.ndim), dims.offset_dims)


def _scatter(combine: Combine) -> Callable[..., Numbers]:
    def scatter(
        g: Graph, a: Value, indices: Value, updates: Value, dimension_numbers: Any, **params: Any
    ) -> Numbers:
        if combine is _replace and params["update_jaxpr"] is not None:
            raise UnsupportedError("the model applies a function at indices")
        dims, result, indices = dimension_numbers, unrolled(g, a).copy(), unrolled(g, indices)
        batch = [*zip(dims.operand_batching_dims, dims.scatter_indices_batching_dims, strict=True)]
        count = len(dims.update_window_dims)
        updates = np.moveaxis(unrolled(g, updates), dims.update_window_dims, range(-count, 0))
        dropped = (*dims.inserted_window_dims, *dims.operand_batching_dims)
        for place in np.ndindex(indices.shape[:-1]):
            starts = _starts(indices, place, result.ndim, dims.scatter_dims_to_operand_dims, batch)
            update = np.expand_dims(updates[*place, ...], dropped)
            if params["mode"] == GatherScatterMode.CLIP:
                starts = clamped(g, starts, result.shape, update.shape)
            _write(g, result, starts, update, combine)
        return result

    return scatter


RULES: dict[str, Callable[..., Numbers]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter(_replace),
    "scatter-add": _scatter(Graph.add),
    "scatter-sub": _scatter(Graph.subtract),
    "scatter-mul": _scatter(Graph.multiply),
    "scatter-max": _scatter(maximum),
    "scatter-min": _scatter(minimum),
}
