"""Step sizes that land exactly on given times."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

_SAFETY = 0.9
_LEAST_FACTOR, _GREATEST_FACTOR = 0.2, 6.0


class _Plan(NamedTuple):
    stop: Int[Array, ""]  # the index of the next stop
    wanted: Float[Array, ""]  # the step that would be taken if no stop were near
    last_step: Float[Array, ""]
    last_room: Float[Array, ""]  # how much longer its error would have let it be


class LandingController(diffrax.AbstractStepSizeController):
    """Gustafsson's predictive control of errors that are given in units of the tolerance.

    The distance to the next stop is split into equal steps, and a step that was cut short does
    not shorten the ones after it. diffrax's own controllers lose the step size at every stop,
    and check their times with a host callback, which keeps a solve out of the compilation cache.

    Attributes:
        tstops: increasing times after the start. The last is the end, which may be repeated.
        longest: the longest step allowed.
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
    ) -> tuple[Array, _Plan]:
        fastest = jax.lax.stop_gradient(jnp.max(jnp.abs(func(terms, t0, y0, args))))
        wanted = jnp.clip(jnp.nan_to_num(0.05 / fastest), 1e-9 * self.longest, self.longest)
        plan = _Plan(jnp.asarray(0), wanted, jnp.zeros(()), jnp.ones(()))
        return self._next_time(t0, plan), plan

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: _Plan,
    ) -> tuple[Array, Array, Array, bool, _Plan, diffrax.RESULTS]:
        plan, step = controller_state, t1 - t0
        error = jnp.maximum(jnp.max(jax.lax.stop_gradient(y_error)), 1e-10)
        accepted = error <= 1

        max_attempts = 1 / _root(error, error_order)
        trend = step / plan.last_step * max_attempts / plan.last_room
        factor = _SAFETY * max_attempts * jnp.where(accepted, jnp.minimum(trend, 1.0), 1.0)
        wanted = step * jnp.clip(factor, _LEAST_FACTOR, _GREATEST_FACTOR)
        cut_short = accepted & (step < plan.wanted / _GREATEST_FACTOR)
        wanted = jnp.where(cut_short, plan.wanted, wanted)

        learnt = accepted & ~cut_short
        landed = accepted & (t1 >= self.tstops[plan.stop])
        plan = _Plan(
            stop=jnp.minimum(plan.stop + landed, len(self.tstops) - 1),
            wanted=jnp.minimum(wanted, self.longest),
            last_step=jnp.where(learnt, step, plan.last_step),
            last_room=jnp.where(
                learnt, jnp.minimum(max_attempts, 100 ** (1 / error_order)), plan.last_room
            ),
        )
        now = jnp.where(accepted, t1, t0)
        stalled = ~accepted & ~(wanted > 1e-15 * jnp.abs(now) + 1e-30 * self.longest)
        result = diffrax.RESULTS.where(
            stalled, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful
        )
        return accepted, now, self._next_time(now, plan), False, plan, result

    def _next_time(self, now: Array, plan: _Plan) -> Array:
        stop = self.tstops[plan.stop]
        pieces = jnp.ceil((stop - now) / plan.wanted - 0.05)
        return jnp.where(pieces <= 1, stop, now + (stop - now) / pieces)


def _root(x: Array, order: float) -> Array:
    """A power would not run in SIMD lanes, and square roots are quicker than a logarithm."""
    if order == 1:
        return x
    return _root(jnp.sqrt(x), order // 2) if order % 2 == 0 else jnp.exp(jnp.log(x) / order)
