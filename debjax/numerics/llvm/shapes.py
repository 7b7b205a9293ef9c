"""JAX's primitives that rearrange or reduce arrays, on NumPy arrays of single numbers.

A rule takes the graph, the operands and the primitive's parameters by keyword.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from debjax.numerics.llvm.elementwise import is_nan, maximum, minimum
from debjax.numerics.llvm.graph import Graph, Node, Number
from debjax.numerics.llvm.values import Numbers, constants, each, gathered

type Combine = Callable[[Graph, Any, Any], Number]


def _broadcast(g: Graph, a: Numbers, shape: Any, broadcast_dimensions: Any, **_: Any) -> Numbers:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    a = a.transpose(np.argsort(broadcast_dimensions))  # the axes may change their order too
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshape(g: Graph, a: Numbers, new_sizes: Any, dimensions: Any, **_: Any) -> Numbers:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


def _slice(g: Graph, a: Numbers, start_indices: Any, limit_indices: Any, strides: Any) -> Numbers:
    return a[*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...]


def _pad(g: Graph, a: Numbers, filling: Numbers, padding_config: Any) -> Numbers:
    for axis, (low, high, between) in enumerate(padding_config):
        rows = np.moveaxis(a, axis, 0)
        places = low + np.arange(len(rows)) * (between + 1)
        length = low + high + len(rows) + between * max(len(rows) - 1, 0)
        kept = (places >= 0) & (places < length)  # a negative padding cuts
        padded = np.full((length, *rows.shape[1:]), filling, object)
        padded[places[kept]] = rows[kept]
        a = np.moveaxis(padded, 0, axis)
    return a


def _iota(g: Graph, dtype: Any, shape: Any, dimension: int, **_: Any) -> Numbers:
    return constants(np.indices(shape, dtype)[dimension])


def _rows(a: Numbers, axes: Sequence[int]) -> tuple[Numbers, tuple[int, ...]]:
    """Return the array with these axes joined into its last, and the shape of the others."""
    others = [axis for axis in range(a.ndim) if axis not in axes]
    shape = tuple(a.shape[axis] for axis in others)
    length = math.prod(a.shape[axis] for axis in axes)
    return a.transpose([*others, *axes]).reshape(math.prod(shape), length), shape


def _reduction(combine: Combine, of_nothing: Number) -> Callable[..., Numbers]:
    def reduce(g: Graph, a: Numbers, axes: Sequence[int], **_: Any) -> Numbers:
        rows, shape = _rows(a, axes)
        with_graph = functools.partial(combine, g)
        totals = (functools.reduce(with_graph, row) if len(row) else of_nothing for row in rows)
        return gathered(totals, shape)

    return reduce


def _accumulation(combine: Combine) -> Callable[..., Numbers]:
    def accumulate(g: Graph, a: Numbers, axis: int, reverse: bool) -> Numbers:
        order = slice(None, None, -1 if reverse else 1)
        rows = (row[..., None] for row in np.moveaxis(a, axis, 0)[order, None])
        totals = itertools.accumulate(rows, lambda x, y: each(functools.partial(combine, g), x, y))
        return np.moveaxis(np.concatenate([*totals])[order, ..., 0], 0, axis)

    return accumulate


def better_of(g: Graph, best: list[Number], rival: list[Number], largest: bool) -> list[Number]:
    """Choose between two numbers with their places. The earlier wins a tie, and NaN beats all."""
    beats = g.compare("lt", *((best[0], rival[0]) if largest else (rival[0], best[0])))
    beats = g.either(beats, g.both(is_nan(g, rival[0]), g.invert(is_nan(g, best[0]))))
    return [g.where(beats, new, old) for new, old in zip(rival, best, strict=True)]


def _place_of_extreme(largest: bool) -> Callable[..., Numbers]:
    def find(g: Graph, a: Numbers, axes: Sequence[int], **_: Any) -> Numbers:
        def of_row(row: Numbers) -> Number:
            best = [row[0], 0]
            for place, number in enumerate(row[1:], 1):
                best = better_of(g, best, [number, place], largest)
            return best[1]

        rows, shape = _rows(a, axes)
        return gathered(map(of_row, rows), shape)

    return find


def _dot(g: Graph, a: Numbers, b: Numbers, dimension_numbers: Any, **_: Any) -> Numbers:
    def as_matrices(array: Numbers, summed: Any, batch: Any) -> tuple[Numbers, tuple[int, ...]]:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [[array.shape[axis] for axis in axes] for axes in (batch, free, summed)]
        stacked = array.transpose([*batch, *free, *summed]).reshape([*map(math.prod, sizes)])
        return stacked, tuple(sizes[1])

    def terms(row: Numbers) -> dict[int, Number]:
        return {i: x for i, x in enumerate(row) if type(x) is Node or x != 0}

    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    lefts, free_a = as_matrices(a, summed_a, batch_a)
    rights, free_b = as_matrices(b, summed_b, batch_b)
    sums = []
    for left, right in zip(lefts, rights, strict=True):
        for row, column in itertools.product(map(terms, left), map(terms, right)):
            products = (g.multiply(x, column[i]) for i, x in row.items() if i in column)
            sums.append(functools.reduce(g.add, products, 0))
    return gathered(iter(sums), (*(a.shape[axis] for axis in batch_a), *free_a, *free_b))


RULES: dict[str, Callable[..., Numbers | list[Numbers]]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda g, a, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda g, a, permutation: a.transpose(permutation),
    "rev": lambda g, a, dimensions: np.flip(a, tuple(dimensions)),
    "slice": _slice,
    "pad": _pad,
    "tile": lambda g, a, reps: np.tile(a, reps),
    "iota": _iota,
    "concatenate": lambda g, *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda g, *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda g, a, axis: [np.moveaxis(a, axis, 0)[i, ...] for i in range(a.shape[axis])],
    "split": lambda g, a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "reduce_sum": _reduction(Graph.add, 0),
    "reduce_prod": _reduction(Graph.multiply, 1),
    "reduce_max": _reduction(maximum, -math.inf),
    "reduce_min": _reduction(minimum, math.inf),
    "reduce_and": _reduction(Graph.both, True),
    "reduce_or": _reduction(Graph.either, False),
    "cumsum": _accumulation(Graph.add),
    "cumprod": _accumulation(Graph.multiply),
    "argmax": _place_of_extreme(largest=True),
    "argmin": _place_of_extreme(largest=False),
    "dot_general": _dot,
}
UNTYPED = frozenset({"reduce_sum", "reduce_prod", "dot_general"})
"""The rules that may give the integer 0 or 1, or a sum of integers, where a float is due."""
