"""The vessels that a chain can live in."""

import abc
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
from jaxtyping import ArrayLike

from debjax.models.parameters import DOMAINS, Parameter, Parametrised, Scalar, as_float, parameter
from debjax.models.protocol import Output, State, Values


class Vessel(Parametrised):
    """The container of a chain, which sets what flows in and out."""

    equations: ClassVar[str]

    @abc.abstractmethod
    def exchange(self, y: Values) -> tuple[ArrayLike, ArrayLike]:
        """Compute how the flow of medium changes the concentrations.

        Args:
            y: the chain's states by name, among them the vessel's own.

        Returns:
            The dilution rate in 1/h, and the substrate that enters in mg/L/h. Both are scalars.
        """

    def medium(self) -> Scalar | None:
        """Return the substrate in fresh medium in mg/L, or `None` if the vessel does not say."""
        return getattr(self, "x_r", None)

    def states(self) -> Mapping[str, State]:
        """Return by name each `State` of the vessel itself, such as a volume."""
        return {}

    def rates(self) -> Mapping[str, ArrayLike]:
        """Return by name the time derivative of each of the vessel's own `states`."""
        return {}

    def outputs(self, y: Values, contents: Mapping[str, Scalar]) -> Mapping[str, Output]:
        """Compute the quantities that the vessel adds to the chain's outputs.

        Args:
            y: the chain's states by name, among them the vessel's own.
            contents: the concentration of each substrate and of each level's biomass, by name.

        Returns:
            Each `Output` by name.
        """
        return {}


class ConstantVolume(Vessel):
    """A vessel whose flows depend on its parameters alone."""

    def exchange(self, y: Values) -> tuple[ArrayLike, ArrayLike]:
        return self.dilution(), self.inflow()

    @abc.abstractmethod
    def dilution(self) -> ArrayLike:
        """Return the fraction of the contents that leaves per unit of time, as a scalar in 1/h."""

    @abc.abstractmethod
    def inflow(self) -> ArrayLike:
        """Return the substrate that enters per unit of volume and time, as a scalar in mg/L/h."""


class Chemostat(ConstantVolume):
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


class Batch(ConstantVolume):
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


class FedBatch(Vessel):
    r"""A well-mixed vessel that is fed with fresh medium, so that its volume grows.

    .. math::

        \frac{dV}{dt} = F - F_{out}, \qquad D = \frac{F}{V}

    The concentrations obey the equations of a `Chemostat` with this changing dilution rate. What is
    drawn off lowers the volume, and leaves the concentrations as they are.

    The chain gains the state `V`, the volume, which starts at 1 L. It also gains the output `D`,
    and the amount in the whole vessel of each substrate and level, as `total_x0`, `total_x1` and so
    on. A run fails if the vessel runs dry.

    Args:
        F: the feed rate, a scalar in L/h.
        x_r: the concentration of substrate in the feed, a scalar in mg/L.
        F_out: the rate at which culture is drawn off, a scalar in L/h.

    Examples:
        >>> import debjax
        >>> cells = debjax.Monod(mu_m=0.5, y_m=0.4, k=8)
        >>> run = debjax.simulate(debjax.Chain([cells], FedBatch(F=0.05, x_r=500)), [20])
        >>> round(float(run.outputs["V"][0]), 3), round(float(run.outputs["total_x1"][0]))
        (2.0, 217)
    """

    F: Scalar = parameter(0.01, "{V}/{t}", "feed rate", known=True)
    x_r: Scalar = parameter(100.0, "{x0}", "substrate in the feed", known=True)
    F_out: Scalar = parameter(0.0, "{V}/{t}", "rate at which culture is drawn off", known=True)

    equations: ClassVar[str] = "In fed-batch, where D = F / V:\n    dV/dt = F - F_out"

    def exchange(self, y: Values) -> tuple[Scalar, Scalar]:
        dilution = self.F / y["V"]
        return dilution, dilution * self.x_r

    def states(self) -> Mapping[str, State]:
        return {"V": State(1.0, "L", "volume of the culture", hidden=True)}

    def rates(self) -> Mapping[str, Scalar]:
        return {"V": self.F - self.F_out}

    def outputs(self, y: Values, contents: Mapping[str, Scalar]) -> Mapping[str, Output]:
        totals = {
            f"total_{name}": Output(value * y["V"], f"{{{name}}}*{{V}}", f"{name} in the vessel")
            for name, value in contents.items()
        }
        return {"D": Output(self.exchange(y)[0], "1/{t}", "dilution rate"), **totals}
