"""From the rates of one individual to a population that can stand in a chain."""

import abc
from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike

from debjax.models.chains.level import Level, individual_rates, predation
from debjax.models.parameters import Scalar
from debjax.models.protocol import Output, Rates, State, Values
from debjax.numerics.finite_volume.grid import Grid, require_cells
from debjax.numerics.finite_volume.transport import Boundary, Jump, transport


class Population(Level):
    r"""Individuals that differ in one size $x$. Write `grid`, `growth` and the rates that it has.

    $$\partial_t n + \partial_x (g n) = -(\mu + D) n + b(x) \int \beta n\,dx$$

    Each rate is that of one individual, given an array of sizes `x` and the food density. Its state
    is `N`, the number of individuals; its outputs are the distribution `n`, `mean_size`,
    `sd_size`, the births `B` and, in a chain, the biomass `x`.

    Examples:
        >>> import debjax
        >>> class Algae(debjax.Population):
        ...     r: float = debjax.parameter(0.1, "1/{t}", "growth rate")
        ...
        ...     def grid(self):
        ...         return debjax.Grid.geometric(0.25, 4, self.cells)
        ...
        ...     def growth(self, x, food):
        ...         return self.r * x
        ...
        ...     def jumps(self, x, food):
        ...         return [debjax.Jump.division(self.r * x**6)]
        >>> run = debjax.simulate(debjax.Chain([Algae()], debjax.Batch()), [0, 10])
        >>> round(float(run.outputs["x1"][1] / run.outputs["x1"][0]), 2)
        2.72
    """

    cells: int = eqx.field(default=200, static=True, kw_only=True, converter=require_cells)

    lower: ClassVar[Boundary] = "open"
    """Individuals that shrink past the smallest size die. See `transport` for the others."""
    upper: ClassVar[Boundary] = "closed"
    equations: ClassVar[tuple[str, ...]] = ("dn#/dt + d(growth n#)/dx = births - (death + D) n#",)

    @abc.abstractmethod
    def grid(self) -> Grid:
        """The sizes that individuals can have, in `self.cells` cells."""

    @abc.abstractmethod
    def growth(self, x: Array, food: Scalar) -> ArrayLike:
        """The change of size in a unit of time, of either sign."""

    def death(self, x: Array, food: Scalar) -> ArrayLike:
        """The death rate, besides washout and predators."""
        return 0.0

    def reproduction(self, x: Array, food: Scalar) -> ArrayLike:
        """The young in a unit of time."""
        return 0.0

    def feeding(self, x: Array, food: Scalar) -> ArrayLike:
        """The food taken in a unit of time."""
        return 0.0

    def jumps(self, x: Array, food: Scalar) -> Sequence[Jump]:
        """Divisions, and other sudden changes of size."""
        return ()

    def mass(self, x: Array) -> ArrayLike:
        """What one individual adds to the biomass."""
        return x

    def newborns(self, grid: Grid) -> Array:
        """The share of the young in each cell; by default they enter at the smallest size."""
        return grid.at(grid.edges[0])

    def inoculum(self, grid: Grid) -> Array:
        """The share of the first individuals in each cell; by default a hump in the lower half."""
        return grid.between(grid.edges[0], grid.edges[len(grid.edges) // 2])

    def states(self, biomass: float) -> Mapping[str, State]:
        return {"N": State(1.0, "", "individuals", grid=self.grid(), shape=self.inoculum)}

    def biomass(self, y: Values) -> Scalar:
        return y["N"].integral(self.mass)

    def consumption(self, food: Scalar, y: Values) -> Scalar:
        return y["N"].integral(lambda x: self.at_size(x).feeding(x, food))

    def rates(self, food: Scalar, y: Values, dilution: ArrayLike, eaten: ArrayLike) -> Rates:
        n, loss = y["N"], dilution + predation(eaten, self.biomass(y))
        flow = transport(
            n,
            growth=lambda x: self.at_size(x).growth(x, food),
            death=lambda x: loss + self.at_size(x).death(x, food),
            births=self._births(food, y) * self.newborns(n.grid),
            jumps=self.at_size(n.grid.centres).jumps(n.grid.centres, food),
            lower=self.lower,
            upper=self.upper,
        )
        return {"N": flow}

    def outputs(self, food: Scalar, y: Values) -> Mapping[str, Output]:
        return {
            "B": Output(self._births(food, y), "{N}/{t}", "births"),
            "mean_size": Output(y["N"].mean, "{size}", "mean size"),
            "sd_size": Output(y["N"].sd, "{size}", "standard deviation of size"),
            "n": Output(y["N"], "{size}", "individuals by size"),
        }

    def individual(self, x: Array, food: Scalar) -> Mapping[str, Output]:
        one = self.at_size(x)
        return individual_rates(
            growth=one.growth(x, food),
            death=one.death(x, food),
            reproduction=one.reproduction(x, food),
            feeding=one.feeding(x, food),
        )

    def derived(self) -> Mapping[str, Output]:
        return {}

    def _births(self, food: Scalar, y: Values) -> Scalar:
        return y["N"].integral(lambda x: self.at_size(x).reproduction(x, food))
