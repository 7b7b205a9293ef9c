"""Parameters and other names whose values change with time, by a schedule or a formula."""

import graphlib
from collections.abc import Mapping
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.models.parameters import Scalar
from debjax.simulation.schedules import Schedule


class Expression(Protocol):
    """A hashable function of named values."""

    @property
    def text(self) -> str:
        """The expression as a user would write it."""
        ...

    @property
    def names(self) -> frozenset[str]:
        """The names that the expression reads."""
        ...

    def __call__(self, scope: Mapping[str, Array]) -> Array:
        """Return the expression's value, given a value for each of its names."""
        ...


type Definitions = tuple[tuple[str, Expression], ...]
"""Named expressions, each after those that it reads."""


def evaluate(definitions: Definitions, scope: Mapping[str, Array]) -> dict[str, Array]:
    """Return a copy of `scope` with the values of the `definitions` added."""
    values = dict(scope)
    for name, expression in definitions:
        values[name] = expression(values)
    return values


def in_order(definitions: Definitions) -> Definitions:
    """Put the definitions in an order that depends only on their names and on what they read."""
    by_name = dict(definitions)
    needs = {name: sorted(by_name[name].names & by_name.keys()) for name in sorted(by_name)}
    return tuple((name, by_name[name]) for name in graphlib.TopologicalSorter(needs).static_order())


class Forcing(eqx.Module):
    """The values that change with time during a run.

    Attributes:
        schedules: The schedule of each name that has one.
        constants: Fixed values that the formulas read, and those of events.
        formulas: Names that are computed from the schedules, the constants and the time `t`.
    """

    schedules: dict[str, Schedule]
    constants: dict[str, Scalar] = eqx.field(default_factory=dict)
    formulas: Definitions = eqx.field(static=True, default=())

    def at(self, t: Scalar, segment_time: Scalar) -> dict[str, Array]:
        """Return the changing values at `t`, on each schedule's piece that holds `segment_time`."""
        scheduled = {
            # A piece that is chosen by `t` itself is a switch, which the solver locates.
            name: schedule.at(t, t if schedule.movable else segment_time)
            for name, schedule in self.schedules.items()
        }
        values = evaluate(self.formulas, {**self.constants, **scheduled, "t": t})
        return scheduled | {name: values[name] for name, _ in self.formulas}

    def jump_ts(self) -> Float[Array, " breaks"]:
        """Return the times of the points that are not movable, at which the rates may jump."""
        fixed = [schedule.times for schedule in self.schedules.values() if not schedule.movable]
        return jnp.concatenate([jnp.zeros(0), *fixed])

    def point_times(self) -> Float[Array, " points"]:
        """Return the times of all the schedules' points."""
        return jnp.concatenate([jnp.zeros(0), *(s.times for s in self.schedules.values())])

    def is_valid(self, t0: Scalar) -> Bool[Array, ""] | bool:
        """Return whether the movable times are finite, increase, and begin no later than `t0`."""
        valid = True
        for times in (s.times for s in self.schedules.values() if s.movable):
            valid &= jnp.isfinite(times).all() & jnp.all(times[1:] > times[:-1]) & (times[0] <= t0)
        return valid
