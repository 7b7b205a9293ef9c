"""Running a jaxpr with some of its equations replaced, in the scopes that they came from."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import source_info_util

from debjax.jax_internals.jaxprs import Jaxpr, is_literal

type Apply = Callable[[Any, list[Any]], Sequence[Any]]
"""Gives the results of an equation from its operands."""

# For each kind of call, the parameters that hold the jaxprs which it runs.
_CALLED = {
    "jit": ("jaxpr",),
    "scan": ("jaxpr",),
    "cond": ("branches",),
    "while": ("body_jaxpr",),
}


def evaluate_with(apply: Apply, jaxpr: Jaxpr, *args: Any) -> list[Any]:
    """Return a jaxpr's results. What `apply` traces keeps the scope and source of its equation."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*jaxpr.consts, *args], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if is_literal(atom) else known[atom]

    for equation in jaxpr.eqns:
        source = equation.source_info
        scopes = source_info_util.current_name_stack() + source.name_stack
        with (
            source_info_util.user_context(source.traceback, name_stack=scopes),
            equation.ctx.manager,
        ):
            results = apply(equation, [*map(read, equation.invars)])
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def apply_equation(equation: Any, operands: Sequence[Any], **changed: Any) -> list[Any]:
    """Return the results of an equation, with any `changed` parameters."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changed))
    return list(results) if primitive.multiple_results else [results]


def called_jaxprs(equation: Any) -> list[Jaxpr]:
    """Return the bodies of a `jit`, a loop or a `cond`. A custom derivative rule has none."""
    return jax.tree.leaves(_bodies(equation))


def apply_call(
    equation: Any, operands: Sequence[Any], applier: Callable[[Jaxpr], Apply]
) -> list[Any]:
    """Return the results of a call, each of whose `called_jaxprs` is run as `applier` says."""

    def retraced(body: Jaxpr) -> Jaxpr:
        return jax.make_jaxpr(lambda *args: evaluate_with(applier(body), body, *args))(
            *body.in_avals
        )

    return apply_equation(equation, operands, **jax.tree.map(retraced, _bodies(equation)))


def _bodies(equation: Any) -> dict[str, Any]:
    return {key: equation.params[key] for key in _CALLED.get(equation.primitive.name, ())}
