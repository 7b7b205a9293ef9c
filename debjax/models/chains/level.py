"""What a chain asks of each of its levels."""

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
from debjax.numerics.nonlinear.roots import root


class Level(Parametrised):
    """A population that eats the level below it and is eaten by the one above.

    Its names carry no level number. In its units `{x}` is its own biomass and `{food}` its food's;
    in its `equations`, `#` is its number and `@` its food's.
    """

    equations: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def states(self, biomass: float) -> Mapping[str, State]:
        """Its states, starting by default with this much biomass."""

    @abc.abstractmethod
    def biomass(self, y: Values) -> Scalar:
        """What it offers as food."""

    @abc.abstractmethod
    def consumption(self, food: Scalar, y: Values) -> Scalar:
        """The food that the whole population takes in a unit of time."""

    @abc.abstractmethod
    def rates(self, food: Scalar, y: Values, dilution: ArrayLike, eaten: ArrayLike) -> Rates:
        """The time derivatives of its states, when the level above takes `eaten` of its biomass."""

    @abc.abstractmethod
    def outputs(self, food: Scalar, y: Values) -> Mapping[str, Output]:
        """Quantities that depend on its states."""

    @abc.abstractmethod
    def derived(self) -> Mapping[str, Output]:
        """Quantities that depend on its parameters alone."""

    def prey(self) -> tuple[Food, ...] | None:
        """What it eats, if not the level below. Food and consumption are then arrays."""
        return None

    def break_even(self, dilution: ArrayLike) -> Scalar | None:
        """The food at which it just keeps up with the `dilution`, if it can say; perhaps inf."""
        return None

    def individual(self, x: Array, food: Scalar) -> Mapping[str, Output]:
        """As `Model.individual`."""
        return {}

    def describe(self, losses: str) -> tuple[str, ...]:
        """Its equations, given the terms for what its predators take."""
        return (*self.equations, *[f"its biomass x# also changes by{losses}"] * bool(losses))

    def events(self, y: Values) -> Float[Array, " events"]:
        """As `Model.events`."""
        return jnp.zeros(0)

    def after_event(self, y: Values, which: Bool[Array, " events"]) -> Mapping[str, Array]:
        """As `Model.after_event`."""
        return {}


def individual_rates(**rates: ArrayLike) -> dict[str, Output]:
    """Those of one individual, such as its `growth` and `feeding`, as outputs."""
    units = {"growth": "{size}/{t}", "feeding": "{food}/{N}/{t}"}
    return {k: Output(v, units.get(k, "1/{t}"), f"{k} of one individual") for k, v in rates.items()}


def predation(eaten: ArrayLike, biomass: Scalar) -> Scalar:
    """The death rate at which a predator that takes all sizes alike gets `eaten` of `biomass`."""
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
        """The scaled functional response."""
        return self.law(food, self.k)


class UnstructuredLevel(KineticLevel):
    """A level that is one biovolume `x`, with perhaps a reserve that all its cells share."""

    @abc.abstractmethod
    def growth(self, f: Scalar, y: Values) -> Scalar:
        """The specific growth rate at the scaled functional response `f`."""

    def uptake(self, f: Scalar) -> Scalar:
        """The food taken by a unit of biovolume in a unit of time."""
        return self.mu_m / self.y_m * f

    def reserve_states(self) -> Mapping[str, State]:
        """The states besides biovolume."""
        return {}

    def reserve_rates(self, f: Scalar, y: Values) -> Mapping[str, Scalar]:
        """The time derivatives of `reserve_states`."""
        return {}

    def settled_reserves(self, f: Scalar) -> Values:
        """Where the `reserve_states` settle at constant food."""
        return {}

    def break_even(self, dilution: ArrayLike) -> Scalar | None:
        if self.prey() is not None:
            return None

        def surplus(scaled: Array) -> Array:
            f = self.response(self.k * jnp.exp(scaled))
            return self.growth(f, self.settled_reserves(f)) - dilution

        low, high = as_float(-60.0), as_float(36.0)
        exists = (surplus(low) < 0) & (surplus(high) > 0)
        found = root(lambda scaled: jnp.where(exists, surplus(scaled), scaled), low, high)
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

    def outputs(self, food: Scalar, y: Values) -> Mapping[str, Output]:
        f = self.response(food)
        return {
            "f": Output(f, "", "scaled functional response"),
            "mu": Output(self.growth(f, y), "1/{t}", "specific growth rate"),
            "J": Output(self.uptake(f), "{food}/{x}/{t}", "specific uptake rate"),
        }

    def derived(self) -> Mapping[str, Output]:
        return {"I_m": Output(self.mu_m / self.y_m, "{food}/{x}/{t}", "maximum uptake rate")}
