"""Rates, balance and histograms together: from a vector of unknowns to a log density."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.inversion.balance import AtEdges, SizeBalance, SteadyFlux
from debjax.inversion.observation import ObservationOperator
from debjax.inversion.rates import SIZE, Law, Named, Shape, SmoothRate

type Scores = Float[Array, " unknowns"] | Float[np.ndarray, " unknowns"]
"""The division rate's unknowns, the growth rate's, and then the named ones."""

DEBRIS = ("debris_share", "debris_reach")


class Cycle(NamedTuple):
    """The life of a cell, per unit of log size, at the grid's edges.

    Attributes:
        hazard: the chance of dividing.
        time: the time that growth takes. For a free growth rate its scale is arbitrary.
        named: the named parameters.
    """

    hazard: AtEdges
    time: AtEdges
    named: dict[str, Any]


class Inversion(eqx.Module):
    """Everything that the fit needs, as a pytree, so that new data need no new compilation.

    Attributes:
        balance: the grid.
        division: the hazard, if a curve or a named shape; otherwise the rate in time.
        growth: the time per unit of log size, if a curve; otherwise the gain of size in time.
        named: the parameters of the laws, and of the debris.
        can_divide: 0 at the edges below every size that was seen, and 1 elsewhere.
        operators: the histograms.
        exponential: whether growth is known to be in proportion to size.
        debris: whether the snapshot holds debris.
    """

    balance: SizeBalance
    division: SmoothRate | Law
    growth: SmoothRate | Law
    named: Named
    can_divide: Float[np.ndarray, " edges"]
    operators: tuple[ObservationOperator, ...]
    exponential: bool = eqx.field(static=True)
    debris: bool = eqx.field(static=True)

    @property
    def curves(self) -> dict[str, tuple[SmoothRate, np.ndarray]]:
        """Each free curve by its field's name, with the indices of its bends' unknowns."""
        found, first = {}, 0
        for name, rate in (("division", self.division), ("growth", self.growth)):
            if isinstance(rate, SmoothRate):
                found[name] = rate, np.arange(first + 2, first + rate.unknowns)
            first += rate.unknowns
        return found

    def cycle(self, scores: Scores) -> Cycle:
        """The rates; NaN where a formula gives one that no cell can have."""
        ends = np.cumsum([self.division.unknowns, self.growth.unknowns])
        of_division, of_growth, of_named = jnp.split(scores, ends)
        named, sizes = self.named(of_named), jnp.exp(self.balance.logs)
        if isinstance(self.growth, SmoothRate):
            time = self.growth(of_growth)
        else:
            gain = self.growth.formula(named | {SIZE: sizes})
            time = sizes / jnp.where((gain > 0) & (gain < jnp.inf), gain, jnp.nan)
        if isinstance(self.division, SmoothRate):
            hazard = self.division(of_division)
        else:
            hazard = self.division.formula(named | {SIZE: sizes})
            hazard *= 1.0 if isinstance(self.division.formula, Shape) else time
        hazard = self.balance.capped(jnp.where(hazard >= 0, hazard, jnp.nan)) * self.can_divide
        return Cycle(hazard, time, named)

    def densities(self, cycle: Cycle) -> tuple[SteadyFlux, list[AtEdges]]:
        """The flow, and for each view the density in log size that its matrix takes."""
        flow = self.balance.sampled(cycle.hazard, cycle.time, self.exponential)
        # Whoever reaches the top divides there.
        hazard = cycle.hazard.at[-1].add(2 / jnp.diff(self.balance.logs)[-1])
        rates = (
            cycle.time if operator.kind == "snapshot" else hazard for operator in self.operators
        )
        return flow, [rate * flow.flux for rate in rates]

    def shares(self, scores: Scores) -> list[Float[Array, " _bins"]]:
        """For each view, the share of its counts that each bin should hold."""
        cycle = self.cycle(scores)
        debris: Any = tuple(cycle.named[name] for name in DEBRIS) if self.debris else None
        return [
            operator.shares(density, debris if operator.kind == "snapshot" else None)
            for operator, density in zip(self.operators, self.densities(cycle)[1], strict=True)
        ]

    def log_density(self, scores: Scores) -> Float[Array, ""]:
        """Multinomial counts at each view's weight, and the priors. 0 would be a perfect fit."""
        total = -jnp.sum(scores**2) / 2
        for operator, shares in zip(self.operators, self.shares(scores), strict=True):
            seen = jnp.where(operator.counts > 0, operator.counts / operator.counts.sum(), 1.0)
            total += operator.weight * operator.counts @ jnp.log(shares / seen)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)
