"""JAX's elementwise primitives, on single numbers.

A rule takes the graph, the operands and the primitive's parameters by keyword.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from debjax.numerics.llvm import elementary
from debjax.numerics.llvm.graph import Graph, Node, Number, UnsupportedError, is_constant, kind_of
from debjax.numerics.llvm.values import kind_of_dtype

type Rule = Callable[..., Number]


def maximum(g: Graph, a: Number, b: Number) -> Number:
    """Return the larger number, or NaN if either is NaN."""
    return g.either(a, b) if kind_of(a) == "bool" else _chosen(g, a, b, larger=True)


def minimum(g: Graph, a: Number, b: Number) -> Number:
    """Return the smaller number, or NaN if either is NaN."""
    return g.both(a, b) if kind_of(a) == "bool" else _chosen(g, a, b, larger=False)


def _chosen(g: Graph, a: Number, b: Number, larger: bool) -> Number:
    if not isinstance(a, Node):
        a, b = b, a
    beaten = g.compare("lt", a, b) if larger else g.compare("lt", b, a)
    return g.where(g.either(beaten, is_nan(g, b)), b, a)


def is_nan(g: Graph, a: Number) -> Number:
    """Return whether the number is NaN."""
    return kind_of(a) == "float" and g.compare("ne", a, a)


def converted(g: Graph, a: Any, new_dtype: Any, **_: Any) -> Number:
    """Return the number as another type."""
    old, new = kind_of(a), kind_of_dtype(new_dtype)
    if old == new:
        return a
    if new == "bool":
        return g.compare("ne", a, 0.0 if old == "float" else 0)
    if old == "bool":
        return g.where(a, 1.0, 0.0) if new == "float" else g.where(a, 1, 0)
    if isinstance(a, Node):
        return g.pure("convert", new, a)
    return float(a) if new == "float" else int(np.clip(np.nan_to_num(a), -(2**62), 2**62))


def _reinterpreted(g: Graph, a: Any, new_dtype: Any) -> Number:
    if kind_of(a) == "bool" or new_dtype not in (np.int64, np.float64):
        raise UnsupportedError("the model works on the bits of short or unsigned numbers")
    if isinstance(a, Node):
        return g.pure("bitcast", kind_of_dtype(new_dtype), a)
    return np.array(a).view(new_dtype).item()


def _absolute(g: Graph, a: Number, **_: Any) -> Number:
    if kind_of(a) == "int":
        return maximum(g, a, g.negate(a))
    return _function("fabs", abs, "intrinsic")(g, a)


def _sign(g: Graph, a: Number, **_: Any) -> Number:
    zero, one = (0.0, 1.0) if kind_of(a) == "float" else (0, 1)
    return g.where(g.compare("lt", zero, a), one, g.where(g.compare("lt", a, zero), -one, a))


def _divide(g: Graph, a: Any, b: Any, **_: Any) -> Number:
    if kind_of(a) == "float":
        return g.divide(a, b)
    if isinstance(b, Node) or b <= 0:  # the processor would stop the program at a 0
        raise UnsupportedError("the model divides by an integer that may be 0")
    return g.pure("sdiv", "int", a, b) if isinstance(a, Node) else int(a / b)


def _remainder(g: Graph, a: Number, b: Number, **_: Any) -> Number:
    if kind_of(a) == "float":
        return _function("fmod", np.fmod)(g, a, b)
    return g.subtract(a, g.multiply(_divide(g, a, b), b))


def _integer_power(g: Graph, a: Number, y: int) -> Number:
    if y < 0:
        return g.divide(1.0, _integer_power(g, a, -y))
    if y < 2:
        return a if y else (1.0 if kind_of(a) == "float" else 1)
    root = _integer_power(g, a, y // 2)
    square = g.multiply(root, root)
    return g.multiply(square, a) if y % 2 else square


def _power(g: Graph, a: Number, b: Number, **_: Any) -> Number:
    for whole in (0, 1, 2, -1):
        if is_constant(b, whole):
            return _integer_power(g, a, whole)
    return _function("pow", np.power)(g, a, converted(g, b, np.float64))


def _select(g: Graph, which: Number, *cases: Number) -> Number:
    if kind_of(which) == "bool":
        return g.where(which, cases[-1], cases[0])
    chosen = cases[0]
    for index, case in enumerate(cases[1:], 1):
        chosen = g.where(g.compare("eq", which, index), case, chosen)
    return chosen


def _bitwise(op: str, on_truth_values: Rule | None = None) -> Rule:
    def apply(g: Graph, a: Number, b: Number = -1) -> Number:
        if kind_of(a) == "bool" and on_truth_values is not None:
            return on_truth_values(g, a, b)
        return g.pure(op, "int", a, b)

    return apply


def _shift_right(op: str) -> Rule:
    def shift(g: Graph, a: Number, b: Number) -> Number:
        if isinstance(b, Node) or not 0 <= b < 64:
            raise UnsupportedError("the model shifts bits by a number that may be out of range")
        return g.pure(op, "int", a, b)

    return shift


def _count_ones(g: Graph, a: Number) -> Number:
    return g.pure("count_ones", "int", a)


def _comparison(relation: str, swapped: bool = False) -> Rule:
    def compare(g: Graph, a: Number, b: Number, **_: Any) -> Number:
        return g.compare(relation, b, a) if swapped else g.compare(relation, a, b)

    return compare


def _plain(rule: Rule) -> Rule:
    """Return the rule of a primitive whose parameters do not bear on its value."""
    return lambda g, *args, **_: rule(g, *args)


def _folded(rule: Rule, at_once: Callable[..., Any]) -> Rule:
    """Return the rule of a function of floats, which is computed `at_once` for constants."""

    def apply(g: Graph, *args: Number, **_: Any) -> Number:
        if any(isinstance(arg, Node) for arg in args):
            return rule(g, *args)
        with np.errstate(all="ignore"):
            return float(at_once(*args))

    return apply


@functools.cache
def _function(name: str, at_once: Callable[..., Any], source: str = "library") -> Rule:
    """Return the rule that calls this function of the C library, or else LLVM's intrinsic."""
    return _folded(lambda g, *args: g.pure(source, "float", *args, detail=name), at_once)


def _round(g: Graph, a: Number, rounding_method: int) -> Number:
    if rounding_method:
        return _function("roundeven", np.rint, "intrinsic")(g, a)
    return _function("round", lambda x: math.copysign(np.floor(abs(x) + 0.5), x))(g, a)


def _sinpi(g: Graph, a: Number, **_: Any) -> Number:
    """Return `sin(pi a)`, which is exactly 0 at whole numbers as half turns are taken off."""
    sign, rest = _half_turns(g, a)
    return g.multiply(sign, RULES["sin"](g, g.multiply(rest, math.pi)))


def _cospi(g: Graph, a: Number, **_: Any) -> Number:
    sign, rest = _half_turns(g, a)
    return g.multiply(sign, _sinpi(g, g.subtract(0.5, _absolute(g, rest))))


def _half_turns(g: Graph, a: Number) -> tuple[Number, Number]:
    """Return `(-1)^k` and `a - k`, for the whole number `k` that is nearest."""
    whole = _round(g, a, 1)
    even = g.compare("eq", whole, g.multiply(_round(g, g.multiply(whole, 0.5), 1), 2.0))
    return g.where(even, 1.0, -1.0), g.subtract(a, whole)


def _digamma(g: Graph, a: Number, **_: Any) -> Number:
    """Return digamma, by its asymptotic series ten steps further on, and by reflection below 0."""
    negative = g.compare("lt", a, 0.0)
    x, steps = g.where(negative, g.subtract(1.0, a), a), 0.0
    for _step in range(10):
        x, steps = g.add(x, 1.0), g.add(steps, g.divide(1.0, x))
    inverse = g.divide(1.0, x)
    series = elementary.polynomial(g, g.multiply(inverse, inverse), _DIGAMMA_SERIES)
    found = g.subtract(_log(g, x), g.add(g.add(g.multiply(inverse, 0.5), series), steps))
    reflection = g.divide(g.multiply(_cospi(g, a), math.pi), _sinpi(g, a))
    return g.where(negative, g.subtract(found, reflection), found)


# Bernoulli's numbers B(2k), each over 2k.
_DIGAMMA_SERIES = (0.0, 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12)
_exp, _sqrt = _folded(elementary.exp, np.exp), _function("sqrt", np.sqrt, "intrinsic")
_log = _folded(elementary.log, np.log)
_FROM_THE_LIBRARY = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "log1p", "expm1", "exp2", "cbrt", "nextafter"),
)

RULES: dict[str, Rule] = {
    "add": _plain(Graph.add),
    "add_any": _plain(Graph.add),
    "sub": _plain(Graph.subtract),
    "mul": _plain(Graph.multiply),
    "neg": _plain(Graph.negate),
    "div": _divide,
    "rem": _remainder,
    "max": _plain(maximum),
    "min": _plain(minimum),
    "clamp": lambda g, low, a, high: minimum(g, maximum(g, a, low), high),
    "abs": _absolute,
    "sign": _sign,
    "square": lambda g, a: g.multiply(a, a),
    "one_minus_square": lambda g, a: g.multiply(g.add(1.0, a), g.subtract(1.0, a)),
    "fmuladd": lambda g, a, b, c: g.add(g.multiply(a, b), c),
    "polynomial": lambda g, x, *terms, **_: elementary.polynomial(g, x, terms),
    "integer_pow": _integer_power,
    "pow": _power,
    "exp": _exp,
    "log": _log,
    "logistic": lambda g, a, **_: g.divide(1.0, g.add(1.0, _exp(g, g.negate(a)))),
    "sqrt": _sqrt,
    "rsqrt": lambda g, a, **_: g.divide(1.0, _sqrt(g, a)),
    "floor": _function("floor", np.floor, "intrinsic"),
    "ceil": _function("ceil", np.ceil, "intrinsic"),
    "round": _round,
    "erf": _function("erf", math.erf),
    "erfc": _function("erfc", math.erfc),
    "lgamma": _function("lgamma", lambda x: scipy.special.gammaln(x)),
    "digamma": _digamma,
    "sinpi": _sinpi,
    "cospi": _cospi,
    **{name: _function(name, getattr(np, name)) for name in _FROM_THE_LIBRARY},
    "is_finite": lambda g, a: g.compare("lt", _absolute(g, a), math.inf),
    **{relation: _comparison(relation) for relation in ("lt", "le", "eq", "ne")},
    "gt": _comparison("lt", swapped=True),
    "ge": _comparison("le", swapped=True),
    # In the total order, by which a table is searched, NaN comes last.
    "lt_to": lambda g, a, b: g.both(g.invert(g.compare("le", b, a)), g.invert(is_nan(g, a))),
    "le_to": lambda g, a, b: g.either(g.compare("le", a, b), is_nan(g, b)),
    "and": _bitwise("and", Graph.both),
    "or": _bitwise("or", Graph.either),
    "not": _bitwise("xor", lambda g, a, _: g.invert(a)),
    "xor": _bitwise("xor", _comparison("ne")),
    "shift_right_arithmetic": _shift_right("ashr"),
    "shift_right_logical": _shift_right("lshr"),
    "population_count": _count_ones,
    "select_n": _select,
    "convert_element_type": converted,
    "bitcast_convert_type": _reinterpreted,
}


_ON_BITS = ("and", "or", "xor", "shift_right_logical", "select_n", "bitcast_convert_type")
_MAY_OVERFLOW = ("add", "sub", "mul", "neg", "not", "abs", "integer_pow", "convert_element_type")


def rule_for(g: Graph, equation: Any) -> Callable[..., Number]:
    """Return the function of single numbers that an elementwise equation applies.

    All integers are held as signed ones of 64 bits, so other types need some care.
    """
    name, result = equation.primitive.name, equation.outvars[0].aval.dtype
    rule, operand = (
        functools.partial(RULES[name], g, **equation.params),
        equation.invars[-1].aval.dtype,
    )
    kind, spare = kind_of_dtype(result), 64 - 8 * result.itemsize
    reads_bits = name in ("shift_right_logical", "population_count")
    if (operand == np.uint64 and name not in _ON_BITS) or (reads_bits and operand.itemsize < 8):
        raise UnsupportedError(f"the model uses {name} on numbers of the type {operand}")
    if kind != "int" or not spare or name not in _MAY_OVERFLOW:
        return rule

    def wrapped(*args: Number) -> Number:
        if not isinstance(number := rule(*args), Node):
            return np.array(number).astype(result).item()
        back = "lshr" if result.kind == "u" else "ashr"
        return g.pure(back, "int", g.pure("shl", "int", number, spare), spare)

    return wrapped
