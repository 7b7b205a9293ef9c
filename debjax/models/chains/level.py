"""The base classes of the levels in a chain."""

import abc
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from debjax.models.chains.diet import Food
from debjax.models.chains.uptake import HollingII, Uptake
from debjax.models.parameters import Parameter, Parametrised, Scalar, as_float, parameter
from debjax.models.protocol import Output, Rates, State, Values
from debjax.numerics.continuity import continuous
from debjax.numerics.nonlinear.roots import root


class Level(Parametrised):
    """A population that eats the level below it and is eaten by the one above.

    Its names carry no level number, since the chain adds that. In its units, `{x}` stands for the
    unit of its own biomass and `{food}` for that of its food. In its `equations`, `#` stands for
    its own number and `@` for that of its food.
    """

    equations: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def states(self, biomass: float) -> Mapping[str, State]:
        """Declare the level's state variables.

        Args:
            biomass: the starting biomass that the chain suggests, in mg/L. A level that counts
                individuals may ignore it.

        Returns:
            Each `State` by its name, without the level's number.
        """

    @abc.abstractmethod
    def biomass(self, y: Values) -> Scalar:
        """Compute the biomass that the level offers to its predators.

        Args:
            y: the level's own states by name.

        Returns:
            The biomass per unit of volume, a scalar.
        """

    @abc.abstractmethod
    def consumption(self, food: Scalar, y: Values) -> Scalar:
        """Compute the food that the whole population takes per unit of volume and time.

        Args:
            food: the concentration of food. It is a scalar, or has the shape `(foods,)` if `prey`
                lists the foods.
            y: the level's own states by name.

        Returns:
            The rate at which the food is lost, in the shape of `food`.
        """

    @abc.abstractmethod
    def rates(self, food: Scalar, y: Values, dilution: ArrayLike, eaten: ArrayLike) -> Rates:
        """Compute the time derivatives of the level's states.

        Args:
            food: the concentration of food, in the shape that `consumption` takes.
            y: the level's own states by name.
            dilution: the vessel's dilution rate, a scalar per unit of time.
            eaten: the biomass that predators take per unit of volume and time, a scalar.

        Returns:
            The derivative of each state by name. For a state on a grid it is the result of
            `transport`.
        """

    @abc.abstractmethod
    def outputs(self, food: Scalar, y: Values) -> Mapping[str, Output]:
        """Compute the quantities that depend on the level's states, such as its growth rate.

        Args:
            food: the concentration of food, in the shape that `consumption` takes.
            y: the level's own states by name.

        Returns:
            Each `Output` by name, with its unit and meaning.
        """

    @abc.abstractmethod
    def derived(self) -> Mapping[str, Output]:
        """Return by name each `Output` that depends on the level's parameters alone."""

    def prey(self) -> tuple[Food, ...] | None:
        """Return the level's own diet, or `None` if it eats the level below.

        With a diet of its own, food and consumption are arrays with an entry for each food.
        """
        return None

    def medium(self) -> Mapping[str, ArrayLike] | None:
        """Say which of the level's states a transfer dilutes, as `Model.medium` does.

        Returns:
            The value in fresh medium, usually 0, of each state that is a concentration. The default
            is `None`, and each transfer must then give its own `medium`.
        """
        return None

    def break_even(self, dilution: ArrayLike) -> Scalar | None:
        """Find the food concentration :math:`R^*` at which growth just makes up for dilution.

        Args:
            dilution: the dilution rate, a scalar per unit of time.

        Returns:
            The concentration as a scalar, which is infinite if no amount of food is enough. It is
            `None` for a level that cannot compute it.
        """
        return None

    def individual(self, x: Array, food: Scalar) -> Mapping[str, Output]:
        """Compute the rates of one individual, in a level that is structured by size.

        Args:
            x: the sizes, an array of any shape.
            food: the concentration of food, a scalar.

        Returns:
            Each rate by name, as an `Output` that broadcasts against `x`. An unstructured level has
            none.
        """
        return {}

    def describe(self, losses: str) -> tuple[str, ...]:
        """Write the level's equations as plain text.

        Args:
            losses: the terms for what its predators take, such as `" - J2 x2"`, or an empty string.

        Returns:
            The lines, with `#` for the level's number and `@` for that of its food.
        """
        if not losses:
            return tuple(self.equations)
        return (*self.equations, f"its biomass x# also changes by{losses}")

    def events(self, y: Values) -> Float[Array, " events"]:
        """Compute the event functions, each of which sets off its event by rising through 0.

        Args:
            y: the level's own states by name.

        Returns:
            An array of the shape `(events,)`, which is empty for a level without events.
        """
        return jnp.zeros(0)

    def after_event(self, y: Values, which: Bool[Array, " events"]) -> Mapping[str, Array]:
        """Compute the states just after an event.

        Args:
            y: the level's own states just before it, by name.
            which: a mask of the shape `(events,)` that marks the event.

        Returns:
            The new value of each state that events change, by name.
        """
        return {}


def individual_rates(**rates: ArrayLike) -> dict[str, Output]:
    """Wrap the rates of one individual, such as `growth` and `feeding`, as outputs with units."""
    units = {"growth": "{size}/{t}", "feeding": "{food}/{N}/{t}"}
    return {k: Output(v, units.get(k, "1/{t}"), f"{k} of one individual") for k, v in rates.items()}


@continuous
def predation(eaten: ArrayLike, biomass: Scalar) -> Scalar:
    """Return the death rate caused by predators that take `eaten` of `biomass`, all sizes alike."""
    return jnp.asarray(eaten / jnp.maximum(biomass, 1e-150))


class KineticLevel(Level):
    """A level in the parameters of Kooi and Kooijman (1994), with any functional response."""

    mu_m: Scalar = parameter(
        unit="1/{t}", meaning="growth rate at saturation, before reserves and maintenance"
    )
    y_m: Scalar = parameter(
        unit="{x}/{food}", meaning="yield, before reserves and maintenance", domain="positive"
    )
    k: Scalar = parameter(unit="{food}", meaning="half-saturation constant", domain="positive")
    law: Uptake = eqx.field(default_factory=HollingII, kw_only=True)

    def parameters(self) -> dict[str, Parameter]:
        return super().parameters() | self.law.parameters()

    def prey(self) -> tuple[Food, ...] | None:
        return self.law.prey()

    def describe(self, losses: str) -> tuple[str, ...]:
        return (f"dx#/dt = (mu# - D) x#{losses}", self.law.equation, *self.equations)

    def response(self, food: Array) -> Scalar:
        """Compute the scaled functional response :math:`f`.

        Args:
            food: the concentration of food in mg/L, in the shape that `consumption` takes.

        Returns:
            The value of the level's `law` at its own `k`, a scalar without a unit.
        """
        return self.law(food, self.k)


class UnstructuredLevel(KineticLevel):
    """A level that is one biovolume `x`, with perhaps a reserve that all its cells share.

    A subclass writes `growth` and `equations`. One with a reserve also writes `reserve_states`,
    `reserve_rates` and `settled_reserves`.
    """

    @abc.abstractmethod
    def growth(self, f: Scalar, y: Values) -> Scalar:
        r"""Compute the specific growth rate :math:`\mu`.

        Args:
            f: the scaled functional response, a scalar.
            y: the level's own states by name, of which only the reserves are read.

        Returns:
            The growth rate before dilution and predation, a scalar in 1/h.
        """

    def uptake(self, f: Scalar) -> Scalar:
        """Compute the specific uptake rate :math:`J`.

        Args:
            f: the scaled functional response, a scalar.

        Returns:
            The food taken, a scalar in mg per mg of biovolume per hour.
        """
        return self.mu_m / self.y_m * f

    def reserve_states(self) -> Mapping[str, State]:
        """Return by name each `State` of the level besides its biovolume."""
        return {}

    def reserve_rates(self, f: Scalar, y: Values) -> Mapping[str, Scalar]:
        """Compute the time derivatives of the `reserve_states`.

        Args:
            f: the scaled functional response, a scalar.
            y: the level's own states by name.

        Returns:
            Each derivative by name, a scalar in the state's unit per hour.
        """
        return {}

    def settled_reserves(self, f: Scalar) -> Values:
        """Compute the values that the `reserve_states` approach at constant food.

        Args:
            f: the scaled functional response, a scalar.

        Returns:
            The steady value of each reserve state by name, a scalar.
        """
        return {}

    def break_even(self, dilution: ArrayLike) -> Scalar | None:
        if self.prey() is not None:
            return None

        def surplus(log_food: Array) -> Array:
            f = self.response(self.k * jnp.exp(log_food))
            return self.growth(f, self.settled_reserves(f)) - dilution

        # The root is sought in log(food / k), between these bounds.
        low, high = as_float(-60.0), as_float(36.0)
        exists = (surplus(low) < 0) & (surplus(high) > 0)
        found = root(lambda log_food: jnp.where(exists, surplus(log_food), log_food), low, high)
        return jnp.where(exists, self.k * jnp.exp(found), jnp.where(surplus(low) < 0, jnp.inf, 0.0))

    def states(self, biomass: float) -> Mapping[str, State]:
        return {"x": State(biomass, "mg/L", "biovolume"), **self.reserve_states()}

    def biomass(self, y: Values) -> Scalar:
        return y["x"]

    def consumption(self, food: Scalar, y: Values) -> Scalar:
        return self.uptake(self.response(food)) * y["x"] * self.law.shares(food, self.k)

    def rates(
        self, food: Scalar, y: Values, dilution: ArrayLike, eaten: ArrayLike
    ) -> Mapping[str, ArrayLike]:
        f = self.response(food)
        return {"x": (self.growth(f, y) - dilution) * y["x"] - eaten, **self.reserve_rates(f, y)}

    def medium(self) -> Mapping[str, ArrayLike] | None:
        return {"x": 0.0}

    def outputs(self, food: Scalar, y: Values) -> Mapping[str, Output]:
        f = self.response(food)
        return {
            "f": Output(f, "", "scaled functional response"),
            "mu": Output(self.growth(f, y), "1/{t}", "specific growth rate"),
            "J": Output(self.uptake(f), "{food}/{x}/{t}", "specific uptake rate"),
        }

    def derived(self) -> Mapping[str, Output]:
        return {"I_m": Output(self.mu_m / self.y_m, "{food}/{x}/{t}", "maximum uptake rate")}
