"""A level with a reserve for each of several nutrients."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from debjax.models.chains.diet import Food, checked_diet, food_name, for_each, suffix
from debjax.models.chains.level import Level
from debjax.models.parameters import DOMAINS, Parameter, Scalar
from debjax.models.protocol import Output, Rates, State, Values
from debjax.models.stoichiometry.reserves import Reserve, joint_growth

type Each = tuple[Scalar, ...]

# The unit, the meaning and the domain. `@` is the nutrient.
_DECLARED = {
    "k": ("{@}", "half saturation for @", "positive"),
    "j_Am": ("{@}/{x}/{t}", "greatest uptake of @", "non-negative"),
    "k_E": ("1/{t}", "turnover of the reserve of @", "positive"),
    "k_M": ("1/{t}", "maintenance rate coefficient for @", "non-negative"),
    "y_EV": ("{@}/{x}", "@ in a unit of structure", "positive"),
    "kappa": ("", "share of rejected @ that is kept", "fraction"),
    "reuse": ("", "share of excreted @ that can be taken up again", "fraction"),
}


class MultiReserve(Level):
    r"""Structure $x$ with a reserve density $m_i$ for each nutrient, merged by a synthesizing unit.

    $$\mu = SU(G_1, G_2, \ldots), \qquad G_i = m_i (k_{E,i} - \mu) / y_{EV,i} - k_{M,i}$$

    Each argument but `foods` is one number, or one for each nutrient. The first nutrient's names
    are plain, and the others' end in `_b`, `_c` and so on. The defaults are illustrative.

    Args:
        foods: the nutrients: 0 for the substrate, "b" or "c" for further ones, or a level's number.
        k: the half-saturation constant of uptake.
        j_Am: the greatest uptake by a unit of structure.
        k_E: the reserve's turnover rate.
        k_M: the maintenance rate coefficient.
        y_EV: the nutrient in a unit of structure.
        kappa: the share of what growth rejects that returns to the reserve.
        reuse: the share of what is excreted that can be taken up again. The rest gathers in `z`.

    Examples:
        >>> from debjax import Chain
        >>> list(Chain([MultiReserve([0, "b"], k=[8, 2])], feeds={"b": 30}).states())
        ['x0', 'x0_b', 'x1', 'm1', 'm_b1', 'z1', 'z_b1']
    """

    foods: tuple[Food, ...] = eqx.field(static=True)
    k: Each
    j_Am: Each
    k_E: Each
    k_M: Each
    y_EV: Each
    kappa: Each
    reuse: Each

    equations: ClassVar = (
        "for each nutrient x, with its own m, z and parameters:",
        "    J = j_Am x / (k + x),  G = m (k_E - mu#) / y_EV - k_M,  R = y_EV (G - mu#)",
        "    dm/dt = J - k_E m + kappa R",
        "    of the excreted (1 - kappa) R + y_EV k_M, reuse returns to x and the rest joins z",
        "mu# = SU of all G, or in starvation the least (k_E m - y_EV k_M) / (m + y_EV)",
    )

    def __init__(
        self,
        foods: Sequence[Food] = (0, "b"),
        *,
        k: Any = 8.0,
        j_Am: Any = 1.25,
        k_E: Any = 0.5,
        k_M: Any = 0.01,
        y_EV: Any = 2.5,
        kappa: Any = 0.7,
        reuse: Any = 1.0,
    ):
        self.foods = checked_diet(foods)
        given = {"k": k, "j_Am": j_Am, "k_E": k_E, "k_M": k_M, "y_EV": y_EV, "kappa": kappa}
        self.k, self.j_Am, self.k_E, self.k_M, self.y_EV, self.kappa, self.reuse = for_each(
            len(self.foods), "nutrients", **given, reuse=reuse
        )

    def parameters(self) -> dict[str, Parameter]:
        return {
            name + suffix(i): Parameter(
                getattr(self, name)[i],
                unit.replace("@", food_name(food)),
                meaning.replace("@", food_name(food)),
                DOMAINS[domain],
                known=name == "reuse",
            )
            for i, food in enumerate(self.foods)
            for name, (unit, meaning, domain) in _DECLARED.items()
        }

    def prey(self) -> tuple[Food, ...]:
        return self.foods

    def describe(self, losses: str) -> tuple[str, ...]:
        return (f"dx#/dt = (mu# - D) x#{losses}", *self.equations)

    def states(self, biomass: float) -> Mapping[str, State]:
        states = {"x": State(biomass, "mg/L", "structure")}
        for i, food in self._named():
            half_full = self.j_Am[i] / self.k_E[i] / 2
            unit, meaning = f"{{{food}}}/{{x}}", f"reserve density of {food}"
            states[f"m{suffix(i)}"] = State(half_full, unit, meaning, hidden=True)
        for i, food in self._named():
            meaning = f"excreted {food} that cannot be taken up"
            states[f"z{suffix(i)}"] = State(0.0, f"{{{food}}}", meaning, hidden=True)
        return states

    def biomass(self, y: Values) -> Scalar:
        return y["x"]

    def consumption(self, food: Array, y: Values) -> Array:
        reused = jnp.array(self.reuse) * self._excreted(y)
        return (self._uptake(food) - reused) * y["x"]

    def rates(self, food: Array, y: Values, dilution: ArrayLike, eaten: ArrayLike) -> Rates:
        reserves, uptake, excreted = self._reserves(y), self._uptake(food), self._excreted(y)
        growth = joint_growth(reserves)
        rates = {"x": (growth - dilution) * y["x"] - eaten}
        for i, reserve in enumerate(reserves):
            m, z = f"m{suffix(i)}", f"z{suffix(i)}"
            rates[m] = uptake[i] - reserve.drain(growth, self.kappa[i]) - growth * y[m]
            rates[z] = (1 - self.reuse[i]) * excreted[i] * y["x"] - dilution * y[z]
        return rates

    def outputs(self, food: Array, y: Values) -> Mapping[str, Output]:
        found = {"mu": Output(joint_growth(self._reserves(y)), "1/{t}", "specific growth rate")}
        for i, name in self._named():
            quota, unit = self.y_EV[i] + y[f"m{suffix(i)}"], f"{{{name}}}/{{x}}"
            found[f"q{suffix(i)}"] = Output(quota, unit, f"cell quota of {name}")
            found[f"J{suffix(i)}"] = Output(
                self._uptake(food)[i], unit + "/{t}", f"specific uptake of {name}"
            )
        return found

    def derived(self) -> Mapping[str, Output]:
        found = {}
        for i, food in self._named():
            found[f"Y{suffix(i)}"] = Output(
                1 / self.y_EV[i], f"{{x}}/{{{food}}}", f"greatest yield on {food}"
            )
            found[f"j_M{suffix(i)}"] = Output(
                self.y_EV[i] * self.k_M[i], f"{{{food}}}/{{x}}/{{t}}", f"maintenance in {food}"
            )
        return found

    def _named(self) -> list[tuple[int, str]]:
        return list(enumerate(map(food_name, self.foods)))

    def _reserves(self, y: Values) -> list[Reserve]:
        return [
            Reserve(y[f"m{suffix(i)}"], self.k_E[i], self.y_EV[i] * self.k_M[i], self.y_EV[i])
            for i in range(len(self.foods))
        ]

    def _uptake(self, food: Array) -> Array:
        return jnp.array(self.j_Am) * food / (jnp.array(self.k) + food)

    def _excreted(self, y: Values) -> Array:
        reserves = self._reserves(y)
        growth = joint_growth(reserves)
        # Where cells shrink, `rejected` is 0 for the scarcest nutrient but for round-off.
        return jnp.array(
            [
                (1 - kept) * jnp.maximum(one.rejected(growth), 0.0) + one.maintenance
                for one, kept in zip(reserves, self.kappa, strict=True)
            ]
        )
