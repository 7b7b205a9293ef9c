"""Cells whose every rate is left to the study, as a function of size, of time or of a driver."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike

from debjax.errors import InputError
from debjax.models.entry import Entry
from debjax.models.parameters import Scalar, parameter
from debjax.models.protocol import Model, Output, Rates, State, Values
from debjax.numerics.finite_volume.grid import Grid, require_cells, smooth_step
from debjax.numerics.finite_volume.transport import Jump, transport

# Division sets in over this factor of size, from where the smaller daughter fits on the grid.
_ONSET = 1.1


class CellRates(Model):
    """Cells by size x, with rates of growth, loss, division and death.

    dn/dt + d((growth - loss) x n)/dx = births - (division + death) n
    A division gives daughters of the sizes q x and (1 - q) x.
    Cells gather at both ends of the grid, and divide only if both daughters would be on it.
    """

    growth: Scalar = parameter(0.04, "1/{t}", "gain of size, per unit of size")
    loss: Scalar = parameter(0.01, "1/{t}", "loss of size, per unit of size")
    division: Scalar = parameter(0.06, "1/{t}", "division rate of one cell")
    death: Scalar = parameter(0.0, "1/{t}", "death and washout", known=True)
    q: Scalar = parameter(
        0.5, "", "fraction that the smaller daughter takes", domain="fraction", known=True
    )
    start: Scalar = parameter(1.0, "", "relative density at the start, per log size", known=True)
    smallest: float = eqx.field(default=1.0, static=True)
    largest: float = eqx.field(default=16.0, static=True)
    cells: int = eqx.field(default=128, static=True, converter=require_cells)

    duration: ClassVar[float] = 48.0

    def __check_init__(self) -> None:
        smallest, largest = self.smallest, self.largest
        are_numbers = type(smallest) in (int, float) and type(largest) in (int, float)
        if not (are_numbers and 0 < 2.5 * smallest < largest < 1e300):
            raise InputError(
                f"the sizes must span a factor above 2.5 for a cell to divide, not {smallest!r} to "
                f"{largest!r}. Give smallest and largest, both above 0."
            )

    def requirements(self) -> Mapping[str, Array]:
        return {"0 < q <= 1/2": (self.q > 0) & (self.q <= 0.5)}

    def states(self) -> Mapping[str, State]:
        grid = Grid.geometric(self.smallest, self.largest, self.cells)
        return {"N": State(1.0, "", "cells", grid=grid, shape=self._inoculum)}

    def rates(self, t: Scalar, y: Values) -> Rates:
        flow = transport(
            y["N"],
            growth=lambda x: (self.at_size(x).growth - self.at_size(x).loss) * x,
            death=lambda x: self.at_size(x).death,
            jumps=[Jump.division(self._dividing, self.q)],
            lower="gather",
            upper="gather",
        )
        return {"N": flow}

    def medium(self) -> Mapping[str, ArrayLike]:
        return {"N": 0.0}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        n = y["N"]
        own = self.at_size(n.grid.centres)
        x = n.grid.centres
        biomass = n.integral(x) + 1e-300
        return {
            "division_rate": Output(
                n.integral(self._dividing) / (n.total + 1e-300), "1/{t}", "divisions per cell"
            ),
            "growth_rate": Output(
                n.integral(own.growth * x) / biomass, "1/{t}", "gain per biomass"
            ),
            "loss_rate": Output(n.integral(own.loss * x) / biomass, "1/{t}", "loss per biomass"),
            "mean_size": Output(n.mean, "{size}", "mean size"),
            "sd_size": Output(n.sd, "{size}", "standard deviation of size"),
            "n": Output(n, "{size}", "cells by size"),
        }

    def _inoculum(self, grid: Grid) -> Array:
        """Return the fraction in each cell at the start, from the density `start` per log size."""
        return grid.following(lambda x: self.at_size(x).start / x)

    def _dividing(self, x: Array) -> Array:
        """Return the division rate, which is 0 where a daughter would fall below the grid."""
        least = self.smallest / self.q
        return self.at_size(x).division * smooth_step(x, least, _ONSET * least)


ENTRIES = {
    "cell-rates": Entry(
        "cells by size, with rates that a study gives or infers",
        CellRates,
        {"smallest": 1.0, "largest": 16.0, "cells": 128},
    )
}
