"""The DEB model of dividing cells, lumped over their stable length distribution."""

import math
from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp

from debjax.models.kinetics import investment, maintenance
from debjax.models.level import UnstructuredLevel
from debjax.models.parameters import Scalar, parameter
from debjax.models.protocol import Output, Values

_LN2 = math.log(2)
_BIRTH_LENGTH = 2 ** (-1 / 3)  # as a fraction of the length at division
_LAM = _LN2 / (3 * (1 - _BIRTH_LENGTH))


class LumpedDEB(UnstructuredLevel):
    r"""Cells that feed by their area, have $e = f$, and divide at the length $l_d$.

    With $\lambda = \ln 2 / (3 (1 - 2^{-1/3}))$, $w = \mu_m f - \lambda m$ and $c = m \ln 2 / 3$:

    $$\mu = \frac{c}{(1 + f/g) \ln(1 + c/w)}, \qquad J = \frac{(1 + f/g)\,\mu + m}{y_m}$$

    Where $w \le 0$ no cell reaches $l_d$, and all are taken to be at that length. Only the derived
    parameters depend on $l_d$.
    """

    m: Scalar = maintenance()
    g: Scalar = investment()
    l_d: Scalar = parameter(1.0, "um", "cell length at division", domain="positive", known=True)

    equations: ClassVar = (
        *UnstructuredLevel.equations,
        "w# = mu_m# f# - lam m#,  c# = m# ln 2 / 3,  lam = 1.11997",
        "mu# = c# / (ln(1 + c# / w#) (1 + f# / g#))      where w# > 0",
        "mu# = (mu_m# f# / lam - m#) / (1 + f# / g#)    elsewhere",
        "J# = ((1 + f# / g#) mu# + m#) / y_m#",
    )

    def growth(self, f: Scalar, y: Values) -> Scalar:
        return (self._assimilation(f) - self.m) / (1 + f / self.g)

    def uptake(self, f: Scalar) -> Scalar:
        return self._assimilation(f) / self.y_m

    def derived(self) -> Mapping[str, Output]:
        length = self.l_d / _LAM
        per_area = self.mu_m * length / self.y_m
        return {
            "l_b": Output(_BIRTH_LENGTH * self.l_d, "um", "cell length after division"),
            "v": Output(self.mu_m * self.g * length, "um/{t}", "energy conductance"),
            "I_A": Output(per_area, "um {food}/{x}/{t}", "maximum uptake rate per area"),
        }

    def _assimilation(self, f: Scalar) -> Scalar:
        """`y_m * J`: what a unit of biovolume gains before maintenance."""
        surplus = self.mu_m * f - _LAM * self.m
        divides = (surplus > 0) | (self.m == 0)
        c = self.m * _LN2 / 3
        u = c / jnp.where(surplus > 1e-60, surplus, jnp.where(divides, 1e-60, 1.0))
        series = surplus + c * (1 / 2 - u * (1 / 12 - u * (1 / 24 - u * 19 / 720)))
        small = u < 1e-3
        growth = jnp.where(small, series, c / jnp.log1p(jnp.where(small, 1.0, u)))
        return jnp.where(divides, growth + self.m, self.mu_m * f / _LAM)
