"""The vessels that a chain can live in."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import ArrayLike

from debjax.models.parameters import DOMAINS, Parameter, Parametrised, Scalar, as_float, parameter


class Vessel(Parametrised):
    """The container of a chain, which sets what flows in and out."""

    equations: ClassVar[str]

    @abc.abstractmethod
    def dilution(self) -> ArrayLike:
        """Return the fraction of the contents that leaves per unit of time, as a scalar in 1/h."""

    @abc.abstractmethod
    def inflow(self) -> ArrayLike:
        """Return the substrate that enters per unit of volume and time, as a scalar in mg/L/h."""

    def medium(self) -> Scalar | None:
        """Return the substrate in fresh medium in mg/L, or `None` if the vessel does not say."""
        return getattr(self, "x_r", None)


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


def in_medium(value: Scalar, state: str, words: str) -> Parameter:
    """Describe the concentration of a substrate in the fresh medium of a batch."""
    meaning = f"{words} in fresh medium"
    return Parameter(value, f"{{{state}}}", meaning, DOMAINS["non-negative"], known=True)


def _optional_float(value: ArrayLike | None) -> Scalar | None:
    return None if value is None else as_float(value)


class Batch(Vessel):
    """A closed flask, which nothing enters or leaves.

    A chain in it obeys the equations of a `Chemostat` with :math:`D = 0`.

    Args:
        x_r: the substrate in the fresh medium of a `Transfer`, a scalar in mg/L. It has no default,
            and the flask has no parameters unless it is given.
    """

    x_r: Scalar | None = eqx.field(default=None, converter=_optional_float)

    equations: ClassVar[str] = "In batch, where D = 0:"

    def parameters(self) -> dict[str, Parameter]:
        own = {} if self.x_r is None else {"x_r": in_medium(self.x_r, "x0", "substrate")}
        return super().parameters() | own

    def dilution(self) -> float:
        return 0.0

    def inflow(self) -> float:
        return 0.0
