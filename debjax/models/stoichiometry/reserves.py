"""Growth from reserves that are mobilised in proportion to their density."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from debjax.models.parameters import Scalar
from debjax.models.stoichiometry.synthesis import complementary
from debjax.numerics.continuity import continuous
from debjax.numerics.nonlinear.newton import newton
from debjax.support.plain_forms import wants_plain_forms

_NEWTON_STEPS = 7
# The plain form has a term for each subset of the reserves.
_MOST_PLAIN = 8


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
    if wants_plain_forms() and len(reserves) <= _MOST_PLAIN:
        return _plain_joint_growth(reserves, slowest)

    def excess(r: Array) -> Array:
        spare = [(one.mobilised(r) - one.maintenance) / one.cost for one in reserves]
        return r - complementary([jnp.where(slowest > 0, flux, 1.0) for flux in spare])

    # The excess is convex and positive at the start, so the steps never overshoot.
    merged = newton(excess, slowest, steps=_NEWTON_STEPS)
    return jnp.where(slowest > 0, merged, slowest)


def _plain_joint_growth(reserves: Sequence[Reserve], slowest: Scalar) -> Scalar:
    """Take the same Newton steps with no comparison among them, in units of the `slowest` rate."""
    grows = slowest > 0
    unit = jnp.where(grows, slowest, 1.0)
    # Each spare flux is linear in the growth rate, and so is each sum of them.
    lines = [
        (
            jnp.where(grows, (one.mobilised(0.0) - one.maintenance) / (one.cost * unit), 1.0),  # pyright: ignore[reportArgumentType]
            jnp.where(grows, one.density / one.cost, 0.0),
        )
        for one in reserves
    ]
    sums = [
        (size % 2 * 2 - 1, sum(level for level, _ in subset), sum(fall for _, fall in subset))
        for size in range(1, len(lines) + 1)
        for subset in itertools.combinations(lines, size)
    ]
    share = 1.0
    for _ in range(_NEWTON_STEPS):
        # The mean wait for the last reserve, by inclusion and exclusion, and its derivative.
        wait = sum(sign / (level - fall * share) for sign, level, fall in sums)
        slope = sum(sign * fall / (level - fall * share) ** 2 for sign, level, fall in sums)
        share -= (share - 1 / wait) / (1 + slope / wait**2)
    return jnp.where(grows, share * slowest, slowest)
