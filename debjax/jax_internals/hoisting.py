"""Loop-invariant code motion: computing once whatever a function does without its arguments.

A model's rates are written as plain formulas, so most of their work, such as a power of each size
or the weights of a grid, is the same at every step. XLA would repeat it.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from debjax.jax_internals.jaxprs import Jaxpr, evaluate_jaxpr, rebuild_jaxpr, variables_among


class Hoisted(eqx.Module):
    """A function whose work that does not depend on its arguments has been done already.

    Attributes:
        constants: The results of that work.
        remainder: The rest of the work, which takes the constants and then the arguments.
        result_structure: The pytree structure of the function's result.
    """

    constants: list[Array]
    remainder: Jaxpr = eqx.field(static=True)
    result_structure: Any = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        results = evaluate_jaxpr(self.remainder, *self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.result_structure, results)


def hoist(function: Callable[..., Any], *examples: Any) -> Hoisted:
    """Return the same function, for arguments shaped like `examples`, with its constant work done.

    The result can still be differentiated with respect to whatever `function` closes over.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    whole = traced.jaxpr

    needed = set(variables_among(whole.outvars))
    live = []
    for equation in reversed(whole.eqns):
        if needed.intersection(equation.outvars):
            needed.update(variables_among(equation.invars))
            live.append(equation)

    invariant = set(whole.constvars)
    once, each_call = [], []
    for equation in reversed(live):
        if invariant.issuperset(variables_among(equation.invars)):
            invariant.update(equation.outvars)
            once.append(equation)
        else:
            each_call.append(equation)
    operands = [atom for equation in each_call for atom in equation.invars]
    read = variables_among([*operands, *whole.outvars])
    kept = list(dict.fromkeys(variable for variable in read if variable in invariant))

    first = rebuild_jaxpr(whole, constants={}, inputs=whole.constvars, outputs=kept, equations=once)
    remainder = rebuild_jaxpr(
        whole,
        constants={},
        inputs=[*kept, *whole.invars],
        outputs=whole.outvars,
        equations=each_call,
    )
    return Hoisted(evaluate_jaxpr(first, *traced.consts), remainder, jax.tree.structure(shapes))
