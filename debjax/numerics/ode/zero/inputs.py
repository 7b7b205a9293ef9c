"""Finds the states that need shorter steps for a derivative by an input that is 0.

Steps are chosen for the values. A feed of 0 leaves no trace in those, and neither does an absent
state, so nothing would keep their derivatives accurate. A solve that is differentiated by such an
input therefore watches the states that it could reach. Any other solve pays nothing.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.jax_internals.tracing import is_traced
from debjax.numerics.llvm import lowered
from debjax.numerics.ode.system import System
from debjax.support.trees import without_derivative

# An input below this may act too faintly for the steps to follow.
_FAINT = 1e-9
# The feeds are looked at after each jump, and at so many evenly spaced times.
_LOOKS = 17


class Watched(NamedTuple):
    """What a solve must watch for the sake of its derivatives.

    Attributes:
        by_zero: Whether it is differentiated by an input that is 0.
        fed: The states that are fed if that input rises.
        invaded: Whether an absent state may have a derivative.
    """

    by_zero: Bool[Array, ""]
    fed: Bool[Array, " n"]
    invaded: Bool[Array, ""]


def watch(
    system: System, x0: Float[Array, " n"], t0: Array, end: Array, lower: bool
) -> Watched | None:
    """Return what a solve must watch, which is nothing unless it is differentiated.

    If `lower`, LLVM compiles the search. Only positive states ever need watching.
    """
    if not system.positive().any():
        return None
    return _watch(system, x0, *jax.lax.stop_gradient((t0, end)), lower=lower)


@eqx.filter_custom_jvp
def _watch(system: System, x0: Array, t0: Array, end: Array, *, lower: bool) -> Watched:
    no = _false_like((system, x0, t0, end))
    return Watched(no, jnp.full(len(x0), no), no)


@_watch.def_jvp
def _watch_jvp(primals: Any, tangents: Any, *, lower: bool) -> tuple[Watched, Watched]:
    # Only this rule learns which inputs are differentiated, so its result is not the plain one.
    system, *rest = without_derivative(primals)
    has_tangent = jax.tree.map(lambda _, tangent: tangent is not None, system, tangents[0])
    search = lowered(_search) if lower else _search
    by_zero, fed = search(*eqx.partition(system, has_tangent), *rest)
    # The start of a simulation is made from its system, but an analysis may vary it directly.
    by_start = tangents[1] is not None and not any(jax.tree.leaves(has_tangent))
    none: Any = None
    no = _false_like((system, *rest))
    watched = Watched(no | by_zero, no | by_zero & fed, no | by_zero | by_start | fed.any())
    return watched, Watched(none, none, none)


def _any(tree: Any) -> Bool[Array, ""]:
    return jnp.array([False, *(leaf.any() for leaf in jax.tree.leaves(tree))]).any()


def _false_like(inputs: Any) -> Bool[Array, ""]:
    """Return `False`, batched if any input is. Under `vmap`, a rule must match its function."""
    no = jnp.asarray(False)
    for leaf in jax.tree.leaves(inputs):
        if is_traced(leaf) and leaf.size:
            no &= leaf.ravel()[0] == 0
    return no


def _search(varied: System, fixed: System, x0: Array, t0: Array, end: Array) -> tuple[Array, Array]:
    """Raise each faint input and each absent state, and see whose feed or bolus changes.

    Those states are then raised too, for they may pass it on.
    """
    system = eqx.combine(varied, fixed)
    positive, jump_ts = system.positive(), system.jump_ts()
    by_zero = _any(jax.tree.map(lambda p: jnp.abs(p) < _FAINT, varied))
    # A share of exactly 1 leaves a rest of 0, which may be all that feeds an absent state.
    raised = jax.tree.map(lambda p: 1.0 * jnp.where(by_zero, jnp.abs(p) < _FAINT, p == 1), varied)
    absent = positive & (x0 == 0)
    x = jnp.where(absent & by_zero, _FAINT, x0)
    # Unequal steps keep two changes from cancelling.
    x_steps = np.sqrt(2 + np.arange(len(x0)))
    evenly = t0 + (end - t0) * np.linspace(0, 1, _LOOKS)

    looks = _LOOKS + len(jump_ts)

    def look(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, last_find, fed = carry
        index = count % looks
        t = evenly[jnp.minimum(index, _LOOKS - 1)]
        if len(jump_ts):
            t = jnp.where(index < _LOOKS, t, jump_ts[jnp.maximum(index - _LOOKS, 0)])
        soon = t + 1e-9 * (end - t0)

        def supply(varied: System, x: Array) -> Array:
            system = eqx.combine(varied, fixed)
            emptied = jnp.where(np.eye(len(x), dtype=bool), 0.0, x)
            feeds = jnp.diagonal(jax.vmap(lambda x: system.rates(soon, x, soon))(emptied))
            return feeds if (bolus := system.bolus(t)) is None else feeds + bolus[0]

        change = jax.jvp(
            supply, (varied, x), (raised, jnp.where(absent & by_zero | fed, x_steps, 0.0))
        )[1]
        found = (absent | positive & by_zero) & ~fed & (jnp.abs(change) > 0)
        return count + 1, jnp.where(found.any(), count, last_find), fed | found

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (by_zero | _any(raised) & absent.any()) & (carry[0] <= carry[1] + looks)

    first = jnp.asarray(0), jnp.asarray(-1), jnp.zeros(len(x0), bool)
    return by_zero, jax.lax.while_loop(unfinished, look, first)[2]
