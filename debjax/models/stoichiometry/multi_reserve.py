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
from debjax.numerics.continuity import continuous

type PerNutrient = tuple[Scalar, ...]

# Each parameter's unit, meaning and domain. `@` stands for the nutrient's name.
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
    r"""A level of a `Chain` that stores each of several nutrients in a reserve of its own.

    The structure :math:`x` grows at the specific rate :math:`\mu`. For each nutrient :math:`i`, at
    the concentration :math:`S_i`, it holds the reserve density :math:`m_i`:

    .. math::

        \mu &= SU(G_1, G_2, \ldots), \qquad G_i = \frac{m_i (k_{E,i} - \mu)}{y_{EV,i}} - k_{M,i} \\
        \frac{dm_i}{dt} &= J_i - k_{E,i} m_i + \kappa_i R_i,
        \qquad J_i = j_{Am,i} \frac{S_i}{k_i + S_i}

    :math:`SU` is the synthesizing unit that `complementary` computes, after Kooijman, Andersen and
    Kooi (2004). It rejects the flux :math:`R_i = y_{EV,i} (G_i - \mu)`, and the cells excrete
    :math:`(1 - \kappa_i) R_i + y_{EV,i} k_{M,i}`. In starvation the structure shrinks, and
    :math:`\mu` is the least of the rates at which :math:`G_i = \mu`.

    Each argument but `foods` is one number, or one for each nutrient. The first nutrient's names
    are plain, and those of the others end in `_b`, `_c` and so on. The defaults are illustrative.

    Args:
        foods: the nutrients. 0 is the substrate, `"b"` or `"c"` a further substrate, and any other
            number a level.
        k: the half-saturation constant of uptake, in mg/L.
        j_Am: the greatest uptake rate, in mg of nutrient per mg of structure per hour.
        k_E: the reserve's turnover rate, in 1/h.
        k_M: the maintenance rate coefficient, in 1/h.
        y_EV: the nutrient in a unit of structure, in mg per mg.
        kappa: the fraction of the rejected nutrient that returns to the reserve.
        reuse: the fraction of the excreted nutrient that can be taken up again. The rest gathers in
            the state `z`.

    Examples:
        >>> from debjax import Chain
        >>> list(Chain([MultiReserve([0, "b"], k=[8, 2])], feeds={"b": 30}).states())
        ['x0', 'x0_b', 'x1', 'm1', 'm_b1', 'z1', 'z_b1']
    """

    foods: tuple[Food, ...] = eqx.field(static=True)
    k: PerNutrient
    j_Am: PerNutrient
    k_E: PerNutrient
    k_M: PerNutrient
    y_EV: PerNutrient
    kappa: PerNutrient
    reuse: PerNutrient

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

        self.k, self.j_Am, self.k_E, self.k_M, self.y_EV, self.kappa, self.reuse = for_each(
            len(self.foods),
            "nutrients",
            k=k,
            j_Am=j_Am,
            k_E=k_E,
            k_M=k_M,
            y_EV=y_EV,
            kappa=kappa,
            reuse=reuse,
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
        for i, food in self._nutrients():
            half_full = self.j_Am[i] / self.k_E[i] / 2
            unit = f"{{{food}}}/{{x}}"
            meaning = f"reserve density of {food}"
            states[f"m{suffix(i)}"] = State(half_full, unit, meaning, hidden=True)
        for i, food in self._nutrients():
            meaning = f"excreted {food} that cannot be taken up"
            states[f"z{suffix(i)}"] = State(0.0, f"{{{food}}}", meaning, hidden=True)
        return states

    def biomass(self, y: Values) -> Scalar:
        return y["x"]

    def consumption(self, food: Array, y: Values) -> Array:
        reused = jnp.array(self.reuse) * self._excreted(y)
        return (self._uptake(food) - reused) * y["x"]

    def rates(self, food: Array, y: Values, dilution: ArrayLike, eaten: ArrayLike) -> Rates:
        reserves = self._reserves(y)
        uptake = self._uptake(food)
        excreted = self._excreted(y)
        growth = joint_growth(reserves)
        rates = {"x": (growth - dilution) * y["x"] - eaten}
        for i, reserve in enumerate(reserves):
            m, z = f"m{suffix(i)}", f"z{suffix(i)}"
            rates[m] = uptake[i] - reserve.drain(growth, self.kappa[i]) - growth * y[m]
            rates[z] = (1 - self.reuse[i]) * excreted[i] * y["x"] - dilution * y[z]
        return rates

    def medium(self) -> Mapping[str, ArrayLike]:
        return {"x": 0.0} | {f"z{suffix(i)}": 0.0 for i in range(len(self.foods))}

    def outputs(self, food: Array, y: Values) -> Mapping[str, Output]:
        found = {"mu": Output(joint_growth(self._reserves(y)), "1/{t}", "specific growth rate")}
        for i, name in self._nutrients():
            quota = self.y_EV[i] + y[f"m{suffix(i)}"]
            unit = f"{{{name}}}/{{x}}"
            found[f"q{suffix(i)}"] = Output(quota, unit, f"cell quota of {name}")
            found[f"J{suffix(i)}"] = Output(
                self._uptake(food)[i], unit + "/{t}", f"specific uptake of {name}"
            )
        return found

    def derived(self) -> Mapping[str, Output]:
        found = {}
        for i, food in self._nutrients():
            found[f"Y{suffix(i)}"] = Output(
                1 / self.y_EV[i], f"{{x}}/{{{food}}}", f"greatest yield on {food}"
            )
            found[f"j_M{suffix(i)}"] = Output(
                self.y_EV[i] * self.k_M[i], f"{{{food}}}/{{x}}/{{t}}", f"maintenance in {food}"
            )
        return found

    def _nutrients(self) -> list[tuple[int, str]]:
        """Return the index of each nutrient, with the name of its concentration."""
        return list(enumerate(map(food_name, self.foods)))

    def _reserves(self, y: Values) -> list[Reserve]:
        """Return the reserve of each nutrient at its present density."""
        return [
            Reserve(y[f"m{suffix(i)}"], self.k_E[i], self.y_EV[i] * self.k_M[i], self.y_EV[i])
            for i in range(len(self.foods))
        ]

    def _uptake(self, food: Array) -> Array:
        """Return the uptake of each nutrient per unit of structure and time."""
        return jnp.array(self.j_Am) * food / (jnp.array(self.k) + food)

    @continuous
    def _excreted(self, y: Values) -> Array:
        """Return the excretion of each nutrient per unit of structure and time."""
        reserves = self._reserves(y)
        growth = joint_growth(reserves)
        # Where cells shrink, `rejected` is 0 for the scarcest nutrient but for round-off.
        return jnp.array(
            [
                (1 - kept) * jnp.maximum(one.rejected(growth), 0.0) + one.maintenance
                for one, kept in zip(reserves, self.kappa, strict=True)
            ]
        )
