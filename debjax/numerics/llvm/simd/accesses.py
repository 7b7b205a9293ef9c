"""The memory that a node of a graph reads and writes."""

from collections.abc import Iterator
from typing import NamedTuple

from debjax.numerics.llvm.graph import Node, Number, UnsupportedError

_ARRAYS = ("buffer", "argument", "constants")


class Place(NamedTuple):
    """An address, as the start of an `array` plus an `offset` plus each term times its stride.

    All are in bytes.
    """

    array: Node
    offset: int
    strides: frozenset[tuple[Node, int]]

    def stride(self, term: Node) -> int:
        """Return how far the address moves when this term rises by 1."""
        return dict(self.strides).get(term, 0)


class Access(NamedTuple):
    """One load or store."""

    place: Place
    item_size: int
    writes: bool


def access_of(node: Node) -> Access:
    """Return the access that a load or a store makes."""
    offset, dtype = node.detail
    strides: dict[Node, int] = {}
    offset += _expand(node.args[0], 1, strides)
    arrays = [term for term in strides if term.op in _ARRAYS]
    if len(arrays) != 1:
        raise UnsupportedError("the model uses memory at an address that it has computed")
    del strides[arrays[0]]
    place = Place(arrays[0], offset, frozenset(item for item in strides.items() if item[1]))
    return Access(place, dtype.itemsize, node.op == "store")


def _expand(number: Number, factor: int, strides: dict[Node, int]) -> int:
    """Add the terms of `factor * number` to the `strides`, and return its constant part."""
    if not isinstance(number, Node):
        return factor * int(number)
    args = number.args
    match number.op:
        case "add":
            return _expand(args[0], factor, strides) + _expand(args[1], factor, strides)
        case "sub":
            return _expand(args[0], factor, strides) + _expand(args[1], -factor, strides)
        case "neg":
            return _expand(args[0], -factor, strides)
        case "mul" if isinstance(args[1], int):
            return _expand(args[0], factor * args[1], strides)
        case "last" if not (isinstance(args[0], Node) and args[0].op == "phi"):
            return _expand(args[0], factor, strides)  # a fresh name for the same address
    strides[number] = strides.get(number, 0) + factor
    return 0


def within(node: Node) -> Iterator[Node]:
    """Go through a node and, if it is a loop, all the nodes inside it."""
    yield node
    if node.op == "loop":
        for inner in node.detail.nodes:
            yield from within(inner)


class Accesses(dict[Node, Access]):
    """The access of each load and store, which is worked out when it is first needed."""

    def __missing__(self, node: Node) -> Access:
        return self.setdefault(node, access_of(node))

    def made_by(self, node: Node) -> list[Access]:
        """Return the accesses of a node and of all the nodes inside it."""
        return [self[one] for one in within(node) if one.op in ("load", "store")]
