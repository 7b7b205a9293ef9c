"""Formulas: arithmetic and a few functions, parsed and never given to `eval`."""

import ast
import dataclasses
import functools
import keyword
import math
import operator
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from debjax.errors import InputError, require_known
from debjax.limits import DEEPEST_FORMULA, LONGEST_FORMULA

_CONSTANTS = {"pi": math.pi, "inf": math.inf}
_OPERATORS: Mapping[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_OF_ONE = ("exp", "log", "log10", "sqrt", "abs", "sin", "cos", "tanh")
_FUNCTIONS: Mapping[str, Callable[..., Any]] = {
    **{name: getattr(jnp, name) for name in _OF_ONE},
    "min": lambda *values: functools.reduce(jnp.minimum, values),
    "max": lambda *values: functools.reduce(jnp.maximum, values),
}

type _Compute = Callable[[Mapping[str, Array]], Array]


@dataclasses.dataclass(frozen=True)
class Formula:
    """A parsed formula. Two with the same text are equal, and so share compiled code."""

    text: str
    names: frozenset[str] = dataclasses.field(compare=False)
    compute: _Compute = dataclasses.field(compare=False, repr=False)

    def __call__(self, scope: Mapping[str, Array]) -> Array:
        return self.compute(scope)

    @property
    def is_name(self) -> bool:
        """Whether it is one bare name."""
        return self.text in self.names


def reference(name: str) -> Formula:
    """The formula that reads one name, which need not be one that a user could type."""
    return Formula(name, frozenset([name]), operator.itemgetter(name))


def is_usable_name(name: str) -> bool:
    """Whether a formula could refer to a parameter of this name."""
    reserved = keyword.iskeyword(name) or name in {"t", *_CONSTANTS, *_FUNCTIONS}
    return name.isidentifier() and unicodedata.normalize("NFKC", name) == name and not reserved


def parse_formula(text: str) -> Formula:
    """Parse `text`, or raise an `InputError` that says what a formula may hold.

    Examples:
        >>> formula = parse_formula("max(a, 1) ^ 2 / 4")
        >>> sorted(formula.names), float(formula({"a": jnp.asarray(3.0)}))
        (['a'], 2.25)
    """
    text = " ".join(text.split())
    if len(text) > LONGEST_FORMULA:
        raise InputError(
            f"a formula may have {LONGEST_FORMULA} characters. Split it into named parts."
        )
    try:
        if "#" in text:
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text.replace("^", "**"), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f'"{text}" is not a formula. Write arithmetic such as "2 * k1 / (1 + g1)".'
        ) from None
    names: set[str] = set()
    compute = _compile(tree.body, names, depth=0)
    return Formula(text, frozenset(names), compute)


def _compile(node: ast.expr, names: set[str], depth: int) -> _Compute:
    def apply(function: Callable[..., Any], *operands: ast.expr) -> _Compute:
        parts = [_compile(operand, names, depth + 1) for operand in operands]
        return lambda scope: function(*(part(scope) for part in parts))

    if depth > DEEPEST_FORMULA:
        raise InputError("this formula is nested too deeply. Split it into named parts.")
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return _constant(float(value) if value < 1e308 else math.inf)
        case ast.Name(id=name) if name in _CONSTANTS:
            return _constant(_CONSTANTS[name])
        case ast.Name(id=name):
            names.add(name)
            return operator.itemgetter(name)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], left, right)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], operand)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            require_known(name, _FUNCTIONS, "function")
            if not arguments or (name in _OF_ONE) != (len(arguments) == 1):
                takes = "one argument" if name in _OF_ONE else "two or more arguments"
                raise InputError(f"{name} takes {takes}, not {len(arguments)}.")
            return apply(_FUNCTIONS[name], *arguments)
        case _:
            raise InputError(
                "a formula may hold only numbers (with a decimal point, not a comma), names, "
                f"+ - * / ^, brackets and the functions {', '.join(_FUNCTIONS)}."
            )


def _constant(value: float) -> _Compute:
    return lambda scope: jnp.asarray(value, float)
