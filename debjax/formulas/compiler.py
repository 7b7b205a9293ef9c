"""Turning a formula's syntax tree into a function of JAX arrays."""

import ast
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from debjax.errors import InputError, require_known
from debjax.formulas.factorial import factorial
from debjax.formulas.temperature import arrhenius
from debjax.jax_internals.powers import safe_power, safe_sqrt
from debjax.limits import DEEPEST_FORMULA

_CONSTANTS = {"pi": math.pi, "inf": math.inf}
_OPERATORS: Mapping[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: safe_power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_OF_ONE = ("exp", "log", "log10", "sqrt", "abs", "sin", "cos", "tanh")
_FUNCTIONS: Mapping[str, Callable[..., Any]] = {
    **{name: getattr(jnp, name) for name in _OF_ONE},
    "sqrt": safe_sqrt,
    "min": lambda *values: functools.reduce(jnp.minimum, values),
    "max": lambda *values: functools.reduce(jnp.maximum, values),
}

RESERVED = frozenset({"t", *_CONSTANTS, *_FUNCTIONS})
"""The names that no parameter or state may have."""

_COMPARISONS: Mapping[type, Callable[..., Any]] = {
    ast.Lt: jnp.less,
    ast.LtE: jnp.less_equal,
    ast.Gt: jnp.greater,
    ast.GtE: jnp.greater_equal,
}
_CONNECTIVES: Mapping[type, Callable[..., Any]] = {ast.And: jnp.logical_and, ast.Or: jnp.logical_or}

# The functions whose names are not reserved, so a parameter may be called by them too. Each has
# the number of its arguments.
_UNRESERVED = {"sum": 1, "expm1": 1, "log1p": 1, "floor": 1, "mod": 2, "where": 3}
_UNRESERVED |= dict.fromkeys(("tan", "asin", "acos", "atan", "sinh", "cosh"), 1)
_UNRESERVED |= dict.fromkeys(("asinh", "acosh", "atanh", "ceil", "factorial"), 1) | {"equal": 2}
# Those of them that are not JAX's function of that name.
_COMPOSED: Mapping[str, Callable[..., Any]] = {
    "factorial": factorial,
    "equal": lambda a, b: jnp.less_equal(a, b) & jnp.greater_equal(a, b),
}
_ARRHENIUS = "arrhenius"
_ALL_FUNCTIONS = (*_FUNCTIONS, *_UNRESERVED, _ARRHENIUS)
_ARGUMENTS = {1: "one argument", 2: "two arguments", 3: "three arguments"}
# So many terms of a sum count as one level of nesting, as a species may be in many reactions.
_TERMS_IN_A_LEVEL = 5
# A whole exponent up to this size is computed by multiplication.
_LARGEST_INTEGER_POWER = 64
# The functions whose value can be negative although their argument is positive.
_SIGNED_FUNCTIONS = ("log", "log10", "sin", "cos", "tanh", "tan")

type Shape = tuple[int, ...]
type Compute = Callable[[Mapping[str, Array]], Array]


def element_name(name: str, index: Sequence[int]) -> str:
    """Return the name of one element of an array, such as `a[0,1]`."""
    return f"{name}[{','.join(map(str, index))}]"


class _Term(NamedTuple):
    """A part of a formula: the function that evaluates it, and its shape without batch axes."""

    compute: Compute
    shape: Shape = ()


@dataclasses.dataclass
class Compiler:
    """Turns a syntax tree into a function of a scope.

    Attributes:
        shapes: the shape of each array, or `None` while the shapes are not known.
        elements: the indexed names that the scope holds by themselves.
        names: the names that have been read so far.
    """

    shapes: Mapping[str, Shape] | None
    elements: Collection[str] = ()
    names: set[str] = dataclasses.field(default_factory=set)

    def compile(self, node: ast.expr, depth: int = 0) -> _Term:
        """Return the term for a number. A truth value is 1.0 or 0.0."""
        term = self._term(node, depth)
        return _apply(lambda true: true.astype(float), [term]) if is_condition(node) else term

    def _test(self, node: ast.expr, depth: int) -> _Term:
        """Return the term for a truth value. A number, such as a named test, is true unless 0."""
        term = self._term(node, depth)
        return term if is_condition(node) else _apply(lambda x: jnp.not_equal(x, 0), [term])

    def _term(self, node: ast.expr, depth: int) -> _Term:
        if depth > DEEPEST_FORMULA:
            raise InputError("this formula is nested too deeply. Split it into named parts.")

        def numbers(*operands: ast.expr) -> list[_Term]:
            return [self.compile(operand, depth + 1) for operand in operands]

        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return _constant(float(value) if value < 1e308 else math.inf)
            case ast.Name(id=name) if name in _CONSTANTS:
                return _constant(_CONSTANTS[name])
            case ast.Name(id=name):
                return self._name(name)
            case ast.Subscript(value=ast.Name(id=name), slice=index):
                return self._element(name, _read_index(name, index))
            case ast.BinOp(left, ast.Pow(), right) if (power := _whole_number(right)) is not None:
                return _apply(lambda base: jnp.asarray(base, float) ** power, numbers(left))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                signs, terms = _terms_of(node)
                deeper = depth + 1 + len(terms) // _TERMS_IN_A_LEVEL
                added = [self.compile(term, deeper) for term in terms]
                return _apply(functools.partial(_added, signs), added)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _apply(_OPERATORS[type(op)], numbers(left, right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _apply(_OPERATORS[type(op)], numbers(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return _apply(jnp.logical_not, [self._test(operand, depth + 1)])
            case ast.BoolOp(op, operands):
                tests = [self._test(operand, depth + 1) for operand in operands]
                return _apply(lambda *true: functools.reduce(_CONNECTIVES[type(op)], true), tests)
            case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
                return _apply(functools.partial(_chain, ops), numbers(left, *others))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                _check_call(name, len(arguments))
                if name == "sum":
                    return self._sum(arguments[0], depth)
                if name == _ARRHENIUS:
                    return _apply(arrhenius, numbers(*arguments))
                if name == "where":
                    test = self._test(arguments[0], depth + 1)
                    return _apply(jnp.where, [test, *numbers(*arguments[1:])])
                function = _FUNCTIONS.get(name) or _COMPOSED.get(name) or getattr(jnp, name)
                return _apply(function, numbers(*arguments))
            case _:
                raise InputError(_refusal(node))

    def _name(self, name: str) -> _Term:
        self.names.add(name)
        return _Term(operator.itemgetter(name), (self.shapes or {}).get(name, ()))

    def _element(self, name: str, index: tuple[int, ...]) -> _Term:
        text = element_name(name, index)
        if text in self.elements:
            return self._name(text)
        shape = self._name(name).shape
        if self.shapes is None:
            return _unavailable(text)
        if not shape:
            raise InputError(f"{name} is one number, so there is no {text}. Remove the index.")
        if len(index) != len(shape) or any(map(operator.ge, index, shape)):
            first = element_name(name, [0] * len(shape))
            last = element_name(name, [size - 1 for size in shape])
            raise InputError(f"there is no {text}. The elements are {first} to {last}.")
        return _Term(lambda scope: scope[name][..., *index])

    def _sum(self, operand: ast.expr, depth: int) -> _Term:
        term = self.compile(operand, depth + 1)
        if self.shapes is None:
            return _unavailable(f"sum({ast.unparse(operand)})")
        if not term.shape:
            raise InputError(f"sum takes an array, and {ast.unparse(operand)} is one number.")
        axes = tuple(range(-len(term.shape), 0))
        return _Term(lambda scope: term.compute(scope).sum(axis=axes))


def _apply(function: Callable[..., Any], terms: Sequence[_Term]) -> _Term:
    shapes = sorted({term.shape for term in terms} - {()})
    if not shapes:
        return _Term(lambda scope: function(*(term.compute(scope) for term in terms)))
    if len(shapes) > 1:
        raise InputError(
            f"arrays of the shapes {shapes[0]} and {shapes[1]} cannot be combined. Arithmetic "
            "goes element by element, so it needs equal shapes or one number."
        )

    def compute(scope: Mapping[str, Array]) -> Array:
        # A number gains the array's axes, so that its batch axes meet the array's batch axes.
        missing = [len(shapes[0]) - len(term.shape) for term in terms]
        return function(*map(with_axes, (term.compute(scope) for term in terms), missing))

    return _Term(compute, shapes[0])


def _terms_of(node: ast.expr) -> tuple[list[type], list[ast.expr]]:
    """Return the signs between the terms of a sum, and the terms. Python nests them in pairs."""
    signs, terms = [], []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        signs.append(type(node.op))
        terms.append(node.right)
        node = node.left
    return signs[::-1], [node, *reversed(terms)]


def _added(signs: Sequence[type], total: Array, *terms: Array) -> Array:
    for sign, term in zip(signs, terms, strict=True):
        total = _OPERATORS[sign](total, term)
    return total


def _chain(comparisons: Sequence[ast.cmpop], *values: Array) -> Array:
    """Return whether each value compares to the next as stated, as in `1 < t < 2`."""
    links = zip(comparisons, values, values[1:], strict=False)
    return functools.reduce(jnp.logical_and, (_COMPARISONS[type(c)](a, b) for c, a, b in links))


def is_condition(node: ast.AST) -> bool:
    is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    is_equality = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "equal"
    return is_negation or is_equality or isinstance(node, ast.Compare | ast.BoolOp)


def _whole_number(node: ast.expr) -> int | None:
    """Return the small whole number that `node` spells out, if it does."""
    match node:
        case ast.UnaryOp(ast.USub(), ast.Constant() as operand):
            size = _whole_number(operand)
            return None if size is None else -size
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return int(value) if value <= _LARGEST_INTEGER_POWER and value % 1 == 0 else None
        case _:
            return None


def _check_call(name: str, count: int) -> None:
    require_known(name, _ALL_FUNCTIONS, "function")
    if name == _ARRHENIUS and count not in (3, 5, 7):
        raise InputError(
            f"arrhenius takes 3, 5 or 7 arguments, not {count}. Write arrhenius(T, T_ref, T_A) in "
            "kelvin. Add T_L, T_AL or T_H, T_AH for one boundary, or T_L, T_H, T_AL, T_AH for both."
        )
    needed = 1 if name in _OF_ONE else _UNRESERVED.get(name)
    if needed is None and count < 2:
        raise InputError(f"{name} takes two or more arguments, not {count}.")
    if needed is not None and count != needed:
        example = " Write where(test, value if true, value if false)." if name == "where" else ""
        raise InputError(f"{name} takes {_ARGUMENTS[needed]}, not {count}.{example}")


def _refusal(node: ast.expr) -> str:
    """Return why a formula may not hold `node`, and what to write in its place."""
    match node:
        case ast.Compare(ops=ops) if any(isinstance(op, ast.Eq | ast.NotEq) for op in ops):
            return (
                "a formula cannot test with == or !=, since a computed number is hardly ever "
                "exactly equal to another. Use <, <=, > or >=, as in t >= 5 or 0.5 < strain < 1.5. "
                "For whole numbers, write equal(strain, 1)."
            )
        case ast.IfExp():
            return 'a formula has no "if". Write where(test, value if true, value if false).'
        case ast.BinOp(op=ast.Mod()):
            return "a formula has no %. Write mod(a, b) for the remainder of a / b."
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return 'a formula has no & or |. Join tests with "and" or "or".'
        case _:
            return (
                "a formula may hold only numbers (with a decimal point, not a comma), names, "
                "elements such as N[0], + - * / ^, < <= > >=, and, or, not, brackets and the "
                f"functions {', '.join(_ALL_FUNCTIONS)}."
            )


def _read_index(name: str, node: ast.expr) -> tuple[int, ...]:
    parts = node.elts if isinstance(node, ast.Tuple) else [node]
    index: list[Any] = [part.value if isinstance(part, ast.Constant) else None for part in parts]
    if not index or any(type(position) is not int for position in index):
        raise InputError(f"an index must be a whole number, counted from 0, as in {name}[0].")
    return tuple(index)


def with_axes(value: Any, count: int) -> Array:
    """Return `value` with `count` trailing axes of length 1."""
    return jnp.reshape(value, jnp.shape(value) + (1,) * count)


def _constant(value: float) -> _Term:
    return _Term(lambda scope: jnp.asarray(value, float))


def _unavailable(text: str) -> _Term:
    """Return a term that refuses to guess which axes of a value are an array's own."""

    def refuse(scope: Mapping[str, Array]) -> Array:
        raise InputError(
            f"{text} cannot be used in this formula, which reads no arrays. In a study with a "
            "model, give it a name under [parameters], and use that name here."
        )

    return _Term(refuse)


def can_be_negative(node: ast.AST) -> bool:
    pending = [node]
    while pending:
        node = pending.pop()
        is_signed_call = isinstance(node, ast.Call) and ast.unparse(node.func) in _SIGNED_FUNCTIONS
        if is_signed_call or isinstance(node, ast.Sub | ast.USub):
            return True
        if not is_condition(node):
            pending += ast.iter_child_nodes(node)
    return False
