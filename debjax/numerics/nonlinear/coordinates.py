"""Coordinates in which a step of 1 is a large change, whatever the units."""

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
_AXIS_LENGTH = 8.0
NEAREST_ZERO = 1e-6
"""A range that starts at 0 starts at this share of its end."""


@dataclasses.dataclass(frozen=True)
class ContinuationParameter:
    """A parameter's range. Near 0 the coordinate of a range without negatives is a logarithm."""

    name: str
    lower: float
    upper: float

    @property
    def unit(self) -> float:
        """What a step of 1 amounts to, away from 0."""
        return (self.upper - self.lower) / _AXIS_LENGTH

    @functools.cached_property
    def ends(self) -> tuple[float, float]:
        """The coordinates of the range."""
        lower = self.lower or NEAREST_ZERO * self.upper
        return float(self.coordinate(lower)), float(self.coordinate(self.upper))

    def value(self, v: Any, xp: Any = np) -> Any:
        """The parameter at the coordinate `v`, by the array module `xp`."""
        return self.unit * (v if self.lower < 0 else xp.logaddexp(v, 0.0))

    def slope(self, v: Any) -> Any:
        """The derivative of `value`, in `unit`s."""
        return np.ones_like(v) if self.lower < 0 else scipy.special.expit(v)

    def coordinate(self, value: Any) -> Any:
        """The inverse of `value`."""
        scaled = np.asarray(value) / self.unit
        return scaled if self.lower < 0 else scaled + np.log(-np.expm1(-scaled))

    def spread(self, count: int) -> Float[np.ndarray, " count"]:
        """Coordinates across the range, off the round numbers at which points tend to lie."""
        shares = (np.arange(count) + 1 / math.e) / (count - 1 / math.pi)
        return self.coordinate(self.lower + shares * (self.upper - self.lower))


@dataclasses.dataclass(frozen=True)
class CoordinateTransform:
    """States as coordinates `u`.

    A positive state has its logarithm, and a signed one its inverse hyperbolic sine. The cells of
    a population have their shares, each raised by a multiple of the logarithm of the total. A
    state that is `absent` is its own coordinate.
    """

    layout: StateLayout
    scale: tuple[float, ...]

    def states(self, u: Vector, absent: Bool[Array, " n"]) -> Vector:
        """The states at `u`."""
        return self._unfolded(u, absent)[0]

    def velocity(self, u: Vector, absent: Bool[Array, " n"], rates: Any) -> Vector:
        """`du/dt`, where the function `rates` gives `dx/dt`."""
        x, inverse_size, shares = self._unfolded(u, absent)
        relative = rates(x) * inverse_size
        for first, last in self.layout.spans:
            growth = relative[first:last].sum() * ~absent[first]
            lift = 1 / math.sqrt(last - first) - shares[first:last]
            relative = relative.at[first:last].add(growth * lift)
        return relative

    def coordinates(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The inverse of `states`, for states that are present."""
        logs = np.log(np.maximum(x, 1e-300))
        u = np.where(self.layout.positive, logs, np.arcsinh(x / self.scale))
        for first, last in self.layout.spans:
            cells = x[first:last] + 1e-300
            u[first:last] = cells / cells.sum() + np.log(cells.sum()) / math.sqrt(last - first)
        return u

    def by_cells(
        self, u: np.ndarray, absent: np.ndarray, jacobian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian at an equilibrium by the cells' own counts, and which entries hold any.

        In a cell whose share is round-off, a limiter's derivatives mean nothing.
        """
        change, filled = np.eye(len(absent)), np.ones(len(absent), bool)
        for own in (slice(*span) for span in self.layout.spans if not absent[span[0]]):
            shares, lift = u[own] - u[own].mean() + 1 / len(u[own]), len(u[own]) ** -0.5
            change[own, own] += (shares[:, None] - lift) * lift
            filled[own] = shares > 1e-12
        return np.linalg.solve(change.T, (change @ jacobian).T).T, filled

    def _unfolded(self, u: Vector, absent: Array) -> tuple[Vector, Vector, Vector]:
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
