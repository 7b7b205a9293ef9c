"""Reading, rebuilding and running jaxprs, which are JAX's records of traced functions."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import partial_eval
from jaxtyping import Array

type Jaxpr = Any
"""A jaxpr with the values of its constants."""


def is_literal(atom: Any) -> bool:
    """Return whether an operand of an equation is a number written in place, not a variable."""
    return isinstance(atom, core.Literal)


def variables_among(atoms: Iterable[Any]) -> list[Any]:
    """Return the operands that are variables, in order and with any repeats."""
    return [atom for atom in atoms if not is_literal(atom)]


def inner_jaxprs(equation: Any) -> Iterable[Jaxpr]:
    """Return the jaxprs that an equation calls, such as the body of a loop."""
    return core.jaxprs_in_params(equation.params)


def evaluate_jaxpr(jaxpr: Jaxpr, *args: Any) -> list[Array]:
    """Apply a jaxpr to its arguments with JAX's own operations, which can be traced again."""
    return list(core.jaxpr_as_fun(jaxpr)(*args))


def rebuild_jaxpr(
    source: Jaxpr,
    *,
    constants: Mapping[Any, Any],
    inputs: Sequence[Any],
    outputs: Sequence[Any],
    equations: Sequence[Any],
    keep_effects: bool = False,
) -> Jaxpr:
    """Build a jaxpr from some of the variables and equations of another.

    Args:
        source: The jaxpr that the variables and equations come from.
        constants: The value of each variable that is to be a constant.
        inputs: The variables that are to be arguments.
        outputs: The variables or literals that are to be results.
        equations: The equations, in the order in which they run.
        keep_effects: Whether the new jaxpr declares the side effects of the `source`.
    """
    effects = source.effects if keep_effects else core.no_effects
    debug_info = source.debug_info.with_unknown_names()
    bare = core.Jaxpr([*constants], inputs, outputs, equations, effects, debug_info)
    return core.ClosedJaxpr(bare, [*constants.values()])  # pyright: ignore[reportPrivateImportUsage]


def simplify_jaxpr(jaxpr: Jaxpr) -> Jaxpr:
    """Return the jaxpr with only basic primitives, and no equation that its results do not need."""
    basic = partial_eval.lower_jaxpr2(jaxpr)
    needed, _ = partial_eval.dce_jaxpr(basic, True, instantiate=True)
    return needed


def depends_on_arguments(function: Callable[..., Any], *args: Any) -> bool:
    """Return whether any result of a function may depend on its arguments. Nothing is computed.

    An inner loop or call is taken to pass each of its operands on to all its results.
    """
    jaxpr = jax.make_jaxpr(function)(*args).jaxpr
    dependent = set(jaxpr.invars)
    for equation in jaxpr.eqns:
        if dependent.intersection(variables_among(equation.invars)):
            dependent.update(equation.outvars)
    return bool(dependent.intersection(variables_among(jaxpr.outvars)))
