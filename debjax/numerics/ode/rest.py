"""A step size controller that ends a solve once its states have come to rest."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from debjax.numerics.ode.controller import LandingController

AT_REST = 1e-7
"""The largest relative change over the last part of a run that has come to rest."""
# That last part begins no later than at this share of the whole run.
_LAST_PART = 0.25
# The first step is at most this share of the shortest run.
_FIRST_SHARE = 1e-4
# States that rest from the start need no steps, but their derivatives still have to settle.
_FEWEST_STEPS = 32


class _RestingState(NamedTuple):
    landing: Any  # the state of the landing controller
    since: Float[Array, ""]  # when the states were last compared
    before: Float[Array, " n"]  # what they were then

    @property
    def stop(self) -> Array:
        return self.landing.stop


class RestingController(LandingController):
    """Ends a solve of signed states from the time 0 when they rest, and fails at its only stop.

    Round-off would shift the totals that the rates conserve if the solve went on for longer.

    Attributes:
        earliest: The time before which no state counts as resting.
    """

    earliest: Float[Array, ""]

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, *others: Any) -> tuple[Array, Any]:  # pyright: ignore[reportIncompatibleMethodOverride]
        # The first step is chosen as for a solve of the usual length.
        usual = LandingController(self.tstops, _FIRST_SHARE * self.earliest)
        first, landing = usual.init(terms, t0, t1, y0, *others)
        return first, _RestingState(landing, jnp.zeros(()), jax.lax.stop_gradient(y0))

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, *others: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        system, error, order, state = others
        accepted, now, next_time, jumped, landing, result = super().adapt_step_size(
            t0, t1, y0, y1, system, error, order, state.landing
        )
        longest = jnp.maximum(self.earliest / _FEWEST_STEPS, now - self.earliest)
        next_time = jnp.minimum(next_time, now + longest)
        y1, scale = jax.lax.stop_gradient((y1, system.scale()))
        is_due = accepted & (state.since <= _LAST_PART * t1)
        is_still = jnp.all(jnp.abs(y1 - state.before) <= AT_REST * (jnp.abs(y1) + scale))
        rests = is_due & is_still & (t1 >= self.earliest)
        end = self.tstops[-1]
        has_run_out = ~rests & (now >= end)
        result = diffrax.RESULTS.where(has_run_out, diffrax.RESULTS.max_steps_reached, result)
        state = _RestingState(
            landing, jnp.where(is_due, t1, state.since), jnp.where(is_due, y1, state.before)
        )
        now, next_time = jnp.where(rests, end, now), jnp.where(rests, end, next_time)
        return accepted, now, next_time, jumped, state, result
