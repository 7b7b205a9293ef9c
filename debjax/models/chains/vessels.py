"""The vessels that a chain can live in."""

import abc
from typing import ClassVar

from jaxtyping import ArrayLike

from debjax.models.parameters import Parametrised, Scalar, parameter


class Vessel(Parametrised):
    """What flows in and out."""

    equations: ClassVar[str]

    @abc.abstractmethod
    def dilution(self) -> ArrayLike:
        """The fraction of the contents that leaves in a unit of time."""

    @abc.abstractmethod
    def inflow(self) -> ArrayLike:
        """The substrate that enters a unit of volume in a unit of time."""


class Chemostat(Vessel):
    """Medium with substrate at `x_r` flows through at the dilution rate `D`."""

    D: Scalar = parameter(0.06, "1/{t}", "dilution rate", known=True)
    x_r: Scalar = parameter(100.0, "{x0}", "substrate in the feed", known=True)

    equations: ClassVar[str] = "In a chemostat:"

    def dilution(self) -> Scalar:
        return self.D

    def inflow(self) -> Scalar:
        return self.D * self.x_r


class Batch(Vessel):
    """A closed flask."""

    equations: ClassVar[str] = "In batch, where D = 0:"

    def dilution(self) -> float:
        return 0.0

    def inflow(self) -> float:
        return 0.0
