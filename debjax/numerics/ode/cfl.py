"""Explicit steps that follow a system's pace, as a diffrax solver and its controller.

An explicit solver that is left to find its own limit of stability gets right values and false
gradients. Here the system says how fast it is, and no step comes near that limit. The steps are
also continuous in the parameters, save at a rare rejection, so that a run is a smooth function.
"""

from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from debjax.jax_internals.hoisting import Hoisted, hoist
from debjax.numerics.ode import ssp
from debjax.numerics.ode.system import CflSystem, States

# A step aims at this share of the longest that keeps counts positive, and at the tolerance.
_SAFETY = 0.9
# It is rejected only if it ends this far beyond either.
_MOST_HASTE, _MOST_ERROR = 1.4, 8.0
_LEAST_FACTOR, _GREATEST_FACTOR = 0.2, 3.0
# A step towards an event that is still far off stops this much short of where it seems to be.
_SHORT_OF_EVENT = 0.97


class StepDiagnostics(NamedTuple):
    """What the end of a step says about it, and about the next.

    Attributes:
        error: in units of the tolerance; infinite if a state is not a number or is below zero.
        cfl_rate: the system's, there.
        overrun: the time since an event that the step should have ended at; otherwise 0.
        clear: how far the next step may go before an event.
    """

    error: Float[Array, ""]
    cfl_rate: Float[Array, ""]
    overrun: Float[Array, ""]
    clear: Float[Array, ""]


class Stepper(eqx.Module):
    """A paced system's functions, with all that is the same at each step worked out once."""

    rates: Hoisted
    settle: Hoisted
    judge: Hoisted

    @classmethod
    def of(cls, system: CflSystem, start: States, tolerance: Array) -> "Stepper":
        """The stepper for states like `start`."""
        t = jnp.zeros(())

        def settle(t0: Array, t1: Array, y: States) -> tuple[States, Array]:
            y, overrun = _pass_event(system, t1, y, (t0 + t1) / 2, tolerance)
            return system.with_bolus(t1, y), overrun

        def judge(t0: Array, t1: Array, y0: States, y1: States, errors: States) -> StepDiagnostics:
            segment_time = (t0 + t1) / 2
            cfl_rate = system.cfl_rate(t1, y1, segment_time)
            error = system.relative_error(y0, y1, errors) / tolerance
            wait = -_overdue(system, t1, y1, segment_time).max()
            clear = wait * jnp.where(wait * cfl_rate > 0.01, _SHORT_OF_EVENT, 1.0)
            return StepDiagnostics(
                error, cfl_rate, t, jnp.maximum(clear, 1e-3 * _window(cfl_rate, tolerance))
            )

        return cls(
            hoist(system.rates, t, start, t),
            hoist(settle, t, t, start),
            jax.lax.stop_gradient(hoist(judge, t, t, start, start, start)),
        )

    def advance(self, t0: Array, t1: Array, y0: States) -> tuple[States, States, States]:
        """As `ssp.step`: before any event or kick at `t1`."""
        return ssp.step(lambda t, y: self.rates(t, y, (t0 + t1) / 2), t0, t1, y0)


class CflSolver(diffrax.AbstractAdaptiveSolver):
    """SSPRK(10,4) for the `Stepper` that is given as `args`. Its error is a `StepDiagnostics`."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def error_order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> States:
        return args.rates(t0, y0, t0)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[States, Any, dict[str, States], None, diffrax.RESULTS]:
        y1, verdict = _step(args, t0, t1, y0)
        return y1, verdict, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


@eqx.filter_jit  # diffrax traces a step several times
def _step(stepper: Stepper, t0: Array, t1: Array, y0: States) -> tuple[States, StepDiagnostics]:
    y1, errors, _ = stepper.advance(t0, t1, y0)
    y1, overrun = stepper.settle(t0, t1, y1)
    verdict = stepper.judge(t0, t1, *jax.lax.stop_gradient((y0, y1, errors)))
    return y1, verdict._replace(overrun=jax.lax.stop_gradient(overrun))


class NextStep(NamedTuple):
    """The index of the next stop, and the step that would be taken if nothing were near."""

    stop: Int[Array, ""]
    wanted: Float[Array, ""]


class CflController(diffrax.AbstractStepSizeController):
    """Steps as long as the pace and the tolerance allow, cut short at each stop and event.

    Attributes:
        tstops: increasing times after the start. The last is the end, which may be repeated.
        longest: the longest step allowed.
    """

    tstops: Float[Array, " stops"]
    longest: Float[Array, ""]

    def wrap(self, direction: Any) -> "CflController":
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
    ) -> tuple[Array, NextStep]:
        verdict = args.judge(t0, t0, *jax.lax.stop_gradient((y0, y0, y0)))
        plan = NextStep(jnp.asarray(0), jnp.fmin(0.05 / verdict.cfl_rate, 0.01 * self.longest))
        return self._next_time(t0, plan, verdict.clear), plan

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: NextStep,
    ) -> tuple[Array, Array, Array, bool, NextStep, diffrax.RESULTS]:
        plan, verdict, step = controller_state, y_error, t1 - t0
        sound = (verdict.error <= _MOST_ERROR) & (
            step * verdict.cfl_rate <= _MOST_HASTE * ssp.REACH
        )
        accepted = sound & (verdict.overrun == 0)

        # A step that was cut short says little, so it counts by its share of a whole one.
        share = step / plan.wanted
        factor = share * (verdict.error + 1e-8) ** (-1 / error_order)
        factor = jnp.clip(factor, _LEAST_FACTOR, _GREATEST_FACTOR) ** (0.7 * share)
        wanted = jnp.minimum(plan.wanted * factor, _SAFETY * ssp.REACH / verdict.cfl_rate)
        wanted = jnp.where(sound, jnp.minimum(wanted, self.longest), step / 3)
        clear = jnp.where(accepted, verdict.clear, jnp.maximum(step - verdict.overrun, step / 10))

        landed = accepted & (t1 >= self.tstops[plan.stop])
        plan = NextStep(jnp.minimum(plan.stop + landed, len(self.tstops) - 1), wanted)
        now = jnp.where(accepted, t1, t0)
        stalled = ~(wanted > 1e-15 * jnp.abs(now) + 1e-30 * self.longest)
        result = diffrax.RESULTS.where(
            stalled, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful
        )
        return accepted, now, self._next_time(now, plan, clear), False, plan, result

    def _next_time(self, now: Array, plan: NextStep, clear: Array) -> Array:
        return jnp.minimum(now + jnp.fmin(plan.wanted, clear), self.tstops[plan.stop])


def _window(cfl_rate: Array, tolerance: Array) -> Array:
    """A step may end this near an event. The square of it, in units of the pace, is harmless."""
    return 0.1 * jnp.sqrt(tolerance) / cfl_rate


def _overdue(
    system: CflSystem, t: Array, y: States, segment_time: Array
) -> Float[Array, " events"]:
    """The time since each event's level rose through 0, by its slope; negative if it is to come."""
    if not jax.eval_shape(system.event_functions, t, y, segment_time).size:
        return jnp.full(1, -jnp.inf)
    slopes = jnp.ones(()), system.rates(t, y, segment_time)
    event_functions, rises = jax.jvp(
        lambda t, y: system.event_functions(t, y, segment_time), (t, y), slopes
    )
    rises = jax.lax.stop_gradient(rises)
    rising = rises > 1e-200
    return jnp.where(rising, event_functions / jnp.where(rising, rises, 1.0), -jnp.inf)


def _pass_event(
    system: CflSystem, t: Array, y: States, segment_time: Array, tolerance: Array
) -> tuple[States, Array]:
    """Make the event that is due, if one is, and say by how long the step has missed it.

    The states go back to the moment of the event, and forward again at their new rates. That delay
    is tiny, but its derivative is what carries a gradient through the event's time.
    """
    if not jax.eval_shape(system.event_functions, t, y, segment_time).size:
        return y, jnp.zeros(())
    overdue = _overdue(system, t, y, segment_time)
    window = jax.lax.stop_gradient(_window(system.cfl_rate(t, y, segment_time), tolerance))
    due = overdue.max() > -window
    which = due & (jnp.arange(len(overdue)) == overdue.argmax())
    delay = jnp.where(which, overdue, 0.0).sum()

    def moved(y: States, by: Array) -> States:
        return jax.tree.map(lambda x, slope: x + by * slope, y, system.rates(t, y, segment_time))

    after = moved(system.after_event(t, moved(y, -delay), segment_time, which), delay)
    # A state that the event starts from 0 is just below it if the step ended a little early.
    after = jax.tree.map(lambda x, own: jnp.where(due, x, own), system.floored(after), y)
    return after, jnp.where(delay > window, delay, 0.0)
