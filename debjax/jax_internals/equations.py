"""Running a jaxpr's equations one by one, and asking where each came from."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import source_info_util
from jax.interpreters import partial_eval

from debjax.jax_internals.jaxprs import Jaxpr


def trace_needed(function: Callable[..., Any], *args: Any) -> Jaxpr:
    """Trace a function, and drop the equations that its results do not need."""
    return partial_eval.dce_jaxpr(jax.make_jaxpr(function)(*args), True, instantiate=True)[0]


def apply_equation(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """Apply an equation's primitive to these operands, and return its results."""
    primitive = equation.primitive
    with equation.ctx.manager:
        found = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(found) if primitive.multiple_results else [found]


def is_in_scope(equation: Any, name: str) -> bool:
    """Return whether an equation was traced within a `jax.named_scope` of this name."""
    return name in str(equation.source_info.name_stack)


def source_line(equation: Any) -> str:
    """Return the file, line and function outside JAX that made an equation."""
    return source_info_util.summarize(equation.source_info)
