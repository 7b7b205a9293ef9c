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
from debjax.numerics.continuity import continuous

_LN2 = math.log(2)
BIRTH_LENGTH = 2 ** (-1 / 3)  # as a fraction of the length at division
LAM = _LN2 / (3 * (1 - BIRTH_LENGTH))  # the constant lambda of `LumpedDEB`, about 1.12
_BEND = 0.01  # the corner at w = 0 is rounded within this share of c


def division_length() -> Any:
    """Declare the length at division `l_d` as a field of a level."""
    return parameter(1.0, "um", "cell length at division", domain="positive", known=True)


def size_constants(mu_m: Scalar, y_m: Scalar, g: Scalar, l_d: Scalar) -> dict[str, Output]:
    """Derive the DEB parameters that depend on size, for cells that divide at the length `l_d`."""
    length = l_d / LAM
    return {
        "l_b": Output(BIRTH_LENGTH * l_d, "um", "cell length after division"),
        "v": Output(turnover(mu_m, g, math.inf) * length, "um/{t}", "energy conductance"),
        "I_A": Output(mu_m * length / y_m, "um {food}/{x}/{t}", "maximum uptake rate per area"),
    }


class LumpedDEB(UnstructuredLevel):
    r"""A level of dividing DEB cells that are always at their stable length distribution.

    The cells feed in proportion to their area, have reserves that follow the food at once
    (:math:`e = f`), and divide at the length :math:`l_d`. Their specific growth and uptake rates
    are

    .. math::

        \mu = \frac{c}{(1 + f/g) \ln(1 + c/w)}, \qquad J = \frac{(1 + f/g)\,\mu + m}{y_m},

    where :math:`w = \mu_m f - \lambda m`, :math:`c = m \ln 2 / 3` and
    :math:`\lambda = \ln 2 / (3 (1 - 2^{-1/3}))`.

    Where :math:`w \le 0` no cell reaches :math:`l_d`. All are then taken to be at that length, so
    that :math:`\mu = (\mu_m f / \lambda - m) / (1 + f/g)`. The corner between the two cases is
    rounded for :math:`|w| < c / 100`. The only state is the biovolume `x`, in mg/L. The parameters
    are scalars, in the notation of Kooi and Kooijman (1994).

    Args:
        mu_m: the growth rate at saturation before reserves and maintenance, in 1/h.
        y_m: the yield before reserves and maintenance, in mg of biovolume per mg of food.
        k: the half-saturation constant, in mg/L of food.
        m: the maintenance rate coefficient, in 1/h.
        g: the energy investment ratio, which has no unit. With `inf` there are no reserves.
        l_d: the cell length at division, in µm. Only the derived parameters depend on it.
        law: the functional response that gives :math:`f`. The default is `HollingII`.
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

    @continuous
    def _assimilation(self, f: Scalar) -> Scalar:
        """Return `y_m * J`, which is what a unit of biovolume gains before maintenance."""
        surplus = self.mu_m * f - LAM * self.m  # w in the equations
        c = self.m * _LN2 / 3
        in_bend = jnp.abs(surplus) < _BEND * c
        divides = (surplus > 0) | (self.m == 0)
        u = c / jnp.where(surplus > 1e-60, surplus, jnp.where(divides, 1e-60, 1.0))
        # This Taylor series of c / log(1 + u) also holds without maintenance, where c = u = 0.
        series = surplus + c * (1 / 2 - u * (1 / 12 - u * (1 / 24 - u * 19 / 720)))
        small = u < 1e-3
        growth = jnp.where(small, series, c / jnp.log1p(jnp.where(small, 1.0, u)))
        across = jnp.where(in_bend, surplus, 0.0) / jnp.where(in_bend, _BEND * c, 1.0)
        growth = jnp.where(in_bend, c * jnp.polyval(_bend(), across, unroll=8), growth)
        return jnp.where(divides | in_bend, growth + self.m, self.mu_m * f / LAM)


@functools.cache
def _bend() -> Float[np.ndarray, " 7"]:
    """Return the polynomial in `w / (_BEND c)` that replaces `growth / c` across `w = 0`.

    The exact curve rises there like `1 / log(1/w)`. No step size resolves that, so values would be
    right and gradients several percent wrong. The polynomial has the same value and first two
    derivatives at both ends, and the same area, so that a run which crosses the bend comes out the
    same. Its coefficients come highest power first.
    """
    log = math.log1p(1 / _BEND)
    width = _BEND * (1 + _BEND)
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
