"""The interfaces through which the solvers see a system of differential equations."""

import abc
from collections.abc import Collection
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


class System(eqx.Module):
    """A system `dx/dt = f(t, x)`, in which `f` or `x` may jump at known times or at events.

    Any other jump in `f` must come from a comparison that it makes. The solver finds those itself.
    """

    locates_states: ClassVar[bool] = True
    """Whether switches that read the states are located. A system that is `resumed` cannot."""

    @abc.abstractmethod
    def positive(self) -> Bool[np.ndarray, " n"]:
        """Return a mask of the states that never fall below zero."""

    @abc.abstractmethod
    def scale(self) -> Float[Array, " n"]:
        """Return, for each signed state, the size below which its error is taken as absolute."""

    @abc.abstractmethod
    def jump_ts(self) -> Float[Array, " breaks"]:
        """Return the times, in any order, at which `f` is not smooth or a bolus is added."""

    @abc.abstractmethod
    def rates(
        self, t: Float[Array, ""], x: Float[Array, " n"], segment_time: Float[Array, ""]
    ) -> Float[Array, " n"]:
        """Return `f(t, x)` on the smooth segment that contains `segment_time`, ends included."""

    @abc.abstractmethod
    def bolus(self, t: Float[Array, ""]) -> tuple[Float[Array, " n"], Bool[Array, " n"]] | None:
        """Return the amounts added to `x` at exactly `t`, and a mask of the states that get them.

        A system that never has a bolus returns `None`.
        """

    def resumed(self, t: Float[Array, ""], stored: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return the stored states that a step from `t` starts with, given those output there."""
        return stored

    def triggers(
        self, t: Float[Array, ""], x: Float[Array, " n"], segment_time: Float[Array, ""]
    ) -> Float[Array, " events"]:
        """Return a whole number for each event, which happens once for each rise of it by 1.

        It is a truth value, or a count of the times that have passed. It must change only by
        comparisons, `floor` or `count_below`, which the solver locates.
        """
        return jnp.zeros(0)

    def after_events(
        self,
        t: Float[Array, ""],
        x: Float[Array, " n"],
        due: Bool[Array, " events"],
        triggers: Float[Array, " events"],
    ) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
        """Return the states after the `due` events, in their order, and a mask of those they set.

        `triggers` holds each trigger's value before this rise, which for listed times is the row.
        """
        return x, jnp.zeros(len(x), bool)


type States = dict[str, Array]


class CflSystem(eqx.Module):
    """A system `dy/dt = f(t, y)` of named arrays, with a CFL limit on its explicit steps.

    As in `System`, `segment_time` selects the smooth segment between two of the `jump_ts`.
    """

    @abc.abstractmethod
    def jump_ts(self) -> Float[Array, " breaks"]:
        """Return the times, in any order, at which `f` is not smooth or a bolus is added."""

    @abc.abstractmethod
    def rates(self, t: Float[Array, ""], y: States, segment_time: Float[Array, ""]) -> States:
        """Return the time derivative `f(t, y)` of each state."""

    @abc.abstractmethod
    def cfl_rate(
        self, t: Float[Array, ""], y: States, segment_time: Float[Array, ""]
    ) -> Float[Array, ""]:
        """Return the inverse of the longest Euler step that is stable and preserves positivity."""

    @abc.abstractmethod
    def relative_error(self, before: States, after: States, errors: States) -> Float[Array, ""]:
        """Return the norm of a step's `errors`, not finite if the states `after` are invalid."""

    @abc.abstractmethod
    def floored(self, y: States) -> States:
        """Raise any positive state that is below 0 to 0, and keep its derivative."""

    @abc.abstractmethod
    def with_bolus(self, t: Float[Array, ""], y: States) -> States:
        """Return the states after any bolus that is added at exactly `t`."""

    @abc.abstractmethod
    def event_functions(
        self, t: Float[Array, ""], y: States, segment_time: Float[Array, ""]
    ) -> Float[Array, " events"]:
        """Return one number for each event, which happens when that number rises through 0."""

    @abc.abstractmethod
    def after_event(
        self,
        t: Float[Array, ""],
        y: States,
        segment_time: Float[Array, ""],
        which: Bool[Array, " events"],
    ) -> States:
        """Return the states just after the event that `which` marks, unchanged if it marks none."""

    def pools(self) -> Collection[str]:
        """Return the names of the positive states that have no grid, and so may run out."""
        return ()

    def triggers(
        self, t: Float[Array, ""], y: States, segment_time: Float[Array, ""]
    ) -> Float[Array, " _"]:
        """Return the triggers of any further events, as `System.triggers` does."""
        return jnp.zeros(0)

    def after_events(
        self, t: Float[Array, ""], y: States, due: Bool[Array, " _"], triggers: Float[Array, " _"]
    ) -> tuple[States, dict[str, Bool[Array, ""]]]:
        """Return the states after those of them that are `due`, and whether each one was set."""
        return y, {name: jnp.asarray(False) for name in y}
