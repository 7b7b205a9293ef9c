"""Expressions as libSBML's trees of MathML."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import libsbml

from debjax.exporting.algebra import TIME, operation
from debjax.exporting.naming import Identifiers
from debjax.numerics.llvm.graph import Node, Number

_TYPES = {
    "add": libsbml.AST_PLUS,
    "sub": libsbml.AST_MINUS,
    "neg": libsbml.AST_MINUS,
    "mul": libsbml.AST_TIMES,
    "div": libsbml.AST_DIVIDE,
    "pow": libsbml.AST_POWER,
    "and": libsbml.AST_LOGICAL_AND,
    "or": libsbml.AST_LOGICAL_OR,
    "lt": libsbml.AST_RELATIONAL_LT,
    "le": libsbml.AST_RELATIONAL_LEQ,
    "gt": libsbml.AST_RELATIONAL_GT,
    "ge": libsbml.AST_RELATIONAL_GEQ,
    "eq": libsbml.AST_RELATIONAL_EQ,
    "ne": libsbml.AST_RELATIONAL_NEQ,
    "log": libsbml.AST_FUNCTION_LN,
    "fabs": libsbml.AST_FUNCTION_ABS,
    "ceil": libsbml.AST_FUNCTION_CEILING,
    **{
        name: getattr(libsbml, f"AST_FUNCTION_{name.upper()}")
        for name in ("exp", "floor", "max", "min", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    **{
        f"a{name}": getattr(libsbml, f"AST_FUNCTION_ARC{name.upper()}")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
}
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}

DEFINED_FUNCTIONS = {
    "expm1": "lambda(x, piecewise("
    "x * (1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5)))), abs(x) < 0.001, exp(x) - 1))",
    "log1p": "lambda(x, piecewise("
    "x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5)))), abs(x) < 0.001, ln(1 + x)))",
}
"""The functions that MathML lacks. A series keeps their digits near 0."""


@dataclasses.dataclass
class Writer:
    """Writes expressions.

    Attributes:
        ids: the identifier of each name.
        parts: the nodes that are read by name.
        called: those of the `DEFINED_FUNCTIONS` that have been used.
    """

    ids: Identifiers
    parts: Mapping[Node, str]
    called: set[str] = dataclasses.field(default_factory=set)

    def tree(self, number: Number, defining: str = "") -> Any:
        """Return the tree of an expression, which may be the formula `defining` a named part."""
        if isinstance(number, Node) and self.parts.get(number) == defining:
            return self._operation(number, {})
        return self._tree(number, {})

    def _tree(self, number: Number, known: Mapping[Number, bool]) -> Any:
        """Write an expression in a branch in which the outcomes of some tests are `known`."""
        if not isinstance(number, Node):
            return _constant(number)
        if number in self.parts:
            return _named(libsbml.AST_NAME, self.ids[self.parts[number]])
        return self._operation(number, known)

    def _operation(self, node: Node, known: Mapping[Number, bool]) -> Any:
        name, args = operation(node), node.args
        if name == "symbol":
            if node.detail == TIME:
                return _named(libsbml.AST_NAME_TIME, "time")
            return _named(libsbml.AST_NAME, self.ids[node.detail])
        if name == "select":
            return self._piecewise(node, known)
        first, last = args[0], args[-1]
        if name in _MIRRORED and not isinstance(first, Node):
            name, args = _MIRRORED[name], (last, first)
        elif name == "add" and not isinstance(last, Node) and last < 0:
            name, args = "sub", (first, -last)
        trees = [self._tree(arg, known) for arg in args]
        if name == "xor":
            is_negation = last is True
            kind = libsbml.AST_LOGICAL_NOT if is_negation else libsbml.AST_LOGICAL_XOR
            return _applied(libsbml.ASTNode(kind), trees[:1] if is_negation else trees)
        if name in ("sqrt", "log10"):
            kind = libsbml.AST_FUNCTION_ROOT if name == "sqrt" else libsbml.AST_FUNCTION_LOG
            return _applied(libsbml.ASTNode(kind), [_constant(2 if name == "sqrt" else 10), *trees])
        if name in DEFINED_FUNCTIONS:
            self.called.add(name)
            return _applied(_named(libsbml.AST_FUNCTION, self.ids[function_key(name)]), trees)
        return _applied(libsbml.ASTNode(_TYPES[name]), trees)

    def _piecewise(self, node: Node, known: Mapping[Number, bool]) -> Any:
        """Write a chain of choices as one. A guard that repeats a test of the chain is left out."""
        trees, rest = [], node
        while isinstance(rest, Node) and rest.op == "select":
            test, yes, no = rest.args
            if rest is not node and rest in self.parts:
                break
            if test in known:
                rest = yes if known[test] else no
                continue
            trees += [self._tree(yes, {**known, test: True}), self._tree(test, known)]
            known, rest = {**known, test: False}, no
        last = self._tree(rest, known)
        whole = libsbml.ASTNode(libsbml.AST_FUNCTION_PIECEWISE)
        return _applied(whole, [*trees, last]) if trees else last


def function_key(name: str) -> str:
    """Return the name of a defined function, which no name of a study can be."""
    return f"{name}]"


def _constant(value: float) -> Any:
    if isinstance(value, bool):
        return libsbml.ASTNode(libsbml.AST_CONSTANT_TRUE if value else libsbml.AST_CONSTANT_FALSE)
    is_whole = math.isfinite(value) and value == int(value) and abs(value) < 2**31
    tree = libsbml.ASTNode(libsbml.AST_INTEGER if is_whole else libsbml.AST_REAL)
    tree.setValue(int(value) if is_whole else float(value))
    return tree


def _named(kind: int, name: str) -> Any:
    tree = libsbml.ASTNode(kind)
    tree.setName(name)
    return tree


def _applied(tree: Any, children: list[Any]) -> Any:
    for child in children:
        tree.addChild(child)
    return tree
