"""Turning libSBML's syntax trees, and sympy's, into expressions."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

from debjax.errors import InputError, suggest
from debjax.limits import LONGEST_FORMULA
from debjax.sbml.expressions import (
    RATE_OF,
    TIME,
    Expression,
    apply,
    negative,
    number,
    product,
    quotient,
    replaced,
)
from debjax.sbml.functions import FUNCTIONS
from debjax.sbml.library import libsbml

# The value that SBML level 3 gives its symbol, which is not today's definition.
_AVOGADRO = 6.02214179e23
_OF_SYMPY = {
    "Add": "plus",
    "Abs": "abs",
    "Min": "min",
    "Max": "max",
    "log": "ln",
    "Equality": "eq",
    "And": "and",
    "Or": "or",
    "Not": "not",
    "Xor": "xor",
    "Implies": "implies",
    "StrictLessThan": "lt",
    "LessThan": "leq",
    "Unequality": "neq",
    "StrictGreaterThan": "gt",
    "GreaterThan": "geq",
    **{f"a{name[3:]}": name for name in FUNCTIONS if name.startswith("arc")},
}


@functools.cache
def _function_names() -> dict[int, str]:
    """Return MathML's name for each of libSBML's kinds of node that is a function."""
    prefixes = ("AST_", "AST_FUNCTION_", "AST_LOGICAL_", "AST_RELATIONAL_")
    kinds = ((prefix + name.upper(), name) for prefix in prefixes for name in FUNCTIONS)
    return {getattr(libsbml(), kind): name for kind, name in kinds if hasattr(libsbml(), kind)}


@dataclasses.dataclass
class MathReader:
    """Reads the mathematics of one model, with each call of its own functions written out.

    Attributes:
        functions: libSBML's definition of each function, by its id.
    """

    functions: Mapping[str, Any]
    _bodies: dict[str, Expression | None] = dataclasses.field(default_factory=dict)

    def read(self, node: Any, scope: Mapping[str, Expression]) -> Expression:
        """Return the expression of a libSBML tree. The `scope` has what each id stands for."""
        sbml, kind = libsbml(), node.getType()
        constants = {
            sbml.AST_NAME_TIME: TIME,
            sbml.AST_NAME_AVOGADRO: _AVOGADRO,
            sbml.AST_CONSTANT_PI: math.pi,
            sbml.AST_CONSTANT_E: math.e,
            sbml.AST_CONSTANT_TRUE: 1.0,
            sbml.AST_CONSTANT_FALSE: 0.0,
        }
        if kind in constants:
            return constants[kind]
        if node.isNumber():
            return _read_number(node)
        if kind == sbml.AST_NAME:
            return _looked_up(node.getName(), scope)
        if kind == sbml.AST_FUNCTION_DELAY:
            raise InputError("it uses a delay, and debjax has no delay differential equations.")
        arguments = [self.read(child, scope) for child in _children(node)]
        if kind == sbml.AST_FUNCTION:
            return self._call(node.getName(), arguments)
        if kind == sbml.AST_FUNCTION_RATE_OF and len(arguments) == 1:
            return apply(RATE_OF, *arguments)
        if kind not in _function_names():
            raise InputError(f'it uses "{node.getName()}", which debjax does not have.')
        if not node.hasCorrectNumberArguments() and arguments:
            raise InputError(f'"{_function_names()[kind]}" has a wrong number of arguments.')
        return _built(_function_names()[kind], arguments)

    def _call(self, name: str, arguments: list[Expression]) -> Expression:
        definition = self.functions.get(name)
        if definition is None or definition.getBody() is None:
            raise InputError(f'it calls the function "{name}", which the file does not define.')
        if "sbml.org/annotations/" in definition.getAnnotationString():
            raise InputError(
                f'it calls "{name}", whose meaning an annotation changes, as for a random number.'
            )
        if (count := definition.getNumArguments()) != len(arguments):
            raise InputError(f'"{name}" takes {count} arguments, and is given {len(arguments)}.')
        # No id starts with a digit, so these cannot be confused with what the arguments read.
        places = [str(index) for index in range(count)]
        if name not in self._bodies:
            self._bodies[name] = None
            ids = (definition.getArgument(index).getName() for index in range(count))
            self._bodies[name] = self.read(
                definition.getBody(), dict(zip(ids, places, strict=True))
            )
        if (body := self._bodies[name]) is None:
            raise InputError(f'the function "{name}" calls itself, which SBML does not allow.')
        given = dict(zip(places, arguments, strict=True))
        return replaced(body, lambda part: given.get(part) if isinstance(part, str) else None)


def _children(node: Any) -> list[Any]:
    """Return a node's operands. libSBML nests a long sum or product in pairs, which is undone."""
    is_long = node.getType() in (libsbml().AST_PLUS, libsbml().AST_TIMES)
    later = []
    while is_long and node.getNumChildren() == 2 and node.getChild(0).getType() == node.getType():
        later.append(node.getChild(1))
        node = node.getChild(0)
    if node.getNumChildren() + len(later) > LONGEST_FORMULA:
        raise InputError("its formula is too long. Split it into rules.")
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]


def _read_number(node: Any) -> Expression:
    if node.isInteger():
        return float(node.getInteger())
    if node.isRational():
        return quotient(float(node.getNumerator()), float(node.getDenominator()))
    if node.getType() == libsbml().AST_REAL_E and "e" not in (digits := repr(node.getMantissa())):
        # libSBML multiplies by a power of ten, which may miss the nearest number.
        return number(float(f"{digits}e{node.getExponent()}") if "." in digits else float(digits))
    return number(node.getReal())


def _looked_up(name: str, scope: Mapping[str, Expression]) -> Expression:
    if name not in scope:
        raise InputError(f'it reads "{name}", which has no value here. {suggest(name, scope)}')
    return scope[name]


def _built(name: str, arguments: list[Expression]) -> Expression:
    try:
        return FUNCTIONS[name](*arguments)
    except TypeError:
        raise InputError(f'"{name}" has a wrong number of arguments.') from None


def read_sympy(node: Any, scope: Mapping[str, Expression]) -> Expression:
    """Return the expression of a sympy tree. The `scope` has what each symbol stands for."""
    kind = type(node).__name__
    if node.is_Symbol:
        return _looked_up(node.name, scope)
    if kind in ("BooleanTrue", "BooleanFalse"):
        return float(bool(node))
    if not node.args:
        if kind in ("ComplexInfinity", "ImaginaryUnit"):
            raise InputError("it has a part that is no real number, such as 1 / 0.")
        return number(float(node))
    if kind == "Mul":
        is_divisor = [one.is_Pow and one.exp.is_Number and one.exp < 0 for one in node.args]
        pairs = list(zip(node.args, is_divisor, strict=True))
        above = product(read_sympy(one, scope) for one, divides in pairs if not divides)
        below = (_sympy_power(one.base, -one.exp, scope) for one, divides in pairs if divides)
        return quotient(above, product(below))
    if kind == "Pow":
        return _sympy_power(node.base, node.exp, scope)
    operands = (
        [one for pair in node.args for one in pair.args] if kind == "Piecewise" else node.args
    )
    arguments = [read_sympy(one, scope) for one in operands]
    match kind, arguments:
        case "log", [x, base]:
            return _built("log", [base, x])
        case "sign", [x]:
            return _built("plus", [apply(">", x, 0.0), negative(apply("<", x, 0.0))])
        case "ITE", _:
            return apply("where", *arguments)
        case "Mod", _:
            return apply("mod", *arguments)
    if (name := _OF_SYMPY.get(kind, kind.lower())) not in FUNCTIONS:
        raise InputError(f'it uses "{kind}", which debjax does not have.')
    return _built(name, arguments)


def _sympy_power(base: Any, exponent: Any, scope: Mapping[str, Expression]) -> Expression:
    x, power = read_sympy(base, scope), read_sympy(exponent, scope)
    if power == -1.0:
        return quotient(1.0, x)
    return apply("sqrt", x) if power == 0.5 else _built("power", [x, power])
