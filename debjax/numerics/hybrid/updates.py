"""The three updates of the states, which are all of a solve that is differentiated.

The time of a switch moves with the parameters. That movement is kept in an `offset` from the
clock, whose value is always 0 but whose derivative is not. The steps after a switch move along with
it, and the first to end on a fixed time takes the offset up. So a rate such as `sqrt(t - lag)` is
differentiated as accurately as it is integrated.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from debjax.numerics.hybrid.steppers import StepMethod
from debjax.numerics.hybrid.surfaces import HeldSystem, Vector, margin_changes
from debjax.numerics.ode.stored import apply_bolus, decode, encode, is_empty
from debjax.numerics.ode.system import System

CLOCK = -1
"""In place of a margin's index, this asks for a shift back to the clock's own time."""

# The relative rate of a rarer state is evaluated here, as it is in a step.
_RAREST = 1e-140


class Point(NamedTuple):
    """The stored states, and the offset from the clock of the time at which they hold."""

    stored: Vector
    offset: Float[Array, ""]


class Advance(NamedTuple):
    """One step.

    Attributes:
        t1: Its end.
        nudge: The round-off by which it starts late, so as to be beyond the last switch.
        lands: Whether its end is a fixed time.
        linear: The states that it integrates as they are, and not as logarithms.
    """

    t1: Float[Array, ""]
    nudge: Float[Array, ""]
    lands: Bool[Array, ""]
    linear: Bool[Array, " _"]


class Shift(NamedTuple):
    """A shift to the very time at which a margin is 0.

    Attributes:
        margin: Its index, or `CLOCK`.
        emptied: The index of the pool that runs out there, or -1.
    """

    margin: Int[Array, ""]
    emptied: Int[Array, ""]


class Reset(NamedTuple):
    """A jump of the states, by the events that are `due`, or by the bolus if none is.

    `triggers` holds the value of each event's trigger before it rose.
    """

    due: Bool[Array, " events"]
    triggers: Float[Array, " events"]


def flow(
    stepper: StepMethod, held: HeldSystem, t: Array, point: Point, step: Advance
) -> tuple[Point, Float[Array, " errors"]]:
    """Take a step from the time `t`. Return its end, and its errors in units of the tolerance."""
    offset = jnp.where(step.lands, 0.0, point.offset)
    stored = held.system.resumed(t, point.stored)
    t0, t1 = t + step.nudge + point.offset, step.t1 + offset
    stored, errors = stepper.advance(held, t0, t1, stored, step.linear)
    return Point(stored, offset), errors


@eqx.filter_jit
def shift(held: HeldSystem, t: Array, point: Point, target: Shift) -> Point:
    """Move the states along their path, by a time whose value is 0 and whose derivative is not.

    The midpoint rule makes the second derivatives right too.
    """
    logged, t = held.positive(), t + point.offset
    present = logged & ~is_empty(point.stored, logged)
    x = decode(point.stored, logged)
    x = jnp.where(present & (x < _RAREST), _RAREST, x)
    margins = held.evaluated(t, x).margins
    chosen = jnp.arange(len(margins)) == target.margin
    margin = jnp.where(chosen, margins, 0.0).sum()

    def estimated(wait: Array, change: Vector) -> tuple[Array, Vector]:
        middle = t + wait / 2, x + change / 2
        rates = held.evaluated(*middle).rates
        slope = jnp.where(chosen, margin_changes(held, *middle, jnp.ones(()), rates), 0.0).sum()
        crossing = (jax.lax.stop_gradient(margin) - margin) / jnp.where(slope == 0, 1.0, slope)
        wait = jnp.where(target.margin == CLOCK, -point.offset, crossing)
        return wait, wait * rates

    wait, change = estimated(*estimated(jnp.zeros(()), jnp.zeros_like(x)))
    emptied = jnp.arange(len(x)) == target.emptied
    relative = jnp.where(present & ~emptied, change, 0.0) / jnp.where(present, x, 1.0)
    stored = point.stored + jnp.where(present, relative - relative**2 / 2, change)
    left = jnp.where(emptied, x + change - jax.lax.stop_gradient(x), 1.0)
    return Point(jnp.where(emptied, encode(left, logged), stored), point.offset + wait)


@eqx.filter_jit
def reset(system: System, t: Array, point: Point, jump: Reset) -> tuple[Point, Vector]:
    """Apply events or a bolus. Return the new point, and the states that the events gave."""
    logged = system.positive()
    x = decode(point.stored, logged)
    after, assigned = system.after_events(t + point.offset, x, jump.due, jump.triggers)
    stored = jnp.where(assigned, encode(jnp.where(assigned, after, 1.0), logged), point.stored)
    stored = jnp.where(jump.due.any(), stored, apply_bolus(system, t, point.stored))
    return Point(stored, point.offset), jnp.where(assigned, after, x)
