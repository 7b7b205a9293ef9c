r"""The steady distribution of cells that divide by the size that they have added since birth.

Let $S(a)$ be the chance that a cell adds more than $a$, $B$ the births by size, and $T(x)$ the time
that growth takes to reach $x$. In a culture that grows at the rate $k$, which is 0 in a lineage,
the flux of growing cells and the divisions are

$$F(x) = \int_0^x B(y) \, e^{-k [T(x) - T(y)]} \, S(x - y) \, dy, \qquad
  D(x) = -\int_0^x B(y) \, e^{-k [T(x) - T(y)]} \, S'(x - y) \, dy.$$

The daughters of $D$ must be $B$ again. A cell forgets a fixed share of its ancestor's size in each
generation, so following the generations converges to that state geometrically.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from debjax.inversion.balance import AtEdges, Balance, SteadyFlux, passing_chances
from debjax.inversion.division_kernel import DivisionKernel

type ByBirth = Float[Array, "edges cells"]
"""A value at each edge of the grid, for the cells that were born in each of its cells."""

ADDED = "added"
"""The name by which a formula reads the size added since birth."""
# An iteration has converged when its steps are this small, relative to its result.
_TOLERANCE = 1e-9
# Enough for that tolerance when a daughter keeps 0.95 of her mother.
_MOST_GENERATIONS = 600


class AdderBalance(Balance):
    """The balance of cells whose hazard of division depends on the size added since birth.

    Attributes:
        hazard_logs: The logarithms of the added sizes at which the hazard is given. No cell
            divides before it has added the first.
        below: For each edge and each cell of birth, the index of the last added size that has
            been passed there.
        beyond: How far it is from that added size to the next, from 0 to 1.
        per_added: The size at each edge over the size added, or 0 where no cell can divide yet.
        first_births: A guess at the share of the births in each cell.
    """

    logs: Float[np.ndarray, " edges"]
    hazard_logs: Float[np.ndarray, " edges"]
    passing: Float[np.ndarray, "edges edges"]
    below: Int[np.ndarray, "edges cells"]
    beyond: Float[np.ndarray, "edges cells"]
    per_added: Float[np.ndarray, "edges cells"]
    first_births: Float[np.ndarray, " cells"]
    followed: int = eqx.field(static=True)

    def __init__(self, logs: np.ndarray, added_logs: np.ndarray, kernel: DivisionKernel):
        self.logs = logs
        self.hazard_logs = added_logs
        self.followed = kernel.followed
        self.passing = passing_chances(logs, kernel.daughters())
        sizes = np.exp(logs)[:, None]
        added = sizes - np.exp((logs[1:] + logs[:-1]) / 2)
        places = np.interp(added, np.exp(added_logs), np.arange(len(added_logs)))
        self.below = np.minimum(places.astype(np.int32), len(added_logs) - 2)
        self.beyond = places - self.below
        self.per_added = sizes / np.where(places > 0, added, np.inf)
        narrowness = np.diff(logs) ** -8.0  # the grid is narrowest where most sizes are
        self.first_births = narrowness / narrowness.sum()

    def survival(self, hazard: AtEdges) -> AtEdges:
        """Return the chance that a cell adds more than each of the added sizes."""
        endured = (hazard[1:] + hazard[:-1]) / 2 * jnp.diff(self.hazard_logs)
        return jnp.exp(-jnp.pad(jnp.cumsum(endured), (1, 0)))

    def descent(self, hazard: AtEdges) -> SteadyFlux:
        return self._steady(hazard, None)

    def sampled(self, hazard: AtEdges, time: AtEdges, exponential: bool) -> SteadyFlux:
        return self._steady(hazard, time if self.followed == 2 else None)

    def divisions_by_hazard(self, hazard: AtEdges, line: SteadyFlux) -> AtEdges:
        return -jnp.diff(self.survival(hazard), append=0.0)

    def _by_birth(self, values: AtEdges) -> ByBirth:
        """Interpolate a function of the added size."""
        return values[self.below] + jnp.diff(values)[self.below] * self.beyond

    def _steady(self, hazard: AtEdges, time: AtEdges | None) -> SteadyFlux:
        """Return the fluxes in a population, or without a `time` along one line of descent."""
        survival = self.survival(hazard)
        surviving = self._by_birth(survival)
        dividing = -jnp.diff(surviving, axis=0, append=0.0)
        landing = jnp.diff(self.passing, axis=0)
        # The clock runs in units of the time that a typical cell takes to double.
        clock = jnp.zeros(len(self.logs))
        if time is not None:
            doubling = np.log(2) * self.first_births @ time[:-1]
            clock = jnp.pad(jnp.cumsum(self.over_cells(time)), (1, 0)) / doubling
            clock -= self.first_births @ clock[:-1]
        middles = jnp.append((clock[1:] + clock[:-1]) / 2, clock[-1])

        def discounted(state: Array) -> tuple[Array, Array, Array]:
            """Return the growth rate, the births as `F` weighs them, and the divisions."""
            k = np.log(2) * jnp.exp(state[-1])
            births = state[:-1] * jnp.exp(k * middles[:-1])
            return k, births, jnp.exp(-k * middles) * (dividing @ births)

        def next_generation(state: Array) -> Array:
            """Advance the shares of the births, and last the logarithm of the growth rate."""
            daughters = landing @ discounted(state)[2]
            # At the right growth rate a newborn leaves one discounted descendant.
            excess = 2 * daughters.sum() / state[:-1].sum() - 1
            log_rate = 0.0 if time is None else state[-1] + excess / np.log(2)
            return jnp.append(daughters / daughters.sum(), log_rate)

        state = _fixed_point(next_generation, jnp.append(self.first_births, 0.0))
        k, births, divisions = discounted(state)
        unborn = jnp.triu(jnp.ones_like(surviving))
        reaching = (surviving * (1 - unborn)) @ births
        leaving = (self._by_birth(hazard * survival) * self.per_added) @ births
        flux = jnp.exp(-k * clock) * reaching / divisions.sum()
        return SteadyFlux(
            flux=flux,
            inside=(flux[1:] + flux[:-1]) / 2,
            divisions=divisions / divisions.sum(),
            hazard=leaving / (reaching + 1e-60),
        )


def _fixed_point(step: Callable[[Array], Array], start: Array) -> Array:
    """Iterate a contraction to its fixed point, whose derivatives are found by iteration too."""

    def iterate(residual: Callable[[Array], Array], first: Array) -> Array:
        def unsettled(now: tuple[Array, Array, int]) -> Array:
            x, change, count = now
            return (change > _TOLERANCE * jnp.abs(x).sum()) & (count < _MOST_GENERATIONS)

        def advance(now: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            change = residual(now[0])
            return now[0] - change, jnp.abs(change).sum(), now[2] + 1

        x, change, _ = jax.lax.while_loop(unsettled, advance, (first, jnp.asarray(jnp.inf), 0))
        return jnp.where(change <= 1e3 * _TOLERANCE * jnp.abs(x).sum(), x, jnp.nan)

    def solve(linear: Callable[[Array], Array], given: Array) -> Array:
        return iterate(lambda x: linear(x) - given, given)

    def solve_tangent(linear: Callable[[Array], Array], given: Array) -> Array:
        return jax.lax.custom_linear_solve(linear, given, solve, transpose_solve=solve)

    return jax.lax.custom_root(lambda x: x - step(x), start, iterate, solve_tangent)
