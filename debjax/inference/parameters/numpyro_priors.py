"""Priors that are numpyro distributions. This module does not import numpyro.

Many of numpyro's distributions have no `cdf` or `icdf`, so the quantiles of all of them come from
integrating `log_prob` numerically. The quantiles give the default start, the scale of the search
and draws from the prior. The log density of a fit is always `log_prob` itself.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from debjax.errors import InputError

# The density is always evaluated at this many points, so that it is compiled once.
_POINTS = 4096
# How many times the grid gains points where the probability is.
_REFINEMENTS = 6
# How far the numerical integral of a density may be from 1.
_MASS_TOLERANCE = 0.05


class _Table(NamedTuple):
    """A distribution function on a grid, with the log density and the log of its integral."""

    points: Float[np.ndarray, " points"]
    cdf: Float[np.ndarray, " points"]
    log_densities: Float[np.ndarray, " points"]
    log_mass: float


@dataclasses.dataclass(frozen=True)
class NumpyroDensity:
    """A scalar numpyro distribution, or a batch of them, in a form that can be hashed.

    Attributes:
        identity: a value that is equal for equal distributions.
        description: the distribution as a table of estimates shows it.
        distribution: numpyro's object.
    """

    identity: str | int
    description: str
    distribution: Any = dataclasses.field(compare=False, repr=False)

    def __call__(self, values: Float[Array, "rows elements"]) -> Float[Array, "rows elements"]:
        """Return the log densities of rows that hold a value for each element of the batch."""
        shaped = values.reshape(len(values), *self.distribution.batch_shape)
        return self.distribution.log_prob(shaped).reshape(values.shape)

    @property
    def size(self) -> int:
        """The number of distributions in the batch, which is 1 if there is no batch."""
        return math.prod(self.distribution.batch_shape)

    @functools.cached_property
    def of_every_element(self) -> Callable[[Any], Array]:
        """A compiled function that gives every element's log density at each of some points."""
        return jax.jit(lambda x: self(jnp.broadcast_to(x[:, None], (len(x), self.size))))


@dataclasses.dataclass(frozen=True)
class NumpyroPrior:
    """The prior of one number: the `element` of a `density`, counted in row order.

    It has the methods of `Prior`.
    """

    density: NumpyroDensity
    element: int = 0

    may_have_heavy_tails: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch that it belongs to."""
        return tuple(self.density.distribution.batch_shape)

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and highest values that it allows."""
        with jax.ensure_compile_time_eval():
            support = self.density.distribution.support
        ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
        lower, upper = (float(np.broadcast_to(end, self.shape).flat[self.element]) for end in ends)
        return lower, upper

    @property
    def median(self) -> float:
        """The median, before any truncation."""
        return float(self.quantile(0.5, -math.inf, math.inf))

    def quantile(self, share: Any, lower: float, upper: float) -> Any:
        """Return the quantiles of the prior truncated to `lower` and `upper`."""
        table = self._truncated(lower, upper)
        return np.interp(share, table.cdf, table.points)

    def tails(self, lower: float, upper: float) -> tuple[bool, bool]:
        """Return whether the truncated density falls off towards its lower and its upper end."""
        table = self._truncated(lower, upper)
        at = np.interp([1e-3, 0.5, 1 - 1e-3], table.cdf, table.log_densities)
        return bool(at[0] < at[1] - 1e-6), bool(at[2] < at[1] - 1e-6)

    def __str__(self) -> str:
        return self.density.description

    def _truncated(self, lower: float, upper: float) -> _Table:
        first, last = self.support
        whole = _whole_table(self)
        if lower <= first and last <= upper:
            return whole
        return _truncated_table(self, max(lower, first), min(upper, last))


@functools.lru_cache(128)
def _whole_table(prior: NumpyroPrior) -> _Table:
    table = _tabulate(prior, *prior.support, hints=np.zeros(0))
    if not abs(table.log_mass) < _MASS_TOLERANCE:
        # The grid may have missed a narrow mode, which draws will find.
        with contextlib.suppress(NotImplementedError), jax.ensure_compile_time_eval():
            draws = prior.density.distribution.sample(jax.random.key(0), (_POINTS,))
            hints = np.reshape(np.asarray(draws), (_POINTS, -1))[:, prior.element]
            table = _tabulate(prior, *prior.support, hints=hints)
    if not abs(table.log_mass) < _MASS_TOLERANCE:
        raise InputError(
            f"the density of its prior, {prior}, does not integrate to 1 over its support. Check "
            "its arguments. For a flat prior, give lower and upper alone."
        )
    return table


@functools.lru_cache(128)
def _truncated_table(prior: NumpyroPrior, lower: float, upper: float) -> _Table:
    whole = _whole_table(prior)
    hints = np.interp(np.linspace(0, 1, _POINTS), whole.cdf, whole.points)
    table = _tabulate(prior, lower, upper, hints)
    if not math.isfinite(table.log_mass):
        raise InputError(f"its prior, {prior}, allows no value from {lower:g} to {upper:g}.")
    return table


def _tabulate(prior: NumpyroPrior, lower: float, upper: float, hints: np.ndarray) -> _Table:
    """Integrate the density by the trapezoid rule, on a grid that is refined where its mass is.

    The first grid has the `hints`, and points at every order of magnitude from 0 and from each end.
    """
    distances = np.geomspace(1e-100, 1e100, _POINTS // 2)
    new = np.concatenate([lower + distances, upper - distances, distances, -distances, hints])
    tail_shares = special.expit(np.linspace(-25, 25, _POINTS // 2))
    points, log_densities = np.zeros(0), np.zeros(0)
    table = _Table(points, points, log_densities, -math.inf)
    for refinement in range(_REFINEMENTS + 1):
        new = new[(lower < new) & (new < upper)]
        points, kept = np.unique(np.append(points, new), return_index=True)
        log_densities = np.append(log_densities, _log_densities(prior, new))[kept]
        peak = log_densities.max(initial=-math.inf)
        if not math.isfinite(peak):
            break
        densities = np.exp(log_densities - peak)
        cdf = np.append(0.0, np.cumsum(np.diff(points) * (densities[1:] + densities[:-1]) / 2))
        table = _Table(points, cdf / cdf[-1], log_densities, peak + math.log(cdf[-1]))
        offset = (refinement + 1) / (_REFINEMENTS + 2)  # so that no point is chosen twice
        even_shares = (np.arange(_POINTS // 2) + offset) / (_POINTS // 2)
        new = np.interp(np.append(even_shares, tail_shares), table.cdf, points)
    return table


def _log_densities(prior: NumpyroPrior, points: np.ndarray) -> np.ndarray:
    """Return the log density at each point, with minus infinity where it is not finite."""
    found = [np.zeros(0)]
    for first in range(0, len(points), _POINTS):
        chunk = points[first : first + _POINTS]
        with jax.ensure_compile_time_eval():  # a study's scales may first be asked for under `jit`
            every = prior.density.of_every_element(np.resize(chunk, _POINTS))
        found.append(np.asarray(every)[: len(chunk), prior.element])
    joined = np.concatenate(found)
    return np.where(np.isfinite(joined), joined, -np.inf)
