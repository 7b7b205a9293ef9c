"""One step of any diffrax solver, taken in the logarithms of the positive states.

A positive state is stored as its logarithm, so it keeps its relative accuracy however far it falls.
Logarithms fail in two cases, and for such a step the state is integrated as it is:

- It is exactly 0. If nothing feeds it, it stays exactly 0.
- It is being fed far more than it holds, as when a feed starts on an exhausted substrate.

The package `zero` has the rarer cases, which come of a power or of a derivative at 0.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.numerics.llvm import usually
from debjax.numerics.ode.step_field import (
    ABSENT_UNIT,
    PoolRules,
    StateKinds,
    StepField,
    StepStart,
    levels,
    relative_rates,
)
from debjax.numerics.ode.stored import LOG_FLOOR, apply_bolus, as_empty, decode, encode, is_empty
from debjax.numerics.ode.system import System
from debjax.numerics.ode.zero import origins, pools
from debjax.numerics.ode.zero.absent import growth_error
from debjax.numerics.ode.zero.inputs import Watched
from debjax.numerics.ode.zero.traced import TracedRates

# A state that would gain more than this many times itself in a step is integrated as it is.
_FLOODED = 3.0
# An absent state has no error to control, so its derivative may grow by this many e-folds a step.
_ABSENT_GROWTH = 0.5
# In a solve that is differentiated by an input of 0: the same, and the longest step in instants.
_WATCHED_GROWTH = 0.1
_WATCHED_INSTANTS = 1e8
# A watched logarithm may change by this times the eighth root of the tolerance in a step.
_WATCHED_FALL = 0.5
# An absent state that a step raises above this is being fed.
_STIRRING = 1e-130
# The round-off of the time excuses no larger relative error than this.
_MOST_BLUR = 1e-4
# A pool is settled once it would empty in so many instants.
_MOMENT = 1e3
# A signed state that is below 0 by less than so many times its allowed error counts as 0.
_BARELY_NEGATIVE = 10.0


class LogStateSolver(diffrax.AbstractAdaptiveSolver):
    """A diffrax solver that steps a `System`, given as `args`, between stored states.

    It keeps nothing from one step to the next, so any step can be repeated alone for its
    derivative. The error that it returns is in units of the tolerance.

    Attributes:
        solver: The method that takes each step.
        tolerance: The relative error allowed in a step.
        instant: A duration too short to matter, in which a state may leave zero.
        watch: The states whose steps are limited for the sake of a derivative, if any.
    """

    solver: diffrax.AbstractSolver
    tolerance: Float[Array, ""]
    instant: Float[Array, ""]
    watch: Watched | None = None

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Array:
        x = levels(y0, args.positive())
        return relative_rates(args.rates(t0, x, t0), x, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Array, Array, dict[str, Array], None, diffrax.RESULTS]:
        y1, error = self.advance(args, t0, t1, y0)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    @eqx.filter_jit  # diffrax traces a step several times
    def advance(
        self,
        system: System,
        t0: Array,
        t1: Array,
        stored: Float[Array, " n"],
        linear: Bool[Array, " n"] | None = None,
    ) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """Return the stored states at `t1`, and their signed errors in units of the tolerance.

        The states that are marked as `linear` are integrated as they are, and the error of each is
        relative to the larger of its values at the two ends.
        """
        positive, duration = system.positive(), t1 - t0
        segment_time = t0 + duration / 2
        rates = TracedRates.trace(lambda t, x: system.rates(t, x, segment_time), len(positive))
        stored = system.resumed(t0, stored)
        if not (positive.any() or rates.time_powers):
            return self._advance_signed(system, rates, t0, t1, stored, linear)
        start = self._start(system, rates, t0, t1, stored)
        kinds = self._kinds(positive, start, duration, linear)
        field = StepField(rates, start, kinds)

        first = jnp.where(kinds.logged, start.stored, decode(start.stored, positive) / kinds.unit)
        field = field.opened(first, duration)
        last, error, succeeded = self._take(field, t0, t1, first)

        end = jnp.where(kinds.logged, 1.0, last * kinds.unit)
        size = jnp.abs(end) + jnp.where(positive, 0.0, system.scale())
        if linear is not None:
            size = jnp.where(linear, jnp.maximum(size, jnp.abs(first * kinds.unit)), size)
        step = _Taken(t0, t1, first, last, error, jnp.where(kinds.logged, 1.0, size))
        error = self._error(*jax.lax.stop_gradient((field, step)))

        first_gain = duration * start.growth * math.exp(LOG_FLOOR)
        end = jnp.where(kinds.leaving & kinds.empty & (end <= 0), first_gain, end)
        # A state fed by one that is only now leaving zero waits for the next instant.
        end = jnp.where(kinds.absent, end - jax.lax.stop_gradient(end), end)
        after = jnp.where(kinds.logged, last, encode(end, positive))
        valid = jnp.isfinite(after) & succeeded
        return apply_bolus(system, t1, after), jnp.where(valid, error, jnp.inf)

    def _advance_signed(
        self, system: System, rates: TracedRates, t0: Array, t1: Array, first: Array, linear: Any
    ) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """Advance states that may all be negative, which needs none of the care taken at 0."""
        scale = jax.lax.stop_gradient(system.scale())

        def field(t: Array, x: Array) -> Array:
            if rates.has_state_powers:
                # The solver's own error may take a state just below 0, where it has no power.
                barely = (x < 0) & (x > -_BARELY_NEGATIVE * self.tolerance * scale)
                x -= jax.lax.stop_gradient(jnp.where(barely, x, 0.0))
            return rates(t, x)

        last, error, succeeded = self._take(field, t0, t1, first)
        size = jnp.abs(last) + scale
        if linear is not None:
            size = jnp.where(linear, jnp.maximum(size, jnp.abs(first)), size)
        error = jax.lax.stop_gradient(error / (self.tolerance * size))
        valid = jnp.isfinite(last) & succeeded
        return apply_bolus(system, t1, last), jnp.where(valid, error, jnp.inf)

    def _take(
        self, field: Callable[[Any, Array], Array], t0: Array, t1: Array, first: Array
    ) -> tuple[Array, Array, Bool[Array, ""]]:
        """Take one step of the solver. Return its end, its error, and whether it succeeded."""
        term = diffrax.ODETerm(lambda t, y, _: field(t, y))
        solver_state = self.solver.init(term, t0, t1, first, None)
        taken: Any = self.solver.step(term, t0, t1, first, None, solver_state, False)
        last, error, _, _, result = taken
        return last, error, result == diffrax.RESULTS.successful

    def _start(
        self, system: System, rates: TracedRates, t0: Array, t1: Array, stored: Array
    ) -> StepStart:
        """Look at the rates ahead, and empty any state that is as good as empty."""
        positive, moment = system.positive(), _MOMENT * self.instant
        # Looking near the end of the step sees a feed that ramps up from, or down to, nothing.
        ahead = t1 - 1e-6 * (t1 - t0)

        def growth_of(stored: Array) -> Array:
            still, t, x = jax.lax.stop_gradient((rates, ahead, levels(stored, positive)))
            return jax.lax.stop_gradient(relative_rates(still(t, x), x, system))

        start = StepStart(stored, growth_of(stored))
        if self.watch is not None:
            # Below the floor a logarithm cannot carry the effect of a feed, but an empty state can.
            gone = self.watch.fed & (stored <= LOG_FLOOR + 1) & ~is_empty(stored, positive)
            gone = ~usually(~(gone & (start.growth < 0)))
            stored = jnp.where(gone, as_empty(stored, positive), stored)
            start = StepStart(stored, jnp.where(gone, 0.0, start.growth))
        x = levels(stored, positive)
        if rates.time_powers:
            start = start._replace(origin=origins.find_origin(rates, t0, t1, x, self.instant))
        if not rates.has_state_powers:
            return start

        def settled() -> StepStart:
            t = t0 if start.origin is None else start.origin.regular(t0)
            slopes = pools.slopes_near(rates, t, x, is_empty(stored, positive))
            pool, states, moved = pools.settle(rates, t, x, positive, slopes, moment)
            after = jnp.where(moved, encode(jnp.where(moved, states, 1.0), positive), stored)
            empty, growth = is_empty(after, positive), growth_of(after)
            fed = empty & (growth > 0)
            swallowing = pools.swallows_its_feed(rates, ahead, levels(after, positive), fed)
            # While one pool is settled in an instant, any other that is about to empty waits.
            waiting = pool | (pool.any() & positive & (growth * moment < -1))
            held = waiting & ~empty & (t1 - t0 <= self.instant)
            drains = pools.drains(slopes, empty & ~pool, swallowing, moment)
            growth = jnp.where(swallowing, 0.0, growth)
            return StepStart(after, growth, start.origin, PoolRules(held, swallowing, drains))

        none, size = jnp.zeros(len(x), bool), len(x)
        calm = start._replace(pools=PoolRules(none, none, jnp.zeros((size, size))))
        sudden = is_empty(stored, positive) | (positive & (jnp.abs(start.growth) * moment > 1))
        return jax.lax.cond(usually(~sudden.any(), decisive=True), lambda: calm, settled)

    def _kinds(self, positive: Any, start: StepStart, duration: Array, linear: Any) -> StateKinds:
        empty, growth = is_empty(start.stored, positive), start.growth
        leaving = positive & (jnp.where(empty, jnp.abs(growth), growth) * self.instant > 0.01)
        flooded = positive & (growth * duration > _FLOODED)
        if linear is not None:
            flooded |= positive & linear & (start.stored > LOG_FLOOR)
        ordinary = usually(~(empty | leaving | flooded), decisive=True)
        # Where `ordinary` is assumed, these three become constants, and the other cases drop out.
        return StateKinds(positive & ordinary, empty & ~ordinary, leaving & ~ordinary)

    def _error(self, field: StepField, step: "_Taken") -> Float[Array, " n"]:
        """Return the signed error of each state in units of the tolerance."""
        kinds, origin = field.kinds, field.start.origin
        duration, change = step.t1 - step.t0, step.last - step.first
        allowed, is_instant = self.tolerance * step.size, duration <= self.instant
        if origin is not None or field.start.pools is not None:
            # A power can change so fast that the round-off of the time is the larger error.
            blur = jnp.abs(change) * origins.ROUND_OFF * jnp.abs(step.t1) / duration
            allowed += jnp.minimum(blur, _MOST_BLUR * step.size)
        error = jnp.where(kinds.absent, self._absent_error(field, step), step.error / allowed)
        if self.watch is not None:
            moving = jnp.abs(change) / (
                _WATCHED_FALL * jnp.sqrt(jnp.sqrt(jnp.sqrt(self.tolerance)))
            )
            watched = ~usually(~self.watch.fed) & kinds.logged
            error = _at_least(error, jnp.where(watched, moving**4, 0.0))
        # No relative error can be met on leaving zero, so it is done in a few instants.
        error = jnp.where(kinds.leaving & kinds.empty, jnp.inf, error)
        error = jnp.where(kinds.leaving & is_instant, 0.0, error)
        if origin is None or field.opening is None:
            return error

        share = jnp.where(kinds.absent, 0.0, jnp.abs(change) / step.size)
        error = _at_least(error, origin.roughness * share / self.tolerance)
        first = field.opening.error(origin, change, self.tolerance)
        first = jnp.where((kinds.leaving | kinds.empty) & (first < jnp.inf), 0.0, first / step.size)
        first = jnp.where(is_instant, jnp.where(origin.is_passed, first, 0.0), jnp.inf)
        return jnp.where(origin.opens, _at_least(error, first), error)

    def _absent_error(self, field: StepField, step: "_Taken") -> Float[Array, " n"]:
        absent, duration = field.kinds.absent, step.t1 - step.t0
        by_zero = False if self.watch is None else self.watch.by_zero

        def error() -> Array:
            # A feed may begin within the step, from a state that was at 0 when the step began.
            gain = duration * field(step.t1, jnp.where(absent, 0.0, step.last)) * ABSENT_UNIT
            stirs = jnp.where((jnp.abs(gain) > _STIRRING) & (duration > self.instant), jnp.inf, 0.0)
            if self.watch is None:
                return stirs
            allowed = jnp.where(by_zero, _WATCHED_GROWTH, _ABSENT_GROWTH) / duration
            growing = growth_error(jax.jacfwd(field, 1)(step.t0, step.first), absent, allowed)
            long = jnp.where(by_zero, (duration / (_WATCHED_INSTANTS * self.instant)) ** 4, 0.0)
            return jnp.maximum(stirs, jnp.where(self.watch.invaded, jnp.maximum(growing, long), 0))

        return jax.lax.cond(absent.any(), error, lambda: jnp.zeros(len(absent)))


class _Taken(NamedTuple):
    """A step's times, its `first` and `last` points, its error, and the `size` of each state."""

    t0: Float[Array, ""]
    t1: Float[Array, ""]
    first: Float[Array, " n"]
    last: Float[Array, " n"]
    error: Float[Array, " n"]
    size: Float[Array, " n"]


def _at_least(error: Array, least: Array) -> Array:
    """Return the signed `error`, or the `least` one where that is larger."""
    return jnp.where(least > jnp.abs(error), least, error)
