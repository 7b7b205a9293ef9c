"""Balanced growth and generation times of dividing cells, from their rates and with no grid.

Sizes at division form a Markov chain from mother to daughter. If no cell is born large enough to
divide, the chain forgets in one generation, and these sums are Metz and Diekmann's closed forms.
Otherwise they give its leading eigenvector, so that the same formulas hold when the sizes overlap.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from debjax.models.parameters import Scalar, as_float
from debjax.numerics.finite_volume.distribution import Profile, evaluate_profile
from debjax.numerics.nonlinear.newton import newton
from debjax.numerics.quadrature import AtNodes, Panels, RunningIntegral

# The tables end where the chance of being undivided, or the distance from size 1, is exp(-this).
_MOST_HAZARD, _MOST_DEPTH = 30.0, 24.0
_LEAST_SIZE = 1e-13
_GENERATIONS, _SETTLED = 64, 1e-6
_FRACTIONS = np.polynomial.legendre.leggauss(16)


class Daughters(eqx.Module):
    """What a division leaves.

    Attributes:
        followed: 2 in a population; 1 along a line of descent.
        q: the mean fraction of the mother that a daughter takes. In a population it must be 1/2.
        h: if given, the fraction varies from `q - h` to `q + h` by the hump `30 z^2 (1 - z)^2`.
    """

    followed: int = eqx.field(default=2, static=True)
    q: ArrayLike = 0.5
    h: ArrayLike | None = None

    def fractions(self, start: ArrayLike = 0.0, end: ArrayLike = 1.0) -> tuple[Array, Array]:
        """Fractions and their chances, for the part of the hump from z = `start` to `end`."""
        if self.h is None:
            return as_float(self.q)[None], jnp.ones(1)
        width = as_float(end) - start
        z = width * (_FRACTIONS[0] + 1) / 2 + start
        return (2 * z - 1) * self.h + self.q, 15 * (z * (1 - z)) ** 2 * width * _FRACTIONS[1]


class GenerationTime(NamedTuple):
    """The time from birth to division, and its correlation between sisters."""

    mean: Scalar
    sd: Scalar
    sister_correlation: Scalar


class CellCycle:
    """The steady state of cells that grow at `V(x)`, divide at `b(x)` and die at `mu(x)`.

    The rates are plain functions of an array of sizes. `V` is positive on (0, 1], and `b` is 0 up
    to `a` and smooth from there to 1, where any cell that is left divides. All is differentiable by
    what they close over; build and use it within one `jax.jit`. Results are NaN if the chain has
    not `settled`, which takes daughters that are nearly as large as their mothers.

    Examples:
        >>> cycle = CellCycle(lambda x: 2 * x, lambda x: 100 * (x - 0.6) ** 2 / (1 - x), a=0.6)
        >>> round(float(cycle.k), 9)
        2.0
    """

    def __init__(
        self,
        V: Profile,
        b: Callable[[Array], ArrayLike],
        mu: Profile = 0.0,
        *,
        a: ArrayLike = 0.0,
        daughters: Daughters | None = None,
        panels: int = 32,
    ):
        self._V, self._b = V, b
        self.a, self.daughters = jnp.maximum(a, _LEAST_SIZE), daughters or Daughters()
        even = np.linspace(0, 1, panels + 1)

        self._logs = Panels(np.log(_LEAST_SIZE) * even[::-1] ** 3)
        x = jnp.exp(self._logs.nodes)
        rates = jnp.stack([jnp.ones_like(x), jnp.broadcast_to(evaluate_profile(mu, x), x.shape)])
        self._clocks = self._logs.running(-rates * x / self.V(x), down=True)

        self._end = self._deepest()
        self._depths = Panels(even * (1 + 2 * even) / 3, self._end)
        per_depth = self._hazard_per_depth(self._depths.nodes)
        self._hazard = self._depths.running(per_depth)

        # A row for each size at division: the mother, her daughters, and then their sisters.
        self._fractions, self._shares = self.daughters.fractions()
        self._mothers = self._size_at(jnp.append(self._depths.nodes, self._end))
        parts = jnp.concatenate([jnp.ones(1), self._fractions, 1 - self._fractions])
        self._own, self._sisters = (
            slice(i, i + len(self._shares)) for i in (1, 1 + len(self._shares))
        )
        self._family = self._mothers[:, None] * parts
        self._reached = self._reaching(self._family)

        # The chance of each size at division for a cell born below a. The last takes the rest.
        chances = self._reached[:, 0] * jnp.append(per_depth * self._depths.weights, 1.0)
        self._chances = chances / chances.sum()
        self._later = _after(self._chances)
        # The first size at division that is open to each newborn, and the chance left for it.
        self._first = jnp.searchsorted(-self._later[:-1], -self._reached, side="right")
        self._part = self._reached - self._later[self._first]

        # Clocks are set to 0 at a typical division, so that their exponentials cannot overflow.
        clocks = self._clocks(_log(self._family))
        self._zero = clocks[:, :, 0] @ self._chances
        self._time, self._deaths = clocks - self._zero[:, None, None]
        self._k, self._dividing, self.settled = self._balance()

    @property
    def k(self) -> Scalar:
        """The rate at which the number of cells grows."""
        return self._checked(self._k)

    def V(self, x: Array) -> Array:
        """The growth rate."""
        return jnp.broadcast_to(evaluate_profile(self._V, x), jnp.shape(x))

    def G(self, x: ArrayLike) -> Array:
        """The time at which a cell has each size, counted from when it would reach 1."""
        return self._clocks(_log(x))[0]

    def grown(self, x: ArrayLike, t: ArrayLike) -> Array:
        """The size of a cell a time `t` after it was `x`, up to 1."""
        wanted, nodes = self.G(x) + t, self._logs.nodes
        size = jnp.exp(jnp.interp(wanted, self._clocks(nodes)[0], nodes))
        return newton(
            lambda size: self.G(size) - wanted, size, steps=3, inverse_slope=self.V, upper=1.0
        )

    def S(self, x: ArrayLike) -> Array:
        """The chance that a cell born below `a` reaches each size undivided, deaths aside."""
        return jnp.where(as_float(x) < self._mothers[-1], self._reaching(x), 0.0)

    def phi_b(self, x: ArrayLike) -> Array:
        """The density of the size at which that cell divides."""
        return self._hazard_per_size(x) * self.S(x)

    def density(self, x: ArrayLike) -> Array:
        """lambda: the stable density of sizes, or its average over time if `V = v x`."""
        speed = self.V(jnp.clip(x, _LEAST_SIZE, 1.0))
        return self._checked(self._flux(as_float(x)) / speed / self._moments()[0])

    def phi(self, x: ArrayLike) -> Array:
        """The density of the sizes that are seen to divide. `phi_b` is that of one cell."""
        return self._checked(self._hazard_per_size(x) * self._flux(as_float(x)))

    def size(self) -> tuple[Scalar, Scalar]:
        """The mean and the standard deviation of the stable density."""
        moments = self._moments()
        mean, square = moments[1:] / moments[0]
        return self._checked(mean), self._checked(_sd(square - mean**2))

    def division_size(self) -> tuple[Scalar, Scalar]:
        """The mean and the standard deviation of `phi`."""
        mean = self._dividing @ self._mothers
        return self._checked(mean), self._checked(_sd(self._dividing @ (self._mothers - mean) ** 2))

    def generation_time(self) -> GenerationTime:
        """For the cells born at one moment, if none died."""
        powers = jnp.stack([self._time[:, 0], self._time[:, 0] ** 2])
        beyond = _after(self._chances * powers)
        ends, squares = (
            self._part * powers[:, self._first] + beyond[:, self._first]
        ) / self._reached

        def pairs(each: Array) -> Array:
            return jnp.stack([each[:, self._own], each[:, self._sisters]])

        def average(each: Array) -> Array:
            return self._dividing @ each @ self._shares

        times = pairs(ends - self._time)
        means = average(times)
        apart = times - means[:, None, None]
        sds = _sd(average(apart**2 + pairs(squares - ends**2)))
        correlation = average(apart[0] * apart[1]) / (sds[0] * sds[1])
        return GenerationTime(*map(self._checked, (means[0], sds[0], correlation)))

    def alpha(self, t: ArrayLike) -> Array:
        """The share of those cells that are undivided at each age."""
        return self._at_age(self.S, t)

    def f(self, t: ArrayLike) -> Array:
        """The density of their generation times; NaN if `phi_b` is unbounded at size 1."""
        found = self._at_age(lambda x: self.phi_b(x) * self.V(x), t)
        bounded = (self._hazard_per_depth(self._end) >= 1) | (self._chances[-1] < 1e-9)
        return jnp.where(bounded, found, jnp.nan)

    def beta(self, t: ArrayLike) -> Array:
        """The share of sisters whose generation times differ by more than each `t`."""
        clock = self.G(self._mothers)

        def outlasts(one: Array, other: Array, t: Array) -> Array:
            reached = self._reaching(other)[:, None]
            ends = jnp.clip(reached - self._later, 0.0, self._chances) / reached
            ages = clock - self.G(other)[:, None] + t
            still = self.S(self.grown(one[:, None], jnp.maximum(ages, 0.0)))
            return self._dividing @ ((ends * still).sum(axis=1) / self._reaching(one))

        def share(t: Array) -> Array:
            pairs = jnp.stack([self._family.T[self._own], self._family.T[self._sisters]], axis=1)
            either = jax.vmap(outlasts, (0, 0, None))
            return self._shares @ jax.lax.map(lambda x: either(x, x[::-1], t).sum(), pairs)

        return self._checked(_each(share, jnp.maximum(as_float(t), 0.0)))

    def _balance(self) -> tuple[Scalar, AtNodes, Bool[Array, ""]]:
        """The growth rate at which a generation just replaces itself, and its sizes at division."""
        first, part, reached, time_0, deaths_0 = (
            each[:, self._own]
            for each in (self._first, self._part, self._reached, self._time, self._deaths)
        )
        time, deaths = self._time[:, 0], self._deaths[:, 0]
        durations, losses = time - time_0 @ self._shares, deaths - deaths_0 @ self._shares

        def generation(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            k, dividing = state
            born = dividing[:, None] * self._shares * jnp.exp(k * time_0 + deaths_0) / reached
            entering = jnp.zeros_like(dividing).at[first].add(born)
            passing = jnp.append(0.0, jnp.cumsum(entering[:-1])) * self._chances
            following = passing.at[first].add(born * part) * jnp.exp(-k * time - deaths)
            gain = jnp.log(self.daughters.followed * following.sum())
            following /= following.sum()
            moved = jnp.abs(following - dividing).sum() + jnp.abs(gain)
            return (k + gain / (following @ durations), following), moved

        start = -(self._chances @ losses) / (self._chances @ durations), self._chances
        (k, dividing), moved = jax.lax.scan(generation, start, length=_GENERATIONS)
        return k, dividing, moved[-1] < _SETTLED

    def _flux(self, x: Array) -> Array:
        """The cells that grow past each size, for each division."""
        return _each(self._born_below, x) * jnp.exp(-self._discount(x)) * self.S(x)

    def _born_below(self, x: Scalar) -> Scalar:
        """P: those born smaller than `x`, counted as the cells of size 0 that they stand for."""
        fractions, shares = self._fractions, self._shares
        if self.daughters.h is not None:
            # The integrand has a corner where mothers of size 1 come in, and ends at those of a.
            least, width = (
                as_float(self.daughters.q) - self.daughters.h,
                2 * self.daughters.h + 1e-12,
            )
            corner, end = (jnp.clip((q - least) / width, 0.0, 1.0) for q in (x, x / self.a))
            parts = self.daughters.fractions(0.0, corner), self.daughters.fractions(corner, end)
            fractions, shares = map(jnp.concatenate, zip(*parts, strict=True))

        def from_mothers(q: Scalar) -> Scalar:
            born = q * self._mothers
            each = self._dividing * jnp.exp(self._discount(born)) / self._reaching(born)
            running = self._depths.running(each[:-1] / self._depths.weights)
            smaller = running(self._depth_of(x / q)) * (x > q * self.a)
            return jnp.maximum(smaller, 0.0) + each[-1] * (x >= q * self._mothers[-1])

        return self.daughters.followed * shares @ jax.vmap(from_mothers)(fractions)

    def _moments(self) -> Float[Array, " 3"]:
        """The sums of 1, x and x^2 over all cells, when one divides in a unit of time."""
        discounts = self._k * self._time + self._deaths

        def ahead(panels: Panels, x: Array, staying: Array) -> RunningIntegral:
            return panels.running(jnp.stack([x**0, x, x**2]) * staying / self.V(x), down=True)

        small, large = self.a * jnp.exp(self._logs.nodes), self._mothers[:-1]
        young = ahead(self._logs, small, small * jnp.exp(-self._discount(small)))
        lasting = self._reached[:-1, 0] * jnp.exp(-discounts[:-1, 0])
        old = ahead(self._depths, large, (1 - large) * lasting)
        born = self._family[:, self._own]
        lives = young(_log(born / self.a)) + old(self._depth_of(born))
        lives *= (jnp.exp(discounts) / self._reached)[:, self._own]
        return self.daughters.followed * self._dividing @ lives @ self._shares

    def _at_age(self, each: Callable[[Array], Array], ages: ArrayLike) -> Array:
        def average(age: Scalar) -> Scalar:
            values = each(self.grown(self._family[:, self._own], age)) / self._reached[:, self._own]
            return self._dividing @ values @ self._shares

        return self._checked(_each(average, jnp.maximum(as_float(ages), 0.0)))

    def _discount(self, x: Array) -> Array:
        """The integral of `k + mu` over the time from a typical division to each size."""
        time, deaths = self._clocks(_log(x))
        return self._k * (time - self._zero[0]) + deaths - self._zero[1]

    def _reaching(self, x: ArrayLike) -> Array:
        """`S`, but never 0."""
        return jnp.exp(-self._hazard(self._depth_of(x)))

    def _hazard_per_size(self, x: ArrayLike) -> Array:
        inside = jnp.clip(x, self.a, self._mothers[-1])
        return jnp.where(as_float(x) > self.a, self._b(inside) / self.V(inside), 0.0)

    # Depth is -log((1 - x) / (1 - a)), in which a pole of b at size 1 becomes a constant.
    def _size_at(self, depth: Array) -> Array:
        return jnp.minimum(self.a - (1 - self.a) * jnp.expm1(-depth), 1 - 1e-15)

    def _depth_of(self, x: ArrayLike) -> Array:
        return -jnp.log(jnp.maximum((1 - as_float(x)) / (1 - self.a), 1e-16))

    def _hazard_per_depth(self, depth: Array) -> Array:
        x = self._size_at(depth)
        return (1 - x) * self._b(x) / self.V(x)

    def _deepest(self) -> Scalar:
        depths = np.geomspace(1e-5, _MOST_DEPTH, 128)
        steps = self._hazard_per_depth(as_float(depths)) * np.gradient(depths) + 1e-100
        passed = jnp.clip((_MOST_HAZARD + steps - jnp.cumsum(steps)) / steps, 0.0, 1.0)
        return passed @ np.diff(depths, prepend=0.0)

    def _checked(self, value: Array) -> Array:
        return jnp.where(self.settled, value, jnp.nan)


def _each(function: Callable[[Scalar], Scalar], values: Array) -> Float[Array, "..."]:
    """One at a time, as each may take a large table."""
    return jax.lax.map(function, values.ravel()).reshape(values.shape)


def _after(terms: Array) -> Array:
    """The sum of those that come after each, along the last axis."""
    return terms @ np.tri(terms.shape[-1], k=-1)


def _log(x: ArrayLike) -> Array:
    return jnp.log(jnp.maximum(x, _LEAST_SIZE))


def _sd(variance: Array) -> Array:
    return jnp.sqrt(jnp.maximum(variance, 1e-30))
