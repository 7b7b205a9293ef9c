"""The base class that turns the rates of one individual into a level of a chain."""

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
    r"""A level of a `Chain` whose individuals differ in one size :math:`x`.

    .. math::

        \frac{\partial n}{\partial t} + \frac{\partial (g n)}{\partial x}
        = -(\mu + D) n + b(x) \int \beta n \, dx

    Here :math:`n` is the density of individuals by size, :math:`g` is `growth`, :math:`\mu` is
    `death`, :math:`\beta` is `reproduction`, :math:`b` is the density of `newborns`, and :math:`D`
    is the loss to dilution and predators. Any `jumps` add to the right-hand side. See Metz and
    Diekmann (1986), chapter I.

    A subclass writes `grid`, `growth`, and whichever other rates it has. Each rate is that of one
    individual, given an array of sizes `x` and the concentration of food. The state is `N`, the
    number of individuals. The outputs are the distribution `n`, `mean_size`, `sd_size`, the births
    `B` and, in a chain, the biomass `x`.

    Args:
        cells: the number of cells in the size grid.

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
    """The boundary at the smallest size. By default, individuals that shrink past it die."""
    upper: ClassVar[Boundary] = "closed"
    """The boundary at the largest size. `transport` describes the kinds of boundary."""
    equations: ClassVar[tuple[str, ...]] = ("dn#/dt + d(growth n#)/dx = births - (death + D) n#",)

    @abc.abstractmethod
    def grid(self) -> Grid:
        """Return the `Grid` of the sizes that individuals can have, with `self.cells` cells."""

    @abc.abstractmethod
    def growth(self, x: Array, food: Scalar) -> ArrayLike:
        """Compute the rate at which one individual's size changes, which may be negative.

        Args:
            x: the sizes, an array of any shape.
            food: the concentration of food, a scalar.

        Returns:
            The change of size per unit of time, which broadcasts against `x`.
        """

    def death(self, x: Array, food: Scalar) -> ArrayLike:
        """Compute the death rate, apart from washout and predation. The default is 0.

        Args:
            x: the sizes, an array of any shape.
            food: the concentration of food, a scalar.

        Returns:
            The rate per unit of time, which broadcasts against `x`.
        """
        return 0.0

    def reproduction(self, x: Array, food: Scalar) -> ArrayLike:
        """Compute the rate at which one individual has young. The default is 0.

        Args:
            x: the sizes, an array of any shape.
            food: the concentration of food, a scalar.

        Returns:
            The young per unit of time, which broadcasts against `x`.
        """
        return 0.0

    def feeding(self, x: Array, food: Scalar) -> ArrayLike:
        """Compute the rate at which one individual takes food. The default is 0.

        Args:
            x: the sizes, an array of any shape.
            food: the concentration of food, a scalar.

        Returns:
            The food per unit of time, which broadcasts against `x`.
        """
        return 0.0

    def jumps(self, x: Array, food: Scalar) -> Sequence[Jump]:
        """List the divisions and other sudden changes of size. By default there are none.

        Args:
            x: the centres of the grid's cells, with the shape `(cells,)`.
            food: the concentration of food, a scalar.

        Returns:
            A `Jump` for each kind of change.
        """
        return ()

    def mass(self, x: Array) -> ArrayLike:
        """Compute what one individual adds to the biomass. The default is its size.

        Args:
            x: the sizes, an array of any shape.

        Returns:
            The biomass of one individual, which broadcasts against `x`.
        """
        return x

    def newborns(self, grid: Grid) -> Array:
        """Say at what sizes the young are born. By default they enter at the smallest size.

        Args:
            grid: the size grid.

        Returns:
            The fraction of the young in each cell, with the shape `(cells,)` and the sum 1.
        """
        return grid.at(grid.edges[0])

    def inoculum(self, grid: Grid) -> Array:
        """Say what sizes the first individuals have. The default is a hump in the lower half.

        Args:
            grid: the size grid.

        Returns:
            The fraction of the first individuals in each cell, with the shape `(cells,)`.
        """
        return grid.between(grid.edges[0], grid.edges[len(grid.edges) // 2])

    def states(self, biomass: float) -> Mapping[str, State]:
        return {"N": State(1.0, "", "individuals", grid=self.grid(), shape=self.inoculum)}

    def biomass(self, y: Values) -> Scalar:
        return y["N"].integral(self.mass)

    def consumption(self, food: Scalar, y: Values) -> Scalar:
        return y["N"].integral(lambda x: self.at_size(x).feeding(x, food))

    def rates(self, food: Scalar, y: Values, dilution: ArrayLike, eaten: ArrayLike) -> Rates:
        n = y["N"]
        loss = dilution + predation(eaten, self.biomass(y))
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

    def medium(self) -> Mapping[str, ArrayLike] | None:
        # A further state of a subclass may be a concentration, or belong to each individual.
        return {"N": 0.0} if self.states(1.0).keys() == {"N"} else None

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
        """Return the young that the whole population has per unit of time."""
        return y["N"].integral(lambda x: self.at_size(x).reproduction(x, food))
