"""Growth from reserves that are mobilised in proportion to their density."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from debjax.models.parameters import Scalar
from debjax.models.stoichiometry.synthesis import complementary
from debjax.numerics.continuity import continuous
from debjax.numerics.nonlinear.newton import newton

_NEWTON_STEPS = 7


class Reserve(NamedTuple):
    """One reserve of an organism. Every amount is per unit of structure.

    Attributes:
        density: The amount of reserve, $m$.
        turnover: The rate at which it is mobilised without growth, $k_E$.
        maintenance: The reserve that is spent on maintenance in a unit of time.
        cost: The reserve that is spent on a unit of new structure.
    """

    density: Scalar
    turnover: Scalar
    maintenance: Scalar
    cost: Scalar

    def growth(self) -> Scalar:
        """Return the specific growth rate if this reserve alone were limiting."""
        return (self.turnover * self.density - self.maintenance) / (self.density + self.cost)

    def mobilised(self, growth: Scalar) -> Scalar:
        """Return the flux that leaves the reserve at this specific growth rate."""
        return (self.turnover - growth) * self.density

    def rejected(self, growth: Scalar) -> Scalar:
        """Return the part of the mobilised flux that neither maintenance nor growth takes."""
        return self.mobilised(growth) - self.maintenance - self.cost * growth

    def drain(self, growth: Scalar, kept: Scalar) -> Scalar:
        """Return the flux that is lost for good, if the share `kept` of the rejects returns."""
        return self.mobilised(growth) - kept * self.rejected(growth)


@continuous
def joint_growth(reserves: Sequence[Reserve]) -> Scalar:
    """Return the growth rate at which a synthesizing unit merges what the reserves can spare.

    It is the slowest reserve's own rate where that is not positive. The derivative is implicit.
    """
    slowest = functools.reduce(jnp.minimum, [reserve.growth() for reserve in reserves])
    if len(reserves) == 1:
        return slowest

    def excess(r: Array) -> Array:
        spare = [(one.mobilised(r) - one.maintenance) / one.cost for one in reserves]
        return r - complementary([jnp.where(slowest > 0, flux, 1.0) for flux in spare])

    # The excess is convex and positive at the start, so the steps never overshoot.
    merged = newton(excess, slowest, steps=_NEWTON_STEPS)
    return jnp.where(slowest > 0, merged, slowest)
