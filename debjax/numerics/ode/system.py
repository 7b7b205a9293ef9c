"""What the integrator needs to know of a system of equations."""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float


class System(eqx.Module):
    """$dx/dt = f(t, x)$, smooth between known times at which $f$ or $x$ may jump."""

    @abc.abstractmethod
    def positive(self) -> Bool[np.ndarray, " n"]:
        """Which states never fall below zero."""

    @abc.abstractmethod
    def scale(self) -> Float[Array, " n"]:
        """For a signed state, the size below which its error is judged in absolute terms."""

    @abc.abstractmethod
    def jump_ts(self) -> Float[Array, " breaks"]:
        """The times at which $f$ has a jump or a corner, or $x$ is kicked, in any order."""

    @abc.abstractmethod
    def rates(
        self, t: Float[Array, ""], x: Float[Array, " n"], segment_time: Float[Array, ""]
    ) -> Float[Array, " n"]:
        """$f(t, x)$ on the smooth piece that holds the time `segment_time`, up to and at its
        ends.
        """

    @abc.abstractmethod
    def bolus(self, t: Float[Array, ""]) -> tuple[Float[Array, " n"], Bool[Array, " n"]] | None:
        """What is added to $x$ at exactly `t`, and to which states; `None` if nothing ever is."""

    def resumed(self, t: Float[Array, ""], stored: Float[Array, " n"]) -> Float[Array, " n"]:
        """What a step from `t` starts with, given the stored states that are the output there."""
        return stored


type States = dict[str, Array]


class CflSystem(eqx.Module):
    """$dy/dt = f(t, y)$ for named arrays, which says how short an explicit step must be.

    As in `System`, `segment_time` picks the smooth piece between two breaks.
    """

    @abc.abstractmethod
    def jump_ts(self) -> Float[Array, " breaks"]:
        """The times at which $f$ has a jump or a corner, or $y$ is kicked, in any order."""

    @abc.abstractmethod
    def rates(self, t: Float[Array, ""], y: States, segment_time: Float[Array, ""]) -> States:
        """$f(t, y)$."""

    @abc.abstractmethod
    def cfl_rate(
        self, t: Float[Array, ""], y: States, segment_time: Float[Array, ""]
    ) -> Float[Array, ""]:
        """One over the longest Euler step that is stable and keeps positive states so."""

    @abc.abstractmethod
    def relative_error(self, before: States, after: States, errors: States) -> Float[Array, ""]:
        """The size of a step's `errors`; not finite if the states `after` it are not allowed."""

    @abc.abstractmethod
    def floored(self, y: States) -> States:
        """The states, with 0 for a positive one that is below it, and their derivatives kept."""

    @abc.abstractmethod
    def with_bolus(self, t: Float[Array, ""], y: States) -> States:
        """The states after whatever is added at exactly `t`."""

    @abc.abstractmethod
    def event_functions(
        self, t: Float[Array, ""], y: States, segment_time: Float[Array, ""]
    ) -> Float[Array, " events"]:
        """A number for each event, which happens when that number rises through 0."""

    @abc.abstractmethod
    def after_event(
        self,
        t: Float[Array, ""],
        y: States,
        segment_time: Float[Array, ""],
        which: Bool[Array, " events"],
    ) -> States:
        """The states just after the one event in `which`; the same states if there is none."""
