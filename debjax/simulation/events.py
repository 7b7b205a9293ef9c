"""Events and transfers: changes of the states at given times, or when a condition turns true."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from debjax.errors import InputError
from debjax.formulas import Formula, is_usable_name, parse_formula
from debjax.jax_internals.tracing import is_traced
from debjax.models.medium import fresh_medium
from debjax.models.parameters import Scalar
from debjax.numerics.searching import count_below
from debjax.simulation.columns import in_order_of, in_row, numbers
from debjax.simulation.snapshot import Change, Snapshot

type Numbers = ArrayLike | Sequence[ArrayLike]
type Given = Numbers | str | Formula
"""What an event takes for a value: numbers, or a formula."""


class Term(eqx.Module):
    """A value that is either a `formula` or `number`, which may be an array."""

    formula: Formula | None = eqx.field(static=True)
    number: Any

    @classmethod
    def of(cls, given: "Given | Term", what: str) -> "Term":
        """Parse the `given` text, or convert the numbers. An error calls them `what`."""
        if isinstance(given, Term):  # as `dataclasses.replace` passes it
            return given
        if isinstance(given, str | Formula):
            return cls(_parsed(given), None)
        number = numbers(given, what)
        if not is_traced(number) and not np.isfinite(number).all():
            raise InputError(f"{what} must be a finite number.")
        return cls(None, number)

    def value_for(self, target: str, culture: Snapshot, own: Mapping[str, Any]) -> Array:
        """Return the value, in the shape that the state or member called `target` takes."""
        shape = culture.shape_of(target)
        if self.formula is not None:
            return culture.read(self.formula, own, shape)
        if self.number.shape not in ((), shape):
            mend = f"one number, or an array of the shape {shape}" if shape else "one number"
            raise InputError(f'"{target}" cannot take {self.number.size} numbers. Give {mend}.')
        return jnp.asarray(self.number, float)


class AbstractEvent(eqx.Module):
    """Something that happens in a run: periodically, at listed times, or on a condition.

    Exactly one of `every`, `time` and `when` is not `None`.

    Attributes:
        every: The period.
        time: The listed times, in increasing order.
        when: The condition.
        name: What its outputs are called after, if it has any.
        values: Further names that its formulas read, each a number or one for each listed time.
    """

    every: eqx.AbstractVar[Any]
    time: eqx.AbstractVar[Any]
    when: eqx.AbstractVar[Formula | None]
    name: eqx.AbstractVar[str | None]
    values: eqx.AbstractVar[dict[str, Any]]

    @abc.abstractmethod
    def _changes(self, culture: Snapshot, row: Scalar) -> list[Change]:
        """Return what it does to the `culture`, when it has happened `row` times before."""

    def _trigger(self, culture: Snapshot, t0: Scalar) -> Float[Array, ""]:
        """Return a whole number that rises by 1 each time that it happens."""
        if self.when is not None:
            return culture.read(self.when, self.values)
        if self.every is not None:
            return jnp.floor((culture.t - t0) / self.every)
        return count_below(jnp.asarray(self.time), culture.t).astype(float)

    def _is_valid(self, t0: Scalar) -> Bool[Array, ""]:
        """Return whether its period or times suit a run that starts at `t0`."""
        if self.every is not None:
            return jnp.isfinite(self.every) & (self.every > 0)
        if self.time is None:
            return jnp.asarray(True)
        in_order = jnp.all(self.time[1:] >= self.time[:-1])
        return in_order & jnp.all(self.time >= t0)

    def _values_in(self, row: Scalar) -> dict[str, Array]:
        return {name: in_row(column, row) for name, column in self.values.items()}


class Event(AbstractEvent):
    """A change of some states, which happens periodically, at listed times, or on a condition.

    Give it to `simulate` under `events`, with exactly one of `every`, `time` and `when`. All its
    formulas read the culture as it is just before: the states, the outputs, the parameters, the
    time `t` and the `values`. Events that are due together happen in their order, and before any
    dose. An output at that very time is the one after them. Every number can be differentiated.

    Args:
        set: The new value of each state, as a number or a formula. A key such as `"N[0]"` sets one
            member of an array. A state with a grid or cohorts is read and set as its total, and
            keeps its shape; an empty one takes the shape that a dose has.
        every: A period, in the model's unit of time. The first event is one period after the start.
        time: One time, or several in any order. None may be before the start.
        when: A condition such as `"X > 5"`. The event happens each time that it turns true, and so
            not at the start, even if it is true there.
        name: If given, the run has four more outputs. `NAME_count` is how often the event has
            happened, `NAME_time` when it last did, and `NAME_first` when it first did.
            `NAME_interval` is the time between the last two, or from the start to the only one.
            Until it first happens, the last three are as if it were happening at that moment, so
            that they change continuously with the parameters.
        values: Further names for the formulas to read. Each is a number, or has one number for each
            listed `time`, as a column of a logbook does.

    Attributes:
        set: The formula or number for each state.
        every: The period, or `None`.
        time: The listed times in increasing order, or `None`.
        when: The condition, or `None`.
        name: The name, or `None`.
        values: The further names, with their rows in the order of `time`.

    Raises:
        InputError: If a formula cannot be read, or a period, a time or a name is not allowed.

    Examples:
        >>> harvest = Event({"x1": "share * x1"}, time=[48, 24], values={"share": [0.2, 0.5]})
        >>> harvest.time.tolist(), harvest.values["share"].tolist()
        ([24.0, 48.0], [0.5, 0.2])
    """

    set: dict[str, Term]
    every: Any
    time: Any
    when: Formula | None = eqx.field(static=True)
    name: str | None = eqx.field(static=True)
    values: dict[str, Any]

    def __init__(
        self,
        set: Mapping[str, Given] | None = None,
        *,
        every: ArrayLike | None = None,
        time: Numbers | None = None,
        when: str | Formula | None = None,
        name: str | None = None,
        values: Mapping[str, Numbers] | None = None,
    ):
        self.set = _terms(set, "set", "the new value of")
        self.every, times, self.when = _timing(every, time, when)
        self.time, self.values = _table(times, _columns(values))
        self.name = _checked_name(name)
        if not self.set and name is None:
            raise InputError("an event needs states to set, or a name under which to report it.")

    def _changes(self, culture: Snapshot, row: Scalar) -> list[Change]:
        own = self._values_in(row)
        return [
            culture.setting(target, term.value_for(target, culture, own))
            for target, term in sorted(self.set.items())  # a member comes after its whole array
        ]


class Transfer(AbstractEvent):
    """A transfer: a share of the culture stays, and fresh medium replaces the rest.

    Each state that the medium names becomes `keep * x + (1 - keep) * medium`. The others, such as
    reserve densities and quotas, stay as they are, and so does the shape of a size distribution.
    Give it to `simulate` under `events`, with exactly one of `every`, `time` and `when`.

    Args:
        keep: The share that stays, from 0 to 1: a number, one number for each listed `time`, or a
            formula. A formula that leaves that range fails the run with `Status.BAD_EVENT`.
        every: A period, as for an `Event`.
        time: One time or several, as for an `Event`.
        when: A condition, as for an `Event`. With `"x1 > 5"`, the vessel is a turbidostat.
        name: The name of its outputs, as for an `Event`.
        medium: The value of states in fresh medium, each a number or a formula. They are added to,
            or replace, those of `Model.medium`, which is read at the time of each transfer.
        values: Further names for the formulas to read, as for an `Event`.

    Attributes:
        keep: The formula or numbers of the share, in the order of `time`.
        every: The period, or `None`.
        time: The listed times in increasing order, or `None`.
        when: The condition, or `None`.
        name: The name, or `None`.
        medium: The formula or number for each state that was given one.
        values: The further names, with their rows in the order of `time`.

    Raises:
        InputError: If `keep` is outside 0 to 1, or for any of the reasons that `Event` has.

    Examples:
        >>> float(Transfer(0.01, every=24).every)
        24.0
    """

    keep: Term
    every: Any
    time: Any
    when: Formula | None = eqx.field(static=True)
    name: str | None = eqx.field(static=True)
    medium: dict[str, Term]
    values: dict[str, Any]

    def __init__(
        self,
        keep: Given,
        *,
        every: ArrayLike | None = None,
        time: Numbers | None = None,
        when: str | Formula | None = None,
        name: str | None = None,
        medium: Mapping[str, Given] | None = None,
        values: Mapping[str, Numbers] | None = None,
    ):
        self.every, times, self.when = _timing(every, time, when)
        self.time, self.values = _table(times, _columns(values))
        self.keep = _share(keep, times)
        self.name = _checked_name(name)
        self.medium = _terms(medium, "medium", "the medium's")

    def _is_valid(self, t0: Scalar) -> Bool[Array, ""]:
        keep = 0.0 if self.keep.formula is not None else self.keep.number
        return super()._is_valid(t0) & jnp.all((keep >= 0) & (keep <= 1))

    def _changes(self, culture: Snapshot, row: Scalar) -> list[Change]:
        own = self._values_in(row)
        if self.keep.formula is None:
            keep = in_row(self.keep.number, row)
        else:
            keep = culture.read(self.keep.formula, own)
            keep += jnp.where((keep >= 0) & (keep <= 1), 0.0, jnp.nan)
        given = {k: term.value_for(k, culture, own) for k, term in self.medium.items()}
        fresh = fresh_medium(culture.model, given, culture.values)
        return [
            Change(name, keep * culture.y[name] + (1 - keep) * value * culture.shapes[name])
            for name, value in fresh.items()
        ]


def _parsed(given: str | Formula) -> Formula:
    return parse_formula(given) if isinstance(given, str) else given


def _terms(given: Mapping[str, Given] | None, key: str, words: str) -> dict[str, Term]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f'{key} takes a value for each of some states, as in {{"X": 0.1}}.')
    return {name: Term.of(value, f"{words} {name}") for name, value in given.items()}


def _timing(every: Any, time: Any, when: Any) -> tuple[Any, Any, Formula | None]:
    """Check and convert the one of these that is given. The times stay in their own order."""
    if sum(one is not None for one in (every, time, when)) != 1:
        raise InputError("give exactly one of every, time and when, to say when it happens.")
    if every is not None:
        every = numbers(every, "every")
        if every.ndim or not (is_traced(every) or 0 < every < np.inf):
            raise InputError("every must be one number above 0. For a list of times, use time.")
    elif time is not None:
        time = numbers(time, "time")
        if time.ndim > 1 or not time.size or not (is_traced(time) or np.all(time > -np.inf)):
            raise InputError("time must be a number, or a list of them.")
        time = time.reshape(-1)
    elif not isinstance(when, str | Formula) or not (when := _parsed(when)).is_condition:
        text = when.text if isinstance(when, Formula) else when
        raise InputError(f'when takes a condition such as "X > 5", and "{text}" is not one.')
    return every, time, when


def _columns(values: Mapping[str, Numbers] | None) -> dict[str, Any]:
    for name in values or {}:
        if not isinstance(name, str) or not is_usable_name(name):
            raise InputError(f'a formula cannot read a value called "{name}". Choose another name.')
    return {name: numbers(column, name) for name, column in (values or {}).items()}


def _table(times: Any, columns: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Check that each column is a number or has a row for each time, and sort the rows by time."""
    for name, column in columns.items():
        if column.ndim and (times is None or column.shape != times.shape):
            listed = "" if times is None else f", or one for each of the {len(times)} times"
            raise InputError(f"{name} has {column.size} numbers. Give one number{listed}.")
        if not is_traced(column) and not np.isfinite(column).all():
            raise InputError(f"{name} must hold only finite numbers.")
    if times is None:
        return None, columns
    times, *rows = in_order_of(times, *columns.values())
    return times, dict(zip(columns, rows, strict=True))


def _share(keep: Given, times: Any) -> Term:
    term = Term.of(keep, "keep")
    if term.formula is not None:
        return term
    if not is_traced(term.number):
        for share in term.number[(term.number < 0) | (term.number > 1)]:
            raise InputError(
                f"keep is the share of the culture that stays, so it must be from 0 to 1, not "
                f"{share:g}. For a dilution of 1 in 100, write 0.01."
            )
    return Term(None, _table(times, {"keep": term.number})[1]["keep"])


def _checked_name(name: Any) -> str | None:
    if name is not None and not (isinstance(name, str) and is_usable_name(f"{name}_time") and name):
        raise InputError(f'"{name}" cannot name an event. Use only letters, digits and _.')
    return name
