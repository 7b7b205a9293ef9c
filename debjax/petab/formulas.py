"""PEtab's formulas, parsed by the library's grammar into the expressions of `debjax.sbml`.

The library would go on to make sympy expressions. Those compute as they are built, so that a tower
of powers never ends, and they put the terms of a formula in another order.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

from debjax.errors import InputError
from debjax.limits import LONGEST_FORMULA
from debjax.petab.library import petab
from debjax.petab.rows import PetabRow, as_number
from debjax.sbml.expressions import Expression, apply, negative, quotient, replaced, total
from debjax.sbml.functions import FUNCTIONS, Build

_OPERATORS = {"+": "plus", "-": "minus", "*": "times", "/": "divide", "^": "power", "**": "power"}
_OPERATORS |= {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq"}
_OPERATORS |= {"&&": "and", "||": "or", "!": "not"}
_CIRCULAR = [f + h for f in ("sin", "cos", "tan", "cot", "sec", "csc") for h in ("", "h")]
_AS_IN_SBML = ("exp", "ln", "abs", *_CIRCULAR, *(f"arc{name}" for name in _CIRCULAR))

# Each function, by its name and its number of arguments.
_FUNCTIONS: dict[tuple[str, int], Build] = {
    **{(name, 1): FUNCTIONS[name] for name in _AS_IN_SBML},
    ("sqrt", 1): FUNCTIONS["root"],
    ("log", 1): FUNCTIONS["ln"],
    ("log", 2): lambda x, base: FUNCTIONS["log"](base, x),
    ("log2", 1): lambda x: quotient(apply("log", x), apply("log", 2.0)),
    ("log10", 1): FUNCTIONS["log"],
    ("sign", 1): lambda x: total([apply(">", x, 0.0), negative(apply("<", x, 0.0))]),
    ("pow", 2): FUNCTIONS["power"],
    ("min", 2): FUNCTIONS["min"],
    ("max", 2): FUNCTIONS["max"],
}


def read_formula(row: PetabRow, column: str, meaning: Callable[[str], Expression]) -> Expression:
    """Read the formula in a cell. `meaning` says what each of its ids stands for."""
    text = row.text(column)
    try:
        return replaced(parsed(text), lambda part: meaning(part) if isinstance(part, str) else None)
    except InputError as error:
        raise row.error(f"{column}: {error}") from None


@functools.lru_cache(maxsize=4096)
def parsed(text: str) -> Expression:
    """Return the expression of a formula, whose names are still PEtab's ids."""
    if (number := as_number(text)) is not None and math.isfinite(number):
        return number
    if len(text) > LONGEST_FORMULA:
        raise InputError(
            f"a formula may have {LONGEST_FORMULA} characters. Make rules of its parts."
        )
    grammar = petab("v1.math.sympify")
    lexer = grammar.PetabMathExprLexer(grammar.InputStream(text))
    parser = grammar.PetabMathExprParser(grammar.CommonTokenStream(lexer))
    for stage in (lexer, parser):
        stage.removeErrorListeners()
        stage.addErrorListener(grammar.MathErrorListener())
    try:
        return _expression(parser.petabExpression().getChild(0))
    except InputError:
        raise
    except (ValueError, RecursionError):
        raise InputError(
            f'"{text[:200]}" is not a formula. Write arithmetic such as "scale * (A + B)^2".'
        ) from None


def _expression(node: Any) -> Expression:
    """Translate a node of the parser's tree."""
    children = list(node.getChildren())
    match type(node).__name__.removesuffix("Context"):
        case "Number_":
            return float(node.getText())
        case "BooleanLiteral_":
            return float(node.getText() == "true")
        case "VarExpr_":
            return node.getText()
        case "ParenExpr":
            return _expression(children[1])
        case "FunctionCall_":
            name, _, listed, _ = children[0].getChildren()
            return _call(name.getText(), [*map(_expression, listed.children[::2])])
        case "UnaryExpr" | "BooleanNotExpr":
            return FUNCTIONS[_OPERATORS[children[0].getText()]](_expression(children[1]))
        case _:
            left, operator, right = children
            return FUNCTIONS[_OPERATORS[operator.getText()]](_expression(left), _expression(right))


def _call(name: str, arguments: list[Expression]) -> Expression:
    if name == "piecewise" and len(arguments) % 2:
        return FUNCTIONS[name](*arguments)
    if (name, len(arguments)) not in _FUNCTIONS:
        raise InputError(f'PEtab has no function "{name}" of {len(arguments)} arguments.')
    return _FUNCTIONS[name, len(arguments)](*arguments)
