"""Chooses the mode after a switch, an event or a break in the schedules."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from debjax.numerics.hybrid.layers import fast_states
from debjax.numerics.hybrid.state import Layer, Progress, Setup, chosen
from debjax.numerics.hybrid.surfaces import margin_changes, survey, uneven
from debjax.numerics.ode.status import Status
from debjax.numerics.switches import SwitchKind

type Switches = Bool[Array, " switches"]

# The solve is chattering if so many switches come closer together than this share of its span.
_BURST = 200
_CLOSEST = 1e-7
# A longer array is a table, and not one of the thresholds by which two switches are told apart.
_LARGEST_THRESHOLDS = 16


def is_located(setup: Setup, now: Progress, leader: Array) -> Bool[Array, ""]:
    """Return whether the states have come to this margin in a way that has a derivative.

    They have not if they jumped past it, or if they only creep up to a corner.
    """
    found = now.survey
    left, slope = (found.margins - now.slack)[leader], found.slopes[leader]
    near = jnp.abs(left) <= 4 * (setup.reach(now.t, found)[leader] - 2 * setup.instant * slope)
    jumps = jnp.asarray(
        setup.for_margins(setup.layout.of_kind(SwitchKind.JUMP, SwitchKind.STEP), False)
    )
    steep = -slope * setup.span > 1e-5 * found.sizes[leader]
    return near & (slope < 0) & (jumps[leader] | steep) & jnp.isfinite(found.rates).all()


def crossed(setup: Setup, now: Progress, leader: Array) -> Progress:
    """Return the state once the margin `leader` has changed its switch, or ended its slide."""
    layout, count = setup.layout, len(setup.layout.switches)
    found, alone = now.survey, jnp.arange(count) == leader
    late = jnp.clip(found.margins[leader] / -found.slopes[leader], 0, setup.resolution(now.t))
    is_timed = jnp.asarray(setup.timed)[leader]
    nudge = jnp.where(is_timed, jnp.fmax(late, now.nudge), now.nudge)

    after = _flipped(setup, now, alone)
    if layout.by_state.any():
        after = chosen(is_timed, after, _at_threshold(setup, now, leader))
    if layout.slots:
        slot, to_other_side = (leader - count) % layout.slots, leader - count >= layout.slots
        ended = _flipped(setup, now, (now.mode.members == slot) & to_other_side)
        ended = _released(ended, jnp.arange(layout.slots) == slot)
        after = chosen(leader >= count, ended, after)
    return chosen(is_timed, after, _counted(setup, after))._replace(nudge=nudge)


def _flipped(setup: Setup, now: Progress, which: Switches) -> Progress:
    """Return the state with these switches changed, whose margins then change their sign."""
    mode = now.mode._replace(outcomes=setup.layout.flipped(now.mode.outcomes, which))
    margins = jnp.where(setup.for_margins(which, False), -1, 1) * now.survey.margins
    return now._replace(mode=mode, flipped=which, survey=now.survey._replace(margins=margins))


def _released(now: Progress, slots: Bool[Array, " slots"]) -> Progress:
    """Return the state with the slides in these slots ended."""

    def freed(places: Array) -> Array:
        return jnp.where((places[:, None] == jnp.arange(len(slots))) @ slots, -1, places)

    leaders = jnp.where(slots, -1, now.mode.leaders)
    mode = now.mode._replace(leaders=leaders, members=freed(now.mode.members))
    return now._replace(mode=mode, along=freed(now.along))


def _at_threshold(setup: Setup, now: Progress, leader: Array) -> Progress:
    """Return the state beyond a margin of the states, or sliding along it.

    One threshold is often tested in several places, and those switches must change together.
    """
    layout, count, found = setup.layout, len(setup.layout.switches), now.survey
    alone = jnp.arange(count) == leader
    along, identical = _same_surface(setup, now, leader)
    group = along & (found.slopes[:count] < 0) | alone
    together = _flipped(setup, now, group)
    beyond = survey(setup.held(together.mode), now.t, found.x)
    # Two thresholds that merely have the same value are passed in turn, each with its derivative.
    apart = _flipped(setup, now, group & identical | alone)
    after = chosen(jnp.sum(beyond.triggers > found.triggers) > 1, together, apart)
    if not layout.slots:
        return after

    is_pushed_back = beyond.slopes[leader] <= -1e-12 * found.slopes[leader]
    slides = is_pushed_back & (found.slopes[leader] < 0) & jnp.any(group & layout.can_slide)
    return chosen(slides, _sliding(setup, together, leader, along | alone), after)


def _same_surface(setup: Setup, now: Progress, leader: Array) -> tuple[Switches, Switches]:
    """Return the switches on the `leader`'s surface, and those on it whatever the parameters are.

    Margins of one surface are in proportion, and so change in proportion in every direction.
    """
    layout, count, found = setup.layout, len(setup.layout.switches), now.survey
    held, slopes = setup.held(now.mode), found.slopes

    def in_proportion(changes: Array) -> Array:
        waits = changes / slopes
        return jnp.abs(waits - waits[leader]) <= 1e-6 * jnp.abs(waits[leader])

    direction = (jnp.abs(found.x) + jnp.abs(found.rates) * now.plan.wanted) * uneven(len(found.x))
    parallel = in_proportion(margin_changes(held, now.t, found.x, jnp.zeros(()), direction))
    within = jnp.abs(found.margins[leader]) + setup.reach(now.t, found)[leader]
    near = jnp.abs(found.margins / slopes) <= 2 * within / jnp.abs(slopes[leader])
    along = (parallel & near)[:count] & layout.by_state & ~layout.of_kind(SwitchKind.STEP)

    def margins(thresholds: Any) -> Array:
        system = eqx.combine(thresholds, setup.system)
        return dataclasses.replace(held, system=system).evaluated(now.t, found.x).margins

    thresholds = eqx.filter(setup.system, _may_be_threshold)
    identical = in_proportion(jax.jvp(margins, (thresholds,), (_uneven_like(thresholds),))[1])
    return along & (now.along < 0), identical[:count]


def _may_be_threshold(leaf: Any) -> bool:
    return eqx.is_inexact_array(leaf) and leaf.size <= _LARGEST_THRESHOLDS


def _uneven_like(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    firsts = np.cumsum([1, *(leaf.size for leaf in leaves)])
    return structure.unflatten(
        jnp.where(jnp.isfinite(leaf) & (leaf != 0), leaf, 1.0)
        * uneven(leaf.size, int(first)).reshape(leaf.shape)
        for leaf, first in zip(leaves, firsts, strict=False)
    )


def _sliding(setup: Setup, now: Progress, leader: Array, along: Switches) -> Progress:
    """Return the state in which the switches that have just been `flipped` begin a slide."""
    slots, x = jnp.arange(setup.layout.slots), now.survey.x
    free = now.mode.leaders < 0
    slot = jnp.argmax(free)
    mode = now.mode._replace(
        leaders=jnp.where(slots == slot, leader, now.mode.leaders),
        members=jnp.where(now.flipped, slot, now.mode.members),
    )
    status = jnp.where(free.any(), now.status, Status.CHATTERING.value)
    now = now._replace(mode=mode, along=jnp.where(along, slot, now.along), status=status)
    if len(slots) == 1:
        return now
    # Slides go on together only if their effects add up. Of two pools that limit one process, the
    # one that ran out last takes over.
    held = setup.held(mode)
    own = held.on_side(now.t, x, mode.outcomes).rates
    changes = held.other_sides(now.t, x) - own
    joint = held.on_side(now.t, x, setup.layout.flipped(mode.outcomes, mode.members >= 0)).rates
    size = jnp.abs(own) + jnp.abs(changes).sum(axis=0)
    adds_up = jnp.all(jnp.abs(joint - own - changes.sum(axis=0)) <= 1e-9 * size)
    return _released(now, ~adds_up & (slots != slot))


def _counted(setup: Setup, now: Progress) -> Progress:
    """Count one more switch, and end the solve if a whole burst of them has taken no time."""
    count, since = now.burst
    full = count >= _BURST
    chatters = full & (now.t - since < _BURST * _CLOSEST * setup.span)
    return now._replace(
        burst=(jnp.where(full, 0, count + 1), jnp.where(full, now.t, since)),
        status=jnp.where(chatters, Status.CHATTERING.value, now.status),
    )


def _timed(setup: Setup, now: Progress, fired: Array) -> Progress:
    """Note the time of the events that have `fired`, and end the solve if they are piling up.

    Ever shorter intervals, like those of a bouncing ball, reach round-off long before they make a
    whole burst. The threshold would then be passed unseen.
    """
    last, before_last = now.fired
    piling_up = fired & (now.t > last) & (now.t - before_last < 2 * _CLOSEST * setup.span)
    return now._replace(
        fired=jnp.where(fired, jnp.stack([jnp.full_like(last, now.t), last]), now.fired),
        status=jnp.where(piling_up.any(), Status.CHATTERING.value, now.status),
    )


def after_reset(setup: Setup, now: Progress, due: Array, x: Array) -> Progress:
    """Return the state once the `due` events, or else a break, have set the states to `x`."""
    count, is_event = len(setup.layout.switches), due.any()
    mode = now.mode._replace(segment_time=jnp.where(is_event, now.mode.segment_time, now.t))
    held, found, seen = setup.held(mode), now.survey, now.seen
    change = held.evaluated(now.t, x).margins - found.margins
    moved = jnp.abs(change) > 2 * setup.reach(now.t, found)
    is_valid = setup.stepper.is_valid(setup.system, x)
    now = now._replace(
        mode=mode,
        seen=now.seen + due,
        unsettled=is_event & (now.row >= 0),
        at_break=now.at_break & is_event,
        status=jnp.where(is_valid, now.status, Status.BAD_EVENT.value),
    )
    if setup.layout.slots:
        slots = jnp.arange(setup.layout.slots)[:, None]
        now = _released(now, jnp.any((now.along == slots) & moved[:count], axis=1))
    if not (setup.layout.events and setup.layout.by_state.any()):
        return now
    now = _timed(setup, now, due & jnp.any(now.flipped & setup.layout.by_state))
    # An event that sets the states right back on its threshold has not passed that threshold.
    # The margin after it would then be the same if the event had come a little later.
    later = jax.jvp(
        lambda t, x: setup.system.after_events(t, x, due, seen)[0],
        (now.t, found.x),
        (jnp.ones(()), found.rates),
    )[1]
    slopes = margin_changes(held, now.t, x, jnp.ones(()), later)
    pinned = is_event & ~moved & (jnp.abs(slopes) < 1e-6 * jnp.abs(found.slopes))
    undone = now.flipped & pinned[:count] & setup.layout.of_kind(SwitchKind.JUMP)
    # An event that follows no switch was set off by another event.
    now = chosen(is_event & ~now.flipped.any(), _counted(setup, now), now)
    return _flipped(setup, now, undone & (now.along < 0))._replace(flipped=jnp.zeros_like(undone))


def refreshed(setup: Setup, now: Progress, stored: Array) -> Progress:
    """Return the state with every switch in the mode that suits the `stored` states.

    A margin may have jumped, because the states or the schedules did, or another switch changed.
    """
    x, count = setup.states(stored), len(setup.layout.switches)
    before = jnp.where(setup.layout.of_kind(SwitchKind.STEP), 0.0, now.survey.margins[:count])
    reach = setup.reach(now.t, now.survey)[:count]
    # A margin that has jumped to exactly 0, as `n >= 1` does, will never pass it by moving.
    has_jumped = (before > 2 * reach) | (now.survey.slopes[:count] == 0) & ~now.flipped
    floors = jnp.where(has_jumped, np.finfo(float).tiny, jnp.fmin(before, 0.0) - 2 * reach)
    floors = jnp.where(now.along >= 0, -jnp.inf, floors)
    mode = now.mode._replace(outcomes=setup.held(now.mode).mended(now.t, x, floors))
    held = setup.held(mode)
    found = survey(held, now.t, x)
    layer = now.layer
    if setup.stepper.is_stiff:
        horizon = jnp.where(layer.fast.any(), layer.horizon, now.plan.wanted)
        layer = Layer(fast_states(held, now.t, x, found.rates, horizon), horizon, jnp.asarray(0))
    return now._replace(
        mode=mode,
        survey=found,
        slack=setup.for_margins(jnp.fmin(found.margins[:count], 0.0), 0.0),
        seen=jnp.minimum(now.seen, found.triggers),
        latest=jnp.full((), jnp.inf),
        draining=now.draining & (x > 0),
        layer=layer,
    )
