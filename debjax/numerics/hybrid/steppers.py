"""The two methods of a step between switches: stiff in log states, and explicit on a grid."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.jax_internals.hoisting import Hoisted, hoist
from debjax.numerics.hybrid.surfaces import Layout, Vector
from debjax.numerics.ode import ssp
from debjax.numerics.ode.log_states import LogStateSolver
from debjax.numerics.ode.system import CflSystem, States, System
from debjax.numerics.switches import find_switches
from debjax.support.trees import without_derivative


class StepMethod(eqx.Module):
    """A way to take one step of a smooth system, between stored states."""

    is_stiff: ClassVar[bool]
    """Whether a step may be far longer than the system's fastest time scale."""
    stretch: ClassVar[int]
    """The number of updates from one checkpoint of the states to the next."""

    @property
    @abc.abstractmethod
    def error_order(self) -> Any:
        """The power of a step's length to which its error is proportional."""

    @abc.abstractmethod
    def pools(self, system: Any) -> Bool[np.ndarray, " n"]:
        """Return a mask of the positive states that are no cell of a grid, and so may run out."""

    @abc.abstractmethod
    def is_valid(self, system: Any, x: Vector) -> Bool[Array, ""]:
        """Return whether all the states are numbers, and none that is positive is below 0."""

    @abc.abstractmethod
    def advance(
        self, held: Any, t0: Array, t1: Array, stored: Vector, linear: Array
    ) -> tuple[Vector, Float[Array, " errors"]]:
        """Return the stored states at `t1`, and errors in units of the tolerance.

        A stiff method has one error for each state, and integrates the `linear` ones as they are.
        """


class StiffStepper(StepMethod):
    """The steps of a `LogStateSolver`."""

    solver: LogStateSolver

    is_stiff: ClassVar[bool] = True
    stretch: ClassVar[int] = 1

    @property
    def error_order(self) -> Any:
        return self.solver.error_order(None)

    def pools(self, system: System) -> Bool[np.ndarray, " n"]:
        return system.positive()

    def is_valid(self, system: System, x: Vector) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(x) & ~(system.positive() & (x < 0)))

    def advance(
        self, held: Any, t0: Array, t1: Array, stored: Vector, linear: Array
    ) -> tuple[Vector, Vector]:
        return self.solver.advance(held, t0, t1, stored, linear)


class RaveledSystem(System):
    """A `CflSystem` on one vector, in which every state is stored as it is.

    The events of its `event_functions` follow those of its `triggers`.

    Attributes:
        named: The system of named arrays.
        shapes: The name and the shape of each array.
        hoisted: Its rates with what is the same at every step computed once, if that has been done.
    """

    named: CflSystem
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    hoisted: Hoisted | None = None

    def has_only_own_events(self) -> bool:
        """Return whether nothing but the `event_functions` needs to be located."""
        t, y = jnp.zeros(()), {name: np.zeros(shape) for name, shape in self.shapes}
        if jax.eval_shape(self.named.triggers, t, y, t).size:
            return False
        switches = find_switches(lambda time, y: self.ravel(self.named.rates(time, y, t)), t, y)
        return Layout(tuple(switches), len(switches), events=0).is_smooth

    def with_hoisted_rates(self) -> Self:
        """Return the system with what is the same at every step computed once."""
        t, y = jnp.zeros(()), {name: jnp.zeros(shape) for name, shape in self.shapes}
        return dataclasses.replace(self, hoisted=hoist(self.named.rates, t, y, t))

    def ravel(self, y: Any) -> Vector:
        """Join an array, or one number, for each name into one vector."""
        return jnp.concatenate([jnp.broadcast_to(y[k], shape).ravel() for k, shape in self.shapes])

    def unravel(self, x: Vector) -> States:
        """Split a vector into the named arrays."""
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes])
        parts = zip(self.shapes, jnp.split(x, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def mask(self, names: Any) -> Bool[np.ndarray, " n"]:
        """Return a mask of the entries of the states that have these names."""
        return np.concatenate([np.full(math.prod(shape), k in names) for k, shape in self.shapes])

    def positive(self) -> Bool[np.ndarray, " n"]:
        return self.mask(())

    def scale(self) -> Vector:
        return jnp.ones(len(self.positive()))

    def jump_ts(self) -> Float[Array, " breaks"]:
        return self.named.jump_ts()

    def rates(self, t: Array, x: Vector, segment_time: Array) -> Vector:
        return self.ravel((self.hoisted or self.named.rates)(t, self.unravel(x), segment_time))

    def bolus(self, t: Array) -> tuple[Vector, Bool[Array, " n"]]:
        amounts = self.named.with_bolus(t, self.unravel(jnp.zeros(len(self.positive()))))
        return self.ravel(amounts), jnp.ones(len(self.positive()), bool)

    def triggers(self, t: Array, x: Vector, segment_time: Array) -> Float[Array, " events"]:
        y = self.unravel(x)
        risen = self.named.event_functions(t, y, segment_time) > 0
        return jnp.append(self.named.triggers(t, y, segment_time), risen)

    def after_events(
        self, t: Array, x: Vector, due: Array, triggers: Array
    ) -> tuple[Vector, Bool[Array, " n"]]:
        y = self.unravel(x)
        count = jax.eval_shape(self.named.triggers, t, y, t).size
        y, assigned = self.named.after_events(t, y, due[:count], triggers[:count])
        if count == len(due):
            return self.ravel(y), self.ravel(assigned)

        def one_event(y: States, which: Array) -> tuple[States, None]:
            return self.named.after_event(t, y, t, which & due[count:]), None

        after = self.ravel(jax.lax.scan(one_event, y, jnp.eye(len(due) - count, dtype=bool))[0])
        return after, self.ravel(assigned) | due[count:].any()


class CflStepper(StepMethod):
    """The steps of SSPRK(10,4) for a `RaveledSystem`, within its CFL limit."""

    tolerance: Float[Array, ""]

    is_stiff: ClassVar[bool] = False
    stretch: ClassVar[int] = 64

    @property
    def error_order(self) -> int:
        return 4

    def pools(self, system: RaveledSystem) -> Bool[np.ndarray, " n"]:
        return system.mask(system.named.pools())

    def is_valid(self, system: RaveledSystem, x: Vector) -> Bool[Array, ""]:
        y = system.unravel(x)
        return jnp.isfinite(system.named.relative_error(y, y, y))

    @eqx.filter_jit
    def advance(
        self, held: Any, t0: Array, t1: Array, stored: Vector, linear: Array
    ) -> tuple[Vector, Float[Array, " 2"]]:
        end, errors, _ = ssp.step(lambda t, x: held.rates(t, x, t), t0, t1, stored)
        system, t0, t1, *vectors = without_derivative((held.system, t0, t1, stored, end, errors))
        before, after, errors = map(system.unravel, vectors)
        error = system.named.relative_error(before, after, errors) / self.tolerance
        # The CFL limit is stated as an error, which is 1 for the longest step that it allows.
        share = (t1 - t0) * system.named.cfl_rate(t1, after, held.mode.segment_time) / ssp.REACH
        return end, jnp.stack([error, share**self.error_order])
