"""Growth from reserves that are mobilised in proportion to their density."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from debjax.models.parameters import Scalar
from debjax.models.stoichiometry.synthesis import complementary
from debjax.numerics.nonlinear.newton import newton

_NEWTON_STEPS = 7


class Reserve(NamedTuple):
    """One reserve. All is per unit of structure.

    Attributes:
        density: $m$.
        turnover: $k_E$.
        maintenance: the reserve spent on it in a unit of time.
        cost: the reserve spent on a unit of new structure.
    """

    density: Scalar
    turnover: Scalar
    maintenance: Scalar
    cost: Scalar

    def growth(self) -> Scalar:
        """The specific growth rate if this reserve alone were limiting."""
        return (self.turnover * self.density - self.maintenance) / (self.density + self.cost)

    def mobilised(self, growth: Scalar) -> Scalar:
        """What leaves the reserve in a unit of time."""
        return (self.turnover - growth) * self.density

    def rejected(self, growth: Scalar) -> Scalar:
        """What neither maintenance nor growth takes of that."""
        return self.mobilised(growth) - self.maintenance - self.cost * growth

    def drain(self, growth: Scalar, kept: Scalar) -> Scalar:
        """What is lost for good, if the share `kept` of the rejected part returns."""
        return self.mobilised(growth) - kept * self.rejected(growth)


def joint_growth(reserves: Sequence[Reserve]) -> Scalar:
    """The growth rate at which a synthesizing unit merges what the reserves can spare.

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
