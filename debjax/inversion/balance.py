r"""The steady distribution that given rates produce.

In the logarithm $s$ of size, let $F$ be the flux of growing cells, $\delta = b x / V$ the chance of
dividing per unit of $s$, and $\tau = x / V$ the time that a unit of $s$ takes. What grows past a
size makes up for what is lost above it:

$$F(s) = \int_s^\infty (k \tau + \delta [1 - m P(\text{daughter} \ge s)]) F$$

with $m$ daughters kept. Only larger cells enter, so this is one triangular solve, whether or not
the sizes at birth and at division overlap. The growth rate $k$ makes $F$ vanish at the bottom.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from debjax.inversion.division_kernel import DivisionKernel, Mixture
from debjax.numerics.nonlinear.newton import newton_step

type AtEdges = Float[Array, " edges"]
type Passing = Float[np.ndarray, "edges edges"]
"""The chance that a daughter is below each edge, if her mother is in each cell or at the top."""

CELLS = 144
"""The usual number of cells in the grid."""
# The most hazard in one cell. The flux then spans less than the range of a float.
_STEEPEST = 4.0
# Newton's method takes from 3 to 12 steps, and goes on while one moves the rate by over this share.
_NEWTON_STEPS = (3, 12)
_LARGE_STEP = 1e-3
# Steady growth has been found if the flux at the bottom of the grid is below this.
_LARGEST_RESIDUAL = 1e-5


class SteadyFlux(NamedTuple):
    """The fluxes of steady growth, scaled so that the divisions along a line of descent add to 1.

    Attributes:
        flux: The cells that grow past each edge of the grid.
        inside: The mean of that flux over each cell of the grid.
        divisions: The divisions in each cell of the grid, and last the cells that reach its top.
        hazard: The hazard of division per unit of log size, on average over the cells at each edge.
    """

    flux: AtEdges
    inside: Float[Array, " cells"]
    divisions: AtEdges
    hazard: AtEdges


class Balance(eqx.Module):
    """A grid in the logarithm of size, and the steady state of dividing cells on it.

    Attributes:
        logs: The logarithms of the grid's edges.
        passing: The chance that a daughter that is kept is below each edge, by her mother's cell.
        followed: How many daughters are kept.
        hazard_logs: The logarithms of what the hazard depends on, at the points where it is given.
    """

    logs: eqx.AbstractVar[Float[np.ndarray, " edges"]]
    passing: eqx.AbstractVar[Passing]
    followed: eqx.AbstractVar[int]
    hazard_logs: eqx.AbstractVar[Float[np.ndarray, " edges"]]

    @abc.abstractmethod
    def descent(self, hazard: AtEdges) -> SteadyFlux:
        """Return the fluxes along one line of descent, which the growth law does not affect."""

    @abc.abstractmethod
    def sampled(self, hazard: AtEdges, time: AtEdges, exponential: bool) -> SteadyFlux:
        """Return the fluxes among the cells that are kept, or NaN if no steady growth is found."""

    @abc.abstractmethod
    def divisions_by_hazard(self, hazard: AtEdges, line: SteadyFlux) -> AtEdges:
        """Return the share of a `line`'s divisions that follows each of the `hazard_logs`."""

    @property
    def steepest(self) -> AtEdges:
        """The greatest hazard that the grid can hold."""
        return _STEEPEST / jnp.asarray(jnp.gradient(self.hazard_logs))

    def capped(self, hazard: AtEdges) -> AtEdges:
        """Return the hazard, bent smoothly so that it stays below `steepest`."""
        share = jnp.minimum(hazard / self.steepest, 1e20)
        return self.steepest * share / (1 + share**4) ** 0.25

    def over_cells(self, values: AtEdges) -> Float[Array, " cells"]:
        """Integrate values at the edges over each cell, by the trapezoidal rule."""
        return (values[1:] + values[:-1]) / 2 * jnp.diff(self.logs)

    def doubling_rate(self, time: AtEdges, flow: SteadyFlux) -> Float[Array, ""]:
        """Return a population's growth rate, or ln 2 over a lineage's mean generation time."""
        rate = flow.divisions.sum() / (self.over_cells(time) @ flow.inside)
        return rate * (1 if self.followed == 2 else np.log(2))


class SizeBalance(Balance):
    """The balance of cells whose hazard of division depends on their present size: the sizer.

    Attributes:
        passing_mass: As `passing`, for the daughter that holds a random part of her mother's mass.
    """

    logs: Float[np.ndarray, " edges"]
    hazard_logs: Float[np.ndarray, " edges"]
    passing: Passing
    passing_mass: Passing
    followed: int = eqx.field(static=True)

    def __init__(self, logs: np.ndarray, kernel: DivisionKernel):
        fractions, chances = kernel.daughters()
        by_mass = fractions * chances / (fractions @ chances)
        self.logs = self.hazard_logs = logs
        self.followed = kernel.followed
        self.passing = passing_chances(logs, (fractions, chances))
        self.passing_mass = passing_chances(logs, (fractions, by_mass))

    def descent(self, hazard: AtEdges) -> SteadyFlux:
        return self._solve_flux(hazard, 0.0, self.passing)

    def sampled(self, hazard: AtEdges, time: AtEdges, exponential: bool) -> SteadyFlux:
        if self.followed == 1:
            return self.descent(hazard)
        if exponential:  # then a part of the biomass follows a line of descent
            flux, inside, divisions, _ = self._solve_flux(hazard, 0.0, self.passing_mass)
            small = jnp.exp(self.logs[0] - self.logs)
            within = jnp.append(jnp.sqrt(small[1:] * small[:-1]), small[-1])
            return SteadyFlux(flux * small, inside * within[:-1], divisions * within, hazard)
        return self._growing(hazard, time)

    def divisions_by_hazard(self, hazard: AtEdges, line: SteadyFlux) -> AtEdges:
        return line.divisions

    def _growing(self, hazard: AtEdges, time: AtEdges) -> SteadyFlux:
        """Return the flux in a population, at the growth rate that leaves none at the bottom."""

        def flow_at(k: Array, hazard: AtEdges, time: AtEdges) -> SteadyFlux:
            diluted = k * self.over_cells(time)
            return self._solve_flux(hazard, diluted, 2 * self.passing - 1)

        fixed_hazard, fixed_time = jax.lax.stop_gradient((hazard, time))

        def unsettled(now: tuple[Array, Array, Array, int]) -> Array:
            k, _, previous, steps = now
            moving = jnp.abs(k - previous) > _LARGE_STEP * jnp.abs(k)
            return (steps < _NEWTON_STEPS[0]) | (moving & (steps < _NEWTON_STEPS[1]))

        def improve(now: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
            taken = newton_step(lambda k: flow_at(k, fixed_hazard, fixed_time).flux[0], now[0])
            return taken.x, taken.slope, now[0], now[3] + 1

        # The first guess is ln 2 over the mean generation time along a line of descent.
        guess = np.log(2) / (self.over_cells(fixed_time) @ self.descent(fixed_hazard).inside)
        k, slope, *_ = jax.lax.while_loop(unsettled, improve, (guess, guess, guess, 0))
        # One more step with the last slope carries the implicit derivative of the root. It takes
        # fewer triangular solves than `newton`, which would find the slope again.
        flow = flow_at(k - flow_at(k, hazard, time).flux[0] / slope, hazard, time)
        found = jnp.abs(flow.flux[0]) < _LARGEST_RESIDUAL
        return flow._replace(flux=jnp.where(found, jnp.maximum(flow.flux, 0.0), jnp.nan))

    def _solve_flux(self, hazard: AtEdges, diluted: Array | float, lost: Passing) -> SteadyFlux:
        """Solve the module's equation for the flux.

        `diluted` is the hazard of dilution in each cell, and `lost` is the net loss above each
        edge per division.
        """
        divided = self.over_cells(hazard)
        total = divided + diluted
        # The weight of a cell's upper edge in its mean flux, which is exact for a steady decay.
        safe = jnp.maximum(total, 0.01)
        upper = jnp.where(total < 0.01, 0.5 + total / 12, -1 / jnp.expm1(-safe) - 1 / safe)
        losses = jnp.triu(diluted + divided * lost[:-1, :-1])
        top = jax.lax.stop_gradient(jnp.exp(-total.sum()))
        from_above = jnp.pad((losses * upper)[:, :-1], ((0, 0), (1, 0)))
        system = jnp.eye(len(total)) - losses * (1 - upper) - from_above
        given = top * (lost[:-1, -1] + losses[:, -1] * upper[-1])
        flux = jnp.append(solve_triangular(system, given), top)
        inside = upper * flux[1:] + (1 - upper) * flux[:-1]
        divisions = jnp.append(divided * inside, top)
        scale = divisions.sum()
        return SteadyFlux(flux / scale, inside / scale, divisions / scale, hazard)


def passing_chances(logs: np.ndarray, daughters: Mixture) -> Passing:
    """Return where daughters land, for mothers that are spread evenly over each cell."""
    widths = np.append(np.diff(logs), 1e-12)
    landed = logs + np.log(daughters[0])[:, None, None]
    passing = np.tensordot(daughters[1], np.clip((logs[:, None] - landed) / widths, 0, 1), 1)
    passing[0] = 0.0  # the rare daughter below the grid joins its first cell
    return passing
