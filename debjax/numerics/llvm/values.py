"""The two forms that an array takes while it is lowered: single numbers, or a place in memory."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from debjax.numerics.llvm.graph import Graph, Kind, Node, Number, UnsupportedError

type Numbers = np.ndarray
"""A NumPy array of objects, each of which is a `Number`."""
type Value = Numbers | Stored

UNSET = float("nan")
"""What `jax.lax.empty` holds. Memory is not filled with it."""
_MOST_UNROLLED = 100_000


def kind_of_dtype(dtype: Any) -> Kind:
    """Return how numbers of this type are held. All integers are held in 64 bits."""
    if dtype == np.float64:
        return "float"
    if dtype == np.bool_:
        return "bool"
    if dtype in (np.int8, np.int32, np.int64, np.uint8, np.uint32, np.uint64):
        return "int"
    raise UnsupportedError(f"the model computes with numbers of the type {dtype}")


@dataclasses.dataclass(frozen=True)
class Stored:
    """A contiguous array in memory. Each SIMD lane has its own `address`.

    A view keeps the `owner` of its memory alive.
    """

    address: Number
    shape: tuple[int, ...]
    dtype: np.dtype
    owner: "Stored | None" = None

    @property
    def size(self) -> int:
        """The number of its elements."""
        return math.prod(self.shape)

    @property
    def whole(self) -> "Stored":
        """The memory as it was first handed out, of which this may be a view."""
        return self if self.owner is None else self.owner.whole

    def read(self, graph: Graph, starts: Any, sizes: tuple[int, ...]) -> Numbers:
        """Load the window of these `sizes` that begins at the indices `starts`."""
        if math.prod(sizes) > _MOST_UNROLLED:
            raise UnsupportedError("the model computes with a very large array")
        address, offsets = self._window(graph, starts, sizes)
        kind = kind_of_dtype(self.dtype)
        return each(lambda offset: graph.load(address, offset, self.dtype, kind), offsets)

    def read_changing(self, graph: Graph, index: Any) -> Number:
        """Load one number of an array that is being written."""
        address, offsets = self._window(graph, index, (1,) * len(index))
        return graph.load_changing(address, offsets.item(), self.dtype, kind_of_dtype(self.dtype))

    def write(self, graph: Graph, starts: Any, numbers: Numbers) -> None:
        """Store the `numbers` in the window that begins at the indices `starts`."""
        address, offsets = self._window(graph, starts, numbers.shape)
        for offset, number in zip(offsets.flat, numbers.flat, strict=True):
            graph.store(address, offset, self.dtype, number)

    def fill(self, graph: Graph, numbers: Numbers) -> None:
        """Store the whole array. One number that is broadcast to it is stored in a loop."""
        if any(numbers.strides) or numbers.size < 2:
            return self.write(graph, (0,) * numbers.ndim, numbers)
        if (number := numbers.flat[0]) is UNSET:
            return None
        flat = Stored(self.address, (self.size,), self.dtype)

        def store_one(carried: list[Number]) -> list[Number]:
            flat.write(graph, carried, single(number).reshape(1))
            return [graph.add(carried[0], 1)]

        graph.loop([0], lambda carried: graph.compare("lt", carried[0], self.size), store_one)
        return None

    def _window(self, graph: Graph, starts: Any, sizes: tuple[int, ...]) -> tuple[Number, Numbers]:
        address, offsets = self.address, [0]
        for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            stride = math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize
            if isinstance(start, Node):
                address, start = graph.add(address, graph.multiply(start, stride)), 0
            offsets = [offset + (start + i) * stride for offset in offsets for i in range(size)]
        return address, gathered(offsets, sizes)


def constants(array: Any) -> Numbers:
    """Return a concrete array as Python numbers."""
    array = np.asarray(array)
    kind_of_dtype(array.dtype)
    return array.astype(object)


def literal(atom: Any) -> np.ndarray:
    """Return the value of a jaxpr's literal, in its own type."""
    return np.asarray(atom.val, atom.aval.dtype)


def single(number: Any) -> Numbers:
    """Return the array without axes that holds one number."""
    array = np.empty((), object)
    array[()] = number
    return array


def gathered(numbers: Any, shape: tuple[int, ...]) -> Numbers:
    """Take as many numbers from an iterator as fill the `shape`."""
    return np.fromiter(numbers, object, math.prod(shape)).reshape(shape)


def each(function: Callable[..., Any], *arrays: Numbers) -> Numbers:
    """Apply a function of single numbers to arrays, which broadcast."""
    if not any(array.ndim for array in arrays):
        return single(function(*(array[()] for array in arrays)))
    with np.errstate(all="ignore"):  # NumPy would report overflow among the constants
        return np.frompyfunc(function, len(arrays), 1)(*arrays)


def unrolled(graph: Graph, value: Value) -> Numbers:
    """Return an array's single numbers, loading them if it is in memory."""
    if isinstance(value, Stored):
        return value.read(graph, (0,) * len(value.shape), value.shape)
    return value
