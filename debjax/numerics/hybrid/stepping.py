"""Plans each step of a hybrid solve, and accepts or rejects it."""

from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.numerics.hybrid import crossings
from debjax.numerics.hybrid.layers import lasting_error
from debjax.numerics.hybrid.state import Layer, Margins, Progress, Setup, chosen, when
from debjax.numerics.hybrid.surfaces import Survey, survey
from debjax.numerics.hybrid.updates import Advance
from debjax.numerics.ode.status import Status

# A margin's own slope aims a step at it only when it is within this share of a step.
_NEAR = 1e-3
# A step towards the end of a pool goes this share of the way, so that the pool stays above 0.
_SHORT_OF_EMPTY = 0.9
# In an initial layer the steps shrink and grow by up to this factor, for at most so many steps.
_LAYER_FACTOR = 100.0
_MOST_LAYER_STEPS = 24


class Due(NamedTuple):
    """The margins that have been reached, and for each the pools that run out with it."""

    margins: Bool[Array, " margins"]
    pools: Bool[Array, "margins n"]


def due(setup: Setup, now: Progress) -> Due:
    """Return the margins that must change their switches before another step is taken."""
    found, reach = now.survey, setup.reach(now.t, now.survey)
    left, falling = found.margins - now.slack, found.slopes < 0
    pools = _ending_with(setup, found, 1e-6) & (_lasting(setup, found) <= 4 * setup.instant)
    reached = falling & (left <= jnp.where(setup.timed, reach, 0.0))
    return Due(now.watched(setup) & (reached | (left < -reach) | pools.any(axis=1)), pools)


def planned(setup: Setup, now: Progress) -> Advance:
    """Return the next step to attempt."""
    found, stop = now.survey, setup.controller.tstops[now.plan.stop]
    aim, _ = _levels(setup, now, found)
    waits = (found.margins - aim) / -found.slopes
    near = setup.timed | (waits < _NEAR * now.plan.wanted)
    at_zero = _ending_with(setup, found, 1e-6).any(axis=1)
    waits *= jnp.where(at_zero, _SHORT_OF_EMPTY, 1.0)
    aimed = now.watched(setup) & (found.slopes < 0) & (near | at_zero & now.draining.any())
    wait = jnp.where(aimed & (waits >= 0), waits, jnp.inf).min(initial=jnp.inf)

    plan = now.plan._replace(wanted=jnp.minimum(now.plan.wanted, now.longest))
    t1 = jnp.minimum(setup.controller.next_time(now.t, plan), now.t + wait)
    resolution = setup.resolution(t1)
    t1 = jnp.maximum(jnp.minimum(t1, now.latest), now.t + now.nudge + resolution / 2)
    lands = t1 >= stop - resolution / 2
    t1 = jnp.where(lands, stop, t1)
    linear = now.layer.fast | now.draining if setup.stepper.is_stiff else now.layer.fast
    return Advance(t1, jnp.minimum(now.nudge, (t1 - now.t) / 2), lands, linear)


def judged(
    setup: Setup, now: Progress, step: Advance, stored: Array, errors: Array
) -> tuple[Progress, Bool[Array, ""]]:
    """Return the state after an attempt that ended at `stored`, and whether it was accepted."""
    held, start, duration = setup.held(now.mode), now.survey, step.t1 - now.t
    end = survey(held, step.t1, setup.states(stored))
    errors = jnp.where(jnp.isnan(errors), jnp.inf, errors)
    whole_error = error = jnp.abs(errors).max()
    ahead = now._replace(t=step.t1, survey=end)
    in_layer = now.layer.fast.any()
    if setup.stepper.is_stiff:
        horizon = jnp.minimum(now.layer.horizon, setup.controller.tstops[now.plan.stop] - step.t1)
        error = when(
            in_layer & jnp.isfinite(error) & ~due(setup, ahead).margins.any(),
            lambda x: lasting_error(
                held, step.t1, x, errors, now.layer.fast, horizon, setup.tolerance
            ),
            end.x,
            error,
        )

    logged = ~step.linear & setup.system.positive() if setup.stepper.is_stiff else jnp.array(False)
    x = crossings.states_at_probe(start, end, duration, logged)
    probe = survey(held, now.t + crossings.PROBE * duration, x)
    # A step that is far off says nothing of the margins that read its states.
    watched = now.watched(setup) & (setup.timed | (error < 1e4)) & (duration > setup.instant)
    margins = crossings.judge((start, probe, end), duration, *_levels(setup, now, end), watched)

    accurate, _, _, _, plan, result = setup.controller.adapt_step_size(
        now.t, step.t1, None, None, None, error, setup.stepper.error_order, now.plan
    )
    accepted = accurate & ~margins.too_long
    plan = chosen(accurate & ~accepted, now.plan, plan)
    plan = plan._replace(wanted=_in_layer(setup, now, plan.wanted, duration, error))
    share = when(margins.too_long, crossings.Judged.share, margins, jnp.ones(()))
    stalled = result != diffrax.RESULTS.successful
    now = now._replace(plan=plan, status=jnp.where(stalled, Status.STALLED.value, now.status))

    steps = now.layer.steps + in_layer
    through = (whole_error <= 1) & (duration > 0.01 * now.layer.horizon)
    fast = now.layer.fast & ~through & (steps < _MOST_LAYER_STEPS)
    at_break = step.lands & setup.breaks[ahead.plan.stop]
    ahead = now._replace(
        t=step.t1,
        survey=end,
        flipped=jnp.zeros_like(now.flipped),
        latest=jnp.full((), jnp.inf),
        longest=_longest(now, duration, margins.stretch),
        nudge=jnp.zeros(()),
        draining=_draining(setup, start, end, duration),
        layer=Layer(fast, now.layer.horizon, steps),
        row=jnp.where(step.lands, ahead.plan.stop + 1, -1),
        unsettled=jnp.asarray(False),
        at_break=at_break,
        moved=now.moved & ~step.lands,
    )
    latest = jnp.minimum(now.t + duration * share, step.t1 - setup.resolution(step.t1))
    again = now._replace(latest=jnp.where(margins.too_long, latest, now.latest))
    return chosen(accepted, ahead, again), accepted


def _levels(setup: Setup, now: Progress, found: Survey) -> tuple[Margins, Margins]:
    """Return the level of each margin at which a step should end, and the lowest at which it may.

    A state's threshold is passed by a little, so that the rates beyond it are defined there.
    """
    reach = setup.reach(now.t, found)
    return now.slack - jnp.where(setup.timed, 0.0, reach / 2), now.slack - reach


def _longest(now: Progress, duration: Array, stretch: Array) -> Array:
    """Return the longest step for the margins, which a step that was cut short does not lower."""
    says_little = (duration < 0.3 * now.longest) | now.layer.fast.any()
    return jnp.maximum(stretch * duration, jnp.where(says_little, now.longest, 0.0))


def _in_layer(setup: Setup, now: Progress, wanted: Array, duration: Array, error: Array) -> Array:
    """Return the next step's length, which may change fast while a layer is entered or left."""
    factor = 0.9 * (error + 1e-12) ** (-1 / setup.stepper.error_order)
    bold = jnp.minimum(duration * jnp.clip(factor, 0.03, _LAYER_FACTOR), now.layer.horizon)
    bold = jnp.where(error <= 1, jnp.maximum(bold, wanted), jnp.minimum(bold, wanted))
    return jnp.where(now.layer.fast.any() & jnp.isfinite(error), bold, wanted)


def _lasting(setup: Setup, found: Survey) -> Float[Array, " n"]:
    """Return how long each pool would last at its present rate of loss."""
    falling = setup.stepper.pools(setup.system) & (found.rates < 0) & (found.x > 0)
    return jnp.where(falling, found.x / -found.rates, jnp.inf)


def _ending_with(setup: Setup, found: Survey, within: float) -> Bool[Array, "margins n"]:
    """Return which margins would reach 0 just as which pools run out, to `within` that share."""
    waits = (found.margins / -found.slopes)[:, None]
    return (jnp.abs(waits / _lasting(setup, found) - 1) < within) & ~setup.timed[:, None]


def _draining(setup: Setup, start: Survey, end: Survey, duration: Array) -> Bool[Array, " n"]:
    """Return the pools that run out in a finite time, at a switch. Their logarithms would blow up.

    The time that a pool would last stays the same in an exponential decay, but here it shrinks.
    """
    shrinks = _lasting(setup, start) - _lasting(setup, end) > 0.3 * duration
    return shrinks & _ending_with(setup, end, 0.1).any(axis=0)
