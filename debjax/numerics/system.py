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
    def breaks(self) -> Float[Array, " breaks"]:
        """The times at which $f$ has a jump or a corner, or $x$ is kicked, in any order."""

    @abc.abstractmethod
    def rates(
        self, t: Float[Array, ""], x: Float[Array, " n"], within: Float[Array, ""]
    ) -> Float[Array, " n"]:
        """$f(t, x)$ on the smooth piece that holds the time `within`, up to and at its ends."""

    @abc.abstractmethod
    def kick(self, t: Float[Array, ""]) -> tuple[Float[Array, " n"], Bool[Array, " n"]] | None:
        """What is added to $x$ at exactly `t`, and to which states; `None` if nothing ever is."""
