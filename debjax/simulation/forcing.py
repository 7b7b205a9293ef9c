"""Parameters and other names whose values change with time, by a schedule or a formula."""

from collections.abc import Mapping
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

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


class Forcing(eqx.Module):
    """The values that change with time during a run.

    Attributes:
        schedules: The schedule of each name that has one.
        constants: Fixed values that the formulas read.
        formulas: Names that are computed from the schedules, the constants and the time `t`.
    """

    schedules: dict[str, Schedule]
    constants: dict[str, Scalar] = eqx.field(default_factory=dict)
    formulas: Definitions = eqx.field(static=True, default=())

    def at(self, t: Scalar, segment_time: Scalar) -> dict[str, Array]:
        """Return the changing values at `t`, on each schedule's piece that holds `segment_time`."""
        scheduled = {
            name: schedule.at(t, segment_time) for name, schedule in self.schedules.items()
        }
        values = evaluate(self.formulas, {**self.constants, **scheduled, "t": t})
        return scheduled | {name: values[name] for name, _ in self.formulas}

    def jump_ts(self) -> Float[Array, " breaks"]:
        """Return the times of all the schedules' points, at which the rates may jump."""
        return jnp.concatenate([jnp.zeros(0), *(s.times for s in self.schedules.values())])
