"""A step size controller whose steps end exactly on given stop times."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

_SAFETY = 0.9
_LEAST_FACTOR = 0.2  # the smallest ratio of a step to the one before
_GREATEST_FACTOR = 6.0  # the largest such ratio


class _LandingState(NamedTuple):
    stop: Int[Array, ""]  # the index of the next stop
    wanted: Float[Array, ""]  # the step that would be taken if no stop were near
    last_step: Float[Array, ""]
    last_growth: Float[Array, ""]  # the factor by which its error would have let it grow


class LandingController(diffrax.AbstractStepSizeController):
    """Gustafsson's predictive step size controller, for errors in units of the tolerance.

    The distance to the next stop is split into equal steps, and a step that was cut short does not
    shorten the ones after it. diffrax's own controllers lose the step size at every stop, and check
    their times with a host callback, which keeps a solve out of the compilation cache.

    Attributes:
        tstops: The increasing stop times after the start. The last is the end, and may be repeated.
        longest: The longest step allowed.
    """

    tstops: Float[Array, " stops"]
    longest: Float[Array, ""]

    def wrap(self, direction: Any) -> "LandingController":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> tuple[Array, _LandingState]:
        fastest = jax.lax.stop_gradient(jnp.max(jnp.abs(func(terms, t0, y0, args))))
        wanted = jnp.clip(jnp.nan_to_num(0.05 / fastest), 1e-9 * self.longest, self.longest)
        state = _LandingState(
            stop=jnp.asarray(0), wanted=wanted, last_step=jnp.zeros(()), last_growth=jnp.ones(())
        )
        return self.next_time(t0, state), state

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: _LandingState,
    ) -> tuple[Array, Array, Array, bool, _LandingState, diffrax.RESULTS]:
        state = controller_state
        step = t1 - t0
        error = jnp.maximum(jnp.max(jnp.abs(jax.lax.stop_gradient(y_error))), 1e-10)
        accepted = error <= 1

        growth = 1 / _root(error, error_order)
        trend = step / state.last_step * growth / state.last_growth
        factor = _SAFETY * growth * jnp.where(accepted, jnp.minimum(trend, 1.0), 1.0)
        wanted = step * jnp.clip(factor, _LEAST_FACTOR, _GREATEST_FACTOR)
        cut_short = accepted & (step < state.wanted / _GREATEST_FACTOR)
        wanted = jnp.where(cut_short, state.wanted, wanted)

        informative = accepted & ~cut_short
        landed = accepted & (t1 >= self.tstops[state.stop])
        state = _LandingState(
            stop=jnp.minimum(state.stop + landed, len(self.tstops) - 1),
            wanted=jnp.minimum(wanted, self.longest),
            last_step=jnp.where(informative, step, state.last_step),
            last_growth=jnp.where(
                informative, jnp.minimum(growth, 100 ** (1 / error_order)), state.last_growth
            ),
        )
        now = jnp.where(accepted, t1, t0)
        stalled = ~accepted & ~(wanted > 1e-15 * jnp.abs(now) + 1e-30 * self.longest)
        result = diffrax.RESULTS.where(
            stalled, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful
        )
        return accepted, now, self.next_time(now, state), False, state, result

    def next_time(self, now: Array, state: _LandingState) -> Array:
        """Return the end of the next step, which is no later than the next stop."""
        stop = self.tstops[state.stop]
        pieces = jnp.ceil((stop - now) / state.wanted - 0.05)
        return jnp.where(pieces <= 1, stop, now + (stop - now) / pieces)


def _root(x: Array, order: float) -> Array:
    """Return the `order`-th root of `x`.

    A power would not be vectorised with SIMD, and square roots are quicker than a logarithm.
    """
    if order == 1:
        return x
    return _root(jnp.sqrt(x), order // 2) if order % 2 == 0 else jnp.exp(jnp.log(x) / order)
