"""The unstructured kinetics of Kooi and Kooijman (1994), all in one set of parameters.

Each class takes `mu_m`, `y_m` and `k`. Those with maintenance also take `m`, and those with
reserves also take `g`.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool

from debjax.models.chains.level import UnstructuredLevel
from debjax.models.parameters import Scalar, parameter
from debjax.models.protocol import Output, State, Values
from debjax.numerics.continuity import continuous

_UPTAKE = "J# = mu_m# f# / y_m#"


def maintenance() -> Any:
    """Declare the maintenance rate coefficient `m` as a field of a level."""
    return parameter(unit="1/{t}", meaning="maintenance rate coefficient")


def investment() -> Any:
    """Declare the energy investment ratio `g` as a field of a level."""
    meaning = "energy investment ratio (inf: no reserves)"
    return parameter(meaning=meaning, domain="positive-or-infinite")


class Monod(UnstructuredLevel):
    r"""A level of a `Chain` that grows in proportion to its uptake of food.

    .. math::

        \mu = \mu_m f, \qquad J = \frac{\mu_m}{y_m} f

    Here :math:`\mu` is the specific growth rate, :math:`J` the specific uptake rate and :math:`f`
    the scaled functional response. The state is the biovolume `x`, in mg/L. The parameters are
    scalars, in the notation of Kooi and Kooijman (1994).

    Args:
        mu_m: the growth rate at saturation, in 1/h.
        y_m: the yield, in mg of biovolume per mg of food.
        k: the half-saturation constant, in mg/L of food.
        law: the functional response that gives :math:`f`. The default is `HollingII`.
    """

    equations: ClassVar = (_UPTAKE, "mu# = mu_m# f#")

    def growth(self, f: Scalar, y: Values) -> Scalar:
        return self.mu_m * f


class MarrPirt(UnstructuredLevel):
    r"""A level of a `Chain` that pays for maintenance out of its biomass.

    .. math::

        \mu = \mu_m f - m, \qquad J = \frac{\mu_m}{y_m} f

    Here :math:`\mu` is the specific growth rate, :math:`J` the specific uptake rate and :math:`f`
    the scaled functional response. The state is the biovolume `x`, in mg/L. The parameters are
    scalars, in the notation of Kooi and Kooijman (1994).

    Args:
        mu_m: the growth rate at saturation before maintenance, in 1/h.
        y_m: the yield before maintenance, in mg of biovolume per mg of food.
        k: the half-saturation constant, in mg/L of food.
        m: the maintenance rate coefficient, in 1/h.
        law: the functional response that gives :math:`f`. The default is `HollingII`.
    """

    m: Scalar = maintenance()

    equations: ClassVar = (_UPTAKE, "mu# = mu_m# f# - m#")

    def growth(self, f: Scalar, y: Values) -> Scalar:
        return self.mu_m * f - self.m


class Pirt(UnstructuredLevel):
    r"""A level of a `Chain` that pays for maintenance out of its food.

    .. math::

        \mu = \mu_m f - m, \qquad J = \frac{\mu}{y_G} + M_P, \qquad y_G = y_m,
        \qquad M_P = \frac{m}{y_m}

    Here :math:`\mu` is the specific growth rate, :math:`J` the specific uptake rate and :math:`f`
    the scaled functional response. The dynamics are those of `MarrPirt`. This class also reports
    Pirt's true growth yield `y_G` and his maintenance coefficient `M_P`. The parameters are
    scalars, in the notation of Kooi and Kooijman (1994).

    Args:
        mu_m: the growth rate at saturation before maintenance, in 1/h.
        y_m: the yield before maintenance, in mg of biovolume per mg of food.
        k: the half-saturation constant, in mg/L of food.
        m: the maintenance rate coefficient, in 1/h.
        law: the functional response that gives :math:`f`. The default is `HollingII`.
    """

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
    r"""A level of a `Chain` whose growth depends on the food stored in its cells.

    .. math::

        \mu = \mu' \left(1 - \frac{k_q}{q}\right), \qquad \frac{dq}{dt} = J - \mu q,
        \qquad J = \frac{\mu_m}{y_m} f

    Here :math:`\mu` is the specific growth rate, :math:`J` the specific uptake rate and :math:`f`
    the scaled functional response. Droop's own parameters are reported as `mu_prime`,
    :math:`\mu' = \mu_m g`, and the subsistence quota `k_q`, :math:`k_q = 1 / y_m`. The states are
    the biovolume `x`, in mg/L, and the cell quota `q`, in mg of food per mg of biovolume. The
    parameters are scalars, in the notation of Kooi and Kooijman (1994).

    Args:
        mu_m: the growth rate at saturation before the cost of reserves, in 1/h.
        y_m: the yield before the cost of reserves, in mg of biovolume per mg of food.
        k: the half-saturation constant, in mg/L of food.
        g: the energy investment ratio, which has no unit. With `inf` the level is `Monod`.
        law: the functional response that gives :math:`f`. The default is `HollingII`.
    """

    g: Scalar = investment()

    equations: ClassVar = (
        _UPTAKE,
        "mu# = mu_prime# (1 - k_q# / q#),  with mu_prime# = mu_m# g# and k_q# = 1 / y_m#",
        "dq#/dt = J# - mu# q#",
    )

    def growth(self, f: Scalar, y: Values) -> Scalar:
        from_quota = turnover(self.mu_m, self.g) * (1 - 1 / (self.y_m * y["q"]))
        return jnp.where(lacks_reserves(self.g), self.mu_m * f, from_quota)

    def reserve_states(self) -> Mapping[str, State]:
        half_full = (1 + 0.5 / self.g) / self.y_m
        return {"q": State(half_full, "{food}/{x}", "cell quota", hidden=True)}

    def reserve_rates(self, f: Scalar, y: Values) -> Mapping[str, Scalar]:
        change = self.uptake(f) - self.growth(f, y) * y["q"]
        return {"q": jnp.where(lacks_reserves(self.g), 0.0, change)}

    def settled_reserves(self, f: Scalar) -> Values:
        return {"q": (1 + f / self.g) / self.y_m}

    def outputs(self, food: Scalar, y: Values) -> Mapping[str, Output]:
        quota = jnp.where(lacks_reserves(self.g), 1 / self.y_m, y["q"])
        return {**super().outputs(food, y), "q": Output(quota, "{food}/{x}", "cell quota")}

    def derived(self) -> Mapping[str, Output]:
        fastest = turnover(self.mu_m, self.g, math.inf)
        return {
            **super().derived(),
            "mu_prime": Output(fastest, "1/{t}", "Droop's growth rate at infinite quota"),
            "k_q": Output(1 / self.y_m, "{food}/{x}", "subsistence quota"),
        }


class DEBf(UnstructuredLevel):
    r"""A level of a `Chain` with reserves and maintenance: the Dynamic Energy Budget of filaments.

    .. math::

        \mu = \frac{\nu e - g m}{e + g}, \qquad \frac{de}{dt} = \nu (f - e),
        \qquad J = \frac{\mu_m}{y_m} f

    Here :math:`\mu` is the specific growth rate, :math:`J` the specific uptake rate, :math:`f` the
    scaled functional response and :math:`\nu = \mu_m g` the reserve turnover rate. The states are
    the biovolume `x`, in mg/L, and the scaled reserve density `e`, which has no unit. The
    parameters are scalars, in the notation of Kooi and Kooijman (1994).

    Args:
        mu_m: the growth rate at saturation before reserves and maintenance, in 1/h.
        y_m: the yield before reserves and maintenance, in mg of biovolume per mg of food.
        k: the half-saturation constant, in mg/L of food.
        m: the maintenance rate coefficient, in 1/h.
        g: the energy investment ratio, which has no unit. With `inf` the level is `MarrPirt`.
        law: the functional response that gives :math:`f`. The default is `HollingII`.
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
        """Return the scaled reserve density, which follows the food at once if `g` is infinite."""
        return jnp.where(lacks_reserves(self.g), f, y["e"])


class DEBfQuasi(UnstructuredLevel):
    r"""A `DEBf` level whose reserves follow the food at once, so that :math:`e = f`.

    .. math::

        \mu = \frac{\mu_m f - m}{1 + f / g}, \qquad J = \frac{\mu_m}{y_m} f

    Here :math:`\mu` is the specific growth rate, :math:`J` the specific uptake rate and :math:`f`
    the scaled functional response. The only state is the biovolume `x`, in mg/L. The parameters are
    scalars, in the notation of Kooi and Kooijman (1994).

    Args:
        mu_m: the growth rate at saturation before reserves and maintenance, in 1/h.
        y_m: the yield before reserves and maintenance, in mg of biovolume per mg of food.
        k: the half-saturation constant, in mg/L of food.
        m: the maintenance rate coefficient, in 1/h.
        g: the energy investment ratio, which has no unit. With `inf` the level is `MarrPirt`.
        law: the functional response that gives :math:`f`. The default is `HollingII`.
    """

    m: Scalar = maintenance()
    g: Scalar = investment()

    equations: ClassVar = (_UPTAKE, "mu# = (mu_m# f# - m#) / (1 + f# / g#)")

    def growth(self, f: Scalar, y: Values) -> Scalar:
        return (self.mu_m * f - self.m) / (1 + f / self.g)


@continuous
def lacks_reserves(g: Scalar) -> Bool[Array, ""]:
    """Say whether the energy investment ratio `g` is infinite, which means no reserves."""
    return jnp.isinf(g)


def turnover(mu_m: Scalar, g: Scalar, without_reserves: float = 0.0) -> Scalar:
    """Return the reserve turnover rate `mu_m * g`, or `without_reserves` if `g` is infinite.

    The reserve state is idle when `g` is infinite, and the derivatives stay finite there.
    """
    return jnp.where(
        lacks_reserves(g), without_reserves, mu_m * jnp.where(lacks_reserves(g), 0.0, g)
    )
