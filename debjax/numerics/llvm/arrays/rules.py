"""JAX's primitives that rearrange, index or reduce arrays, as formulas of an index or as loops.

A rule takes the workspace, the abstract value of its first result, the operands, and the
primitive's parameters by keyword.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from debjax.numerics.llvm import elementwise
from debjax.numerics.llvm.arrays.lazy import Index, Lazy, Workspace
from debjax.numerics.llvm.graph import Graph, Number, Reduction, UnsupportedError
from debjax.numerics.llvm.indexing import clamped
from debjax.numerics.llvm.shapes import Combine, better_of
from debjax.numerics.llvm.values import UNSET, Stored, kind_of_dtype

# A sum of so few terms is written out, and needs no loop of its own.
_MOST_WRITTEN_OUT = 3


def _replaced(index: Sequence[Any], axis: int, value: Any) -> tuple:
    return (*index[:axis], value, *index[axis + 1 :])


def _merged(rank: int, axes: Sequence[int], chosen: Sequence[Any], others: Iterable[Any]) -> list:
    """Return an index with the `chosen` entries along these `axes`, and `others` elsewhere."""
    placed, rest = dict(zip(axes, chosen, strict=True)), iter(others)
    return [placed[axis] if axis in placed else next(rest) for axis in range(rank)]


def _without(index: Sequence[Any], axes: Sequence[int]) -> list:
    return [entry for axis, entry in enumerate(index) if axis not in axes]


def _broadcast(w: Workspace, out: Any, a: Lazy, broadcast_dimensions: Any, **_: Any) -> Lazy:
    if out.size == a.size and sorted(broadcast_dimensions) == list(broadcast_dimensions):
        return _reshape(w, out, a)
    return w.cheap(a, 2).viewed(out.shape, lambda i: [i[axis] for axis in broadcast_dimensions])


def _reshape(w: Workspace, out: Any, a: Lazy, dimensions: Any = None, **_: Any) -> Lazy:
    if dimensions is not None:
        a = _transpose(w, None, a, dimensions)
    old, new = ([axis for axis, n in enumerate(shape) if n != 1] for shape in (a.shape, out.shape))
    if a.stored is None and [a.shape[axis] for axis in old] == [out.shape[axis] for axis in new]:
        zeros = itertools.repeat(0)
        return a.viewed(out.shape, lambda i: _merged(len(a.shape), old, [i[k] for k in new], zeros))
    return w.over(w.reshaped(a.stored or w.copied(a), out.shape))


def _transpose(w: Workspace, out: Any, a: Lazy, permutation: Any) -> Lazy:
    shape = [a.shape[axis] for axis in permutation]
    return a.viewed(shape, lambda i: _merged(len(i), permutation, i, ()))


def window(w: Workspace, a: Lazy, starts: Any, shape: Any, strides: Any = None) -> Lazy:
    """Return the part of this `shape` that begins at the `starts`."""
    g, strides = w.graph, strides or [1] * len(shape)

    def source(index: Index) -> list[Number]:
        axes = zip(starts, index, strides, strict=True)
        return [g.add(start, g.multiply(i, stride)) for start, i, stride in axes]

    return a.viewed(shape, source)


def _slice(w: Workspace, out: Any, a: Lazy, start_indices: Any, strides: Any, **_: Any) -> Lazy:
    return window(w, a, [*map(int, start_indices)], out.shape, strides and [*map(int, strides)])


def _reverse(w: Workspace, out: Any, a: Lazy, dimensions: Any) -> Lazy:
    starts = [n - 1 if axis in dimensions else 0 for axis, n in enumerate(a.shape)]
    return window(w, a, starts, a.shape, [-1 if k in dimensions else 1 for k in range(len(starts))])


def _split(w: Workspace, out: Any, a: Lazy, sizes: Any, axis: int) -> list[Lazy]:
    origin, firsts = [0] * len(a.shape), itertools.accumulate(map(int, sizes), initial=0)
    return [
        window(w, a, _replaced(origin, axis, first), _replaced(a.shape, axis, int(size)))
        for first, size in zip(firsts, sizes, strict=False)
    ]


def row(a: Lazy, place: Number, axis: int = 0) -> Lazy:
    """Return the array at one `place` along an axis."""
    return a.viewed(_without(a.shape, [axis]), lambda i: (*i[:axis], place, *i[axis:]))


def _concatenate(w: Workspace, out: Any, *arrays: Lazy, dimension: int) -> Lazy:
    if len(arrays := tuple(a for a in arrays if a.size)) == 1:
        return arrays[0]
    memory, first = w.allocate(out.shape, out.dtype), 0
    for a in arrays:
        w.write(memory, a, _shifted(w, _replaced([0] * len(a.shape), dimension, first)))
        first += a.shape[dimension]
    return w.over(memory)


def _shifted(w: Workspace, starts: Sequence[Number]) -> Callable[[Index], list[Number]]:
    return lambda index: [*map(w.graph.add, starts, index)]


def _stack(w: Workspace, out: Any, *arrays: Lazy, axis: int) -> Lazy:
    memory = w.allocate(out.shape, out.dtype)

    def put_all(index: Index) -> None:
        for place, a in enumerate(arrays):
            w.put(memory, (*index[:axis], place, *index[axis:]), a[index])

    w.for_each(arrays[0].shape, put_all, any_order=True)
    return w.over(memory)


def _pad(w: Workspace, out: Any, a: Lazy, filling: Lazy, padding_config: Any) -> Lazy:
    g, sides = w.graph, [[*map(int, side)] for side in padding_config]
    if any(min(low, high) < 0 for low, high, _ in sides):
        # Padding by less than nothing cuts, as in the derivative of padding.
        grown = [[max(n, 0) for n in side] for side in sides]
        axes = zip(a.shape, grown, strict=True)
        shape = [low + n + max(n - 1, 0) * between + high for n, (low, high, between) in axes]
        whole = _pad(w, Lazy(tuple(shape), out.dtype, filling.element), a, filling, grown)
        return window(w, whole, [max(-low, 0) for low, _, _ in sides], out.shape)
    if not any(map(any, sides)):
        return a

    def filled(shape: Sequence[int]) -> Lazy:
        return filling.viewed(shape, lambda _: ())

    padded = [axis for axis, side in enumerate(sides) if any(side)]
    if len(padded) == 1 and not sides[axis := padded[0]][2]:
        below, above = (filled(_replaced(a.shape, axis, n)) for n in sides[axis][:2])
        return _concatenate(w, out, below, a, above, dimension=axis)

    def place(index: Index) -> list[Number]:
        axes = zip(index, sides, strict=True)
        return [g.add(low, g.multiply(i, between + 1)) for i, (low, _, between) in axes]

    memory = w.copied(filled(out.shape))
    w.write(memory, a, place)
    return w.over(memory)


def _empty(w: Workspace, out: Any, **_: Any) -> Lazy:
    if out.dtype != np.float64:
        return w.constant(np.zeros(out.shape, out.dtype))
    return Lazy(out.shape, out.dtype, lambda _: UNSET)


def _cumulative_sum(w: Workspace, out: Any, a: Lazy, axis: int, reverse: bool) -> Lazy:
    g, memory, length = w.graph, w.allocate(out.shape, out.dtype), a.shape[axis]

    def add_up(index: Index) -> None:
        def step(turn: Index, now: list[Number]) -> list[Number]:
            place = _replaced(index, axis, g.subtract(length - 1, *turn) if reverse else turn[0])
            total = g.add(now[0], a[place])
            w.put(memory, place, total)
            return [total]

        w.fold([length], [elementwise.converted(g, 0, out.dtype)], step)

    w.for_each(_replaced(a.shape, axis, 1), add_up)
    return w.over(memory)


def _tile(w: Workspace, out: Any, a: Lazy, reps: Any) -> Lazy:
    remainder = functools.partial(elementwise.RULES["rem"], w.graph)
    return w.cheap(a, 2).viewed(out.shape, lambda i: [*map(remainder, i, a.shape)])


def _iota(w: Workspace, out: Any, dimension: int, **_: Any) -> Lazy:
    return Lazy(
        out.shape, out.dtype, lambda i: elementwise.converted(w.graph, i[dimension], out.dtype)
    )


def _totals(
    w: Workspace, out: Any, lengths: Any, term: Any, combine: Combine, first: float, cost: int
) -> Lazy:
    """Combine `term(index of the result, inner index)` over an inner shape of these `lengths`."""
    g, count = w.graph, math.prod(lengths)
    start = elementwise.converted(g, first, out.dtype)
    if count <= _MOST_WRITTEN_OUT:

        def written_out(index: Index) -> Number:
            terms = [term(index, inner) for inner in np.ndindex(*lengths)]
            return functools.reduce(functools.partial(combine, g), terms or [start])

        return Lazy(out.shape, out.dtype, written_out, count * (cost + 1))

    def looped(index: Index) -> Number:
        return w.reduce(lengths, Reduction(combine, start), functools.partial(term, index))

    return w.materialised(Lazy(out.shape, out.dtype, looped))


def _reduction(combine: Combine, first: float) -> Callable[..., Lazy]:
    def reduce(w: Workspace, out: Any, a: Lazy, axes: Any, **_: Any) -> Lazy:
        def term(index: Index, inner: Index) -> Number:
            return a[_merged(len(a.shape), axes, inner, index)]

        start = first > 0 if kind_of_dtype(out.dtype) == "bool" else first
        return _totals(w, out, [a.shape[axis] for axis in axes], term, combine, start, a.cost)

    return reduce


def _place_of_extreme(largest: bool) -> Callable[..., Lazy]:
    def find(w: Workspace, out: Any, a: Lazy, axes: Any, **_: Any) -> Lazy:
        def search(index: Index) -> Number:
            def step(inner: Index, now: list[Number]) -> list[Number]:
                number = a[_merged(len(a.shape), axes, inner, index)]
                return better_of(w.graph, now, [number, *inner], largest)

            first = a[_merged(len(a.shape), axes, [0], index)]
            return w.fold([a.shape[axes[0]]], [first, 0], step)[1]

        return w.materialised(Lazy(out.shape, out.dtype, search))

    return find


def _dot(w: Workspace, out: Any, a: Lazy, b: Lazy, dimension_numbers: Any, **_: Any) -> Lazy:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    a, b, shared = w.cheap(a, 2), w.cheap(b, 2), len(batch_a)
    middle = len(a.shape) - len(summed_a)

    def term(index: Index, inner: Index) -> Number:
        chosen = (*index[:shared], *inner)
        left = a[_merged(len(a.shape), (*batch_a, *summed_a), chosen, index[shared:middle])]
        right = b[_merged(len(b.shape), (*batch_b, *summed_b), chosen, index[middle:])]
        return w.graph.multiply(
            *(elementwise.converted(w.graph, x, out.dtype) for x in (left, right))
        )

    lengths = [a.shape[axis] for axis in summed_a]
    return _totals(w, out, lengths, term, Graph.add, 0, a.cost + b.cost + 1)


def _dynamic_slice(w: Workspace, out: Any, a: Lazy, *starts: Lazy, **_: Any) -> Lazy:
    return window(w, a, clamped(w.graph, [x[()] for x in starts], a.shape, out.shape), out.shape)


def _dynamic_update_slice(w: Workspace, out: Any, a: Lazy, update: Lazy, *starts: Lazy) -> Lazy:
    memory = memory_of(w, a) if a.overwritable else w.copied(a)
    inside = clamped(w.graph, [x[()] for x in starts], a.shape, update.shape)
    w.write(memory, update, _shifted(w, inside))
    return w.over(memory)


def _addressed(
    g: Graph, shape: Any, indices: Lazy, index: Index, sizes: Any, dims: tuple[Any, ...]
) -> tuple[list[Number], Number]:
    """Locate in the operand one element of a gather's result, or of a scatter's updates."""
    window_axes, dropped, indexed, batch_axes, batch_of_indices = dims
    place, starts = _without(index, window_axes), [0] * len(shape)
    for column, axis in enumerate(indexed):
        starts[axis] = indices[(*place, column)]
    moved = clamped(g, starts, shape, sizes)
    within = functools.reduce(g.both, map(functools.partial(g.compare, "eq"), starts, moved), True)
    for axis, own in zip(batch_axes, batch_of_indices, strict=True):
        moved[axis] = place[own]
    gone = (*dropped, *batch_axes)
    offsets = _merged(len(shape), gone, [0] * len(gone), [index[axis] for axis in window_axes])
    return [*map(g.add, moved, offsets)], within


def _gather(
    w: Workspace, out: Any, a: Lazy, indices: Lazy, dimension_numbers: Any, **params: Any
) -> Lazy:
    g, a = w.graph, w.cheap(a, 2) if out.size > a.size else a

    def element(index: Index) -> Number:
        sizes = params["slice_sizes"]
        place, within = _addressed(g, a.shape, indices, index, sizes, tuple(dimension_numbers))
        if params["mode"] != GatherScatterMode.FILL_OR_DROP:
            return a[place]
        return g.where(within, a[place], np.array(params["fill_value"], out.dtype).item())

    return Lazy(out.shape, out.dtype, element, a.cost + indices.cost + 3)


def _scatter(combine: Combine | None) -> Callable[..., Lazy]:
    def scatter(
        w: Workspace, out: Any, a: Lazy, indices: Lazy, updates: Lazy, **params: Any
    ) -> Lazy:
        if combine is None and params["update_jaxpr"] is not None:
            raise UnsupportedError("the program applies a function at indices")
        g, dims, memory = w.graph, tuple(params["dimension_numbers"]), w.copied(a)
        gone = (*dims[1], *dims[3])
        sizes = _merged(len(a.shape), gone, [1] * len(gone), [updates.shape[k] for k in dims[0]])

        def update(index: Index) -> None:
            place, within = _addressed(g, a.shape, indices, index, sizes, dims)
            old = memory.read_changing(g, place)
            new = updates[index] if combine is None else combine(g, old, updates[index])
            clipped = params["mode"] == GatherScatterMode.CLIP
            w.put(memory, place, new if clipped else g.where(within, new, old))

        # The updates may be worked out side by side, though they must be made one by one.
        updates = w.cheap(updates, w.most_repeated)
        w.for_each(updates.shape, update)
        return w.over(memory)

    return scatter


def _sort(w: Workspace, out: Any, a: Lazy, *others: Lazy, dimension: int, **_: Any) -> Lazy:
    """Shell's sort, in place. It is quick on the nearly sorted times that a solve is given."""
    if others:
        raise UnsupportedError("the program sorts one array by another")
    g, memory, length = w.graph, w.copied(a), a.shape[dimension]

    def insert(index: Index, gap: Number, place: Number) -> None:
        def get(at: Number) -> Number:
            return memory.read_changing(g, _replaced(index, dimension, at))

        def out_of_order(now: list[Number]) -> Number:
            earlier = get(elementwise.maximum(g, g.subtract(now[0], gap), 0))
            return g.both(
                g.compare("le", gap, now[0]), elementwise.RULES["lt_to"](g, moving, earlier)
            )

        def shift(now: list[Number]) -> list[Number]:
            w.put(memory, _replaced(index, dimension, now[0]), get(g.subtract(now[0], gap)))
            return [g.subtract(now[0], gap)]

        moving = get(place)
        w.put(memory, _replaced(index, dimension, g.loop([place], out_of_order, shift)[0]), moving)

    gaps = w.constant([(3**k - 1) // 2 for k in range(int(math.log(length + 2, 3)), 0, -1)])
    shape = (*_replaced(a.shape, dimension, 1), gaps.size, length)
    w.for_each(shape, lambda i: insert(i[:-2], gaps[i[-2:-1]], i[-1]))
    return w.over(memory)


def memory_of(w: Workspace, array: Lazy) -> Stored:
    """Return memory that holds the array."""
    return array.stored or w.copied(array)


RULES: dict[str, Callable[..., Lazy | list[Lazy]]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda w, out, a, dimensions: _reshape(w, out, a),
    "transpose": _transpose,
    "slice": _slice,
    "rev": _reverse,
    "split": _split,
    "unstack": lambda w, out, a, axis: [row(a, place, axis) for place in range(a.shape[axis])],
    "concatenate": _concatenate,
    "stack": _stack,
    "pad": _pad,
    "tile": _tile,
    "empty": _empty,
    "cumsum": _cumulative_sum,
    "iota": _iota,
    "reduce_sum": _reduction(Graph.add, 0),
    "reduce_prod": _reduction(Graph.multiply, 1),
    "reduce_max": _reduction(elementwise.maximum, -math.inf),
    "reduce_min": _reduction(elementwise.minimum, math.inf),
    "reduce_and": _reduction(Graph.both, 1),
    "reduce_or": _reduction(Graph.either, 0),
    "argmax": _place_of_extreme(largest=True),
    "argmin": _place_of_extreme(largest=False),
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(Graph.add),
    "sort": _sort,
}
