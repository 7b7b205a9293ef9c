"""The unstructured kinetics of Kooi and Kooijman (1994), all in one set of parameters.

Each takes `mu_m`, `y_m` and `k`, then those of `m` (maintenance) and `g` (reserves) that it has.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp

from debjax.models.chains.level import UnstructuredLevel
from debjax.models.parameters import Scalar, parameter
from debjax.models.protocol import Output, State, Values

_UPTAKE = "J# = mu_m# f# / y_m#"


def maintenance() -> Any:
    """Declare the parameter `m`."""
    return parameter(unit="1/{t}", meaning="maintenance rate coefficient")


def investment() -> Any:
    """Declare the parameter `g`."""
    meaning = "energy investment ratio (inf: no reserves)"
    return parameter(meaning=meaning, domain="positive-or-infinite")


class Monod(UnstructuredLevel):
    r"""Growth in proportion to uptake: $\mu = \mu_m f$."""

    equations: ClassVar = (_UPTAKE, "mu# = mu_m# f#")

    def growth(self, f: Scalar, y: Values) -> Scalar:
        return self.mu_m * f


class MarrPirt(UnstructuredLevel):
    r"""Maintenance paid from biomass: $\mu = \mu_m f - m$."""

    m: Scalar = maintenance()

    equations: ClassVar = (_UPTAKE, "mu# = mu_m# f# - m#")

    def growth(self, f: Scalar, y: Values) -> Scalar:
        return self.mu_m * f - self.m


class Pirt(UnstructuredLevel):
    r"""Maintenance paid from food: $J = \mu / y_G + M_P$, with $y_G = y_m$ and $M_P = m / y_m$."""

    m: Scalar = maintenance()

    # The uptake is computed as mu_m f / y_m, the same number without cancellation near f = 0.
    equations: ClassVar = (
        "mu# = mu_m# f# - M_P# y_G#,  with y_G# = y_m# and M_P# = m# / y_m#",
        "J# = mu# / y_G# + M_P#",
    )

    def growth(self, f: Scalar, y: Values) -> Scalar:
        return self.mu_m * f - self.m

    def derived(self) -> Mapping[str, Output]:
        return {
            **super().derived(),
            "y_G": Output(self.y_m, "{x}/{food}", "Pirt's true growth yield"),
            "M_P": Output(self.m / self.y_m, "{food}/{x}/{t}", "Pirt's maintenance coefficient"),
        }


class Droop(UnstructuredLevel):
    r"""Growth from a cell quota: $\mu = \mu' (1 - k_q / q)$ and $dq/dt = J - \mu q$.

    Here $\mu' = \mu_m g$ and $k_q = 1 / y_m$.
    """

    g: Scalar = investment()

    equations: ClassVar = (
        _UPTAKE,
        "mu# = mu_prime# (1 - k_q# / q#),  with mu_prime# = mu_m# g# and k_q# = 1 / y_m#",
        "dq#/dt = J# - mu# q#",
    )

    def growth(self, f: Scalar, y: Values) -> Scalar:
        from_quota = turnover(self.mu_m, self.g) * (1 - 1 / (self.y_m * y["q"]))
        return jnp.where(jnp.isinf(self.g), self.mu_m * f, from_quota)

    def reserve_states(self) -> Mapping[str, State]:
        half_full = (1 + 0.5 / self.g) / self.y_m
        return {"q": State(half_full, "{food}/{x}", "cell quota", hidden=True)}

    def reserve_rates(self, f: Scalar, y: Values) -> Mapping[str, Scalar]:
        change = self.uptake(f) - self.growth(f, y) * y["q"]
        return {"q": jnp.where(jnp.isinf(self.g), 0.0, change)}

    def settled_reserves(self, f: Scalar) -> Values:
        return {"q": (1 + f / self.g) / self.y_m}

    def outputs(self, food: Scalar, y: Values) -> Mapping[str, Output]:
        quota = jnp.where(jnp.isinf(self.g), 1 / self.y_m, y["q"])
        return {**super().outputs(food, y), "q": Output(quota, "{food}/{x}", "cell quota")}

    def derived(self) -> Mapping[str, Output]:
        fastest = turnover(self.mu_m, self.g, math.inf)
        return {
            **super().derived(),
            "mu_prime": Output(fastest, "1/{t}", "Droop's growth rate at infinite quota"),
            "k_q": Output(1 / self.y_m, "{food}/{x}", "subsistence quota"),
        }


class DEBf(UnstructuredLevel):
    r"""Dynamic Energy Budget growth of filaments, with a scaled reserve density $e$.

    $$\mu = \frac{\nu e - g m}{e + g}, \quad \frac{de}{dt} = \nu (f - e), \quad \nu = \mu_m g$$
    """

    m: Scalar = maintenance()
    g: Scalar = investment()

    equations: ClassVar = (
        _UPTAKE,
        "mu# = (nu# e# - g# m#) / (e# + g#),  with nu# = mu_m# g#",
        "de#/dt = nu# (f# - e#)",
    )

    def growth(self, f: Scalar, y: Values) -> Scalar:
        e = self._reserve(f, y)
        return (self.mu_m * e - self.m) / (1 + e * (1 / self.g))

    def reserve_states(self) -> Mapping[str, State]:
        return {"e": State(0.5, "", "scaled reserve density", hidden=True)}

    def reserve_rates(self, f: Scalar, y: Values) -> Mapping[str, Scalar]:
        return {"e": turnover(self.mu_m, self.g) * (f - y["e"])}

    def settled_reserves(self, f: Scalar) -> Values:
        return {"e": f}

    def outputs(self, food: Scalar, y: Values) -> Mapping[str, Output]:
        e = self._reserve(self.response(food), y)
        return {**super().outputs(food, y), "e": Output(e, "", "scaled reserve density")}

    def derived(self) -> Mapping[str, Output]:
        nu = turnover(self.mu_m, self.g, math.inf)
        return {**super().derived(), "nu": Output(nu, "1/{t}", "reserve turnover rate")}

    def _reserve(self, f: Scalar, y: Values) -> Scalar:
        return jnp.where(jnp.isinf(self.g), f, y["e"])


class DEBfQuasi(UnstructuredLevel):
    r"""`DEBf` with its reserves always at $e = f$: $\mu = (\mu_m f - m) / (1 + f / g)$."""

    m: Scalar = maintenance()
    g: Scalar = investment()

    equations: ClassVar = (_UPTAKE, "mu# = (mu_m# f# - m#) / (1 + f# / g#)")

    def growth(self, f: Scalar, y: Values) -> Scalar:
        return (self.mu_m * f - self.m) / (1 + f / self.g)


def turnover(mu_m: Scalar, g: Scalar, without_reserves: float = 0.0) -> Scalar:
    """`mu_m * g`, with finite derivatives where `g` is infinite and the reserve state is idle."""
    return jnp.where(jnp.isinf(g), without_reserves, mu_m * jnp.where(jnp.isinf(g), 0.0, g))
