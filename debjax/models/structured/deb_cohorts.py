"""The DEB model of dividing cells, structured by reserve and length."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from debjax.models.chains.kinetics import investment, lacks_reserves, maintenance, turnover
from debjax.models.chains.level import KineticLevel, predation
from debjax.models.chains.lumped import BIRTH_LENGTH, LAM, division_length, size_constants
from debjax.models.parameters import Scalar, parameter
from debjax.models.protocol import Output, Rates, State, Values
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import FEWEST_CELLS, Grid, require_cells

COHORTS = 16  # the default number of cohorts

type Cohorts = Float[Array, " cohorts"]


class StructuredDEB(KineticLevel):
    r"""A level of dividing DEB cells, in cohorts that each have their own reserve and length.

    .. math::

        \frac{de}{dt} = \frac{v (f - e)}{l}, \qquad \frac{dl}{dt} = \frac{v e - m g l}{3 (e + g)}

    Here :math:`e` is a cohort's scaled reserve density, :math:`l` its cell length and :math:`f` the
    scaled functional response. The energy conductance is :math:`v = \mu_m g l_d / \lambda`, with
    the constant :math:`\lambda` of `LumpedDEB`. At :math:`l = l_d` each cell becomes two of the
    length :math:`2^{-1/3} l_d`. The parameters are scalars, in the notation of Kooi and Kooijman
    (1994).

    Cohorts solve the population's equations exactly, where a grid would smear the cells that divide
    together. The states are each cohort's biovolume `x` in mg/L, `e`, and `l` in µm, all of the
    shape `(cohorts,)`. The outputs of those names are the total and the means over biovolume.

    Args:
        mu_m: the growth rate at saturation before reserves and maintenance, in 1/h.
        y_m: the yield before reserves and maintenance, in mg of biovolume per mg of food.
        k: the half-saturation constant, in mg/L of food.
        m: the maintenance rate coefficient, in 1/h.
        g: the energy investment ratio, which has no unit. With `inf` there are no reserves.
        l_d: the cell length at division, in µm.
        f_i: the scaled functional response at which the inoculum grew, which sets its lengths.
        cohorts: the number of cohorts.
        law: the functional response that gives :math:`f`. The default is `HollingII`.
    """

    m: Scalar = maintenance()
    g: Scalar = investment()
    l_d: Scalar = division_length()
    f_i: Scalar = parameter(
        0.5, "", "food level of the inoculum's lengths", domain="positive", known=True
    )
    cohorts: int = eqx.field(
        default=COHORTS, static=True, converter=lambda count: require_cells(count, "cohorts", 1)
    )

    equations: ClassVar = (
        "each cohort:  de/dt = v# (f# - e) / l,  dl/dt = (v# e - m# g# l) / (3 (e + g#))",
        "at l = l_d# each cell becomes two of length l_b#",
        "mu# = mean of 3 (dl/dt) / l,  J# = mean of I_A# f# / l,  over biovolume",
    )

    def states(self, biomass: float) -> Mapping[str, State]:
        ages = (np.arange(self.cohorts) + 0.5) / self.cohorts  # as shares of a generation
        lengths = self._length_at(ages)
        return {
            "x": State(biomass, "mg/L", "biovolume", shape=2.0**-ages * lengths**3),
            "e": State(np.full(self.cohorts, 0.5), "", "scaled reserve density", hidden=True),
            "l": State(self.l_d * lengths, "um", "cell length", hidden=True),
        }

    def biomass(self, y: Values) -> Scalar:
        return y["x"].sum()

    def consumption(self, food: Array, y: Values) -> Array:
        return self._uptake(self.response(food), y) @ y["x"] * self.law.shares(food, self.k)

    def rates(self, food: Array, y: Values, dilution: ArrayLike, eaten: ArrayLike) -> Rates:
        f = self.response(food)
        growth = self._growth(f, y)
        loss = dilution + predation(eaten, self.biomass(y))
        return {
            "x": (growth - loss) * y["x"],
            "e": turnover(self.mu_m, self.g) * self._area(y) * (f - y["e"]),
            "l": growth * y["l"] / 3,
        }

    def medium(self) -> Mapping[str, ArrayLike]:
        return {"x": 0.0}

    def events(self, y: Values) -> Cohorts:
        return y["l"] / self.l_d - 1

    def after_event(self, y: Values, which: Bool[Array, " cohorts"]) -> Mapping[str, Array]:
        return {"l": jnp.where(which, BIRTH_LENGTH, 1.0) * y["l"]}

    def outputs(self, food: Array, y: Values) -> Mapping[str, Output]:
        f = self.response(food)
        present = self.biomass(y) > 0
        weights = jnp.where(present, y["x"], 1.0)
        weights /= weights.sum()
        grid = Grid.uniform(BIRTH_LENGTH * self.l_d, self.l_d, FEWEST_CELLS)
        cells = Distribution(grid, (y["x"] / y["l"] ** 3) @ grid.at(y["l"]))
        return {
            "e": Output(weights @ self._reserve(f, y), "", "scaled reserve density"),
            "l": Output(weights @ y["l"], "um", "cell length"),
            "f": Output(f, "", "scaled functional response"),
            "mu": Output(weights @ self._growth(f, y), "1/{t}", "specific growth rate"),
            "J": Output(weights @ self._uptake(f, y), "{food}/{x}/{t}", "specific uptake rate"),
            "N": Output(cells.total, "{x}/um^3", "cells"),
            "A": Output((y["x"] / y["l"]).sum(), "{x}/um", "sum of the cells' squared lengths"),
            "n": Output(cells, "um", "cells by length"),
        }

    def derived(self) -> Mapping[str, Output]:
        return size_constants(self.mu_m, self.y_m, self.g, self.l_d)

    def _area(self, y: Values) -> Cohorts:
        """Return each cohort's area per volume, scaled to average 1 without maintenance."""
        return self.l_d / LAM / y["l"]

    def _reserve(self, f: Scalar, y: Values) -> Cohorts:
        """Return the scaled reserve densities, which follow the food at once if `g` is infinite."""
        return jnp.where(lacks_reserves(self.g), f, y["e"])

    def _growth(self, f: Scalar, y: Values) -> Cohorts:
        """Return the specific growth rate of each cohort's biovolume."""
        e = self._reserve(f, y)
        return (self.mu_m * e * self._area(y) - self.m) / (1 + e * (1 / self.g))

    def _uptake(self, f: Scalar, y: Values) -> Cohorts:
        """Return the food that each cohort takes per unit of biovolume and time."""
        return self.mu_m / self.y_m * f * self._area(y)

    def _length_at(self, ages: np.ndarray) -> Cohorts:
        """Return the lengths, as fractions of `l_d`, at ages that are fractions of a generation.

        The cells grow at the food level `f_i`. If they could not divide at that level, they grow at
        one just high enough.
        """
        nearness = jnp.minimum(LAM * self.m / jnp.maximum(self.mu_m * self.f_i, 1e-100), 0.99)
        slowing = nearness * (1 - BIRTH_LENGTH) / (1 - nearness * BIRTH_LENGTH)
        slight = slowing < 1e-6
        safe = jnp.where(slight, 0.5, slowing)
        exact = -jnp.expm1(ages * jnp.log1p(-safe)) / safe
        grown = jnp.where(slight, ages * (1 + (1 - ages) * slowing / 2), exact)
        return BIRTH_LENGTH + (1 - BIRTH_LENGTH) * grown
