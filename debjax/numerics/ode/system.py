"""The interfaces through which the solvers see a system of differential equations."""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float


class System(eqx.Module):
    """A system `dx/dt = f(t, x)` that is smooth between known times, when `f` or `x` may jump."""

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
