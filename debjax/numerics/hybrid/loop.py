"""The loop of a hybrid solve, which makes one update in each turn and keeps a tape of them."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from debjax.numerics.hybrid import stepping, transitions, updates
from debjax.numerics.hybrid.state import Layer, Progress, Setup, chosen, when
from debjax.numerics.hybrid.surfaces import HeldSystem, SwitchMode, survey
from debjax.numerics.hybrid.updates import CLOCK, Advance, Point, Reset, Shift
from debjax.numerics.ode.status import Status
from debjax.numerics.ode.system import System
from debjax.support.trees import with_row

# Nothing is known yet of how fast the margins vary, so the first step is this share of the solve.
_FIRST_SHARE = 1e-5


class Action(enum.IntEnum):
    """What one turn of the loop does, in order of precedence.

    Attributes:
        EVENTS: It applies the events whose triggers have risen.
        SWITCH: It changes a switch whose margin has been reached.
        SETTLE: It shifts the point to the clock's own time, for an output or a break.
        BREAK: It adds any bolus, and moves on to the next segment of the schedules.
        STEP: It attempts a step.
        NONE: The solve is over.
    """

    EVENTS = 0
    SWITCH = 1
    SETTLE = 2
    BREAK = 3
    STEP = 4
    NONE = 5


class Update(NamedTuple):
    """All that is needed to repeat one turn's update of the point.

    Attributes:
        t: The time before it.
        mode: That of the switches before it.
        flows: Whether it is the step `flow`.
        shifts: Whether it is the `shift`.
        resets: Whether it is the `reset`. A switch that is not located is none of the three.
        row: The row of the results that it writes, or -1.
    """

    t: Float[Array, ""]
    mode: SwitchMode
    flows: Array
    flow: Advance
    shifts: Array
    shift: Shift
    resets: Array
    reset: Reset
    row: Int[Array, ""]


class UpdateTape(NamedTuple):
    """Each update as a row of numbers, and the points before those at regular intervals."""

    updates: Float[Array, "capacity width"]
    checkpoints: Float[Array, "blocks n+1"]


class Turn(NamedTuple):
    """The state of the loop between two turns.

    Attributes:
        point: The states, which alone have a derivative.
        now: The rest of the solve's state.
        action: The number of the next `Action`.
        target: The next margin to be reached, and the pool that runs out with it.
        refused: The states that an event gave, if they are not allowed.
        attempts: The number of turns.
        steps: The number of steps accepted.
        length: The number of updates accepted.
        at_stops: The stored states at the start and at each stop, and a last row that is not used.
        tape: The record for the adjoint, if one is kept.
    """

    point: Point
    now: Progress
    action: Int[Array, ""]
    target: Shift
    refused: Float[Array, " n"]
    attempts: Int[Array, ""]
    steps: Int[Array, ""]
    length: Int[Array, ""]
    at_stops: Float[Array, "rows n"]
    tape: UpdateTape | None


def run_loop(
    setup: Setup,
    system: System,
    start: Float[Array, " n"],
    t0: Array,
    valid: Array,
    max_attempts: Any,
    taped: bool,
) -> Turn:
    """Solve from the stored states `start`. `system` is the `setup`'s, with its derivatives."""

    def turn(state: Turn) -> Turn:
        update = _next_update(setup, state.now, state.action, state.target)
        point, now, refused, accepted = _take(setup, system, state, update)
        # Each row is written again and again, and last by the update that it is meant for.
        row = jnp.where(accepted & (update.row >= 0), update.row, len(state.at_stops) - 1)
        tape = state.tape
        if tape is not None:
            block, place = divmod(state.length, setup.stepper.stretch)
            block = jnp.where(place == 0, block, len(tape.checkpoints) - 1)
            tape = UpdateTape(
                with_row(tape.updates, state.length, ravel_pytree(update)[0]),
                with_row(tape.checkpoints, block, jnp.append(*state.point)),
            )
        action, target = _next_action(setup, now)
        return Turn(
            point=point,
            now=now,
            action=action,
            target=target,
            refused=refused,
            attempts=state.attempts + 1,
            steps=state.steps + (accepted & update.flows),
            length=state.length + accepted,
            at_stops=with_row(state.at_stops, row, point.stored),
            tape=tape,
        )

    now = _starting(setup, start, t0, valid)
    action, target = _next_action(setup, now)
    tape, zero = None, jnp.zeros((), int)
    if taped:
        width = len(ravel_pytree(blank_update(setup))[0])
        blocks = max_attempts // setup.stepper.stretch + 2
        tape = UpdateTape(
            jax.lax.empty((max_attempts, width), float),
            jax.lax.empty((blocks, len(start) + 1), float),
        )
    first = Turn(
        point=Point(start, jnp.zeros(())),
        now=now,
        action=action,
        target=target,
        refused=now.survey.x,
        attempts=zero,
        steps=zero,
        length=zero,
        at_stops=jnp.zeros((len(setup.controller.tstops) + 2, len(start))),
        tape=tape,
    )
    return jax.lax.while_loop(
        lambda state: (state.action != Action.NONE.value) & (state.attempts < max_attempts),
        turn,
        first,
    )


def blank_update(setup: Setup) -> Update:
    """Return an update that does nothing, for the shapes and types of its parts."""
    layout, zero, no, none = setup.layout, jnp.zeros(()), jnp.asarray(False), jnp.full((), -1)
    count = len(layout.switches)
    linear = jnp.zeros(len(setup.system.positive()) * setup.stepper.is_stiff, bool)
    return Update(
        t=zero,
        mode=SwitchMode(zero, jnp.zeros(count), jnp.full(layout.slots, -1), jnp.full(count, -1)),
        flows=no,
        flow=Advance(zero, zero, no, linear),
        shifts=no,
        shift=Shift(none, none),
        resets=no,
        reset=Reset(jnp.zeros(layout.events, bool), jnp.zeros(layout.events)),
        row=none,
    )


def _starting(setup: Setup, start: Array, t0: Array, valid: Array) -> Progress:
    """Return the state at the start, which is a break. No trigger has risen yet."""
    x, blank = setup.states(start), blank_update(setup)
    mode = blank.mode._replace(segment_time=t0)
    mode = mode._replace(outcomes=setup.held(mode).mended(t0, x, None))
    found = survey(setup.held(mode), t0, x)
    sizes = jnp.abs(x) + jnp.where(setup.system.positive(), 0.0, setup.system.scale())
    relative = jnp.where(found.rates == 0, 0.0, found.rates / sizes)
    _, plan = setup.controller.init(None, t0, None, None, None, None, lambda *_: relative, None)
    return Progress(
        t=t0,
        mode=mode,
        survey=found,
        slack=jnp.zeros_like(found.margins),
        along=mode.members,
        flipped=mode.members >= 0,
        seen=found.triggers,
        plan=plan,
        latest=jnp.full((), jnp.inf),
        longest=_FIRST_SHARE * setup.span,
        nudge=jnp.zeros(()),
        draining=jnp.zeros(len(x), bool),
        layer=Layer(blank.flow.linear, jnp.zeros(()), jnp.asarray(0)),
        row=jnp.asarray(0),
        unsettled=jnp.asarray(False),
        at_break=jnp.asarray(True),
        moved=jnp.asarray(False),
        burst=(jnp.asarray(0), t0),
        fired=jnp.full((2, setup.layout.events), -jnp.inf),
        status=jnp.where(valid, Status.OK.value, Status.INVALID_INPUT.value),
    )


def _next_action(setup: Setup, now: Progress) -> tuple[Array, Shift]:
    """Return the number of the next action, and the first margin that has been reached."""
    due = stepping.due(setup, now)
    margin = jnp.argmax(jnp.append(due.margins, True))
    pools = jnp.any(due.pools & (jnp.arange(len(due.margins)) == margin)[:, None], axis=0)
    needs_clock = now.unsettled | now.at_break | (not setup.system.locates_states)
    possible = [
        jnp.any(now.survey.triggers > now.seen),
        due.margins.any(),
        now.moved & (now.row >= 0) & needs_clock & jnp.isfinite(now.survey.rates).all(),
        now.at_break,
        now.t < setup.controller.tstops[-1],
        True,
    ]
    action = jnp.where(now.status == Status.OK, jnp.argmax(jnp.array(possible)), Action.NONE.value)
    return action, Shift(margin, jnp.where(pools.any(), jnp.argmax(pools), -1))


def _next_update(setup: Setup, now: Progress, action: Array, target: Shift) -> Update:
    flow = stepping.planned(setup, now)
    flows, settles = action == Action.STEP.value, action == Action.SETTLE.value
    switches = action == Action.SWITCH.value
    located = transitions.is_located(setup, now, target.margin) if now.slack.size else False
    row = jnp.where(flows, jnp.where(flow.lands, now.plan.stop + 1, -1), now.row)
    return Update(
        t=now.t,
        mode=now.mode,
        flows=flows,
        flow=flow,
        shifts=settles | switches & located,
        shift=chosen(settles, Shift(jnp.asarray(CLOCK), jnp.asarray(-1)), target),
        resets=(action == Action.EVENTS.value) | (action == Action.BREAK.value),
        reset=Reset(now.survey.triggers > now.seen, now.seen),
        # An output at the time of a mere switch has been written already, by the step before it.
        row=jnp.where(switches, -1, row),
    )


def _take(
    setup: Setup, system: System, state: Turn, update: Update
) -> tuple[Point, Progress, Array, Array]:
    """Make an update. Return the point, the state, any refused states, and whether it stands."""
    held = HeldSystem(system, update.mode, setup.layout)

    def step(inputs: tuple[Point, Progress]) -> tuple[Point, Progress, Array]:
        point, now = inputs
        end, errors = updates.flow(setup.stepper, held, now.t, point, update.flow)
        stored, errors = jax.lax.stop_gradient((end.stored, errors))
        now, accepted = stepping.judged(setup, now, update.flow, stored, errors)
        return chosen(accepted, end, point), now, accepted

    def reset(inputs: tuple[Point, Progress]) -> tuple[Point, Progress, Array]:
        point, now = inputs
        point, x = updates.reset(system, now.t, point, update.reset)
        x = jax.lax.stop_gradient(x)
        return point, transitions.after_reset(setup, now, update.reset.due, x), x

    def switch(now: Progress) -> Progress:
        return transitions.crossed(setup, now, update.shift.margin)

    def no_step(inputs: tuple[Point, Progress]) -> tuple[Point, Progress, Array]:
        point, now = inputs
        point = when(
            update.shifts,
            lambda old: updates.shift(held, update.t, old, update.shift),
            point,
            point,
        )
        if now.slack.size:
            now = when(state.action == Action.SWITCH.value, switch, now, now)
        point, now, refused = when(update.resets, reset, (point, now), (point, now, state.refused))
        moved = jnp.where(update.shifts, update.shift.margin != CLOCK, now.moved)
        return point, transitions.refreshed(setup, now._replace(moved=moved), point.stored), refused

    point, now = state.point, state.now
    point, now, accepted = when(update.flows, step, (point, now), (point, now, jnp.asarray(True)))
    point, now, refused = when(~update.flows, no_step, (point, now), (point, now, state.refused))
    return point, now, refused, accepted
