"""Arrays that are formulas of their index, and the loops that work them out.

An elementwise operation or a change of shape only wraps the formula of its operands, so a chain of
them becomes one loop. An array is written to memory where computing it again would cost more.
"""

import dataclasses
import math
import weakref
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from debjax.numerics.llvm.graph import Graph, Node, Number, Reduction, Turns
from debjax.numerics.llvm.values import UNSET, Stored, constants, kind_of_dtype, single

type Index = tuple[Number, ...]

_ALIGNMENT = 64


@dataclasses.dataclass(eq=False)
class Lazy:
    """An array.

    Attributes:
        element: gives the number at an index.
        cost: about how many operations that takes.
        stored: its memory, if it is nothing but that.
        overwritable: whether its one reader may change that memory.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    element: Callable[[Index], Number]
    cost: int = 0
    stored: Stored | None = None
    overwritable: bool = False
    _known: dict[Index, Number] = dataclasses.field(default_factory=dict, init=False)

    @property
    def size(self) -> int:
        """The number of its elements."""
        return math.prod(self.shape)

    def __getitem__(self, index: Sequence[Number]) -> Any:
        """Return the number at an index. An axis of length 1 broadcasts to any index."""
        own = tuple(i if n > 1 else 0 for i, n in zip(index, self.shape, strict=False))
        if own not in self._known:
            self._known[own] = self.element(own)
        return self._known[own]

    def viewed(self, shape: Sequence[int], source: Callable[[Index], Sequence[Number]]) -> "Lazy":
        """Return the array whose element at each index is this one's at `source(index)`."""
        return Lazy(tuple(shape), self.dtype, lambda index: self[source(index)], self.cost)


class Workspace:
    """Builds loops in one graph, and hands out the scratch memory that begins at `base`.

    Attributes:
        size: the bytes of scratch memory that the function needs.
        most_repeated: the cost of an element up to which an array is computed for each reader.
    """

    most_repeated = 12

    def __init__(self, graph: Graph, base: Number):
        self.graph, self.size, self._base = graph, 0, base
        self._free: dict[int, list[int]] = defaultdict(list)

    def constant(self, value: Any) -> Lazy:
        """Return a concrete array."""
        array = np.asarray(value)
        numbers = constants(array)
        if array.size and (array == array.flat[0]).all():
            return Lazy(array.shape, array.dtype, lambda _: numbers.flat[0])

        def element(index: Any) -> Number:
            if not any(isinstance(i, Node) for i in index):
                return numbers.item(index)
            address = self.graph.pure("constants", "int", detail=array.tobytes())
            return self.over(Stored(address, array.shape, array.dtype))[index]

        return Lazy(array.shape, array.dtype, element)

    def over(self, memory: Stored) -> Lazy:
        """Return the array that is in this memory, which must not change while it is read."""
        ones = (1,) * len(memory.shape)
        return Lazy(
            memory.shape, memory.dtype, lambda i: memory.read(self.graph, i, ones).item(), 0, memory
        )

    def allocate(self, shape: Sequence[int], dtype: Any) -> Stored:
        """Return scratch memory, which is used again once no array refers to it."""
        kind_of_dtype(dtype := np.dtype(dtype))
        size = -(-math.prod(shape) * dtype.itemsize // _ALIGNMENT) * _ALIGNMENT
        if not self._free[size]:
            self._free[size].append(self.size)
            self.size += size
        offset = self._free[size].pop()
        memory = Stored(self.graph.fresh(self.graph.add(self._base, offset)), tuple(shape), dtype)
        weakref.finalize(memory, self._free[size].append, offset).atexit = False
        return memory

    def reshaped(self, memory: Stored, shape: Sequence[int]) -> Stored:
        """Return the same memory under another shape, or after its contents have changed."""
        return Stored(self.graph.fresh(memory.address), tuple(shape), memory.dtype, memory)

    def materialised(self, array: Lazy) -> Lazy:
        """Return the array after writing it to memory, unless it is there already."""
        return array if array.stored is not None else self.over(self.copied(array))

    def cheap(self, array: Lazy, most: int = 0) -> Lazy:
        """Return the array in a form that costs at `most` so much for each element."""
        return array if array.cost <= most else self.materialised(array)

    def copied(self, array: Lazy) -> Stored:
        """Return new memory that holds the array."""
        memory = self.allocate(array.shape, array.dtype)
        self.write(memory, array)
        return memory

    def write(self, memory: Stored, array: Lazy, place: Callable[[Index], Any] = tuple) -> None:
        """Store each element of the array at `place(index)`."""

        def put(index: Index) -> None:
            if (number := array[index]) is not UNSET:
                self.put(memory, place(index), number)

        self.for_each(array.shape, put, any_order=True)

    def put(self, memory: Stored, index: Sequence[Number], number: Number) -> None:
        """Store one number."""
        memory.write(self.graph, index, single(number).reshape((1,) * len(index)))

    def for_each(
        self, shape: Sequence[int], body: Callable[[Index], None], any_order: bool = False
    ) -> None:
        """Run the `body` at each index, in turn unless `any_order` will do."""

        def step(index: Index, nothing: list[Number]) -> list[Number]:
            body(index)
            return nothing

        self.fold(shape, [], step, any_order)

    def reduce(
        self, shape: Sequence[int], reduction: Reduction, term: Callable[[Index], Number]
    ) -> Number:
        """Combine the terms at all the indices."""

        def step(index: Index, now: list[Number]) -> list[Number]:
            return [reduction.combine(self.graph, now[0], term(index))]

        return self.fold(shape, [reduction.neutral], step, True, reduction)[0]

    def fold(
        self,
        shape: Sequence[int],
        initial: list[Number],
        step: Callable[[Index, list[Number]], list[Number]],
        any_order: bool = False,
        reduction: Reduction | None = None,
        outer: Index = (),
    ) -> list[Number]:
        """Carry some numbers through `step` at each index in turn, and return their last values.

        `any_order` and `reduction` are promises about the `step`, as in `Turns`.
        """
        g = self.graph
        if 0 in shape:
            return initial
        if not shape:
            return step(outer, initial)
        if shape[0] == 1:
            return self.fold(shape[1:], initial, step, any_order, reduction, (*outer, 0))

        def turn(now: list[Any]) -> list[Number]:
            now[0].block.turns = Turns(now[0], shape[0], any_order, reduction)
            carried = self.fold(shape[1:], now[1:], step, any_order, reduction, (*outer, now[0]))
            return [g.add(now[0], 1), *carried]

        return g.loop([0, *initial], lambda now: g.compare("lt", now[0], shape[0]), turn)[1:]
