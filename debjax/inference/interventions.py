"""An experiment's doses and events, in which names stand for the numbers that may vary.

The names are leaves of the pytrees, so that they can be replaced all at once. A list of times is
one leaf however long it is.
"""

import dataclasses
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.models.parameters import as_float
from debjax.simulation.dose_tables import DoseTable
from debjax.simulation.events import AbstractEvent, Event, Term, Transfer

NEVER = 1e300
"""A time that no run reaches, with which a list of times is padded."""
AMOUNT = "amount"
"""The column of a dose that has an amount for each time."""


class ListedTimes(eqx.Module):
    """The times of a dose or an event.

    Attributes:
        numbers: those that are fixed, in increasing order.
        names: the constants that give the others.
        columns: values for each of the `numbers`, by name. There are then no `names`.
    """

    numbers: Float[np.ndarray, " fixed"]
    names: tuple[str, ...] = ()
    columns: dict[str, Float[np.ndarray, " fixed"]] = eqx.field(default_factory=dict)

    def at(self, constants: Mapping[str, Array]) -> Float[Array, " times"]:
        """Return all the times, in increasing order."""
        times = jnp.asarray(self.numbers)
        for name in self.names:
            # This inserts it in its place. Unlike a sort, it can be lowered with LLVM.
            times = jnp.clip(
                constants[name], jnp.append(-jnp.inf, times), jnp.append(times, jnp.inf)
            )
        return times

    def padded(self, length: int) -> Self:
        """Cut the fixed times to this length, or add ones that never come."""
        numbers = np.append(self.numbers, np.full(length, NEVER))[:length]
        columns = {name: np.resize(column, length) for name, column in self.columns.items()}
        return dataclasses.replace(self, numbers=numbers, columns=columns)


class PlannedDose(eqx.Module):
    """A dose at some times.

    Attributes:
        state: what it adds to.
        times: when it does.
        amount: the name of how much it adds, unless its times have a column `AMOUNT`.
        movable: whether the times may be differentiated, so that the solver must locate them.
    """

    state: str = eqx.field(static=True)
    times: ListedTimes
    amount: str | None
    movable: bool = eqx.field(static=True)

    def at(self, constants: Mapping[str, Array]) -> DoseTable:
        """Return the doses that these `constants` make."""
        amount = self.times.columns[AMOUNT] if self.amount is None else constants[self.amount]
        return DoseTable(self.times.at(constants), self.state, as_float(amount), self.movable)


class PlannedEvent(eqx.Module):
    """An event or a transfer.

    Attributes:
        event: its formulas, its name and its own `values`. Each other number is a stand-in.
        every: the name of its period, if it has one.
        times: its listed times, if it has them.
        numbers: the name of each of its values that is no formula of the culture, in the order of
            `numbered_terms`.
    """

    event: Event | Transfer
    every: str | None
    times: ListedTimes | None
    numbers: tuple[str, ...]

    @property
    def names_read(self) -> frozenset[str]:
        """The names that its formulas read as it happens."""
        formulas = [self.event.when, *(term.formula for term in _terms(self.event))]
        return frozenset().union(*(formula.names for formula in formulas if formula is not None))

    def at(self, constants: Mapping[str, Array]) -> AbstractEvent:
        """Return the event that these `constants` make."""
        event = self.event
        if self.every is not None:
            event = eqx.tree_at(lambda e: e.every, event, constants[self.every])
        if self.times is not None:
            table = self.times.at(constants), event.values | self.times.columns
            event = eqx.tree_at(lambda e: (e.time, e.values), event, table)
        terms = [Term(None, constants[name]) for name in self.numbers]
        return eqx.tree_at(numbered_terms, event, terms) if terms else event


def numbered_terms(event: Event | Transfer) -> list[Term]:
    """List an event's values that are numbers: any `keep`, and then the states by their names."""
    return [term for term in _terms(event) if term.formula is None]


def _terms(event: Event | Transfer) -> list[Term]:
    if isinstance(event, Event):
        return [event.set[name] for name in sorted(event.set)]
    return [event.keep, *(event.medium[name] for name in sorted(event.medium))]
