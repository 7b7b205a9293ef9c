"""The DEB model of dividing cells, lumped over their stable length distribution."""

import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from debjax.models.chains.kinetics import investment, maintenance, turnover
from debjax.models.chains.level import UnstructuredLevel
from debjax.models.parameters import Scalar, parameter
from debjax.models.protocol import Output, Values

_LN2 = math.log(2)
BIRTH_LENGTH = 2 ** (-1 / 3)  # as a fraction of the length at division
LAM = _LN2 / (3 * (1 - BIRTH_LENGTH))
_BEND = 0.01  # the corner at w = 0 is rounded within this share of c


def division_length() -> Any:
    """Declare the parameter `l_d`."""
    return parameter(1.0, "um", "cell length at division", domain="positive", known=True)


def size_constants(mu_m: Scalar, y_m: Scalar, g: Scalar, l_d: Scalar) -> dict[str, Output]:
    """The DEB parameters of cells that divide at the length `l_d`."""
    length = l_d / LAM
    return {
        "l_b": Output(BIRTH_LENGTH * l_d, "um", "cell length after division"),
        "v": Output(turnover(mu_m, g, math.inf) * length, "um/{t}", "energy conductance"),
        "I_A": Output(mu_m * length / y_m, "um {food}/{x}/{t}", "maximum uptake rate per area"),
    }


class LumpedDEB(UnstructuredLevel):
    r"""Cells that feed by their area, have $e = f$, and divide at the length $l_d$.

    With $\lambda = \ln 2 / (3 (1 - 2^{-1/3}))$, $w = \mu_m f - \lambda m$ and $c = m \ln 2 / 3$:

    $$\mu = \frac{c}{(1 + f/g) \ln(1 + c/w)}, \qquad J = \frac{(1 + f/g)\,\mu + m}{y_m}$$

    Where $w \le 0$ no cell reaches $l_d$, and all are taken to be at that length. The corner
    between the two is rounded for $|w| < c / 100$. Only the derived parameters depend on $l_d$.
    """

    m: Scalar = maintenance()
    g: Scalar = investment()
    l_d: Scalar = division_length()

    equations: ClassVar = (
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
        return size_constants(self.mu_m, self.y_m, self.g, self.l_d)

    def _assimilation(self, f: Scalar) -> Scalar:
        """`y_m * J`: what a unit of biovolume gains before maintenance."""
        surplus, c = self.mu_m * f - LAM * self.m, self.m * _LN2 / 3
        in_bend = jnp.abs(surplus) < _BEND * c
        divides = (surplus > 0) | (self.m == 0)
        u = c / jnp.where(surplus > 1e-60, surplus, jnp.where(divides, 1e-60, 1.0))
        series = surplus + c * (1 / 2 - u * (1 / 12 - u * (1 / 24 - u * 19 / 720)))
        small = u < 1e-3
        growth = jnp.where(small, series, c / jnp.log1p(jnp.where(small, 1.0, u)))
        across = jnp.where(in_bend, surplus, 0.0) / jnp.where(in_bend, _BEND * c, 1.0)
        growth = jnp.where(in_bend, c * jnp.polyval(_bend(), across, unroll=8), growth)
        return jnp.where(divides | in_bend, growth + self.m, self.mu_m * f / LAM)


@functools.cache
def _bend() -> Float[np.ndarray, " 7"]:
    """The polynomial in `w / (_BEND c)` that stands for `growth / c` across `w = 0`.

    The exact curve rises there like `1 / log(1/w)`. No step size resolves that, so values would be
    right and gradients several percent wrong. This has the same value and first two derivatives at
    both ends, and the same area, so that a run which crosses the bend comes out the same.
    """
    log, width = math.log1p(1 / _BEND), _BEND * (1 + _BEND)
    slope = 1 / (width * log**2)
    curve = slope * (2 / log - 1 - 2 * _BEND) / width
    nodes, weights = np.polynomial.legendre.leggauss(60)
    z = (nodes + 1) / 2  # the cube of this crowds the nodes where the curve is steep
    area = 1.5 * weights @ (z**2 / np.log1p(1 / (_BEND * z**3))) - _BEND / (2 * LAM)
    wanted = [-_BEND / LAM, _BEND / LAM, 0, 1 / log, _BEND * slope, _BEND**2 * curve, area]
    powers = [np.polynomial.Polynomial.basis(k) for k in range(6, -1, -1)]
    conditions = [[p.deriv(order)(end) for p in powers] for end in (-1, 1) for order in range(3)]
    conditions.append([p.integ(lbnd=-1)(1) for p in powers])
    return np.linalg.solve(np.array(conditions, float), wanted)
