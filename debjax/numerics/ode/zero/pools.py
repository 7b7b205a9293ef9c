"""Pools whose loss is a power below 1 of what they hold, such as `k S^0.5`.

Such a pool empties in a finite time, where its logarithm blows up. If it is fed a little, it stops
just as suddenly at a tiny level. No step can follow the end of that fall, so once it would be over
in a `moment`, the pool is put at its final level. The other states move by one Euler step of the
pool's own flux, which keeps every linear invariant and its derivatives.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.numerics.ode.zero.traced import TracedRates

# A pool whose feed would hold it below this level is empty. It is above the floor of log states.
_LEAST = math.exp(-320.0)
# A loss of a higher order than this is taken to be linear.
_HIGHEST_ORDER = 0.995
# The order of a loss is measured over this fall in the logarithm.
_PROBE = 7.0
_SECANT_STEPS = 4


class Slopes(NamedTuple):
    """The `rates` and their `jacobian`, at `levels` where no state is quite empty."""

    levels: Float[Array, " n"]
    rates: Float[Array, " n"]
    jacobian: Float[Array, "n n"]


class Settled(NamedTuple):
    """The `pool` that was settled, if any, and the new `states`, of which some have `moved`."""

    pool: Bool[Array, " n"]
    states: Float[Array, " n"]
    moved: Bool[Array, " n"]


def slopes_near(rates: TracedRates, t: Array, x: Array, empty: Bool[Array, " n"]) -> Slopes:
    """Return the slopes at `x`, with the `empty` states raised a little, and no derivative."""
    rates, t, levels = jax.lax.stop_gradient((rates, t, jnp.where(empty, _LEAST, x)))
    jacobian, values = jax.jacfwd(lambda x: (rates(t, x),) * 2, has_aux=True)(levels)
    return Slopes(levels, values, jacobian)


def settle(
    rates: TracedRates, t: Array, x: Array, positive: Any, slopes: Slopes, moment: Array
) -> Settled:
    """Put the most urgent pool at the level that it would reach within a `moment`, if any would."""
    stiffness = -jnp.diagonal(slopes.jacobian) * moment
    candidate = positive & (stiffness > 0.01) & ((x > 0) | (slopes.rates > 0))
    urgency = jnp.abs(slopes.rates) * moment / slopes.levels / jnp.maximum(stiffness, 1.0)
    pool = candidate & (jnp.arange(len(x)) == jnp.argmax(jnp.where(candidate, urgency, -1.0)))
    final, is_sudden = _final_level(*jax.lax.stop_gradient((rates, t, x, pool, moment)))
    pool &= is_sudden

    # A pool that is nearly there keeps its relative derivative. Any other forgets its past.
    share = final / jnp.where(pool & (x > 0), jax.lax.stop_gradient(x), 1.0)
    near = pool & (x > 0) & (jnp.abs(share - 1) < 0.01)
    target = jnp.where(pool, jnp.where(near, x * share, final), x)
    flux = rates(t, x) - rates(t, target)
    own_flux = jnp.where(pool, flux, 0.0).sum()
    # Scaled to about 1, a tiny flux does not overflow the derivatives of the quotient.
    size = jax.lax.stop_gradient(own_flux)
    unit = 1 / jnp.where(size == 0, 1.0, size)
    direction = jnp.where(size == 0, 0.0, flux * unit / jnp.where(size == 0, 1.0, own_flux * unit))
    change = direction * jnp.where(pool, target - x, 0.0).sum()
    states = jnp.where(pool, target, x + change)
    return Settled(pool, states, pool | ((change != 0) & (~positive | (states > 0))))


def _final_level(
    rates: TracedRates, t: Array, x: Array, pool: Array, moment: Array
) -> tuple[Array, Array]:
    """Return the level at which a pool's loss equals its feed, and if it gets there at once."""

    def rate(level: Array) -> Array:
        return jnp.where(pool, rates(t, jnp.where(pool, level, x)), 0.0).sum()

    feed = rate(jnp.zeros(()))
    top = jnp.maximum(jnp.maximum(jnp.where(pool, x, 0.0).sum(), feed * moment), _LEAST)
    loss = feed - rate(top)
    log_level, log_loss = jnp.log(top) - _PROBE, jnp.log(feed - rate(top * math.exp(-_PROBE)))
    order = (jnp.log(loss) - log_loss) / _PROBE
    is_sudden = (feed >= 0) & (loss * moment > top) & (order < _HIGHEST_ORDER)

    # The loss is nearly a power, so the secant method in logarithms converges at once.
    def improved(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_level, log_loss, order = carry
        guess = log_level + (jnp.log(feed) - log_loss) / order
        guess = jnp.clip(guess, math.log(_LEAST) - 1, jnp.log(top))
        found = jnp.log(feed - rate(jnp.exp(guess)))
        apart = jnp.abs(guess - log_level) > 1e-6
        return guess, found, jnp.where(apart, (found - log_loss) / (guess - log_level), order)

    log_level = jax.lax.fori_loop(0, _SECANT_STEPS, improved, (log_level, log_loss, order))[0]
    is_sudden &= (feed == 0) | ~jnp.isnan(log_level)
    holds_some = is_sudden & (feed > 0) & (log_level > math.log(_LEAST))
    return jnp.where(holds_some, jnp.exp(log_level), 0.0), is_sudden


def swallows_its_feed(rates: TracedRates, t: Array, x: Array, fed: Array) -> Bool[Array, " n"]:
    """Return which of the empty states that are `fed` lose it all before they hold anything."""
    rates, t, x = jax.lax.stop_gradient((rates, t, x))
    return fed & (rates(t, jnp.where(fed, 3 * _LEAST, x)) <= 0)


def drains(slopes: Slopes, empty: Array, swallowing: Array, moment: Array) -> Float[Array, "n n"]:
    """Return the slopes by which empty pools pass on, within a `moment`, whatever they are given.

    The true slopes are infinite, and a safe power gives 0 for them. Without these, the derivative
    by a feed of 0 would gather in the pool, and never reach its consumers.
    """
    own = jnp.diagonal(slopes.jacobian)
    sublinear = own * slopes.levels > _HIGHEST_ORDER * slopes.rates
    draining = empty & (own * moment < -1e-8) & (sublinear | swallowing)
    return jnp.where(draining, slopes.jacobian / -own / moment, 0.0)
