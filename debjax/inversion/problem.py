"""Rates, balance and histograms together: from a vector of whitened parameters to a log density."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.inversion.adder import ADDED, AdderBalance
from debjax.inversion.balance import AtEdges, Balance, SteadyFlux
from debjax.inversion.observation import ObservationOperator
from debjax.inversion.rates import SIZE, Law, Named, Shape, SmoothRate

type WhitenedVector = Float[Array, " parameters"] | Float[np.ndarray, " parameters"]
"""The division rate's coefficients, the growth rate's, and then the named parameters.

Each is a standard normal under its prior.
"""

DEBRIS = ("debris_share", "debris_reach")


class Cycle(NamedTuple):
    """The life of a cell, per unit of log size, at the grid's edges.

    Attributes:
        hazard: The hazard of division. An adder's is per unit of log added size, on its own grid.
        time: The time that growth takes. For a free growth rate its scale is arbitrary.
        named: The values of the named parameters.
    """

    hazard: AtEdges
    time: AtEdges
    named: dict[str, Any]


class Inversion(eqx.Module):
    """Everything that the fit needs, as a pytree, so that new data need no new compilation.

    Attributes:
        balance: The grid, and the balance of cells on it.
        division: The hazard of division, if it is a free curve or a named shape. Otherwise it is
            the division rate: a sizer's per unit of time, and an adder's per unit of size added.
        growth: The time that a unit of log size takes, if it is a free curve. Otherwise it is the
            gain of size per unit of time.
        tilt: A factor on the growth rate at each edge, which is 1 unless the law is being tested.
        named: The parameters of the laws, and of the debris.
        can_divide: This is 0 at the edges below every size that was seen, and 1 elsewhere.
        operators: The histograms, with their observation operators.
        exponential: Whether growth is known to be in proportion to size.
        debris: Whether the snapshot holds debris.
    """

    balance: Balance
    division: SmoothRate | Law
    growth: SmoothRate | Law
    tilt: Float[np.ndarray, " edges"]
    named: Named
    can_divide: Float[np.ndarray, " edges"]
    operators: tuple[ObservationOperator, ...]
    exponential: bool = eqx.field(static=True)
    debris: bool = eqx.field(static=True)

    @property
    def curves(self) -> dict[str, tuple[SmoothRate, np.ndarray]]:
        """Each free curve by its field's name, with the indices of its bends' coefficients."""
        found = {}
        first = 0
        for name, rate in (("division", self.division), ("growth", self.growth)):
            if isinstance(rate, SmoothRate):
                found[name] = rate, np.arange(first + 2, first + rate.coefficients)
            first += rate.coefficients
        return found

    def cycle(self, vector: WhitenedVector) -> Cycle:
        """Compute the rates. They are NaN where a formula gives one that no cell can have."""
        ends = np.cumsum([self.division.coefficients, self.growth.coefficients])
        of_division, of_growth, of_named = jnp.split(vector, ends)
        named = self.named(of_named)
        sizes = jnp.exp(self.balance.logs)
        if isinstance(self.growth, SmoothRate):
            time = self.growth(of_growth)
        else:
            gain = self.growth.formula(named | {SIZE: sizes})
            time = sizes / jnp.where((gain > 0) & (gain < jnp.inf), gain, jnp.nan)
        time = time / self.tilt
        if isinstance(self.division, SmoothRate):
            hazard = self.division(of_division)
        elif isinstance(self.division.formula, Shape):
            hazard = self.division.formula(named | {SIZE: jnp.exp(self.balance.hazard_logs)})
        elif isinstance(self.balance, AdderBalance):
            added = jnp.exp(self.balance.hazard_logs)
            hazard = self.division.formula(named | {ADDED: added}) * added
        else:
            hazard = self.division.formula(named | {SIZE: sizes}) * time
        hazard = self.balance.capped(jnp.where(hazard >= 0, hazard, jnp.nan)) * self.can_divide
        return Cycle(hazard, time, named)

    def densities(self, cycle: Cycle) -> tuple[SteadyFlux, list[AtEdges]]:
        """Return the steady flux, and the density in log size that each histogram samples."""
        flow = self.balance.sampled(cycle.hazard, cycle.time, self.exponential)
        # A cell that reaches the top divides there.
        hazard = flow.hazard.at[-1].add(2 / jnp.diff(self.balance.logs)[-1])
        rates = (
            cycle.time if operator.kind == "snapshot" else hazard for operator in self.operators
        )
        return flow, [rate * flow.flux for rate in rates]

    def shares(self, vector: WhitenedVector) -> list[Float[Array, " _bins"]]:
        """Return, for each histogram, the share of its counts that each bin should hold."""
        cycle = self.cycle(vector)
        debris: Any = tuple(cycle.named[name] for name in DEBRIS) if self.debris else None
        return [
            operator.shares(density, debris if operator.kind == "snapshot" else None)
            for operator, density in zip(self.operators, self.densities(cycle)[1], strict=True)
        ]

    def log_density(self, vector: WhitenedVector) -> Float[Array, ""]:
        """Add the weighted multinomial log likelihoods and the priors. A perfect fit gives 0."""
        total = -jnp.sum(vector**2) / 2
        for operator, shares in zip(self.operators, self.shares(vector), strict=True):
            seen = jnp.where(operator.counts > 0, operator.counts / operator.counts.sum(), 1.0)
            total += operator.weight * operator.counts @ jnp.log(shares / seen)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)
