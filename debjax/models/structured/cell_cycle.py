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
from debjax.models.structured.cell_panels import AtNodes, Panels, RunningIntegral
from debjax.numerics.distribution import Profile, evaluate_profile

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
        z = start + width * (_FRACTIONS[0] + 1) / 2
        return self.q + self.h * (2 * z - 1), 15 * (z * (1 - z)) ** 2 * width * _FRACTIONS[1]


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

        self._logs = Panels(as_float(np.log(_LEAST_SIZE) * even[::-1] ** 3))
        x = jnp.exp(self._logs.nodes)
        self._time = self._logs.running(x / self.V(x))
        self._deaths = self._logs.running(x / self.V(x) * evaluate_profile(mu, x))

        self._depths = Panels(self._deepest() * even * (1 + 2 * even) / 3)
        depths = jnp.append(self._depths.nodes, self._depths.edges[-1])
        per_depth = self._hazard_per_depth(self._depths.nodes)
        self._hazard = self._depths.running(per_depth)
        self._undivided = jnp.exp(-self._hazard.below(depths))

        # The sizes at division, and their chances for a cell born below a. The last takes the rest.
        self._mothers = self._size_at(depths)
        chances = self._undivided * jnp.append(per_depth * self._depths.weights, 1.0)
        self._chances = chances / chances.sum()
        self._later = jnp.append(jnp.cumsum(self._chances[:0:-1])[::-1], 0.0)
        self._typical = self._chances @ self._mothers
        self._fractions, self._shares = self.daughters.fractions()
        self._newborns = self._mothers[:, None] * self._fractions
        self._k, self._dividing, self.settled = self._balance()

    @property
    def k(self) -> Scalar:
        """The rate at which the number of cells grows."""
        return self._checked(self._k)

    @property
    def near_k(self) -> Scalar:
        """A rate a little above `k`, even if that has not settled: a shift for `stable_shape`."""
        return self._k + 0.02 / (self._dividing @ self._durations())

    def V(self, x: Array) -> Array:
        """The growth rate."""
        return jnp.broadcast_to(evaluate_profile(self._V, x), jnp.shape(x))

    def G(self, x: ArrayLike) -> Array:
        """The time at which a cell has each size, counted from when it would reach 1."""
        return -self._time.above(_log(x))

    def grown(self, x: ArrayLike, t: ArrayLike) -> Array:
        """The size of a cell a time `t` after it was `x`, up to 1."""
        wanted, nodes = self.G(x) + t, self._logs.nodes
        size = jnp.exp(jnp.interp(wanted, -self._time.above(nodes), nodes))

        def newton(_: int, size: Array) -> Array:
            return jnp.minimum(size + (wanted - self.G(size)) * self.V(size), 1.0)

        return jax.lax.fori_loop(0, 3, newton, size)

    def S(self, x: ArrayLike) -> Array:
        """The chance that a cell born below `a` reaches each size undivided, deaths aside."""
        return jnp.where(as_float(x) < self._mothers[-1], self._reaching(x), 0.0)

    def phi_b(self, x: ArrayLike) -> Array:
        """The density of the size at which that cell divides."""
        return self._hazard_per_size(x) * self.S(x)

    def density(self, x: ArrayLike) -> Array:
        """lambda: the stable density of sizes, or its average over time if `V = v x`."""
        x = as_float(x)
        born = _each(self._born_below, x) * jnp.exp(-self._discount(self._k, x)) * self.S(x)
        return self._checked(born / self.V(jnp.clip(x, _LEAST_SIZE, 1.0)) / self._sum(1.0))

    def phi(self, x: ArrayLike) -> Array:
        """The density of the sizes that are seen to divide. `phi_b` is that of one cell."""
        x = as_float(x)
        flux = self.density(x) * self.V(jnp.clip(x, _LEAST_SIZE, 1.0))
        return self._hazard_per_size(x) * flux * self._sum(1.0)

    def size(self) -> tuple[Scalar, Scalar]:
        """The mean and the standard deviation of the stable density."""
        number = self._sum(1.0)
        mean = self._sum(lambda x: x) / number
        return self._checked(mean), self._checked(_sd(self._sum(lambda x: x**2) / number - mean**2))

    def division_size(self) -> tuple[Scalar, Scalar]:
        """The mean and the standard deviation of `phi`."""
        mean = self._dividing @ self._mothers
        return self._checked(mean), self._checked(_sd(self._dividing @ (self._mothers - mean) ** 2))

    def generation_time(self) -> GenerationTime:
        """For the cells born at one moment, if none died."""
        weights, clock = self._dividing[:, None] * self._shares, self.G(self._mothers)
        born = jnp.stack([self._newborns, self._mothers[:, None] - self._newborns])
        first, part, reached = self._entry(born)

        def expected(each: Array) -> Array:
            beyond = jnp.append(jnp.cumsum((self._chances * each)[:0:-1])[::-1], 0.0)
            return (part * each[first] + beyond[first]) / reached

        def average(each: Array) -> Array:
            return (weights * each).sum(axis=(-2, -1))

        ends = expected(clock)
        times = ends - self.G(born)
        means = average(times)
        apart = times - means[:, None, None]
        sds = _sd(average(apart**2 + expected(clock**2) - ends**2))
        correlation = average(apart[0] * apart[1]) / (sds[0] * sds[1])
        return GenerationTime(*map(self._checked, (means[0], sds[0], correlation)))

    def alpha(self, t: ArrayLike) -> Array:
        """The share of those cells that are undivided at each age."""
        return self._at_age(self.S, t)

    def f(self, t: ArrayLike) -> Array:
        """The density of their generation times; NaN if `phi_b` is unbounded at size 1."""
        found = self._at_age(lambda x: self.phi_b(x) * self.V(x), t)
        last = self._hazard_per_depth(self._depths.edges[-1])
        return jnp.where((last >= 1) | (self._undivided[-1] < 1e-9), found, jnp.nan)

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
            pairs = jnp.stack([self._newborns.T, self._mothers - self._newborns.T], axis=1)
            either = jax.vmap(outlasts, (0, 0, None))
            return self._shares @ jax.lax.map(lambda x: either(x, x[::-1], t).sum(), pairs)

        return self._checked(_each(share, jnp.maximum(as_float(t), 0.0)))

    def _balance(self) -> tuple[Scalar, AtNodes, Bool[Array, ""]]:
        """The growth rate at which a generation just replaces itself, and its sizes at division."""
        first, part, reached = self._entry(self._newborns)
        durations = self._durations()
        (time, deaths), (time_0, deaths_0) = map(self._elapsed, (self._mothers, self._newborns))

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

        losses = deaths - deaths_0 @ self._shares
        start = -(self._chances @ losses) / (self._chances @ durations), self._chances
        (k, dividing), moved = jax.lax.scan(generation, start, length=_GENERATIONS)
        return k, dividing, moved[-1] < _SETTLED

    def _durations(self) -> AtNodes:
        """The time that each mother's daughter takes to grow back to her size."""
        return self.G(self._mothers) - self.G(self._newborns) @ self._shares

    def _entry(self, born: Array) -> tuple[Array, Array, Array]:
        """The first size at division that is open to each newborn, its chance, and that of all."""
        reached = self._reaching(born)
        first = jnp.searchsorted(-self._later[:-1], -reached, side="right")
        return first, reached - self._later[first], reached

    def _weight(self, born: Array) -> Array:
        """What one newborn of each size counts for, among cells that have come up from size 0."""
        return self.daughters.followed * jnp.exp(self._discount(self._k, born)) / self._reaching(born)

    def _born_below(self, x: Scalar) -> Scalar:
        """P: the weight of all that are born smaller than `x`, for each division."""
        fractions, shares = self._fractions, self._shares
        if self.daughters.h is not None:
            # The integrand has a corner where mothers of size 1 come in, and ends at those of a.
            least, width = self.daughters.q - self.daughters.h, 2 * self.daughters.h + 1e-12
            corner, end = (jnp.clip((q - least) / width, 0.0, 1.0) for q in (x, x / self.a))
            parts = self.daughters.fractions(0.0, corner), self.daughters.fractions(corner, end)
            fractions, shares = map(jnp.concatenate, zip(*parts, strict=True))

        def from_mothers(q: Scalar) -> Scalar:
            each = self._dividing * self._weight(q * self._mothers)
            running = self._depths.running(each[:-1] / self._depths.weights)
            smaller = running.below(self._depth_of(x / q)) * (x > q * self.a)
            return jnp.maximum(smaller, 0.0) + each[-1] * (x >= q * self._mothers[-1])

        return shares @ jax.vmap(from_mothers)(fractions)

    def _sum(self, each: Profile) -> Scalar:
        """The sum of `each` over all cells, when one divides in a unit of time."""

        def running(panels: Panels, x: Array, stretch: Array) -> RunningIntegral:
            staying = jnp.exp(-self._discount(self._k, x)) * stretch / self.V(x)
            return panels.running(evaluate_profile(each, x) * staying)

        small, large = self.a * jnp.exp(self._logs.nodes), self._mothers[:-1]
        young = running(self._logs, small, small).above(_log(self._newborns / self.a))
        old = running(self._depths, large, (1 - large) * self._undivided[:-1])
        lives = young + old.above(self._depth_of(self._newborns))
        return self._dividing @ (self._weight(self._newborns) * lives) @ self._shares

    def _at_age(self, each: Callable[[Array], Array], ages: ArrayLike) -> Array:
        def average(age: Scalar) -> Scalar:
            values = each(self.grown(self._newborns, age)) / self._reaching(self._newborns)
            return self._dividing @ values @ self._shares

        return self._checked(_each(average, jnp.maximum(as_float(ages), 0.0)))

    def _elapsed(self, x: Array) -> tuple[Array, Array]:
        """The time, and the integral of the death rate, from a typical size to each `x`."""
        time, deaths = (
            table.above(_log(self._typical)) - table.above(_log(x))
            for table in (self._time, self._deaths)
        )
        return time, deaths

    def _discount(self, k: Scalar, x: Array) -> Array:
        time, deaths = self._elapsed(x)
        return k * time + deaths

    def _reaching(self, x: ArrayLike) -> Array:
        """`S`, but never 0."""
        return jnp.exp(-self._hazard.below(self._depth_of(x)))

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
        return self._b(x) * (1 - x) / self.V(x)

    def _deepest(self) -> Scalar:
        depths = as_float(np.geomspace(1e-5, _MOST_DEPTH, 200))
        hazard = jnp.cumsum(self._hazard_per_depth(depths) * jnp.gradient(depths))
        return jnp.interp(_MOST_HAZARD, hazard, depths)

    def _checked(self, value: Array) -> Array:
        return jnp.where(self.settled, value, jnp.nan)


def _each(function: Callable[[Scalar], Scalar], values: Array) -> Float[Array, "..."]:
    """One at a time, as each may take a large table."""
    return jax.lax.map(function, values.ravel()).reshape(values.shape)


def _log(x: ArrayLike) -> Array:
    return jnp.log(jnp.maximum(x, _LEAST_SIZE))


def _sd(variance: Array) -> Array:
    return jnp.sqrt(jnp.maximum(variance, 1e-30))
