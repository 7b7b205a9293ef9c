"""A graph in which a node may hold several neighbouring elements of an array, and its LLVM IR."""

import platform
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from debjax.numerics.llvm.assembly import Function, Printer
from debjax.numerics.llvm.graph import Graph, Kind, Node, Number, kind_of

# The bits of x86's control register that make numbers below 2e-308 count as 0.
_FLUSH_TO_ZERO = 0x8040


def lanes_of(number: Number) -> int:
    """Return how many elements a number holds."""
    return number.lanes if isinstance(number, Node) else 1


class VectorGraph(Graph):
    """A graph whose operations take as many lanes as their widest operand."""

    def __init__(self) -> None:
        super().__init__(in_lanes=False)

    def pure(self, op: str, kind: Kind, *args: Number, detail: Any = None) -> Node:
        """Return the node of an operation, whose narrow operands are repeated in each lane."""
        if (lanes := max(map(lanes_of, args), default=1)) == 1:
            return super().pure(op, kind, *args, detail=detail)
        if op == "keep":  # all the lanes take a loop's turns together
            return self.repeated(args[1], lanes)
        wide = (self.repeated(x, lanes) if isinstance(x, Node) else x for x in args)
        return self._with_lanes(lanes, op, kind, *wide, detail=detail)

    def repeated(self, number: Number, lanes: int) -> Any:
        """Return a number in so many lanes."""
        if lanes_of(number) == lanes:
            return number
        return self._with_lanes(lanes, "repeat", kind_of(number), number, detail=lanes)

    def counting(self, first: Number, lanes: int) -> Number:
        """Return the whole numbers from `first` on, one in each lane."""
        if lanes == 1:
            return first
        return self.add(self._with_lanes(lanes, "lane", "int", detail=lanes), first)

    def part(self, vector: Node, start: int, stop: int) -> Node:
        """Return some of a vector's lanes."""
        return self._with_lanes(stop - start, "part", vector.kind, vector, detail=(start, stop))

    def total(self, vector: Number, combine: Callable[[Graph, Any, Any], Number]) -> Number:
        """Combine the lanes into one number, half with half."""
        if not isinstance(vector, Node) or vector.lanes == 1:
            return vector
        half = 1 << (vector.lanes - 1).bit_length() - 1
        lower, upper = self.part(vector, 0, half), self.part(vector, half, vector.lanes)
        if upper.lanes == half:
            return self.total(combine(self, lower, upper), combine)
        return combine(self, self.total(lower, combine), self.total(upper, combine))

    def read(self, address: Number, offset: int, dtype: np.dtype, kind: Kind, lanes: int) -> Node:
        """Load neighbouring elements from one address, or else an element from each address."""
        node = self.load_changing(address, offset, dtype, kind)
        node.lanes = lanes
        return node

    def write(self, address: Number, offset: int, dtype: np.dtype, value: Any, lanes: int) -> Node:
        """Store elements where `read` would load them."""
        self.store(address, offset, dtype, self.repeated(value, lanes))
        self.stores[-1].lanes = lanes
        return self.stores[-1]

    def count(
        self,
        stop: int,
        stride: int,
        initial: Sequence[Number],
        lanes: int,
        step: Callable[[Number, list[Number]], Sequence[Number]],
    ) -> list[Number]:
        """Carry numbers of so many `lanes` through `step`, at each count from 0 up to `stop`."""

        def going(now: list[Any]) -> Number:
            for carried in now[1:]:
                carried.lanes = lanes
            return self.compare("lt", now[0], stop)

        def turn(now: list[Number]) -> list[Number]:
            return [self.add(now[0], stride), *step(now[0], now[1:])]

        ends: Any = self.loop([0, *(self.repeated(x, lanes) for x in initial)], going, turn)[1:]
        for end in ends:
            end.lanes = lanes
        return ends

    def _with_lanes(self, lanes: int, op: str, kind: Kind, *args: Number, detail: Any) -> Node:
        node = super().pure(op, kind, *args, detail=detail)
        node.lanes = lanes
        return node


class VectorFunction(Function):
    """A finished `VectorGraph`, which runs one member of a batch at a time."""

    def text(self, lanes: int, symbol_of: Callable[[Function], str]) -> str:
        """Return its module."""
        assert lanes == 1
        return _VectorPrinter(self, lanes, symbol_of).module()


class _VectorPrinter(Printer):
    """Prints each node with its own number of lanes."""

    def body(self) -> None:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return super().body()
        # The thin tails of a distribution would be slow on some processors. XLA flushes them too.
        saved, changed = self.fresh(), self.fresh()
        self.allocations += [f"{saved} = alloca i32", f"{changed} = alloca i32"]
        self.control_register("st", saved)
        bits = self.emit(f"or i32 {self.emit(f'load i32, ptr {saved}')}, {_FLUSH_TO_ZERO}")
        self.lines.append(f"store i32 {bits}, ptr {changed}")
        self.control_register("ld", changed)
        super().body()
        return self.control_register("ld", saved)

    def control_register(self, direction: str, pointer: str) -> None:
        function = f"@llvm.x86.sse.{direction}mxcsr"
        self.declarations[f"declare void {function}(ptr)"] = None
        self.lines.append(f"call void {function}(ptr {pointer})")

    def phi(self, node: Node, before: str, latch: str) -> str:
        self.lanes = node.lanes
        line = super().phi(node, before, latch)
        self.lanes = 1
        return line

    def instruction(self, node: Node) -> str:
        self.lanes = node.lanes
        if node.op == "repeat":
            name = self.repeat(node)
        elif node.op == "part":
            name = self.part(node)
        elif node.op in ("load", "store") and lanes_of(node.args[0]) < node.lanes:
            name = self.neighbours(node)
        else:
            name = super().instruction(node)
        self.lanes = 1
        return name

    def repeat(self, node: Node) -> str:
        if not isinstance(number := node.args[0], Node):
            return self.name(number)
        wide, element = self.type(node.kind), self.element(node.kind)
        first = self.emit(f"insertelement {wide} poison, {element} {self.name(number)}, i32 0")
        zeros = f"{self.vector('i32')} zeroinitializer"
        return self.emit(f"shufflevector {wide} {first}, {wide} poison, {zeros}")

    def part(self, node: Node) -> str:
        whole = f"<{lanes_of(node.args[0])} x {self.element(node.kind)}>"
        source = f"{whole} {self.name(node.args[0])}"
        if node.lanes == 1:
            return self.emit(f"extractelement {source}, i32 {node.detail[0]}")
        chosen = ", ".join(f"i32 {lane}" for lane in range(*node.detail))
        return self.emit(f"shufflevector {source}, {whole} poison, {self.vector('i32')} <{chosen}>")

    def neighbours(self, node: Node) -> str:
        """Emit a load or a store of elements that lie side by side."""
        self.lanes = 1
        element, (pointer,) = self.places(node)
        self.lanes = node.lanes
        wide, at = self.vector(element), f"ptr {pointer}, align {node.detail[1].itemsize}"
        if node.op == "load":
            return self.loaded(self.emit(f"load {wide}, {at}"), element, node)
        self.lines.append(f"store {wide} {self.to_store(node.args[1], element)}, {at}")
        return ""
