"""A study's formulas and schedules as expressions. A formula keeps the form that it was given."""

import ast
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from debjax.exporting.algebra import FUNCTIONS, Algebra
from debjax.exporting.tracing import traced
from debjax.formulas import Formula, parse_formula
from debjax.numerics.llvm.graph import Number, kind_of
from debjax.numerics.llvm.values import Numbers, each, single

type Scope = Callable[[str], Numbers]
"""Gives the expressions that a name stands for, in its shape."""

_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div"}
_RELATIONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
# A schedule with more pieces is split in halves, since each piece nests one level deeper.
_MOST_PIECES = 16


def translated(g: Algebra, formula: Formula, scope: Scope) -> Numbers:
    """Return the expression of each element of a formula's value."""
    if formula.tree is None:
        return traced(g, formula, {name: scope(name) for name in formula.names})
    return _Translator(g, scope, formula.names).number(formula.tree)


def chosen_by(g: Algebra, x: Number, limits: Sequence[Number], pieces: Sequence[Number]) -> Number:
    """Return the first of the `pieces` whose limit is above `x`, or else the last of them."""
    if not limits:
        return pieces[0]
    cut = len(pieces) // 2 if len(pieces) > _MOST_PIECES else 1
    before = chosen_by(g, x, limits[: cut - 1], pieces[:cut])
    after = chosen_by(g, x, limits[cut:], pieces[cut:])
    return g.where(g.compare("lt", x, limits[cut - 1]), before, after)


def ramps(g: Algebra, x: Number, times: Sequence[Number], values: Sequence[Number]) -> list[Number]:
    """Return the straight line from each point to the next, and then the last value."""
    lines = []
    for (start, first), (end, last) in itertools.pairwise(zip(times, values, strict=True)):
        slope = g.divide(g.subtract(last, first), g.subtract(end, start))
        lines.append(g.add(first, g.multiply(slope, g.subtract(x, start))))
    return [*lines, values[-1]]


@dataclasses.dataclass(frozen=True)
class _Translator:
    """Turns a syntax tree into nodes, with none of the algebra's simplifications."""

    g: Algebra
    scope: Scope
    names: frozenset[str]

    def number(self, node: ast.expr) -> Numbers:
        def as_number(a: Number) -> Number:
            return self._node("select", "float", a, 1.0, 0.0) if kind_of(a) == "bool" else a

        return each(as_number, self._term(node))

    def _test(self, node: ast.expr) -> Numbers:
        def as_test(a: Number) -> Number:
            return a if kind_of(a) == "bool" else self._node("compare", "bool", a, 0.0, detail="ne")

        return each(as_test, self._term(node))

    def _term(self, node: ast.expr) -> Numbers:
        match node:
            case ast.Constant(value=int() | float() as value):
                return single(float(value) if value < 1e308 else math.inf)
            case ast.Name(id=name):
                is_read = name in self.names
                return self.scope(name) if is_read else single(float(parse_formula(name)({})))
            case ast.Subscript(value=ast.Name(id=name), slice=index):
                return single(self.scope(name)[ast.literal_eval(index)])
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.number(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return each(self.g.negate, self.number(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self._each("xor", "bool", self._test(operand), single(True))
            case ast.BinOp(left, ast.Pow(), right):
                return self._call("pow", [self.number(left), self.number(right)])
            case ast.BinOp(left, op, right):
                return self._each(_OPERATORS[type(op)], "float", *map(self.number, (left, right)))
            case ast.BoolOp(op, operands):
                return self._joined("and" if isinstance(op, ast.And) else "or", *operands)
            case ast.Compare(left, [op], [right]):
                sides = map(self.number, (left, right))
                return self._each("compare", "bool", *sides, detail=_RELATIONS[type(op)])
            case ast.Compare(left, ops, others):
                links = zip([left, *others], ops, others, strict=False)
                return self._joined("and", *(ast.Compare(a, [op], [b]) for a, op, b in links))
            case ast.Call(func=ast.Name(id="where"), args=[test, yes, no]):
                branches = map(self.number, (yes, no))
                return self._each("select", "float", self._test(test), *branches)
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return self._call(name, [*map(self.number, arguments)])
        raise AssertionError(f"a parsed formula holds {ast.unparse(node)}")

    def _call(self, name: str, args: list[Numbers]) -> Numbers:
        if name == "sum":
            return single(
                functools.reduce(functools.partial(self._node, "add", "float"), args[0].flat)
            )
        if name in ("min", "max") and len(args) > 2:
            return self._call(name, [self._call(name, args[:-1]), args[-1]])
        if name == "equal":
            return self._each("compare", "bool", *args, detail="eq")
        if name == "mod":
            whole = self._call("floor", [self._each("div", "float", *args)])
            return self._each("sub", "float", args[0], self._each("mul", "float", args[1], whole))
        if name == "abs" or name in FUNCTIONS:
            return self._each("library", "float", *args, detail="fabs" if name == "abs" else name)
        # Any other function, such as `arrhenius`, is written out in simpler ones.
        scope = {f"a{i}": arg for i, arg in enumerate(np.broadcast_arrays(*args))}
        return traced(self.g, parse_formula(f"{name}({', '.join(scope)})"), scope)

    def _joined(self, op: str, *tests: ast.expr) -> Numbers:
        return functools.reduce(functools.partial(self._each, op, "bool"), map(self._test, tests))

    def _each(self, op: str, kind: Any, *args: Numbers, detail: Any = None) -> Numbers:
        return each(functools.partial(self._node, op, kind, detail=detail), *args)

    def _node(self, op: str, kind: Any, *args: Number, detail: Any = None) -> Number:
        node = self.g.pure(op, kind, *args, detail=detail)
        self.g.written.add(node)
        return node
