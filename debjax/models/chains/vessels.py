"""The vessels that a chain can live in."""

import abc
from typing import ClassVar

from jaxtyping import ArrayLike

from debjax.models.parameters import Parametrised, Scalar, parameter


class Vessel(Parametrised):
    """The container of a chain, which sets what flows in and out."""

    equations: ClassVar[str]

    @abc.abstractmethod
    def dilution(self) -> ArrayLike:
        """Return the fraction of the contents that leaves per unit of time, as a scalar in 1/h."""

    @abc.abstractmethod
    def inflow(self) -> ArrayLike:
        """Return the substrate that enters per unit of volume and time, as a scalar in mg/L/h."""


class Chemostat(Vessel):
    r"""A well-mixed vessel through which fresh medium flows at a constant volume.

    Every population is washed out at the rate :math:`D`. Without consumers the substrate obeys

    .. math::

        \frac{dx_0}{dt} = D (x_r - x_0).

    Args:
        D: the dilution rate, which is the flow divided by the volume. It is a scalar in 1/h.
        x_r: the concentration of substrate in the feed. It is a scalar in mg/L.
    """

    D: Scalar = parameter(0.06, "1/{t}", "dilution rate", known=True)
    x_r: Scalar = parameter(100.0, "{x0}", "substrate in the feed", known=True)

    equations: ClassVar[str] = "In a chemostat:"

    def dilution(self) -> Scalar:
        return self.D

    def inflow(self) -> Scalar:
        return self.D * self.x_r


class Batch(Vessel):
    """A closed flask, which nothing enters or leaves.

    A chain in it obeys the equations of a `Chemostat` with :math:`D = 0`. It has no parameters.
    """

    equations: ClassVar[str] = "In batch, where D = 0:"

    def dilution(self) -> float:
        return 0.0

    def inflow(self) -> float:
        return 0.0
