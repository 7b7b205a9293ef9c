"""A graph of operations on single numbers, with loops, calls and memory.

A number that is known while compiling stays a Python `float`, `int` or `bool`, and operations on
such numbers are done at once. Equal operations become one node, and a node is placed in the
outermost loop that holds its arguments, so nothing is computed twice.
"""

import contextlib
import dataclasses
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

type Kind = Literal["float", "int", "bool"]
type Number = Node | float | int | bool

# Most nodes of a sparse derivative are never used, so far more may be made than are compiled.
_MOST_NODES = 1_500_000


class UnsupportedError(Exception):
    """The function cannot be lowered. The message completes "XLA is used because ..."."""


class Reduction(NamedTuple):
    """A way to `combine` numbers in any order, and the `neutral` one that changes nothing."""

    combine: Callable[["Graph", Any, Any], Number]
    neutral: Number


class Turns(NamedTuple):
    """What is known of a loop whose `counter` runs from 0 up to a fixed `length`.

    Its turns may run in `any_order` if each stores to its own place, and carries at most one number
    by a `reduction`.
    """

    counter: "Node"
    length: int
    any_order: bool
    reduction: Reduction | None


@dataclasses.dataclass(eq=False, slots=True)
class CodeBlock:
    """The body of a function or of one of its loops, with its nodes in the order they run."""

    depth: int = 0
    loop: "Node | None" = None
    parent: "CodeBlock | None" = None
    nodes: list["Node"] = dataclasses.field(default_factory=list)
    turns: Turns | None = None


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    """One operation. `detail` holds what is not a number, such as the function that it calls.

    In a `VectorGraph`, a node works on so many `lanes` of an array at once.
    """

    op: str
    kind: Kind
    args: tuple[Number, ...]
    block: CodeBlock
    detail: Any = None
    lanes: int = 1


def kind_of(number: Number) -> Kind:
    """Return whether a number is a float, an integer or a truth value."""
    if isinstance(number, Node):
        return number.kind
    return "bool" if isinstance(number, bool) else "int" if isinstance(number, int) else "float"


def is_constant(number: Number, value: float) -> bool:
    """Return whether the number is known to be `value` while compiling."""
    return type(number) is not Node and number == value


_COMPARISONS = {"lt": operator.lt, "le": operator.le, "eq": operator.eq, "ne": operator.ne}


class Graph:
    """One function while it is being built. Unless it may run `in_lanes`, it needs no masks.

    Attributes:
        body: its outermost block.
        stores: its writes to memory, which are kept whether or not a result depends on them.
        as_assumed: whether all the tests hold that a `speculative` graph has taken to be true.
        reciprocals: for some nodes, one over them, found in a cheaper way than by division.
    """

    def __init__(self, in_lanes: bool = True, speculative: bool = False):
        self._in_lanes, self._speculative = in_lanes, speculative
        self.as_assumed: Number = True
        self.reciprocals: dict[Number, Number] = {}
        self._assumed: set[Node] = set()
        self.body = self._block = CodeBlock()
        self.stores: list[Node] = []
        self._active: Number = True  # the lanes for which the present block really runs
        self._known: dict[tuple, Node] = {}

    def pure(self, op: str, kind: Kind, *args: Number, detail: Any = None) -> Node:
        """Return the node of an operation that depends on its arguments alone."""
        key = (op, kind, detail, *args)
        if (node := self._known.get(key)) is None:
            block = self.body
            for arg in args:
                if type(arg) is Node and arg.block.depth > block.depth:
                    block = arg.block
            node = self._known[key] = Node(op, kind, args, block, detail)
            block.nodes.append(node)
            if len(self._known) > _MOST_NODES:
                raise UnsupportedError("the model is too large to compile number by number")
        return node

    def _ordered(self, op: str, kind: Kind, *args: Number, detail: Any = None) -> Node:
        node = Node(op, kind, args, self._block, detail)
        self._block.nodes.append(node)
        return node

    def add(self, a: Any, b: Any) -> Number:
        """Return `a + b`."""
        if type(a) is not Node:
            if type(b) is not Node:
                return a + b
            a, b = b, a
        if a.kind == "bool":
            return self.either(a, b)
        return a if is_constant(b, 0) else self.pure("add", a.kind, a, b)

    def subtract(self, a: Any, b: Any) -> Number:
        """Return `a - b`."""
        if type(b) is not Node:
            return self.add(a, -b)
        return self.negate(b) if is_constant(a, 0) else self.pure("sub", b.kind, a, b)

    def negate(self, a: Any) -> Number:
        """Return `-a`."""
        if type(a) is not Node:
            return -a
        return a.args[0] if a.op == "neg" else self.pure("neg", a.kind, a)

    def multiply(self, a: Any, b: Any) -> Number:
        """Return `a * b`. A constant 0 gives 0 even with infinity, as in any sparse product."""
        if type(a) is not Node:
            if type(b) is not Node:
                return a * b
            a, b = b, a
        if type(b) is not Node and b in (0, 1, -1):
            return b if b == 0 else a if b == 1 else self.negate(a)
        return self.pure("mul", a.kind, a, b)

    def divide(self, a: Any, b: Any) -> Number:
        """Return `a / b` for floats."""
        if type(b) is not Node and type(a) is not Node:
            with np.errstate(all="ignore"):
                return float(np.float64(a) / b)
        if isinstance(b, float) and abs(math.frexp(b)[0]) == 0.5 and 1e-300 < abs(b) < 1e300:
            return self.multiply(a, 1 / b)  # which is exact for a power of 2
        if b in self.reciprocals:
            return self.multiply(a, self.reciprocals[b])
        return a if is_constant(a, 0) or is_constant(b, 1) else self.pure("div", "float", a, b)

    def compare(self, relation: str, a: Number, b: Number) -> Number:
        """Return whether `a` and `b` stand in the relation `lt`, `le`, `eq` or `ne`."""
        if type(a) is not Node and type(b) is not Node:
            return _COMPARISONS[relation](a, b)
        if kind_of(a) == "bool":  # LLVM would take True for -1
            a, b = self.where(a, 1, 0), self.where(b, 1, 0)
        return self.pure("compare", "bool", a, b, detail=relation)

    def both(self, a: Number, b: Number) -> Number:
        """Return `a and b`."""
        if type(a) is not Node:
            return b if a else False
        if type(b) is not Node:
            return a if b else False
        return a if a is b else self.pure("and", "bool", a, b)

    def either(self, a: Number, b: Number) -> Number:
        """Return `a or b`."""
        if type(a) is not Node:
            return True if a else b
        if type(b) is not Node:
            return True if b else a
        return a if a is b else self.pure("or", "bool", a, b)

    def invert(self, a: Number) -> Number:
        """Return `not a`."""
        return self.pure("xor", "bool", a, True) if type(a) is Node else not a

    def where(self, test: Number, yes: Number, no: Number) -> Number:
        """Return `yes if test else no`."""
        if type(test) is not Node:
            return yes if test else no
        if yes == no:
            return yes
        return self.pure("select", kind_of(yes), test, yes, no)

    def usually(self, test: Number) -> Number:
        """Return the test, or `True` if this graph may assume that it holds."""
        unconditional = self._block is self.body and self._active is True
        if not (self._speculative and unconditional and type(test) is Node):
            return test
        if test not in self._assumed:
            self._assumed.add(test)
            self.as_assumed = self.both(self.as_assumed, test)
        return True

    def give_up_if_wrong(self) -> None:
        """Return from the function here, if an assumption has failed in every lane."""
        if type(self.as_assumed) is Node and self._block is self.body:
            self.stores.append(self._ordered("give_up", "bool", self.as_assumed))

    def load(self, address: Number, offset: int, dtype: np.dtype, kind: Kind) -> Node:
        """Read memory that no later store changes. The `offset` is in bytes."""
        return self.pure("load", kind, address, detail=(offset, dtype))

    def load_changing(self, address: Number, offset: int, dtype: np.dtype, kind: Kind) -> Node:
        """Read memory as it is at this point of the function."""
        return self._ordered("load", kind, address, detail=(offset, dtype))

    def buffer(self, size: int) -> Node:
        """Return the address of so many bytes, which a later stage gives their place."""
        return self._ordered("buffer", "int", detail=size)

    def fresh(self, address: Number) -> Node:
        """Return the same address as a new node, so that no load from it comes any earlier."""
        return self._ordered("last", "int", address)

    def store(self, address: Number, offset: int, dtype: np.dtype, value: Number) -> None:
        """Write memory. A lane that has left the present loop keeps what it has there."""
        if self._in_lanes and self._active is not True:
            old = self.load_changing(address, offset, dtype, kind_of(value))
            value = self.pure("keep", kind_of(value), self._active, value, old)
        self.stores.append(self._ordered("store", "bool", address, value, detail=(offset, dtype)))

    def run(self, function: Any, *args: Number) -> None:
        """Call a function for the sake of what it stores."""
        self.stores.append(self.call_here(function, *args))

    def call_here(self, function: Any, *args: Number) -> Node:
        """Call a function in the present block, even if its arguments are known outside it."""
        return self._ordered("call", "bool", *args, detail=function)

    def unless(
        self, test: Number, values: Sequence[Number], otherwise: Callable[[], Sequence[Number]]
    ) -> list[Number]:
        """Return the `values` where the `test` holds. `otherwise` runs only if a lane needs it."""
        # This is a loop that runs once at most.
        return self.loop(
            [self.invert(test), *values], lambda now: now[0], lambda _: [False, *otherwise()]
        )[1:]

    def loop(
        self,
        initial: Sequence[Number],
        going: Callable[[list[Number]], Number],
        step: Callable[[list[Number]], Sequence[Number]],
    ) -> list[Number]:
        """Repeat `step` on some numbers while `going` holds, and return their last values.

        In SIMD lanes the loop goes on until every lane is done, and a lane that is done waits.
        """
        outer = self._block
        loop = Node("loop", "bool", (), outer)
        self._block = loop.detail = CodeBlock(outer.depth + 1, loop, outer)
        carried: Any = [self._ordered("phi", kind_of(value)) for value in initial]
        with self.only_where(going(carried)):
            loop.args = (self._ordered("test", "bool", self._active),)
            for phi, first, following in zip(carried, initial, step(carried), strict=True):
                phi.args = first, self.pure("keep", phi.kind, self._active, following, phi), loop
        self._block = outer
        outer.nodes.append(loop)
        return [self._ordered("last", phi.kind, phi) for phi in carried]

    @contextlib.contextmanager
    def only_where(self, test: Number) -> Iterator[None]:
        """Within the block, loops and stores leave out the lanes that fail the `test`."""
        before = self._active
        self._active = self.both(before, test) if self._in_lanes else test
        try:
            yield
        finally:
            self._active = before

    def uses(self, results: Sequence[Number]) -> dict[Node, int]:
        """Count the uses of each node on which the `results` or the stores depend."""
        counts: dict[Node, int] = {}
        pending: list[Any] = [*results, *self.stores]
        for store in self.stores:
            block = store.block
            while block.parent is not None:
                pending.append(block.loop)
                block = block.parent
        while pending:
            if type(node := pending.pop()) is Node:
                if node not in counts:
                    pending += node.args
                counts[node] = counts.get(node, 0) + 1
        return counts
