"""Cells that grow and divide by size, after Metz and Diekmann (1986), and such cells on a food."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from debjax.errors import InputError, require_known
from debjax.models.chains.level import Level, individual_rates, predation
from debjax.models.parameters import Parameter, Parametrised, Scalar, parameter
from debjax.models.protocol import Output, Rates, State, Values
from debjax.models.structured.cell_cycle import CellCycle
from debjax.models.structured.cell_division import (
    Turnover,
    doubling_grid,
    grow_and_divide,
    stable_counts,
)
from debjax.models.structured.daughters import Daughters
from debjax.numerics.continuity import continuous
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import Cells, Grid, require_cells

CELLS = 512  # the default number of cells in the grid
DOUBLINGS = 3  # the default number of doublings of size over which the grid is geometric
RATE_EQUATIONS = (
    "V = v0 + v1 x;  b = bhat (x - a)^2 / (1 - x) above a, and 0 below;  sizes x are below 1",
    "births(x) = 2 int d(r) b(x/r) n(x/r) / r dr, where a daughter takes the fraction r",
    "r is 1/2 in equal division; in unequal division d is a smooth hump of half-width h",
)


class SizedCells(Parametrised):
    """The rates of growth and division of one cell, and a population of such cells on a grid.

    Sizes are scaled so that the largest possible cell has the size 1.

    Attributes:
        cells: the number of cells in the grid.
        doublings: the doublings of size below 1 over which the grid is geometric. See
            `doubling_grid`.
        division: `"equal"`, or `"unequal"` for fractions that vary by up to `h`.
    """

    v0: Scalar = parameter(1.0, "1/{t}", "growth rate at size 0")
    v1: Scalar = parameter(0.0, "1/{t}", "rise of growth with size", domain="real", known=True)
    a: Scalar = parameter(0.6, "", "least size at division", domain="fraction")
    bhat: Scalar = parameter(100.0, "1/{t}", "scale of the division rate", domain="positive")
    mu: Scalar = parameter(0.0, "1/{t}", "death rate", known=True)
    h: Scalar = parameter(0.1, "", "half-width of a daughter's fraction", known=True)
    cells: int = eqx.field(default=CELLS, static=True, kw_only=True, converter=require_cells)
    doublings: int = eqx.field(default=DOUBLINGS, static=True, kw_only=True)
    division: str = eqx.field(default="equal", static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_known(str(self.division), ("equal", "unequal"), "kind of division")
        if type(self.doublings) is not int or not 1 <= self.doublings <= 12:
            raise InputError(f"doublings must be a whole number, 1 to 12, not {self.doublings!r}.")
        require_cells(self.cells, fewest=4 * (self.doublings + 1))

    def V(self, x: Array) -> Array:
        """Compute the growth rate of one cell, :math:`V = v_0 + v_1 x`.

        Args:
            x: the scaled sizes, an array of any shape.

        Returns:
            The gain of scaled size per unit of time, in the shape of `x`.
        """
        return self.at_size(x).v0 + self.at_size(x).v1 * x

    def b(self, x: Array) -> Array:
        r"""Compute the division rate, :math:`b = \hat b \max(x - a, 0)^2 / (1 - x)`.

        Args:
            x: the scaled sizes, an array of any shape with values below 1.

        Returns:
            The rate per unit of time, in the shape of `x`.
        """
        return self.at_size(x).bhat * _squared_excess(x, self.a) / (1 - x)

    def daughters(self) -> Daughters:
        """Return the `Daughters` that say how a division shares out the mother's size."""
        return Daughters(h=self.h if self.division == "unequal" else None)

    def cycle(self, mu: ArrayLike = 0.0) -> CellCycle:
        """Work out balanced growth at the rates `V` and `b`.

        Args:
            mu: the death rate, a scalar per unit of time.

        Returns:
            The `CellCycle`, which gives the population's growth rate, sizes and generation times.
        """
        return CellCycle(self.V, self.b, mu, a=self.a, daughters=self.daughters())

    def _unused(self) -> tuple[str, ...]:
        return () if self.division == "unequal" else ("h",)

    def requirements(self) -> Mapping[str, Any]:
        rules = {"v0 + v1 > 0": self.v0 + self.v1 > 0, "a < 1": self.a < 1}
        if self.division == "unequal":
            rules["h <= 1/2"] = self.h <= 0.5
        return rules

    def turnover(self, n: Distribution, loss: ArrayLike, activity: ArrayLike = 1.0) -> Turnover:
        """Compute how growth, division and death change a population.

        Args:
            n: the cells by size.
            loss: the rate of loss besides the death rate `mu`, per unit of time.
            activity: a scalar factor on the rates of growth and division.

        Returns:
            The rate of change as `flow`, and the divisions and births per unit of time in each cell
            of the grid as `dividing` and `newborn`.
        """
        death = self.at_size(n.grid.centres).mu + loss
        return grow_and_divide(n, self.V, self.b, self.daughters(), death=death, activity=activity)

    def _number(self) -> State:
        """Declare the state for the number of cells, which start at their stable sizes."""
        grid = doubling_grid(self.cells, self.doublings)
        return State(0.1, "", "cells", grid=grid, shape=lambda grid: _stable_counts(self, grid))

    def _sizes(self, n: Distribution, activity: ArrayLike = 1.0) -> dict[str, Output]:
        """Return the outputs that describe the sizes, divisions and births of a population."""
        turnover = self.turnover(n, 0.0, activity)
        return {
            "W": Output(n.integral(lambda x: x), "{N}", "biomass: the sum of all sizes"),
            "B": Output(turnover.dividing.sum(), "{N}/{t}", "divisions"),
            "mean_size": Output(n.mean, "", "mean size"),
            "sd_size": Output(n.sd, "", "standard deviation of size"),
            "n": Output(n, "", "cells by size"),
            "dividing": Output(Distribution(n.grid, turnover.dividing), "", "divisions by size"),
            "newborn": Output(Distribution(n.grid, turnover.newborn), "", "births by size"),
        }

    def _balanced(self) -> dict[str, Output]:
        """Return the outputs of balanced growth without deaths, which change nothing but `k`."""
        k, size, division_size, time = _summary(self)
        mean, sd = size
        division_mean, division_sd = division_size
        return {
            "k": Output(k, "1/{t}", "growth rate of the number of cells"),
            "stable_mean": Output(mean, "", "mean size in balanced growth"),
            "stable_sd": Output(sd, "", "standard deviation of that size"),
            "division_mean": Output(division_mean, "", "mean size at division"),
            "division_sd": Output(division_sd, "", "standard deviation of that size"),
            "T_mean": Output(time.mean, "{t}", "mean generation time"),
            "T_sd": Output(time.sd, "{t}", "standard deviation of that time"),
            "sister_correlation": Output(time.sister_correlation, "", "of generation times"),
        }


@continuous
def _squared_excess(x: Array, least: Scalar) -> Array:
    return jnp.maximum(x - least, 0.0) ** 2


@eqx.filter_jit
def _summary(cells: SizedCells) -> tuple[Any, ...]:
    """Return the growth rate, sizes, division sizes and generation times in balanced growth."""
    cycle = cells.cycle()
    return cycle.k, cycle.size(), cycle.division_size(), cycle.generation_time()


@eqx.filter_jit
def _stable_counts(cells: SizedCells, grid: Grid) -> Cells:
    """Return the fraction of the population in each cell of the grid, in balanced growth."""
    return stable_counts(grid, cells.V, cells.b, cells.daughters())


class DividingCells(SizedCells, Level):
    r"""A level of a `Chain` whose cells grow and divide by size, both faster with more food.

    .. math::

        \frac{\partial n}{\partial t}
        = \beta \left(B - \frac{\partial (V n)}{\partial x} - b n\right) - (\mu + D) n,
        \qquad \beta = \frac{k_1 R}{1 + k_2 R}

    Here :math:`n` is the density of cells by size :math:`x`, which is scaled so that the largest
    possible cell has :math:`x = 1`. :math:`R` is the food, and :math:`D` the loss to dilution and
    predators. Cells grow at :math:`V = v_0 + v_1 x` and divide at
    :math:`b = \hat b \max(x - a, 0)^2 / (1 - x)`. In equal division the births are
    :math:`B(x) = 4 b(2x) n(2x)`. The population takes food at the rate
    :math:`\alpha \beta \int V n \, dx`.

    The state is `N`, the number of cells. See Metz and Diekmann (1986), section I.4. Every
    parameter is a scalar.

    Args:
        v0: the growth rate at size 0, in scaled size per unit of time.
        v1: the rise of the growth rate with size, per unit of time.
        a: the least scaled size at which a cell divides.
        bhat: the scale :math:`\hat b` of the division rate, per unit of time.
        mu: the death rate, per unit of time.
        h: in unequal division, the most by which a daughter's fraction differs from 1/2.
        k1: the activity :math:`\beta` per unit of food, when food is scarce.
        k2: the reciprocal of the half-saturation constant, per unit of food.
        alpha: the food used for each unit of size gained.
        cells: the number of cells in the grid.
        doublings: the doublings of size below 1 over which the grid is geometric.
        division: `"equal"` or `"unequal"`.
    """

    k1: Scalar = parameter(1.0, "1/{food}", "activity per unit of scarce food", domain="positive")
    k2: Scalar = parameter(2.0, "1/{food}", "reciprocal of the half-saturation constant")
    alpha: Scalar = parameter(2.0, "{food}/{N}", "food used per biomass", domain="positive")

    equations: ClassVar = (
        "dn#/dt = beta (births - d(V n#)/dx - b n#) - (mu + D) n#,  beta = k1 x@ / (1 + k2 x@)",
        "the cells take alpha beta int V n# dx",
        *RATE_EQUATIONS,
    )

    def parameters(self) -> dict[str, Parameter]:
        # A run shows only the product of v0 and k1, so v0 is marked as known.
        found = super().parameters()
        return found | {"v0": dataclasses.replace(found["v0"], known=True)}

    def activity(self, food: Scalar) -> Scalar:
        r"""Compute :math:`\beta`, the factor on the rates of growth and division.

        Args:
            food: the concentration of food, a scalar.

        Returns:
            The factor, a scalar without a unit.
        """
        return self.k1 * food / (1 + self.k2 * food)

    def states(self, biomass: float) -> Mapping[str, State]:
        return {"N": self._number()}

    def biomass(self, y: Values) -> Scalar:
        return y["N"].integral(lambda x: x)

    def consumption(self, food: Scalar, y: Values) -> Scalar:
        return self.alpha * self.turnover(y["N"], 0.0, self.activity(food)).flow.size_gain

    def rates(self, food: Scalar, y: Values, dilution: ArrayLike, eaten: ArrayLike) -> Rates:
        loss = dilution + predation(eaten, self.biomass(y))
        return {"N": self.turnover(y["N"], loss, self.activity(food)).flow}

    def medium(self) -> Mapping[str, ArrayLike]:
        return {"N": 0.0}

    def outputs(self, food: Scalar, y: Values) -> Mapping[str, Output]:
        beta = self.activity(food)
        return {"beta": Output(beta, "", "activity"), **self._sizes(y["N"], beta)}

    def individual(self, x: Array, food: Scalar) -> Mapping[str, Output]:
        beta = self.activity(food)
        return individual_rates(
            growth=beta * self.V(x),
            death=self.at_size(x).mu,
            division=beta * self.b(x),
            feeding=self.alpha * beta * self.V(x),
        )

    def derived(self) -> Mapping[str, Output]:
        found = self._balanced()
        found["k"] = Output(found["k"].value, "1/{t}", "growth rate at beta = 1, before losses")
        alpha_0 = self.alpha * found["k"].value * found["stable_mean"].value
        timeless = {name: item for name, item in found.items() if item.unit != "{t}"}
        return timeless | {"alpha_0": Output(alpha_0, "{food}/{N}/{t}", "uptake at beta = 1")}
