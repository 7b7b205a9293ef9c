"""Daphnia by length, on algae: the Kooijman-Metz model, after Metz and Diekmann (1986)."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from debjax.errors import require_known
from debjax.models.chains.level import predation
from debjax.models.entry import Entry
from debjax.models.parameters import Parameter, Parametrised, Scalar, parameter
from debjax.models.protocol import Output, Rates, State, Values
from debjax.models.structured.culture import Culture
from debjax.models.structured.daphnia_demography import Demography
from debjax.models.structured.daphnia_individual import DaphniaIndividual
from debjax.models.structured.population import Population
from debjax.numerics.continuity import continuous
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import Cells, Grid, smooth_step
from debjax.numerics.finite_volume.transport import transport

_CELLS = 200  # the default number of cells in the grid
_JUVENILE_CELLS = 0.6  # the fraction of the grid's cells that lie below l_j
# The grid is finest near l_j, within this many times the adults' range of lengths at equilibrium.
_GAPS = 3.0
# That zone spans at least this fraction of the juveniles' range: the narrowest cell sets the step.
_FINEST = 5e-4
# Starving animals die at this many times gamma for each cell of the grid.
_STARVATION = 4.0


class Daphnia(Demography, Population):
    r"""Water fleas that grow towards a length set by their food, and breed once they mature.

    The density :math:`n` of animals by length :math:`l` obeys

    .. math::

        \frac{\partial n}{\partial t} + \frac{\partial (g n)}{\partial l} = -(\mu + D) n,
        \qquad g n \big|_{l_b} = \int_{l_j}^{l_m} \lambda n \, dl,

    where :math:`D` is any loss to dilution and predators. At the food density :math:`x` the feeding
    level is :math:`h = \xi x / (1 + \xi x)`, one animal eats :math:`\nu h l^2`, and

    .. math::

        g &= \gamma \max(l_m h - l, 0) \\
        \lambda &= \lambda_m \frac{l^2}{l_m^2}
        \min\left(h, \frac{h - \kappa l / l_m}{1 - \kappa}\right).

    Animals longer than :math:`l_m h / \kappa` starve. This is the Kooijman-Metz model, after Metz
    and Diekmann (1986), section I.3. It is a level of a `Chain`, where its biomass is the sum of
    the cubed lengths. The state is `N`, the animals per mL. Every parameter is a scalar.

    Args:
        l_b: the length at birth, in mm.
        l_j: the length at maturity, in mm.
        l_m: the final length at unlimited food, in mm.
        gamma: the von Bertalanffy growth rate, in 1/d.
        lambda_m: the birth rate at the length `l_m` and unlimited food, in 1/d.
        kappa: the fraction of the intake that goes to growth and maintenance.
        xi: the reciprocal of the half-saturation constant, in mL per algal cell.
        nu: the greatest intake per squared length, in algal cells per mm² per day.
        mu: the death rate, in 1/d.
        cells: the number of cells in the length grid.

    Examples:
        >>> fleas = Daphnia(mu=0.05)
        >>> round(float(fleas.critical_food())), round(float(fleas.growth_rate(2e5)), 4)
        (87137, 0.2452)
    """

    equations: ClassVar = (
        "dn#/dt + d(g n#)/dl = -mu n#,  g n#(l_b) = int lambda n# dl,  n# = 0 above L / kappa",
        "h = xi x@ / (1 + xi x@),  L = l_m h,  g = gamma max(L - l, 0),  intake = nu h l^2",
        "lambda = lambda_m (l / l_m)^2 min(h, (h - kappa l / l_m) / (1 - kappa)) from l_j on",
    )

    def grid(self) -> Grid:
        """Return the grid of lengths from `l_b` to `l_m`, in mm, which is finest around `l_j`."""
        gap = self.at_size(self.l_j).critical().gap
        within = jnp.hypot(_GAPS * gap, _FINEST * (self.l_j - self.l_b))
        below = round(_JUVENILE_CELLS * self.cells)
        return Grid.graded(
            self.l_b, self.l_m, self.cells, around=self.l_j, within=within, below=below
        )

    def growth(self, x: Array, food: Scalar) -> Array:
        return self.lengthening(x, self.feeding_level(food))

    def death(self, x: Array, food: Scalar) -> Scalar:
        """Return the death rate `mu` in 1/d, a scalar that depends on neither length nor food."""
        return self.mu

    def reproduction(self, x: Array, food: Scalar) -> Array:
        """Return the young per day at the lengths `x` in mm, which is 0 below `l_j`."""
        return (x >= self.l_j) * self.fecundity(x, self.feeding_level(food))

    def feeding(self, x: Array, food: Scalar) -> Array:
        """Return the algal cells that one animal eats per day, at the lengths `x` in mm."""
        return self.nu * x**2 * self.feeding_level(food)

    def mass(self, x: Array) -> Array:
        """Return the biomass of one animal in mm³, which is the cube of its length `x`."""
        return x**3

    def newborns(self, grid: Grid) -> Array:
        """Return the fraction of the young in each cell of the grid. All are born at `l_b`."""
        return grid.at(self.l_b)

    def inoculum(self, grid: Grid) -> Array:
        """Return the fraction of the first animals in each cell of the grid. All are newborn."""
        return self.newborns(grid)

    def starvation(self, grid: Grid, food: Scalar) -> Cells:
        """Compute the death rate that stands for instant death above the length `l_m h / kappa`.

        It becomes higher and sharper with the number of cells. It sets in when that length falls
        below a cell's centre. If it set in at the upper edge, it would in time kill the whole cell
        for the sake of a sliver.

        Args:
            grid: the length grid.
            food: the food density, a scalar in cells/mL.

        Returns:
            The death rate in each cell in 1/d, with the shape `(cells,)`.
        """
        cells = len(grid.centres)
        beyond = grid.centres - self.l_m / self.kappa * self.feeding_level(food)
        onset = (grid.widths + grid.centres / cells) / 2
        gamma = self.at_size(grid.centres).gamma
        return _STARVATION * cells * gamma * smooth_step(beyond * (1 / onset), 0.0, 1.0)

    def stable_distribution(self, food: ArrayLike, total: ArrayLike = 1.0) -> Distribution:
        """Compute the stable length distribution at constant food, which can serve as a start.

        Args:
            food: the food density, a scalar in cells/mL.
            total: the number of animals per mL.

        Returns:
            The `Distribution` of the animals on the model's grid.
        """
        grid = self.grid()
        below = self.stable_share_below(grid.edges[1:-1], food)
        return Distribution(grid, total * jnp.diff(below, prepend=0.0, append=1.0))

    def states(self, biomass: float) -> Mapping[str, State]:
        return {"N": State(0.1, "1/mL", "animals", grid=self.grid(), shape=self.inoculum)}

    def rates(self, food: Scalar, y: Values, dilution: ArrayLike, eaten: ArrayLike) -> Rates:
        n = y["N"]
        loss = self.at_size(n.grid.centres).mu + dilution + predation(eaten, self.biomass(y))
        flow = transport(
            n,
            growth=lambda x: self.at_size(x).growth(x, food),
            death=loss + self.starvation(n.grid, food),
            births=self._births(food, y) * self.newborns(n.grid),
        )
        return {"N": flow}

    def outputs(self, food: Scalar, y: Values) -> Mapping[str, Output]:
        n = y["N"]
        h = self.feeding_level(food)
        return {
            "adults": Output(n.integral(self._mature(n.grid)), "{N}", "animals longer than l_j"),
            "W": Output(self.biomass(y), "{size}^3 {N}", "sum of the cubed lengths"),
            "starved": Output(n.integral(self.starvation(n.grid, food)), "{N}/{t}", "starvation"),
            "h": Output(h, "", "feeding level"),
            "L": Output(self.l_m * h, "{size}", "length at which growth stops"),
            **({} if self.varies_with_size else self._closed_forms(food)),
            **super().outputs(food, y),
        }

    def derived(self) -> Mapping[str, Output]:
        exists, age, _ = self.critical()
        age = jnp.where(exists & (self.mu > 0), age, jnp.inf)
        return {
            "x_j": Output(self.maturing_food(), "{food}", "food below which no animal matures"),
            "x_c": Output(self.critical_food(), "{food}", "food at which R0 = 1"),
            "a_j": Output(age, "{t}", "age at maturity at the food x_c"),
        }

    def _closed_forms(self, food: Scalar) -> dict[str, Output]:
        """Return the outputs `R0` and `r`, whose formulas need parameters that ignore length."""
        return {
            "R0": Output(self.lifetime_young(food), "", "young in a life, if the food stayed so"),
            "r": Output(self.growth_rate(food), "1/{t}", "growth rate, if the food stayed so"),
        }

    @continuous
    def _mature(self, grid: Grid) -> Cells:
        """Return the fraction of each cell above `l_j`, which is 0 or 1 unless `l_j` has moved."""
        return jnp.clip((grid.edges[1:] - self.l_j) / grid.widths, 0.0, 1.0)

    def _births(self, food: Scalar, y: Values) -> Scalar:
        n = y["N"]
        h = self.feeding_level(food)
        x = n.grid.centres
        return n.integral(self._mature(n.grid) * self.at_size(x).fecundity(x, h))


class _Supply(Parametrised):
    """The dynamics of the food without animals. Either kind settles at `alpha / beta`."""

    alpha: eqx.AbstractVar[Scalar]
    beta: eqx.AbstractVar[Scalar]
    formula: ClassVar[str]

    @abc.abstractmethod
    def __call__(self, food: Array) -> Array:
        """Return the rate of change of the food, in cells/mL/d."""


class _FlowSupply(_Supply):
    """Food that flows in at a constant rate, and is washed out."""

    alpha: Scalar = parameter(1e6, "{x}/{t}", "inflow of food", known=True)
    beta: Scalar = parameter(0.5, "1/{t}", "washout rate of food", known=True)
    formula: ClassVar[str] = "alpha - beta x"

    def __call__(self, food: Array) -> Array:
        return self.alpha - self.beta * food


class _LogisticSupply(_Supply):
    """Food that grows logistically in the vessel."""

    alpha: Scalar = parameter(5.0, "1/{t}", "growth rate of sparse food", known=True)
    beta: Scalar = parameter(2.5e-5, "1/{x}/{t}", "crowding of food", known=True)
    formula: ClassVar[str] = "alpha x - beta x^2"

    def __call__(self, food: Array) -> Array:
        return (self.alpha - self.beta * food) * food


_SUPPLIES: Mapping[str, Any] = {"flow": _FlowSupply, "logistic": _LogisticSupply}


class DaphniaCulture(Culture):
    """`Daphnia` on algae `x` that flow through the vessel, or that grow in it logistically."""

    population: Daphnia
    supply: _Supply
    food: str = eqx.field(static=True)

    food_name: ClassVar[str] = "x"
    time_unit: ClassVar[str] = "d"
    size_unit: ClassVar[str] = "mm"
    duration: ClassVar[float] = 100.0

    def __init__(self, population: Daphnia, food: str = "flow"):
        require_known(str(food), _SUPPLIES, "kind of food")
        self.population = population
        self.supply = _SUPPLIES[food]()
        self.food = food

    def parameters(self) -> dict[str, Parameter]:
        return self.supply.parameters() | super().parameters()

    def states(self) -> Mapping[str, State]:
        return {"x": State(2e5, "cells/mL", "algae"), **self.population.states(0)}

    def rates(self, t: Scalar, y: Values) -> Rates:
        change = self.supply(y["x"]) - self.population.consumption(y["x"], y)
        return {"x": change, **self.population.rates(y["x"], y, dilution=0.0, eaten=0.0)}

    def characteristic(self, s: Array, y: Values) -> Array | None:
        """Evaluate the characteristic function in closed form.

        The grid cannot resolve the eigenvalues, since the adults' lengths lie within a few cells.
        """
        if self.population.varies_with_size:
            return None
        exists, food = self._critical_food()
        eaten, slope = jax.jvp(self.supply, (food,), (jnp.ones_like(food),))
        intake, renewal = self.population.food_response(s)
        value = renewal * (s - slope) + eaten * intake
        return value * jnp.where(exists & (y["N"].total > 0), 1.0, jnp.nan)

    def critical_supply(self) -> Scalar:
        """Return the least `alpha` at which the animals persist, or infinity if none is enough."""
        exists, food = self._critical_food()
        return jnp.where(exists, self.supply.beta * food, jnp.inf)

    def equilibrium_number(self) -> Scalar:
        """Return the animals per mL at equilibrium, stable or not, or 0 if they cannot persist."""
        exists, food = self._critical_food()
        fleas = self.population
        surplus = self.supply(food)
        eats = fleas.nu > 0
        intake = fleas.nu * fleas.feeding_level(food) * fleas.critical_moments()[1]
        number = jnp.where(eats, surplus / jnp.where(eats, intake, 1.0), jnp.inf)
        return jnp.where(exists & (surplus > 0), number, 0.0)

    def derived(self) -> Mapping[str, Output]:
        return {
            **super().derived(),
            "alpha_c": Output(
                self.critical_supply(), self.parameters()["alpha"].unit, "least alpha to persist"
            ),
            "N_star": Output(self.equilibrium_number(), "{N}", "animals at equilibrium"),
        }

    def food_equations(self) -> tuple[str, ...]:
        return (f"dx/dt = {self.supply.formula} - int intake n dl",)

    def _critical_food(self) -> tuple[Array, Scalar]:
        """Return whether a critical food density exists, and that density or else a harmless 1."""
        food = self.population.critical_food()
        return jnp.isfinite(food), jnp.where(jnp.isfinite(food), food, 1.0)


ENTRIES = {
    "daphnia": Entry(
        "water fleas by length, on algae (Kooijman-Metz)",
        lambda cells, food: DaphniaCulture(Daphnia(cells=cells), food),
        {"cells": _CELLS, "food": "flow"},
    ),
    "daphnia-individual": Entry(
        "the length and the young of one water flea, by age", DaphniaIndividual, {}
    ),
}
