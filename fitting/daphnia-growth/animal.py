"""One animal at constant food."""

from typing import Any

import jax.numpy as jnp

import debjax


class Animal(debjax.Model):
    """An animal of constant shape whose reserves are in balance with its food.

    dL/dt = r_B (f L_m - L),  with 1 / r_B = 3 / k_M + 3 f L_m / v
    dR/dt = R_m max(0, f l^2 (g + l) / (g + f) - l_p^3),  with l = L / L_m, g = v / (k_M L_m)
    """

    time_unit = "d"
    f: float = debjax.parameter(0.8, "", "scaled functional response", domain="positive")
    L_m: float = debjax.parameter(4.9, "{L}", "length at abundant food", domain="positive")
    v: float = debjax.parameter(3.0, "{L}/{t}", "energy conductance", domain="positive")
    k_M: float = debjax.parameter(4.0, "1/{t}", "maintenance rate", domain="positive")
    L_p: float = debjax.parameter(2.5, "{L}", "length whose upkeep maturity equals")
    R_m: float = debjax.parameter(40.0, "1/{t}", "scale of reproduction")

    def states(self) -> dict[str, debjax.State]:
        young = debjax.State(0.0, "young", "offspring so far", positive=False)
        return {"L": debjax.State(0.8, "mm", "length"), "R": young}

    def rates(self, t: Any, y: Any) -> dict[str, Any]:
        size, g = y["L"] / self.L_m, self.v / (self.k_M * self.L_m)
        spare = self.f * size**2 * (g + size) / (g + self.f) - (self.L_p / self.L_m) ** 3
        growth = self.derived()["r_B"].value * (self.f * self.L_m - y["L"])
        return {"L": growth, "R": self.R_m * jnp.maximum(spare, 0)}

    def derived(self) -> dict[str, debjax.Output]:
        rate = 1 / (3 / self.k_M + 3 * self.f * self.L_m / self.v)
        return {"r_B": debjax.Output(rate, "1/{t}", "von Bertalanffy growth rate")}
