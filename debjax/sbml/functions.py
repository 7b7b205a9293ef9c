"""The functions of MathML, by their names there, in terms of those of a study's formulas."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping

from debjax.sbml.expressions import (
    NOT_A_NUMBER,
    Expression,
    apply,
    is_condition,
    negative,
    product,
    quotient,
    total,
)

type Build = Callable[..., Expression]


def _named(name: str) -> Build:
    return functools.partial(apply, name)


def _reciprocal_of(name: str) -> Build:
    return lambda x: quotient(1.0, apply(name, x))


def _of_reciprocal(name: str) -> Build:
    return lambda x: apply(name, quotient(1.0, x))


def truth(value: Expression) -> Expression:
    """Return 1 for what counts as true, and else 0."""
    if isinstance(value, float):
        return float(value != 0)
    return value if is_condition(value) else apply("not", apply("equal", value, 0.0))


def _joined(connective: str, neutral: float) -> Build:
    def join(*tests: Expression) -> Expression:
        if len(tests) < 2:
            return truth(tests[0]) if tests else neutral
        return apply(connective, *tests)

    return join


all_of, any_of = _joined("and", 1.0), _joined("or", 0.0)


def _chained(comparison: str) -> Build:
    return lambda *values: all_of(*(apply(comparison, *two) for two in itertools.pairwise(values)))


def _odd(*tests: Expression) -> Expression:
    return apply(">", apply("mod", total(map(truth, tests)), 2.0), 0.5)


def _extreme(name: str) -> Build:
    return lambda first, *others: apply(name, first, *others) if others else first


def _minus(first: Expression, second: Expression | None = None) -> Expression:
    return negative(first) if second is None else total([first, negative(second)])


def _power(base: Expression, exponent: Expression) -> Expression:
    if base == math.e:
        return apply("exp", exponent)
    return base if exponent == 1.0 else apply("^", base, exponent)


def _root(first: Expression, second: Expression | None = None) -> Expression:
    degree, x = (2.0, first) if second is None else (first, second)
    if degree == 2.0:
        return apply("sqrt", x)
    exponent = quotient(1.0, degree)
    if isinstance(degree, float) and degree % 2 == 1:  # an odd root of a negative number is real
        below = negative(_power(negative(x), exponent))
        return apply("where", apply("<", x, 0.0), below, _power(x, exponent))
    return _power(x, exponent)


def _logarithm(first: Expression, second: Expression | None = None) -> Expression:
    base, x = (10.0, first) if second is None else (first, second)
    return apply("log10", x) if base == 10.0 else quotient(apply("log", x), apply("log", base))


def _whole_quotient(above: Expression, below: Expression) -> Expression:
    ratio = quotient(above, below)
    return apply("where", apply("<", ratio, 0.0), apply("ceil", ratio), apply("floor", ratio))


def _remainder(above: Expression, below: Expression) -> Expression:
    """Return the remainder with the sign of `above`. That of `mod` has the sign of `below`."""
    size = apply("mod", apply("abs", above), apply("abs", below))
    return apply("where", apply("<", above, 0.0), negative(size), size)


def _piecewise(*pieces: Expression) -> Expression:
    """Return the first value whose test holds. They alternate, and a last value needs no test."""
    chosen = pieces[-1] if len(pieces) % 2 else NOT_A_NUMBER
    for value, test in reversed(list(zip(pieces[::2], pieces[1::2], strict=False))):
        if isinstance(test, float):
            chosen = value if test else chosen
        else:
            chosen = apply("where", test, value, chosen)
    return chosen


_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _CIRCULAR, strict=True))

FUNCTIONS: Mapping[str, Build] = {
    "plus": lambda *terms: total(terms),
    "minus": _minus,
    "times": lambda *factors: product(factors),
    "divide": quotient,
    "power": _power,
    "root": _root,
    "ln": _named("log"),
    "log": _logarithm,
    "ceiling": _named("ceil"),
    **{name: _named(name) for name in ("exp", "abs", "floor", "factorial", "not", *_CIRCULAR)},
    **{f"arc{name}": _named(f"a{name}") for name in _CIRCULAR},
    **{name: _reciprocal_of(other) for name, other in _RECIPROCALS.items()},
    **{f"arc{name}": _of_reciprocal(f"a{other}") for name, other in _RECIPROCALS.items()},
    "min": _extreme("min"),
    "max": _extreme("max"),
    "quotient": _whole_quotient,
    "rem": _remainder,
    "piecewise": _piecewise,
    "lt": _chained("<"),
    "leq": _chained("<="),
    "gt": _chained(">"),
    "geq": _chained(">="),
    "eq": _chained("equal"),
    "neq": lambda left, right: apply("not", apply("equal", left, right)),
    "and": all_of,
    "or": any_of,
    "xor": _odd,
    "implies": lambda given, then: any_of(apply("not", given), then),
}
"""What builds each function from its arguments."""
