"""Expressions of named numbers, on the graph that the lowering uses."""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from debjax.formulas import Shape, element_name
from debjax.numerics.llvm.graph import Graph, Node, Number, is_constant, kind_of
from debjax.numerics.llvm.values import Numbers, gathered

TIME = "the time"
"""The symbol of SBML's own clock, which starts at 0. No study can have a name with a space."""

FUNCTIONS: Mapping[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt", "fabs", "floor")},
    **{name: getattr(np, name) for name in ("ceil", "expm1", "log1p", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("asinh", "acosh", "atanh")},
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
}
"""The functions that SBML can write."""

_OPERATORS: Mapping[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": np.divide,
    "neg": operator.neg,
    "and": np.logical_and,
    "or": np.logical_or,
    "xor": np.logical_xor,
    "select": lambda test, yes, no: yes if test else no,
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    **FUNCTIONS,
}
_OPPOSITES = {"lt": "ge", "le": "gt", "gt": "le", "ge": "lt", "eq": "ne", "ne": "eq"}
# A cap from this size on is only there to keep an infinite number out of a formula.
_HUGE = 1e100


def operation(node: Node) -> str:
    """Return what a node does, such as `add`, `lt` or `exp`."""
    return node.detail if node.op in ("compare", "library", "intrinsic") else node.op


def is_symbol(number: Number) -> bool:
    """Return whether an expression is one bare name, which is then its `detail`."""
    return isinstance(number, Node) and number.op == "symbol"


def element_names(name: str, shape: Shape) -> list[str]:
    """Return the name of each element of an array in row order, or the name of one number."""
    return [element_name(name, index) for index in np.ndindex(shape)] if shape else [name]


@dataclasses.dataclass(frozen=True, eq=False)
class Procedure:
    """A computation that has no formula, such as an iteration until a root is found.

    Attributes:
        words: what it is, for messages.
        run: gives its results from the values of its operands.
    """

    words: str
    run: Callable[[list[Any]], list[Any]]


class Algebra(Graph):
    """A graph of formulas, which leaves out the guards that cannot change a value.

    Attributes:
        positive: the nodes that are known to be above 0.
        unsigned: the nodes that are known not to be below 0.
        finite: the nodes that are known to be finite.
        moving: the nodes that change during a run.
        procedural: the nodes that depend on a `Procedure`.
        written: the nodes of the user's own formulas, which stay as they are.
    """

    def __init__(self) -> None:
        super().__init__(in_lanes=False)
        self.positive: set[Node] = set()
        self.unsigned: set[Node] = set()
        self.finite: set[Node] = set()
        self.moving: set[Node] = set()
        self.procedural: set[Node] = set()
        self.written: set[Node] = set()
        self.moving.add(self.symbol(TIME))

    def symbol(self, name: str) -> Node:
        """Return the node that reads one named number."""
        return super().pure("symbol", "float", detail=name)

    def symbols(self, name: str, shape: Shape = ()) -> Numbers:
        """Return an array with the symbol of each element of a name."""
        return gathered(map(self.symbol, element_names(name, shape)), shape)

    def call(self, name: str, *args: Number) -> Number:
        """Return one of the `FUNCTIONS` of some numbers."""
        if any(isinstance(arg, Node) for arg in args):
            return self.pure("library", "float", *args, detail=name)
        with np.errstate(all="ignore"):
            return float(FUNCTIONS[name](*np.array(args, float)))

    def pure(self, op: str, kind: Any, *args: Number, detail: Any = None) -> Node:
        node = super().pure(op, kind, *args, detail=detail)
        if not self.moving.isdisjoint(args):
            self.moving.add(node)
        if op == "procedure" or not self.procedural.isdisjoint(args):
            self.procedural.add(node)
        elif op in ("add", "sub", "mul", "div"):
            self._note_range(node)
        return node

    def compare(self, relation: str, a: Number, b: Number) -> Number:
        if a is b and isinstance(a, Node):  # which is how JAX tests for NaN
            return relation in ("le", "eq")
        if is_constant(a, 0) and b in self.positive:
            return relation != "eq"
        if is_constant(b, 0) and a in self.positive:
            return relation == "ne"
        if is_constant(b, math.inf) and self._is_finite(a):
            return relation != "eq"
        if not isinstance(a, Node) and _chooses_a_constant(b):
            assert isinstance(b, Node)
            test, *branches = b.args
            return self.where(test, *(self.compare(relation, a, one) for one in branches))
        return super().compare(relation, a, b)

    def invert(self, a: Number) -> Number:
        if isinstance(a, Node) and a.op == "compare":
            return self.pure("compare", "bool", *a.args, detail=_OPPOSITES[a.detail])
        return super().invert(a)

    def where(self, test: Number, yes: Number, no: Number) -> Number:
        if not isinstance(test, Node):
            return yes if test else no
        if kind_of(yes) == "bool":
            return self.either(self.both(test, yes), self.both(self.invert(test), no))
        if operation(test) in ("lt", "le") and kind_of(yes) == "float":
            if test.args == (no, yes):
                return self.call("max", no, yes)
            if test.args == (yes, no):
                return self._minimum(no, yes)
        return super().where(test, yes, no)

    def _minimum(self, a: Number, b: Number) -> Number:
        is_cap = not isinstance(b, Node) and b >= _HUGE
        return a if is_cap and self._is_finite(a) else self.call("min", a, b)

    def _is_finite(self, a: Number) -> bool:
        if not isinstance(a, Node):
            return math.isfinite(a)
        return self._is_finite(a.args[0]) if operation(a) == "fabs" else a in self.finite

    def _note_range(self, node: Node) -> None:
        """Work out the sign of a sum, a product or a quotient, and whether it is finite."""
        positive = [a in self.positive if isinstance(a, Node) else a > 0 for a in node.args]
        unsigned = [a in self.unsigned if isinstance(a, Node) else a >= 0 for a in node.args]
        if not all(map(self._is_finite, node.args)) or (node.op == "div" and not positive[1]):
            return
        self.finite.add(node)
        if node.op != "sub" and all(unsigned):
            self.unsigned.add(node)
            if any(positive) if node.op == "add" else all(positive):
                self.positive.add(node)


def _chooses_a_constant(a: Number) -> bool:
    is_choice = isinstance(a, Node) and a.op == "select"
    return is_choice and not all(isinstance(branch, Node) for branch in a.args[1:])  # pyright: ignore[reportAttributeAccessIssue]


def in_order(
    roots: Iterable[Number], through: Mapping[str, Number] | None = None
) -> Iterator[Node]:
    """Yield each node under the `roots` once, after those that it reads.

    A symbol that has an expression in `through` counts as reading it.
    """
    seen: set[Node] = set()
    pending: list[tuple[Number, bool]] = [(root, False) for root in reversed([*roots])]
    while pending:
        node, is_ready = pending.pop()
        if not isinstance(node, Node):
            continue
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            is_defined = through is not None and node.op == "symbol" and node.detail in through
            read = [through[node.detail]] if through and is_defined else node.args
            pending += [(node, True), *((arg, False) for arg in reversed(read))]


def names_in(roots: Iterable[Number], through: Mapping[str, Number] | None = None) -> list[str]:
    """Return the names that some expressions read."""
    return [node.detail for node in in_order(roots, through) if node.op == "symbol"]


def evaluated(roots: Iterable[Number], definitions: Mapping[str, Number]) -> list[Any]:
    """Return the values of some expressions, given an expression for each name under them."""
    roots = [*roots]
    values: dict[Node, Any] = {}

    def value_of(number: Number) -> Any:
        return values[number] if isinstance(number, Node) else number

    with np.errstate(all="ignore"):
        for node in in_order(roots, definitions):
            args = [value_of(arg) for arg in node.args]
            if node.op == "symbol":
                values[node] = value_of(definitions[node.detail])
            elif node.op == "procedure":
                values[node] = node.detail.run(args)
            elif node.op == "result":
                values[node] = args[0][node.detail]
            else:
                value = _OPERATORS[operation(node)](*args)
                values[node] = {"float": float, "int": int, "bool": bool}[node.kind](value)
    return [value_of(root) for root in roots]


def replaced(
    g: Algebra,
    roots: Iterable[Number],
    replacements: Mapping[Node, Number],
    through: Mapping[str, Number] | None = None,
) -> list[Number]:
    """Return the expressions with some nodes replaced, and the names in `through` written out."""
    roots = [*roots]
    new: dict[Number, Number] = {}
    for node in in_order(roots, through):
        args = tuple(new.get(arg, arg) for arg in node.args)
        if node in replacements:
            new[node] = replacements[node]
        elif through and node.op == "symbol" and node.detail in through:
            new[node] = new.get(through[node.detail], through[node.detail])
        elif any(a is not b for a, b in zip(args, node.args, strict=True)):
            new[node] = copy = g.pure(node.op, node.kind, *args, detail=node.detail)
            if node in g.written:
                g.written.add(copy)
    return [new.get(root, root) for root in roots]
