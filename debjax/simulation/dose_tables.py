"""Doses gathered into one table for each state, so that their number does not grow the code."""

from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.jax_internals.tracing import is_traced
from debjax.models.parameters import Scalar
from debjax.numerics.searching import count_below
from debjax.simulation.columns import in_order_of, in_row
from debjax.simulation.schedules import Dose

# A table of fixed times with no more rows than this is read whole, and so need not be sorted.
_SHORT = 16


class DoseTable(eqx.Module):
    """The doses of one state.

    Attributes:
        time: Their times. They are in increasing order, unless they are few and not `movable`.
        state: The name of the state.
        amount: One amount for all the times, or one for each. In a long table that is not
            `movable`, the first of several rows with the same time holds their sum.
        movable: Whether the times can be differentiated. The doses are then events, not boluses.
    """

    time: Float[Array, " rows"]
    state: str = eqx.field(static=True)
    amount: Float[Array, " *rows"]
    movable: bool = eqx.field(static=True)

    def at(self, t: Scalar) -> tuple[Scalar, Bool[Array, ""]]:
        """Return the sum of the amounts that are given at exactly `t`, and whether any is."""
        time = jnp.asarray(self.time)
        if len(time) <= _SHORT:
            return jnp.where(time == t, self.amount, 0.0).sum(), jnp.any(time == t)
        row = count_below(time, t)
        if self.amount.ndim:
            due = in_row(time, row) == t
            return jnp.where(due, in_row(self.amount, row), 0.0), due
        count = count_below(time, t, or_equal=True) - row
        return count * self.amount, count > 0

    def is_valid(self, t0: Scalar, positive: bool) -> Bool[Array, ""]:
        """Return whether the doses suit a run from `t0`, and a state that may be `positive`."""
        valid = jnp.all(jnp.isfinite(self.amount) & (self.amount >= (0 if positive else -jnp.inf)))
        return valid & jnp.all(self.time >= t0) if self.movable else valid


def tabulated(doses: Iterable[Dose | DoseTable]) -> tuple[DoseTable, ...]:
    """Gather the doses by their state and by whether they are movable. Tables stay as they are."""
    tables: list[DoseTable] = []
    groups: dict[tuple[str, bool], list[Dose]] = {}
    for dose in doses:
        if isinstance(dose, DoseTable):
            tables.append(dose)
        else:
            groups.setdefault((dose.state, dose.movable), []).append(dose)
    return (*tables, *(_table(group, *key) for key, group in groups.items()))


def _table(doses: Sequence[Dose], state: str, movable: bool) -> DoseTable:
    sizes = [np.size(dose.time) for dose in doses]
    time, amount = _joined([dose.time for dose in doses], sizes), doses[0].amount
    # The derivative by one shared amount is one number, however many rows there are.
    if amount.ndim or any(dose.amount is not amount for dose in doses):
        amount = _joined([dose.amount for dose in doses], sizes)
    if movable or len(time) > _SHORT:
        time, amount = in_order_of(time, amount)
    if not movable and len(time) > _SHORT and amount.ndim:
        amount = _summed_by_time(time, amount)
    return DoseTable(time, state, amount, movable)


def _joined(parts: Sequence[Any], sizes: Sequence[int]) -> Any:
    """Join the `parts`, each repeated to its size, with one operation for each distinct tracer."""
    traced = {id(part): part for part in parts if is_traced(part)}
    if not traced:
        return np.concatenate(list(map(np.broadcast_to, parts, sizes)))
    if len(parts) <= _SHORT:
        return jnp.concatenate(
            [jnp.broadcast_to(p, (n,)) for p, n in zip(parts, sizes, strict=True)]
        )
    known = {id(part): part for part in parts if not is_traced(part)}
    distinct = known | traced
    starts = np.cumsum([0, *(part.size for part in distinct.values())])
    start_of = dict(zip(distinct, starts, strict=False))
    rows = [start_of[id(p)] + np.arange(n) % p.size for p, n in zip(parts, sizes, strict=True)]
    pool = np.concatenate([np.zeros(0), *map(np.ravel, known.values())])
    return jnp.concatenate([pool, *map(jnp.ravel, traced.values())])[np.concatenate(rows)]


def _summed_by_time(time: Any, amount: Any) -> Any:
    """Move the amounts of the rows that share a time into the first of them."""
    if not is_traced(time) and np.all(np.diff(time) > 0):
        return amount
    # A negative amount stays in its own row too, where `is_valid` still finds it.
    first = jnp.searchsorted(time, time)
    summed = jnp.zeros(len(time)).at[first].add(amount)
    return jnp.where(first == jnp.arange(len(time)), summed, amount)
