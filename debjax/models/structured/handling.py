"""Predators that search and handle by turns, after Metz and Diekmann (1986), section I.2."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import gammainc
from jaxtyping import Array, ArrayLike

from debjax.errors import require_known
from debjax.models.entry import Entry
from debjax.models.parameters import Scalar, parameter
from debjax.models.protocol import Model, Output, Rates, State, Values
from debjax.models.structured.predator_prey import PredatorPrey
from debjax.numerics.continuity import continuous
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import Cells, Grid, require_cells
from debjax.numerics.finite_volume.transport import transport

_CELLS = 400
_EQUATIONS = {
    "fixed": (
        "dP_0/dt = -a x P_0 + p_1(1) / b",
        "dp_1/dt + (1 / b) dp_1/dz = 0,  p_1(0) / b = a x P_0",
        "z is the time since the capture, divided by b.",
    ),
    "exponential": ("dP_0/dt = -a x P_0 + P_1 / b = -dP_1/dt",),
    "gamma": (
        "dP_0/dt = -a x P_0 + q(0) / b",
        "dq/dt - (1 / b) dq/dz = a x P_0 f(z)",
        "z is the handling time that remains, divided by b. f is a density with the mean 1.",
    ),
}


class Handling(Model):
    r"""Predators that alternate between searching for prey and handling it.

    A fraction :math:`P_0` of the predators searches, and catches prey at the rate :math:`a x`. The
    fraction :math:`P_1` handles a prey, for a mean time :math:`b`. With exponential handling times,

    .. math::

        \frac{dP_0}{dt} = -a x P_0 + \frac{P_1}{b} = -\frac{dP_1}{dt},
        \qquad F = \frac{a x P_0}{P_0 + P_1}.

    With other handling times, `P_1` is spread over a grid of times. In every case the functional
    response :math:`F` has the equilibrium :math:`a x / (1 + a b x)`, which is Holling's disk
    equation. See Metz and Diekmann (1986), section I.2. Every parameter is a scalar.

    For another distribution of handling times, override `cdf` in a subclass, and `longest` too if
    its tail is long. That takes the place of the option `times`.

    Args:
        a: the search rate, in 1/h per unit of prey density.
        x: the prey density, which is constant, in any unit.
        b: the mean handling time, in hours.
        shape: the shape of gamma-distributed handling times, which is (mean / sd)².
        times: the distribution of handling times, `"fixed"`, `"exponential"` or `"gamma"`.
        cells: the number of cells in the grid, whose unit is `b`. Exponential times need no grid.

    Examples:
        >>> import debjax
        >>> round(float(debjax.simulate(Handling(times="exponential"), [20]).outputs["F"][0]), 6)
        0.666667
    """

    a: Scalar = parameter(1.0, "1/{t}", "search rate, for a unit of prey density")
    x: Scalar = parameter(2.0, "", "prey density", known=True)
    b: Scalar = parameter(1.0, "{t}", "mean handling time", domain="positive")
    shape: Scalar = parameter(
        4.0, "", "shape of the handling times: (mean / sd)^2", domain="positive", known=True
    )
    times: str = eqx.field(default="fixed", static=True)
    cells: int = eqx.field(default=_CELLS, static=True, converter=require_cells)

    duration: ClassVar[float] = 10.0

    def __check_init__(self) -> None:
        require_known(str(self.times), _EQUATIONS, "kind of handling times")

    def cdf(self, z: Array) -> Array:
        """Compute the distribution function of the handling times, whose mean must be 1.

        Args:
            z: handling times as multiples of `b`, an array of positive numbers.

        Returns:
            The probability that handling takes less than `z b`, in the shape of `z`.
        """
        return gammainc(self.shape, self.shape * z)

    def longest(self) -> ArrayLike:
        """Return the grid's end, a multiple of `b` that almost no handling time exceeds."""
        return 1 + 5 / jnp.sqrt(self.shape) + 15 / self.shape

    def _unused(self) -> tuple[str, ...]:
        return () if self.times == "gamma" and not self._has_own_cdf() else ("shape",)

    def requirements(self) -> Mapping[str, Any]:
        if self._kind() != "gamma":
            return {}
        grid = self._remaining_times()
        mean = self._shares(grid) @ grid.centres
        return {"the handling times on the grid have the mean b, to 0.5%": abs(mean - 1) < 0.005}

    def states(self) -> Mapping[str, State]:
        grid, shape = None, None
        if self._kind() == "fixed":
            grid = Grid.uniform(0, 1, self.cells)
        elif self._kind() == "gamma":
            grid, shape = self._remaining_times(), self._equilibrium_shape
        return {
            "P_0": State(1.0, "", "predators that search"),
            "P_1": State(0.0, "", "predators that handle", hidden=True, grid=grid, shape=shape),
        }

    def rates(self, t: Scalar, y: Values) -> Rates:
        caught = self.a * self.x * y["P_0"]
        busy = y["P_1"]
        if self._kind() == "exponential":
            return {"P_0": busy / self.b - caught, "P_1": caught - busy / self.b}
        if self._kind() == "fixed":
            births = caught * busy.grid.at(0.0)
            flow = transport(busy, growth=1 / self.b, births=births, upper="open")
        else:
            births = caught * self._shares(busy.grid)
            flow = transport(busy, growth=-1 / self.b, births=births, lower="open")
        return {"P_0": flow.out_above + flow.out_below - caught, "P_1": flow}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        busy = y["P_1"]
        spread = {}
        if self._kind() == "fixed":
            spread = {"p_1": Output(busy, "", "predators by time since the capture, over b")}
        elif self._kind() == "gamma":
            spread = {"q": Output(busy, "", "predators by handling time that remains, over b")}
        # A start that the user gives need not add up to 1.
        total = y["P_0"] + (busy.total if isinstance(busy, Distribution) else busy)
        caught = self.a * self.x * y["P_0"] / jnp.where(total > 0, total, 1.0)
        return {"F": Output(caught, "1/{t}", "prey caught by one predator"), **spread}

    def derived(self) -> Mapping[str, Output]:
        disk = self.a * self.x / (1 + self.a * self.b * self.x)
        return {"F_disk": Output(disk, "1/{t}", "F at equilibrium: the disk equation")}

    def equations(self) -> str:
        return "\n".join((*_EQUATIONS[self._kind()], "F = a x P_0 / (P_0 + P_1)"))

    def _has_own_cdf(self) -> bool:
        """Say whether a subclass has overridden `cdf`."""
        return type(self).cdf is not Handling.cdf

    def _kind(self) -> str:
        """Return which equations apply. Those of `"gamma"` serve for any `cdf`."""
        return "gamma" if self._has_own_cdf() else self.times

    def _remaining_times(self) -> Grid:
        """Return the grid of the handling time that remains, which is finest near 0."""
        return Grid.graded(0, self.longest(), self.cells, around=0.0, within=0.5)

    def _shares(self, grid: Grid) -> Cells:
        """Return the fraction of handling times in each cell. The last includes longer ones."""
        passed = self.cdf(grid.edges[1:-1])
        return continuous(jnp.maximum)(jnp.diff(passed, prepend=0.0, append=1.0), 0.0)

    def _equilibrium_shape(self, grid: Grid) -> Cells:
        """Return the relative counts at equilibrium, which follow the survivor function."""
        return jnp.maximum(1 - self.cdf(grid.centres), 0.0) * grid.widths


ENTRIES = {
    "handling": Entry(
        "functional response of predators that spend time on each prey",
        Handling,
        {"times": "fixed", "cells": _CELLS},
    ),
    "predator-prey": Entry("prey and predators that feed by the disk equation", PredatorPrey, {}),
}
