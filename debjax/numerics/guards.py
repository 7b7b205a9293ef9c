"""Finite derivatives for formulas that are singular at 0, or in a branch that is not taken.

JAX multiplies a derivative of 0 by a slope that is infinite or NaN, and gets NaN. That happens in
two ways, and `guarded` mends both:

- A power or a root has an infinite slope at 0. It is replaced by a safe one.
- A value that is not finite is dropped on the way to a result that is, as in
  `where(X > 0, P / X, 0)` or `exp(-a / C)`. Such a value is given no derivative.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.jax_internals.jaxprs import Jaxpr, is_literal, variables_among
from debjax.jax_internals.powers import SAFE_POWER, safe_cbrt, safe_power, safe_sqrt
from debjax.jax_internals.rewriting import (
    Apply,
    apply_call,
    apply_equation,
    called_jaxprs,
    evaluate_with,
)
from debjax.numerics.continuity import CONTINUOUS, continuous

__all__ = ["guarded", "guarded_if_foreign", "safe_power", "safe_sqrt"]

_ROOTS = {"sqrt": safe_sqrt, "cbrt": safe_cbrt}
# These can make infinity or NaN of finite operands, as can a division.
_SINGULAR = {
    *("pow", SAFE_POWER, "sqrt", "rsqrt", "log", "log1p", "exp", "exp2", "expm1", "sinh", "cosh"),
    *("asin", "acos", "acosh", "atanh", "lgamma", "digamma", "erf_inv"),
}
# These choose among their operands.
_CHOOSING = {"select_n", "max", "min", "clamp"}
# These have a finite limit at an infinite operand, as has a division at its denominator.
_SATURATING = {"pow", SAFE_POWER, "exp", "exp2", "expm1", "logistic", "tanh", "atan", "erf", "erfc"}
# The slopes of these depend on their operands, and so are not finite when those are not.
_NONLINEAR = (_SINGULAR | _SATURATING | {"mul", "div", "integer_pow", "square"}) - {SAFE_POWER}
_NONLINEAR |= {"sin", "cos", "tan", "asinh", "atan2", "rem"}


def guarded[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Return a function with the same values, whose derivatives are finite where its values are.

    A derivative that is truly infinite, as that of `sqrt` at 0, becomes 0. Code that is marked
    `continuous`, or that has its own rule of differentiation, is left as it is. The function is
    traced at each call, and its arguments and results may be any pytrees.

    Examples:
        >>> def entropy(x):
        ...     return jnp.where(x > 0, -x * jnp.log(x), 0.0)
        >>> float(jax.grad(entropy)(0.0)), float(jax.grad(guarded(entropy))(0.0))
        (nan, 0.0)
    """

    @functools.wraps(function)
    def with_guards(*args: P.args, **kwargs: P.kwargs) -> R:
        jaxpr, shapes, static = eqx.filter_make_jaxpr(lambda: function(*args, **kwargs))()
        results = evaluate_with(_applier(jaxpr, _Risk()), jaxpr)
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), results), static)

    return with_guards


def guarded_if_foreign[**P, R](function: Callable[P, R], tree: Any) -> Callable[P, R]:
    """Return the function `guarded`, unless all the code in a pytree is this package's.

    That code takes care of its own zeros, so guards would only slow it. A class that runs the
    user's formulas says so with a true `runs_formulas`, and then counts as the user's code.
    """

    def is_foreign(node: Any) -> bool:
        if not (isinstance(node, eqx.Module) or callable(node)):
            return False
        if getattr(node, "runs_formulas", False):
            return True
        author = type(node) if isinstance(node, eqx.Module) else node
        return not str(getattr(author, "__module__", "")).startswith("debjax.")

    foreign = any(map(is_foreign, jax.tree.leaves(tree, is_leaf=is_foreign)))
    return guarded(function) if foreign else function


@dataclasses.dataclass(frozen=True)
class _Risk:
    """Whether some values may not be finite, and whether later code may then drop them."""

    singular: bool = False
    dropped: bool = False


def _applier(jaxpr: Jaxpr, outside: _Risk) -> Apply:
    """Return how to run each equation, given the risk of the jaxpr's arguments and results."""
    sums = {eq.outvars[0] for eq in jaxpr.eqns if eq.primitive.name == "add"}
    singular = set(jaxpr.invars if outside.singular else ())
    # A sum such as K + S is seldom 0, unless the author has provided for that with a choice.
    doubtful = set(singular)
    for equation in jaxpr.eqns:
        operands = variables_among(equation.invars)
        makes = _within(equation, _is_singular)
        by_sum = _name(equation) == "div" and not sums.isdisjoint(
            variables_among(equation.invars[1:])
        )
        if makes or doubtful.intersection(operands):
            doubtful.update(_floats(equation))
        if (makes and not by_sum) or singular.intersection(operands):
            singular.update(_floats(equation))

    chosen = set(variables_among(jaxpr.outvars) if outside.dropped else ())
    saturated = set()
    for equation in reversed(jaxpr.eqns):
        operands, name = variables_among(equation.invars), _name(equation)
        if chosen.intersection(_floats(equation)) or _within(equation, _chooses):
            chosen.update(operands)
        if saturated.intersection(_floats(equation)) or _within(equation, _saturates):
            saturated.update(operands)
        elif name == "div":
            saturated.update(variables_among(equation.invars[1:]))
    at_risk = (doubtful & chosen) | (singular & saturated)

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        name, results = _name(equation), _floats(equation)
        if name and called_jaxprs(equation):
            risk = _Risk(
                singular=bool(doubtful.intersection(variables_among(equation.invars))),
                dropped=bool(chosen.intersection(results) or saturated.intersection(results)),
            )
            if _within(equation, _is_singular) or (risk.singular and _within(equation, _bends)):
                return apply_call(equation, operands, lambda body: _applier(body, risk))
        if not name or not results:
            return apply_equation(equation, operands)
        if (safe := _safe_form(equation, operands)) is not None:
            return [safe.astype(results[0].aval.dtype)]
        if name in _NONLINEAR and results[0] in at_risk:
            return [_gated(equation, operands)]
        return apply_equation(equation, operands)

    return apply


def _safe_form(equation: Any, operands: list[Any]) -> Array | None:
    """Return the result of a power or a root with safe derivatives, and else `None`."""
    name = _name(equation)
    if name in _ROOTS:
        return _ROOTS[name](*operands)
    if name != "pow" or np.issubdtype(equation.invars[1].aval.dtype, np.integer):
        return None
    return safe_power(*operands)


def _gated(equation: Any, operands: list[Any]) -> Array:
    """Return an equation's result, with no derivative in either mode where it is not finite."""
    (value,) = apply_equation(equation, jax.lax.stop_gradient(operands))
    finite = continuous(jax.lax.is_finite)(value)

    @continuous
    def gate(x: Any) -> Array:
        x = jnp.broadcast_to(x, finite.shape)
        return jax.lax.select(finite, x, jax.lax.stop_gradient(x))

    pairs = zip(equation.invars, operands, strict=True)
    return gate(*apply_equation(equation, [x if is_literal(at) else gate(x) for at, x in pairs]))


def _name(equation: Any) -> str:
    """Return the name of an equation's operation, which is empty for code that is left alone."""
    if CONTINUOUS in str(equation.source_info.name_stack):
        return ""
    name = equation.primitive.name
    if (
        name == "custom_jvp_call"
        and equation.params["call_jaxpr"].debug_info.func_name == SAFE_POWER
    ):
        return SAFE_POWER
    return name


def _floats(equation: Any) -> list[Any]:
    return [out for out in equation.outvars if jnp.issubdtype(out.aval.dtype, jnp.floating)]


def _within(equation: Any, test: Callable[[Any], bool]) -> bool:
    """Return whether an equation passes a test, or any equation that it calls."""
    bodies = called_jaxprs(equation) if _name(equation) else []
    return test(equation) or any(_within(eq, test) for body in bodies for eq in body.eqns)


def _is_singular(equation: Any) -> bool:
    name = _name(equation)
    if name == "integer_pow":
        return equation.params["y"] < 0
    if name == "div":
        return not is_literal(equation.invars[1]) or not np.all(equation.invars[1].val)
    return name in _SINGULAR or name in _ROOTS


def _chooses(equation: Any) -> bool:
    return _name(equation) in _CHOOSING


def _saturates(equation: Any) -> bool:
    name = _name(equation)
    return name in _SATURATING or (name == "integer_pow" and equation.params["y"] < 0)


def _bends(equation: Any) -> bool:
    return _name(equation) in _NONLINEAR
