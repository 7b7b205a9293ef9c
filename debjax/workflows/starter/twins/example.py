"""The small model that `debjax init equations` writes."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp

from debjax.models.parameters import Scalar, parameter
from debjax.models.protocol import Model, Output, Rates, State, Values
from debjax.workflows.starter.twins.twin import Twin


class LaggedBatch(Model):
    """A batch culture that grows by Monod's law once a lag is over. It makes the example's data."""

    mu_m: Scalar = parameter(0.4, "1/{t}", "growth rate at saturation")
    K: Scalar = parameter(6.0, "{S}", "half-saturation constant", domain="positive")
    Y: Scalar = parameter(0.45, "{X}/{S}", "yield", domain="positive")
    lag: Scalar = parameter(4.0, "{t}", "time before growth begins")

    duration: ClassVar[float] = 36.0

    def states(self) -> Mapping[str, State]:
        return {"S": State(30.0, "mg/L", "substrate"), "X": State(0.2, "mg/L", "biomass")}

    def rates(self, t: Scalar, y: Values) -> Rates:
        growth = self.outputs(t, y)["mu"].value * y["X"]
        return {"S": -growth / self.Y, "X": growth}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        mu = jnp.where(t > self.lag, self.mu_m * y["S"] / (self.K + y["S"]), 0.0)
        return {"mu": Output(mu, "1/{t}", "specific growth rate")}

    def derived(self) -> Mapping[str, Output]:
        return {"doubling_time": Output(jnp.log(2) / self.mu_m, "{t}", "shortest doubling time")}


def example_twin(model: LaggedBatch) -> Twin:
    """Return the formulas of the example."""
    return Twin(
        rates={"S": "-mu * X / Y", "X": "mu * X"},
        named={"mu": "where(t > lag, mu_m * S / (K + S), 0)"},
        derived={"doubling_time": "log(2) / mu_m"},
    )
