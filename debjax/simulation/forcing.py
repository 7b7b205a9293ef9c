"""The names whose values change with time."""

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
        """As a user would write it."""
        ...

    @property
    def names(self) -> frozenset[str]:
        """The names that it reads."""
        ...

    def __call__(self, scope: Mapping[str, Array]) -> Array:
        """Its value."""
        ...


type Definitions = tuple[tuple[str, Expression], ...]
"""Named expressions, each after those that it reads."""


def evaluate(definitions: Definitions, scope: Mapping[str, Array]) -> dict[str, Array]:
    """The `scope` with the values of the `definitions` added."""
    values = dict(scope)
    for name, expression in definitions:
        values[name] = expression(values)
    return values


class Forcing(eqx.Module):
    """Schedules, and formulas of them, of the time `t` and of `constants`."""

    schedules: dict[str, Schedule]
    constants: dict[str, Scalar] = eqx.field(default_factory=dict)
    formulas: Definitions = eqx.field(static=True, default=())

    def at(self, t: Scalar, segment_time: Scalar) -> dict[str, Array]:
        """The changing values at `t`, on the piece of each schedule that holds `segment_time`."""
        scheduled = {
            name: schedule.at(t, segment_time) for name, schedule in self.schedules.items()
        }
        values = evaluate(self.formulas, {**self.constants, **scheduled, "t": t})
        return scheduled | {name: values[name] for name, _ in self.formulas}

    def jump_ts(self) -> Float[Array, " breaks"]:
        """The times of all the schedules' points."""
        return jnp.concatenate([jnp.zeros(0), *(s.times for s in self.schedules.values())])
