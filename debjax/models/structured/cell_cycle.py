"""Balanced growth and generation times of dividing cells, from their rates and with no grid.

Sizes at division form a Markov chain from mother to daughter. If no cell is born large enough to
divide, the chain forgets in one generation, and these sums are Metz and Diekmann's closed forms.
Otherwise they give its leading eigenvector, so that the same formulas hold when the sizes overlap.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from debjax.models.parameters import Scalar, as_float
from debjax.models.structured.daughters import Daughters
from debjax.numerics.finite_volume.distribution import Profile, evaluate_profile
from debjax.numerics.nonlinear.newton import newton
from debjax.numerics.quadrature import AtNodes, Panels, RunningIntegral

# The tables end where the chance of being undivided is exp(-this).
_MOST_HAZARD = 30.0
# They end sooner if the distance from size 1 has fallen by a factor of exp(this).
_MOST_DEPTH = 24.0
_LEAST_SIZE = 1e-13
# The chain is iterated for so many generations.
_GENERATIONS = 64
# It has settled if the last generation changed it by less than this.
_CONVERGED = 1e-6


class GenerationTime(NamedTuple):
    """The statistics of the time from a cell's birth to its division.

    Attributes:
        mean: The mean, in the unit of time of the rates.
        sd: The standard deviation, in the same unit.
        sister_correlation: The correlation between the generation times of two sisters.
    """

    mean: Scalar
    sd: Scalar
    sister_correlation: Scalar


class CellCycle:
    """The steady state of cells that grow at `V(x)`, divide at `b(x)` and die at `mu(x)`.

    Sizes are relative to the largest, 1, at which any cell that is left divides. The rates are
    plain functions of an array of sizes, all in one unit of time. Every result can be
    differentiated with respect to what they close over. Build and use the object within one
    `jax.jit`.

    Args:
        V: The growth rate, in size per unit of time: a function or a number. It must be positive
            on (0, 1].
        b: The division rate, per unit of time. It must be 0 up to `a`, and smooth from there to 1.
        mu: The death rate, per unit of time: a function or a number.
        a: The least size at which a cell can divide.
        daughters: What a division leaves. The default is two equal halves.
        panels: The number of quadrature panels, each of eight nodes.

    Attributes:
        a: The least size at which a cell can divide.
        daughters: What a division leaves.
        settled: Whether the sizes at division have converged from one generation to the next.
            If not, the results that depend on them are NaN. That takes daughters that are nearly as
            large as their mothers.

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
        self._V = V
        self._b = b
        self.a = jnp.maximum(a, _LEAST_SIZE)
        self.daughters = daughters or Daughters()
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
        count = len(self._shares)
        self._own = slice(1, 1 + count)
        self._sisters = slice(1 + count, 1 + 2 * count)
        self._relatives = self._mothers[:, None] * parts
        self._reached = self._reaching(self._relatives)

        # The chance of each size at division for a cell born below a. The last takes the rest.
        chances = self._reached[:, 0] * jnp.append(per_depth * self._depths.weights, 1.0)
        self._chances = chances / chances.sum()
        self._later = _after(self._chances)
        # The first size at division that is open to each newborn, and the chance left for it.
        self._first = jnp.searchsorted(-self._later[:-1], -self._reached, side="right")
        self._part = self._reached - self._later[self._first]

        # Clocks are set to 0 at a typical division, so that their exponentials cannot overflow.
        clocks = self._clocks(_log(self._relatives))
        self._zero = clocks[:, :, 0] @ self._chances
        self._time, self._deaths = clocks - self._zero[:, None, None]
        self._k, self._dividing, self.settled = self._balance()

    @property
    def k(self) -> Scalar:
        """The specific rate at which the number of cells grows, per unit of time."""
        return self._checked(self._k)

    def V(self, x: Array) -> Array:
        """Return the growth rate of a cell of each size.

        Args:
            x: Sizes between 0 and 1, of any shape.

        Returns:
            The rates, in size per unit of time, in the shape of `x`.
        """
        return jnp.broadcast_to(evaluate_profile(self._V, x), jnp.shape(x))

    def G(self, x: ArrayLike) -> Array:
        """Return the time at which a cell has each size, counted from when it would reach size 1.

        Args:
            x: Sizes between 0 and 1, of any shape.

        Returns:
            The times, which are not positive, in the shape of `x`.
        """
        return self._clocks(_log(x))[0]

    def grown(self, x: ArrayLike, t: ArrayLike) -> Array:
        """Return the size that a cell reaches in a given time, if it does not divide.

        Args:
            x: The sizes at first, between 0 and 1.
            t: The times that pass, in the unit of time of the rates.

        Returns:
            The sizes, which are at most 1, in the shape to which `x` and `t` broadcast.
        """
        wanted = self.G(x) + t
        nodes = self._logs.nodes
        size = jnp.exp(jnp.interp(wanted, self._clocks(nodes)[0], nodes))
        return newton(
            lambda size: self.G(size) - wanted, size, steps=3, inverse_slope=self.V, upper=1.0
        )

    def S(self, x: ArrayLike) -> Array:
        """Return the chance that a cell born below `a` reaches each size undivided, if none die.

        Args:
            x: Sizes between 0 and 1, of any shape.

        Returns:
            The probabilities, in the shape of `x`.
        """
        return jnp.where(as_float(x) < self._mothers[-1], self._reaching(x), 0.0)

    def phi_b(self, x: ArrayLike) -> Array:
        """Return the density of the size at which one cell divides, if it was born below `a`.

        Args:
            x: Sizes between 0 and 1, of any shape.

        Returns:
            The probability density per unit of size, in the shape of `x`.
        """
        return self._hazard_per_size(x) * self.S(x)

    def density(self, x: ArrayLike) -> Array:
        """Return the stable size distribution, which the literature calls lambda.

        If growth is exponential, `V = v x`, this is the distribution's average over time.

        Args:
            x: Sizes between 0 and 1, of any shape.

        Returns:
            The probability density per unit of size, in the shape of `x`.
        """
        speed = self.V(jnp.clip(x, _LEAST_SIZE, 1.0))
        return self._checked(self._flux(as_float(x)) / speed / self._moments()[0])

    def phi(self, x: ArrayLike) -> Array:
        """Return the density of the sizes of the cells that are seen to divide at one moment.

        `phi_b` gives the density for one cell that is followed until it divides.

        Args:
            x: Sizes between 0 and 1, of any shape.

        Returns:
            The probability density per unit of size, in the shape of `x`.
        """
        return self._checked(self._hazard_per_size(x) * self._flux(as_float(x)))

    def size(self) -> tuple[Scalar, Scalar]:
        """Summarise the stable size distribution, `density`.

        Returns:
            Its mean and its standard deviation, as scalars.
        """
        moments = self._moments()
        mean, square = moments[1:] / moments[0]
        return self._checked(mean), self._checked(_sd(square - mean**2))

    def division_size(self) -> tuple[Scalar, Scalar]:
        """Summarise the sizes of the cells that are seen to divide, `phi`.

        Returns:
            Their mean and their standard deviation, as scalars.
        """
        mean = self._dividing @ self._mothers
        return self._checked(mean), self._checked(_sd(self._dividing @ (self._mothers - mean) ** 2))

    def generation_time(self) -> GenerationTime:
        """Summarise the generation times of the cells that are born at one moment, if none die.

        Returns:
            Their `mean`, `sd` and `sister_correlation`, as scalars in a named tuple.
        """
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
        """Return the share of the cells born at one moment that are undivided at each age.

        Args:
            t: Ages, of any shape, in the unit of time of the rates.

        Returns:
            The shares, in the shape of `t`.
        """
        return self._at_age(self.S, t)

    def f(self, t: ArrayLike) -> Array:
        """Return the density of the generation times of the cells that are born at one moment.

        Args:
            t: Ages, of any shape, in the unit of time of the rates.

        Returns:
            The probability density per unit of time, in the shape of `t`. It is NaN if `phi_b` is
            unbounded at size 1.
        """
        found = self._at_age(lambda x: self.phi_b(x) * self.V(x), t)
        bounded = (self._hazard_per_depth(self._end) >= 1) | (self._chances[-1] < 1e-9)
        return jnp.where(bounded, found, jnp.nan)

    def beta(self, t: ArrayLike) -> Array:
        """Return the share of pairs of sisters whose generation times differ by more than `t`.

        Args:
            t: Differences in time, of any shape, in the unit of time of the rates.

        Returns:
            The shares, in the shape of `t`.
        """
        clock = self.G(self._mothers)

        def outlasts(one: Array, other: Array, t: Array) -> Array:
            reached = self._reaching(other)[:, None]
            ends = jnp.clip(reached - self._later, 0.0, self._chances) / reached
            ages = clock - self.G(other)[:, None] + t
            still = self.S(self.grown(one[:, None], jnp.maximum(ages, 0.0)))
            return self._dividing @ ((ends * still).sum(axis=1) / self._reaching(one))

        def share(t: Array) -> Array:
            pairs = jnp.stack(
                [self._relatives.T[self._own], self._relatives.T[self._sisters]], axis=1
            )
            either = jax.vmap(outlasts, (0, 0, None))
            return self._shares @ jax.lax.map(lambda x: either(x, x[::-1], t).sum(), pairs)

        return self._checked(_each(share, jnp.maximum(as_float(t), 0.0)))

    def _balance(self) -> tuple[Scalar, AtNodes, Bool[Array, ""]]:
        """Find the growth rate at which a generation just replaces itself.

        Return that rate, the shares of the sizes at division, and whether both have converged.
        """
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
        return k, dividing, moved[-1] < _CONVERGED

    def _flux(self, x: Array) -> Array:
        """Return how many cells grow past each size, for each division."""
        return _each(self._born_below, x) * jnp.exp(-self._discount(x)) * self.S(x)

    def _born_below(self, x: Scalar) -> Scalar:
        """Return P: the cells born smaller than `x`, as the equivalent number born at size 0."""
        fractions, shares = self._fractions, self._shares
        if self.daughters.h is not None:
            # The integrand has a corner where mothers of size 1 come in, and ends at those of a.
            least = as_float(self.daughters.q) - self.daughters.h
            width = 2 * self.daughters.h + 1e-12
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
        """Return the sums of 1, x and x^2 over all cells, when one divides in a unit of time."""
        discounts = self._k * self._time + self._deaths

        def ahead(panels: Panels, x: Array, staying: Array) -> RunningIntegral:
            return panels.running(jnp.stack([x**0, x, x**2]) * staying / self.V(x), down=True)

        small, large = self.a * jnp.exp(self._logs.nodes), self._mothers[:-1]
        young = ahead(self._logs, small, small * jnp.exp(-self._discount(small)))
        lasting = self._reached[:-1, 0] * jnp.exp(-discounts[:-1, 0])
        old = ahead(self._depths, large, (1 - large) * lasting)
        born = self._relatives[:, self._own]
        lives = young(_log(born / self.a)) + old(self._depth_of(born))
        lives *= (jnp.exp(discounts) / self._reached)[:, self._own]
        return self.daughters.followed * self._dividing @ lives @ self._shares

    def _at_age(self, each: Callable[[Array], Array], ages: ArrayLike) -> Array:
        def average(age: Scalar) -> Scalar:
            values = (
                each(self.grown(self._relatives[:, self._own], age)) / self._reached[:, self._own]
            )
            return self._dividing @ values @ self._shares

        return self._checked(_each(average, jnp.maximum(as_float(ages), 0.0)))

    def _discount(self, x: Array) -> Array:
        """Return the integral of `k + mu` over the time from a typical division to each size."""
        time, deaths = self._clocks(_log(x))
        return self._k * (time - self._zero[0]) + deaths - self._zero[1]

    def _reaching(self, x: ArrayLike) -> Array:
        """Return the chance of reaching each size undivided, as `S` does, but never exactly 0."""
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
        """Return the depth at which the tables end."""
        depths = np.geomspace(1e-5, _MOST_DEPTH, 128)
        steps = self._hazard_per_depth(as_float(depths)) * np.gradient(depths) + 1e-100
        passed = jnp.clip((_MOST_HAZARD + steps - jnp.cumsum(steps)) / steps, 0.0, 1.0)
        return passed @ np.diff(depths, prepend=0.0)

    def _checked(self, value: Array) -> Array:
        return jnp.where(self.settled, value, jnp.nan)


def _each(function: Callable[[Scalar], Scalar], values: Array) -> Float[Array, "..."]:
    """Apply a function to the values one at a time, since each may need a large table."""
    return jax.lax.map(function, values.ravel()).reshape(values.shape)


def _after(terms: Array) -> Array:
    """Return the sum of the terms that come after each one, along the last axis."""
    return terms @ np.tri(terms.shape[-1], k=-1)


def _log(x: ArrayLike) -> Array:
    return jnp.log(jnp.maximum(x, _LEAST_SIZE))


def _sd(variance: Array) -> Array:
    return jnp.sqrt(jnp.maximum(variance, 1e-30))
