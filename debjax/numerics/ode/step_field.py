"""The rates in the variables of one step: the logarithms of some states, and others as they are."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.numerics.llvm import usually
from debjax.numerics.ode.stored import LOG_FLOOR, is_empty
from debjax.numerics.ode.system import System
from debjax.numerics.ode.zero import origins
from debjax.numerics.ode.zero.traced import TracedRates

# Absent states are solved for in this unit. Pivoting then never mixes their rows with others, whose
# round-off would seed a population, or a derivative, that goes on to grow exponentially.
ABSENT_UNIT = 2.0**-100


class PoolRules(NamedTuple):
    """The pools that are `held` in a step or `swallow` their feed, and the empty ones' `drains`."""

    held: Bool[Array, " n"]
    swallow: Bool[Array, " n"]
    drains: Float[Array, "n n"]


class StepStart(NamedTuple):
    """The stored states that a step starts from, their relative rates, and what powers call for."""

    stored: Float[Array, " n"]
    growth: Float[Array, " n"]
    origin: origins.Origin | None = None
    pools: PoolRules | None = None


class StateKinds(NamedTuple):
    """The states that a step takes the logarithm of, that are 0, and that are leaving 0."""

    logged: Bool[Array, " n"]
    empty: Bool[Array, " n"]
    leaving: Bool[Array, " n"]

    @property
    def absent(self) -> Bool[Array, " n"]:
        return self.empty & ~self.leaving

    @property
    def unit(self) -> Float[Array, " n"]:
        return jnp.where(self.absent, ABSENT_UNIT, 1.0)


class StepField(NamedTuple):
    """The rates in the variables of one step. An opening step multiplies them by its `stretch`."""

    rates: TracedRates
    start: StepStart
    kinds: StateKinds
    opening: origins.Opening | None = None
    stretch: Any = None

    def __call__(self, t: Any, y: Array) -> Array:
        if self.start.origin is None or self.opening is None:
            return self._plain(t, y)
        return (
            self._plain(self.start.origin.regular(t), y) + self.opening.correction
        ) * self.stretch

    def opened(self, first: Array, duration: Array) -> "StepField":
        """Return the field that a step from the point `first` can follow, even from an origin."""
        if (origin := self.start.origin) is None:
            return self
        opening = origins.opening(lambda t: self._plain(t, first), origin, len(first))
        # The step takes in all the time since the origin, or leaves all of it to the next.
        stretch = jnp.where(origin.is_passed, origin.length / duration, 0.0)
        return self._replace(opening=opening, stretch=jnp.where(origin.opens, stretch, 1.0))

    def _plain(self, t: Any, y: Array) -> Array:
        logged, unit, own = self.kinds.logged, self.kinds.unit, self.start.pools
        unlogged = _floored_exp(y, logged)
        # The barrier stops XLA from computing x again inside each rate.
        x = jax.lax.optimization_barrier(jnp.where(logged, unlogged, y * unit))
        if own is None:
            return _divide(self.rates(t, x), jnp.where(logged, unlogged, unit))
        # A stage may take a state that is near 0 below it, where its power does not exist.
        rates = self.rates(t, jnp.where((self.kinds.empty | self.kinds.leaving) & (x < 0), 0.0, x))
        rates -= jnp.where(own.swallow, jax.lax.stop_gradient(rates), 0.0)
        rates += own.drains @ jnp.where(self.kinds.absent, x, 0.0)
        return _divide(jnp.where(own.held, 0.0, rates), jnp.where(logged, unlogged, unit))


def levels(stored: Float[Array, " n"], positive: Any) -> Float[Array, " n"]:
    """Return the states at which rates are looked at: exactly 0, or else not below the floor."""
    present = usually(~is_empty(stored, positive))
    return jnp.where(positive, jnp.where(present, _floored_exp(stored, positive), 0.0), stored)


def relative_rates(rates: Array, x: Array, system: System) -> Array:
    """Return each rate over its state or the floor, or over `abs(x) + scale` if it is signed."""
    floored = jnp.where(usually((x != 0) | ~system.positive()), x, math.exp(LOG_FLOOR))
    return rates / jnp.where(system.positive(), floored, jnp.abs(x) + system.scale())


def _floored_exp(y: Float[Array, " n"], logged: Any) -> Float[Array, " n"]:
    """Return the exponentials of the `logged` states, and no less than `exp(LOG_FLOOR)`."""
    above_floor = usually(~(logged & (y <= LOG_FLOOR)))
    return jnp.exp(jnp.where(logged & above_floor, y, LOG_FLOOR))


@jax.custom_jvp
def _divide(numerator: Array, denominator: Array) -> Array:
    """Divide, with derivatives that never form powers of a denominator that may be 1e-150."""
    return numerator / denominator


@_divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient = _divide(*primals)
    reciprocal = _divide(jnp.ones_like(quotient), primals[1])
    return quotient, (tangents[0] - quotient * tangents[1]) * reciprocal
