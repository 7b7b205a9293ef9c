"""What a hybrid solve is given, and what it keeps from one update to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.numerics.hybrid.steppers import StepMethod
from debjax.numerics.hybrid.surfaces import HeldSystem, Layout, Survey, SwitchMode
from debjax.numerics.ode.controller import LandingController
from debjax.numerics.ode.stored import decode
from debjax.numerics.ode.system import System

type Margins = Float[Array, " margins"]

_EPSILON = float(np.finfo(float).eps)


class Setup(eqx.Module):
    """The fixed parts of a solve. None of them has a derivative.

    Attributes:
        system: The system.
        stepper: The method of its steps.
        controller: Chooses their lengths, and has the stops.
        breaks: For each stop, whether the schedules or a bolus may jump there.
        tolerance: The relative error allowed in a step.
        instant: A duration too short to matter.
        span: The duration of the whole solve.
        layout: The system's switches.
    """

    system: System
    stepper: StepMethod
    controller: LandingController
    breaks: Bool[Array, " stops"]
    tolerance: Float[Array, ""]
    instant: Float[Array, ""]
    span: Float[Array, ""]
    layout: Layout = eqx.field(static=True)

    def held(self, mode: SwitchMode) -> HeldSystem:
        """Return the system with its switches held in a mode."""
        return HeldSystem(self.system, mode, self.layout)

    def states(self, stored: Array) -> Float[Array, " n"]:
        """Return the states from their stored form, with no derivative."""
        return decode(jax.lax.stop_gradient(stored), self.system.positive())

    def for_margins(self, of_switches: Any, of_slots: Any) -> Any:
        """Extend an array that has an entry for each switch by one value for the slots' margins."""
        xp = np if isinstance(of_switches, np.ndarray) else jnp
        return xp.append(of_switches, np.full(2 * self.layout.slots, of_slots))

    @property
    def timed(self) -> Bool[np.ndarray, " margins"]:
        """A mask of the margins that depend on the time alone."""
        return self.for_margins(~self.layout.by_state, False)

    def resolution(self, t: Array) -> Float[Array, ""]:
        """Return the duration within which two times near `t` are the same but for round-off."""
        return 4 * _EPSILON * jnp.maximum(jnp.abs(t), 1e-3 * self.span)

    def reach(self, t: Array, found: Survey) -> Margins:
        """Return how far from 0 each margin may be where a step ends on it."""
        relative = jnp.maximum(0.01 * self.tolerance, 1e-13)
        return relative * found.sizes + self.resolution(t) * jnp.abs(found.slopes)


class Layer(NamedTuple):
    """The initial layer after an event. It is over when no state is `fast`.

    Attributes:
        fast: The states that relax fast.
        horizon: The length of the steps before the event.
        steps: The number of steps taken in it.
    """

    fast: Bool[Array, " _"]
    horizon: Float[Array, ""]
    steps: Int[Array, ""]


class Progress(NamedTuple):
    """The state of a solve between two updates, apart from the point that is differentiated.

    Attributes:
        t: The time.
        mode: That of the switches.
        survey: The margins at this time, in that mode.
        slack: The level, 0 or just below it, at which each margin changes its switch.
        along: For each switch, the slot along whose surface it lies, or -1. It is then not watched.
        flipped: The switches that changed last, unless a step has been taken since.
        seen: The value of each trigger up to which its events have happened.
        plan: The controller's state.
        latest: The latest time at which the next attempt should end.
        longest: The longest step over which the margins can be followed.
        nudge: The round-off by which the next step starts late.
        draining: The pools that are running out, towards a switch at 0.
        layer: The present initial layer.
        row: The row of the results that is for this time, or -1 if it is no stop.
        unsettled: Whether that row must be written again, at the clock's own time.
        at_break: Whether the schedules and the bolus are still to jump at this time.
        moved: Whether the point's offset may have a derivative.
        burst: The number of switches in the present count, and the time of the first.
        fired: The last two times at which a state's threshold set each event off.
        status: The number of a `Status`.
    """

    t: Float[Array, ""]
    mode: SwitchMode
    survey: Survey
    slack: Margins
    along: Int[Array, " switches"]
    flipped: Bool[Array, " switches"]
    seen: Float[Array, " events"]
    plan: Any
    latest: Float[Array, ""]
    longest: Float[Array, ""]
    nudge: Float[Array, ""]
    draining: Bool[Array, " n"]
    layer: Layer
    row: Int[Array, ""]
    unsettled: Bool[Array, ""]
    at_break: Bool[Array, ""]
    moved: Bool[Array, ""]
    burst: tuple[Int[Array, ""], Float[Array, ""]]
    fired: Float[Array, "2 events"]
    status: Int[Array, ""]

    def watched(self, setup: Setup) -> Bool[Array, " margins"]:
        """Return a mask of the margins that may end a step."""
        return setup.for_margins(self.along < 0, True)


def when[A, R](test: Array, function: Callable[[A], R], argument: A, otherwise: R) -> R:
    """Return `function(argument)` if the `test` holds, and else `otherwise`.

    Unlike `lax.cond`, this loop of at most one turn is skipped by a batch that does not need it.
    """

    def turn(carry: tuple[Array, R]) -> tuple[Array, R]:
        # An argument that depends on the turn keeps the compiler from moving the work out of it.
        inside = jax.tree.map(lambda x: jnp.where(carry[0], x, jnp.zeros_like(x)), argument)
        return jnp.asarray(False), function(inside)

    return jax.lax.while_loop(lambda carry: carry[0], turn, (test, otherwise))[1]


def chosen[T](test: Array, yes: T, no: T) -> T:
    """Return one of two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(test, a, b), yes, no)
