"""The expressions of an SBML model as small trees, and their text as formulas of a study."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator

from debjax.errors import InputError
from debjax.limits import DEEPEST_FORMULA, LONGEST_FORMULA

type Expression = float | str | Operation
"""A number, a study's name, or an operation on other expressions."""

TIME = "t"
RATE_OF = "rateOf"
"""The operator of SBML's rate of change, which a translation replaces."""
COMPARISONS = ("<", "<=", ">", ">=")
CONNECTIVES = ("and", "or", "not")

# How tightly each operator binds. Any other is a function.
_BINDING = {"or": 1, "and": 2, "not": 3, **dict.fromkeys(COMPARISONS, 4)}
_BINDING |= {"+": 5, "*": 6, "/": 6, "-": 7, "^": 8}
_ATOM = 9


@dataclasses.dataclass(frozen=True)
class Operation:
    """An operator or a function of a study's formulas, with its operands. `-` is a negation.

    Attributes:
        size: The number of operations and operands in it.
        depth: The number of levels to which it is nested.
    """

    operator: str
    operands: tuple[Expression, ...]
    size: int = dataclasses.field(compare=False, repr=False)
    depth: int = dataclasses.field(compare=False, repr=False)


def apply(operator: str, *operands: Expression) -> Operation:
    """Return an operation as it is given. Functions that call functions may not grow it freely."""
    inner = [one for one in operands if isinstance(one, Operation)]
    size = 1 + len(operands) + sum(one.size - 1 for one in inner)
    depth = 1 + max((one.depth for one in inner), default=0)
    if size > LONGEST_FORMULA or depth > DEEPEST_FORMULA:
        raise InputError("its formula is too long, or nested too deeply. Split it into rules.")
    return Operation(operator, operands, size, depth)


def operands_of(expression: Expression, *operators: str) -> tuple[Expression, ...]:
    """Return the operands of an operation with one of these `operators`, and otherwise none."""
    is_one = isinstance(expression, Operation) and expression.operator in operators
    return expression.operands if isinstance(expression, Operation) and is_one else ()


NOT_A_NUMBER = apply("/", 0.0, 0.0)


def number(value: float) -> Expression:
    """Return the expression of a number, which may be NaN."""
    return NOT_A_NUMBER if math.isnan(value) else float(value)


def negative(value: Expression) -> Expression:
    """Return `-value`."""
    if isinstance(value, float):
        return 0.0 - value
    return (operands_of(value, "-") or [apply("-", value)])[0]


def total(terms: Iterable[Expression]) -> Expression:
    """Return the sum of the `terms`, which are added in their order."""
    kept = [term for term in terms if term != 0.0]
    if len(kept) < 2:
        return kept[0] if kept else 0.0
    return apply("+", *(operands_of(kept[0], "+") or kept[:1]), *kept[1:])


def product(factors: Iterable[Expression]) -> Expression:
    """Return the product of the `factors`, with its sign in front and no factor of 1."""
    kept, sign = [], 1
    for factor in factors:
        if _is_negative(factor):
            factor, sign = negative(factor), -sign
        if factor != 1.0:
            kept += operands_of(factor, "*") or [factor]
    size = apply("*", *kept) if len(kept) > 1 else kept[0] if kept else 1.0
    return size if sign > 0 else negative(size)


def quotient(above: Expression, below: Expression) -> Expression:
    """Return `above / below`."""
    if _is_negative(above):
        return negative(quotient(negative(above), below))
    return above if below == 1.0 else apply("/", above, below)


def is_condition(expression: Expression) -> bool:
    """Return whether an expression is a test, whose value is 1 or 0."""
    return bool(operands_of(expression, *COMPARISONS, *CONNECTIVES, "equal"))


def parts(expression: Expression) -> Iterator[Expression]:
    """Yield the expression and everything in it."""
    pending = [expression]
    while pending:
        yield (part := pending.pop())
        if isinstance(part, Operation):
            pending += reversed(part.operands)


def names_in(expression: Expression) -> set[str]:
    """Return the names that an expression reads."""
    return {part for part in parts(expression) if isinstance(part, str)}


def replaced(
    expression: Expression, change: Callable[[Expression], Expression | None]
) -> Expression:
    """Return the expression with each outermost part replaced for which `change` has a result."""
    if (changed := change(expression)) is not None:
        return changed
    if not isinstance(expression, Operation):
        return expression
    operands = [replaced(one, change) for one in expression.operands]
    match expression.operator:
        case "+":
            return total(operands)
        case "*":
            return product(operands)
        case "-":
            return negative(*operands)
        case operator:
            return apply(operator, *operands)


def written(expression: Expression) -> float | str:
    """Return an expression as a study's value: a finite number as it is, and all else as text."""
    if isinstance(expression, float) and math.isfinite(expression):
        return expression
    return text_of(expression)


def text_of(expression: Expression) -> str:
    """Return an expression as a formula, with only the brackets that it needs.

    Examples:
        >>> text_of(total(["a", product([-2.0, "b", apply("^", total(["c", 1.0]), 0.5)])]))
        'a - 2 * b * (c + 1)^0.5'
    """
    if isinstance(expression, str):
        return expression
    if not isinstance(expression, Operation):
        return "pi" if expression == math.pi else repr(expression).removesuffix(".0")
    operator, (first, *others) = expression.operator, expression.operands
    if operator not in _BINDING:
        return f"{operator}({', '.join(map(text_of, expression.operands))})"
    binding = _BINDING[operator]
    tighter = functools.partial(_bracketed, binding=binding + 1)
    match operator:
        case "-":
            return "-" + _bracketed(first, _BINDING["*"])
        case "not":
            return "not " + _bracketed(first, _ATOM)
        case "^":
            return f"{tighter(first)}^{tighter(others[0])}"
        case "+":
            signed = (
                f" - {tighter(negative(one))}" if _is_negative(one) else f" + {tighter(one)}"
                for one in others
            )
            return _bracketed(first, binding) + "".join(signed)
        case "*" | "/":
            later = (_bracketed(one, _BINDING["^"]) for one in others)
            return f" {operator} ".join([_bracketed(first, binding), *later])
        case _:
            return f" {operator} ".join(map(tighter, expression.operands))


def _is_negative(expression: Expression) -> bool:
    return expression < 0 if isinstance(expression, float) else bool(operands_of(expression, "-"))


def _bracketed(expression: Expression, binding: int) -> str:
    """Return the text of an operand, in brackets if it binds less tightly than `binding`."""
    own = _BINDING.get(expression.operator, _ATOM) if isinstance(expression, Operation) else _ATOM
    if _is_negative(expression):
        own = _BINDING["*"]
    return text_of(expression) if own >= binding else f"({text_of(expression)})"
