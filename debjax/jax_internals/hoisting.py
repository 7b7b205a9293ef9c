"""Taking out of a loop whatever a function computes without its arguments.

A model's rates are written as plain formulas, so most of their work, such as a power of each size
or the weights of a grid, is the same at every step. XLA would repeat it.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend import core
from jaxtyping import Array


class Hoisted(eqx.Module):
    """What is left of a function, and the `constants` that were computed for it once."""

    constants: list[Array]
    rest: core.Jaxpr = eqx.field(static=True)
    layout: Any = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        results = _call(self.rest, *self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.layout, results)


def hoist(function: Callable[..., Any], *examples: Any) -> Hoisted:
    """The same function of arguments like `examples`. It stays differentiable by its closure."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    whole = traced.jaxpr

    def variables(atoms: Any) -> list[Any]:
        return [atom for atom in atoms if not isinstance(atom, core.Literal)]

    needed, live = set(variables(whole.outvars)), []
    for equation in reversed(whole.eqns):
        if needed.intersection(equation.outvars):
            needed.update(variables(equation.invars))
            live.append(equation)

    known, before, inside = set(whole.constvars), [], []
    for equation in reversed(live):
        if known.issuperset(variables(equation.invars)):
            known.update(equation.outvars)
            before.append(equation)
        else:
            inside.append(equation)
    read = variables([*(atom for equation in inside for atom in equation.invars), *whole.outvars])
    kept = list(dict.fromkeys(variable for variable in read if variable in known))

    notes = whole.debug_info.with_unknown_names()
    first = core.Jaxpr([], whole.constvars, kept, before, debug_info=notes)
    rest = core.Jaxpr([], [*kept, *whole.invars], whole.outvars, inside, debug_info=notes)
    return Hoisted(_call(first, *traced.consts), rest, jax.tree.structure(shapes))


def _call(jaxpr: core.Jaxpr, *args: Any) -> list[Array]:
    return list(core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))(*args))  # pyright: ignore[reportPrivateImportUsage]
