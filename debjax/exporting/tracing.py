"""The formulas of a function that is written with JAX, found by tracing it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from debjax.exporting.algebra import FUNCTIONS, Algebra, Procedure
from debjax.jax_internals.jaxprs import is_literal, simplify_jaxpr
from debjax.numerics.llvm import elementwise, indexing, shapes
from debjax.numerics.llvm.graph import Node, Number, kind_of
from debjax.numerics.llvm.interpreter import IDENTITIES, INNER_JAXPRS, cpu_branch
from debjax.numerics.llvm.values import (
    Numbers,
    constants,
    each,
    gathered,
    kind_of_dtype,
    literal,
    single,
)
from debjax.support.plain_forms import plain_forms

# A longer loop of fixed length is written out only if its result changes during a run.
_LONGEST_WRITTEN_LOOP = 16


def traced(g: Algebra, function: Callable[..., Any], *args: Any) -> Any:
    """Apply a function to pytrees of arrays of expressions, and return such a pytree.

    Raises:
        UnsupportedError: if it computes with complex numbers, or in single precision.
    """
    operands = jax.tree.leaves(args)
    stand_ins = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, np.float64), args)
    with plain_forms():
        jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*stand_ins)
    return jax.tree.structure(results).unflatten(_run(g, simplify_jaxpr(jaxpr), operands))


def _run(g: Algebra, jaxpr: Any, args: Sequence[Numbers]) -> list[Numbers]:
    known = dict(zip(jaxpr.invars, args, strict=True))
    known |= zip(jaxpr.constvars, map(constants, jaxpr.consts), strict=True)

    def value_of(atom: Any) -> Numbers:
        return constants(literal(atom)) if is_literal(atom) else known[atom]

    for equation in jaxpr.eqns:
        found = _apply(g, equation, [value_of(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, found, strict=True))
    return [value_of(atom) for atom in jaxpr.outvars]


def _apply(g: Algebra, equation: Any, operands: list[Numbers]) -> list[Numbers]:
    name, params = equation.primitive.name, equation.params
    if name in INNER_JAXPRS:
        return _run(g, params[INNER_JAXPRS[name]], operands)
    if name in IDENTITIES:
        return operands
    if name == "debjax_lowered" and not params["batched"]:
        return _run(g, params["program"].simplified, operands)
    if name == "platform_index":
        return [single(cpu_branch(params["platforms"]))]
    if name == "cond":
        return _cond(g, operands, params["branches"])
    if name in ("scan", "while"):
        return _loop(g, equation, operands)
    if name in indexing.RULES:
        return [indexing.RULES[name](g, *operands, **params)]
    if name in _RULES:
        return [each(functools.partial(_RULES[name], g, **params), *operands)]
    if name in _AS_LOWERED:
        return [each(elementwise.rule_for(g, equation), *operands)]
    if name not in shapes.RULES:
        run = functools.partial(_by_jax, equation)
        return _procedure(g, equation, operands, f'the operation "{name}"', run)
    if name in shapes.UNTYPED:
        typed = functools.partial(_converted, g, new_dtype=equation.outvars[0].aval.dtype)
        total = shapes.RULES[name](g, *(each(typed, a) for a in operands), **params)
        return [each(typed, total)]  # pyright: ignore[reportArgumentType]
    found = shapes.RULES[name](g, *operands, **params)
    return found if isinstance(found, list) else [found]


def _cond(g: Algebra, operands: list[Numbers], branches: Sequence[Any]) -> list[Numbers]:
    chosen: list[Numbers] = []
    for place, branch in enumerate(branches):
        if (taken := g.compare("eq", place, operands[0].item())) is not False:
            found = _run(g, branch, operands[1:])
            pairs = zip(found, chosen or found, strict=True)
            chosen = [each(functools.partial(g.where, taken), new, old) for new, old in pairs]
    return chosen


def _loop(g: Algebra, equation: Any, operands: list[Numbers]) -> list[Numbers]:
    """Write out a loop of fixed length. Any other is a `Procedure`."""
    numbers = [number for operand in operands for number in operand.flat]
    run = _scan if equation.primitive.name == "scan" else _while
    is_short = equation.params.get("length", math.inf) <= _LONGEST_WRITTEN_LOOP
    is_needed = run is _scan and not g.moving.isdisjoint(numbers)
    if is_short or is_needed:
        return run(g, operands, **equation.params)
    words = "an iteration that runs until it converges"
    return _procedure(g, equation, operands, words, functools.partial(run, g, **equation.params))


def _by_jax(equation: Any, operands: list[Numbers]) -> list[Numbers]:
    typed = (a.astype(atom.aval.dtype) for a, atom in zip(operands, equation.invars, strict=True))
    return [*map(constants, jax.tree.leaves(equation.primitive.bind(*typed, **equation.params)))]


def _procedure(
    g: Algebra,
    equation: Any,
    operands: list[Numbers],
    words: str,
    run: Callable[[list[Numbers]], list[Numbers]],
) -> list[Numbers]:
    """Return the results of an equation that has no formula, and that `run` can evaluate."""
    numbers = [number for operand in operands for number in operand.flat]
    if not any(isinstance(number, Node) for number in numbers):
        return run(operands)

    def evaluate(values: list[Any]) -> list[Any]:
        remaining = iter(values)
        arrays = [gathered(remaining, operand.shape) for operand in operands]
        return [number for result in run(arrays) for number in result.flat]

    whole = g.pure("procedure", "float", *numbers, detail=Procedure(words, evaluate))
    avals = [variable.aval for variable in equation.outvars]
    kinds = [kind_of_dtype(aval.dtype) for aval in avals for _ in range(aval.size)]
    results = (g.pure("result", kind, whole, detail=i) for i, kind in enumerate(kinds))
    return [gathered(results, aval.shape) for aval in avals]


def _scan(
    g: Algebra,
    operands: list[Numbers],
    jaxpr: Any,
    ft_in: Any,
    length: int,
    reverse: bool,
    **_: Any,
) -> list[Numbers]:
    fixed, carry, inputs = map(list, ft_in.update(operands).unpack())
    outputs = [np.empty((length, *x.shape), object) for x in jaxpr.out_avals[len(carry) :]]
    for row in reversed(range(length)) if reverse else range(length):
        found = _run(g, jaxpr, [*fixed, *carry, *(x[row, ...] for x in inputs)])
        carry = found[: len(carry)]
        for output, value in zip(outputs, found[len(carry) :], strict=True):
            output[row, ...] = value
    return [*carry, *outputs]


def _while(g: Algebra, operands: list[Numbers], **params: Any) -> list[Numbers]:
    """Run a loop on known numbers."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = operands[second:]
    while (going := _run(g, params["cond_jaxpr"], [*operands[:first], *carry])[0]).any():
        following = _run(g, params["body_jaxpr"], [*operands[first:second], *carry])
        # Under vmap, a member that has finished waits for the others.
        carry = [
            np.where(going.reshape(going.shape + (1,) * (new.ndim - going.ndim)), new, old)
            for new, old in zip(following, carry, strict=True)
        ]
    return carry


def _absolute(g: Algebra, a: Number, **_: Any) -> Number:
    is_plain = a in g.unsigned and a not in g.moving  # another solver may take a state below 0
    return a if is_plain else g.call("fabs", a)


def _cube_root(g: Algebra, a: Number, **_: Any) -> Number:
    root = g.call("pow", _absolute(g, a), 1 / 3)
    return g.where(g.compare("lt", a, 0.0), g.negate(root), root)


def _truncated(g: Algebra, a: Number) -> Number:
    return g.where(g.compare("lt", a, 0.0), g.call("ceil", a), g.call("floor", a))


def _converted(g: Algebra, a: Number, new_dtype: Any, **_: Any) -> Number:
    """Change a number's type. In a formula, an integer is a number like any other."""
    kinds = {kind_of(a), kind_of_dtype(new_dtype)}
    if not isinstance(a, Node) or kinds != {"int", "float"}:
        return elementwise.converted(g, a, new_dtype)
    return a if a.kind == "int" else _truncated(g, a)


def _quotient(g: Algebra, a: Number, b: Number, **_: Any) -> Number:
    if kind_of(b) == "float" or kind_of(a) == "float":
        return g.divide(a, b)
    quotient = _truncated(g, g.divide(a, b))
    return quotient if isinstance(quotient, Node) else int(quotient)


def _remainder(g: Algebra, a: Number, b: Number, **_: Any) -> Number:
    remainder = g.subtract(a, g.multiply(_truncated(g, g.divide(a, b)), b))
    return remainder if isinstance(remainder, Node) or kind_of(a) == "float" else int(remainder)


def _integer_power(g: Algebra, a: Number, y: int) -> Number:
    return a if y == 1 else g.call("pow", a, float(y))


def _polynomial(g: Algebra, x: Number, *terms: Number, **_: Any) -> Number:
    """Return the sum of the `terms`, each times a power of `x` that rises from 0."""
    return functools.reduce(lambda total, c: g.add(g.multiply(total, x), c), reversed(terms))


def _calling(name: str) -> Callable[..., Number]:
    return lambda g, *args, **_: g.call(name, *args)


_RULES: dict[str, Callable[..., Number]] = {
    **{name: _calling(name) for name in FUNCTIONS.keys() - {"max", "min"}},
    "abs": _absolute,
    "cbrt": _cube_root,
    "convert_element_type": _converted,
    "div": _quotient,
    "exp2": lambda g, a, **_: g.call("pow", 2.0, a),
    "integer_pow": _integer_power,
    "logistic": lambda g, a, **_: g.divide(1.0, g.add(1.0, g.call("exp", g.negate(a)))),
    "polynomial": _polynomial,
    "rem": _remainder,
    "rsqrt": lambda g, a, **_: g.divide(1.0, g.call("sqrt", a)),
    "square": lambda g, a: _integer_power(g, a, 2),
    **{name: elementwise.RULES[name] for name in ("add", "add_any", "sub", "mul", "neg")},
}
_AS_LOWERED = frozenset(
    {"max", "min", "clamp", "sign", "one_minus_square", "fmuladd", "is_finite", "select_n"}
    | {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "and", "or", "not", "xor"}
)
