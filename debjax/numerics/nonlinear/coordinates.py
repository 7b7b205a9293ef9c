"""Coordinate transforms for continuation, in which a step of 1 is large whatever the units."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float

from debjax.numerics.nonlinear.pseudo_transient import StateLayout, Vector

# Rates per unit of a rarer state are evaluated here, where products of two states do not underflow.
_LOG_FLOOR = -300.0
UNSEEN = 2 * math.exp(_LOG_FLOOR)
"""A state smaller than this is at the floor, and is reported as 0."""
_AXIS_LENGTH = 8.0
NEAREST_ZERO = 1e-6
"""A range that starts at 0 starts at this share of its end."""


@dataclasses.dataclass(frozen=True)
class ContinuationParameter:
    """A parameter to vary, with its range and its coordinate.

    If the range has negative values, the parameter is proportional to its coordinate. Otherwise it
    is proportional to the softplus of it, so the coordinate is logarithmic near 0.
    """

    name: str
    lower: float
    upper: float

    @property
    def unit(self) -> float:
        """The change in the parameter for a step of 1 in its coordinate, away from 0."""
        return (self.upper - self.lower) / _AXIS_LENGTH

    @functools.cached_property
    def ends(self) -> tuple[float, float]:
        """The coordinates of the lower and upper ends of the range."""
        lower = self.lower or NEAREST_ZERO * self.upper
        return float(self.coordinate(lower)), float(self.coordinate(self.upper))

    def value(self, v: Any, xp: Any = np) -> Any:
        """Return the parameter at the coordinate `v`, computed with the array module `xp`."""
        return self.unit * (v if self.lower < 0 else xp.logaddexp(v, 0.0))

    def slope(self, v: Any) -> Any:
        """Return the derivative of `value` at the coordinate `v`, divided by `unit`."""
        return np.ones_like(v) if self.lower < 0 else scipy.special.expit(v)

    def coordinate(self, value: Any) -> Any:
        """Return the coordinate at which the parameter has this value."""
        scaled = np.asarray(value) / self.unit
        return scaled if self.lower < 0 else scaled + np.log(-np.expm1(-scaled))

    def spread(self, count: int) -> Float[np.ndarray, " count"]:
        """Return coordinates across the range, off round values where bifurcations often lie."""
        shares = (np.arange(count) + 1 / math.e) / (count - 1 / math.pi)
        return self.coordinate(self.lower + shares * (self.upper - self.lower))


@dataclasses.dataclass(frozen=True)
class CoordinateTransform:
    """The transform between the states `x` and their coordinates `u`.

    The coordinate of a positive state is its logarithm, and that of a signed state is `asinh(x /
    scale)`. The cells of a population have their fractions of the total, each plus `log(total) /
    sqrt(cells)`. A state that is `absent` is its own coordinate.
    """

    layout: StateLayout
    scale: tuple[float, ...]

    def states(self, u: Vector, absent: Bool[Array, " n"]) -> Vector:
        """Return the states at the coordinates `u`."""
        return self._decoded(u, absent)[0]

    def velocity(self, u: Vector, absent: Bool[Array, " n"], rates: Any) -> Vector:
        """Return `du/dt`, given the function `rates` that maps `x` to `dx/dt`."""
        x, inverse_size, shares = self._decoded(u, absent)
        relative = rates(x) * inverse_size
        for first, last in self.layout.spans:
            growth = relative[first:last].sum() * ~absent[first]
            lift = 1 / math.sqrt(last - first) - shares[first:last]
            relative = relative.at[first:last].add(growth * lift)
        return relative

    def coordinates(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Return the coordinates of the states `x`, with all of them taken as present."""
        logs = np.log(np.maximum(x, 1e-300))
        u = np.where(self.layout.positive, logs, np.arcsinh(x / self.scale))
        for first, last in self.layout.spans:
            cells = x[first:last] + 1e-300
            u[first:last] = cells / cells.sum() + np.log(cells.sum()) / math.sqrt(last - first)
        return u

    def by_cells(
        self, u: np.ndarray, absent: np.ndarray, jacobian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Transform an equilibrium's Jacobian to the cells' counts, and mask the filled entries.

        In a cell whose fraction is round-off, a limiter's derivatives mean nothing.
        """
        change, filled = np.eye(len(absent)), np.ones(len(absent), bool)
        for cells in (slice(*span) for span in self.layout.spans if not absent[span[0]]):
            shares, lift = u[cells] - u[cells].mean() + 1 / len(u[cells]), len(u[cells]) ** -0.5
            change[cells, cells] += (shares[:, None] - lift) * lift
            filled[cells] = shares > 1e-12
        return np.linalg.solve(change.T, (change @ jacobian).T).T, filled

    def _decoded(self, u: Vector, absent: Array) -> tuple[Vector, Vector, Vector]:
        """Return the states, the factors that make their rates relative, and cells' fractions."""
        positive, scale = np.array(self.layout.positive), np.array(self.scale)
        logs, shares = u, jnp.ones_like(u)
        for first, last in self.layout.spans:
            root = math.sqrt(last - first)
            log = (u[first:last].sum() - 1) / root
            logs = logs.at[first:last].set(log)
            shares = shares.at[first:last].set(u[first:last] - log / root)
        logs = jnp.where(logs > _LOG_FLOOR, logs, _LOG_FLOOR)
        x, inverse_size = jnp.exp(logs) * shares, jnp.exp(-logs)
        if not positive.all():
            x = jnp.where(positive, x, scale * jnp.sinh(logs))
            inverse_size = jnp.where(positive, inverse_size, 1 / (scale * jnp.cosh(logs)))
        return jnp.where(absent, u, x), jnp.where(absent, 1.0, inverse_size), shares
