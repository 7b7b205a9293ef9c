"""A hybrid solve as a differentiable function, with a discrete adjoint over its updates."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from debjax.numerics.hybrid import updates
from debjax.numerics.hybrid.loop import Action, Update, UpdateTape, blank_update, run_loop
from debjax.numerics.hybrid.state import Setup, when
from debjax.numerics.hybrid.steppers import CflStepper, RaveledSystem, StepMethod, StiffStepper
from debjax.numerics.hybrid.surfaces import HeldSystem, Layout
from debjax.numerics.hybrid.updates import Point
from debjax.numerics.llvm import lowered
from debjax.numerics.ode.adjoint import (
    LARGEST_COTANGENT,
    Ending,
    Solution,
    SolvePlan,
    blank_unless_ok,
    solve_with_adjoint,
)
from debjax.numerics.ode.controller import LandingController
from debjax.numerics.ode.log_states import LogStateSolver
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.status import Status
from debjax.numerics.ode.stored import decode, encode
from debjax.numerics.ode.system import System
from debjax.numerics.ode.zero.inputs import Watched, watch
from debjax.numerics.searching import count_below
from debjax.support.trees import repeated, take, with_row, without_derivative


def hybrid_solve(
    system: System,
    layout: Layout,
    x0: Float[Array, " n"],
    t0: Float[Array, ""],
    times: Float[Array, " times"],
    integrator: Integrator,
    valid: Bool[Array, ""] | bool,
    lower: bool = False,
) -> Solution:
    """Solve a system with this `layout` of switches. If `lower`, LLVM compiles the loops."""
    start = encode(x0, system.positive())
    jump_ts = jax.lax.stop_gradient(system.jump_ts())
    plan = _HybridPlan.plan(integrator, t0, times, jump_ts, valid & jnp.isfinite(start).all())
    known = jnp.sort(jnp.append(jump_ts, jnp.inf))
    breaks = known[count_below(known, plan.tstops)] == plan.tstops
    plan = dataclasses.replace(plan, breaks=breaks, layout=layout, lower=lower)
    if not isinstance(system, RaveledSystem):
        plan = dataclasses.replace(plan, watch=watch(system, x0, t0, plan.end, lower))
    solved = solve_with_adjoint((system, start), plan)
    return dataclasses.replace(solved, states=decode(solved.states, system.positive())).checked()


class _HybridPlan(SolvePlan):
    """The plan of a hybrid solve. `breaks` marks the stops that are among the `jump_ts`."""

    breaks: Any = None
    watch: Watched | None = None
    layout: Any = eqx.field(static=True, default=None)
    lower: bool = eqx.field(static=True, default=False)

    def _setup(self, system: System) -> Setup:
        tolerance = jnp.asarray(self.integrator.tolerance)
        if isinstance(system, RaveledSystem):
            stepper = CflStepper(tolerance)
        else:
            method = self.integrator.solver
            stepper = StiffStepper(LogStateSolver(method, tolerance, self.instant, self.watch))
        return Setup(
            system=without_derivative(system),
            stepper=stepper,
            controller=LandingController(self.tstops, self.longest_step),
            breaks=self.breaks,
            tolerance=tolerance,
            instant=self.instant,
            span=self.end - self.t0,
            layout=self.layout,
        )

    def _compiled(self, function: Any, system: System) -> Any:
        if not self.lower:
            return function
        return lowered(function, long_arrays=isinstance(system, RaveledSystem))

    def record(self, problem: tuple[System, Array], taped: bool) -> tuple[Solution, Any]:
        loop = self._compiled(_HybridPlan._loop, problem[0])
        at_stops, status, steps, ending, tape = loop(self, *problem, taped)
        return Solution(take(at_stops, self.rows), status, steps, ending), tape

    def _loop(self, system: System, start: Array, taped: bool) -> tuple[Any, ...]:
        setup = self._setup(system)
        last = run_loop(setup, system, start, self.t0, self.valid, self.max_attempts, taped)
        status = jnp.where(last.action == Action.NONE, last.now.status, Status.STEP_LIMIT.value)
        x = jnp.where(status == Status.BAD_EVENT, last.refused, last.now.survey.x)
        tape = (last.tape, last.length) if taped else None
        return last.at_stops, status.astype(int), last.steps, Ending(last.now.t, x), tape

    def backward_pass(
        self, varied: System, fixed: System, solved: Solution, tape: Any, cotangents: Array
    ) -> tuple[System, Float[Array, " n"]]:
        at_stops = repeated(jnp.zeros_like(cotangents[0]), len(self.tstops) + 1)
        at_stops = at_stops.at[self.rows].add(cotangents)
        length = jnp.where(solved.status == Status.OK, tape[1], 0)
        sweep = self._compiled(_HybridPlan._reverse_sweep, fixed)
        return blank_unless_ok(sweep(self, varied, fixed, tape[0], length, at_stops), solved.status)

    def _reverse_sweep(
        self,
        varied: System,
        fixed: System,
        tape: UpdateTape,
        length: Int[Array, ""],
        at_stops: Array,
    ) -> tuple[System, Float[Array, " n"]]:
        """Propagate the cotangents of the states `at_stops` back over `length` updates."""
        setup = self._setup(eqx.combine(varied, fixed))
        stepper, unravel = setup.stepper, ravel_pytree(blank_update(setup))[1]

        def update_at(index: Array) -> Update:
            return unravel(jax.lax.stop_gradient(tape.updates[index]))

        def recomputed(last: Array) -> Array:
            """Return the points before the updates from the latest checkpoint up to `last`."""
            block, count = divmod(last, stepper.stretch)

            def forward(place: Array, points: Array) -> Array:
                update = update_at(block * stepper.stretch + place)
                point = _point(points[place])
                for test, function in _cases(stepper, self.layout, update):
                    whole = eqx.combine(varied, fixed)
                    point = when(test, lambda old, f=function: f(whole, old), point, point)  # noqa: B023
                return with_row(points, place + 1, jnp.append(point.stored, point.offset))

            start = repeated(tape.checkpoints[block], stepper.stretch)
            return jax.lax.fori_loop(0, count, forward, start)

        def back(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            index, written, points, to_system, to_point = carry
            update, place = update_at(index), index % stepper.stretch
            if stepper.stretch == 1:
                point = _point(tape.checkpoints[index])
            else:
                is_new_block = (place == stepper.stretch - 1) | (index == length - 1)
                points = when(is_new_block, recomputed, index, points)
                point = _point(points[place])
            # A row of the results holds what was written to it last, which here is met first.
            is_output = (update.row >= 0) & (update.row < written)
            arrived = jnp.where(is_output, at_stops[jnp.maximum(update.row, 0)], 0.0)
            to_point = Point(to_point.stored + arrived, to_point.offset)
            to_system, to_point = _update_vjp(
                stepper, self.layout, varied, fixed, update, point, (to_system, to_point)
            )
            to_point = jax.tree.map(
                lambda x: jnp.clip(x, -LARGEST_COTANGENT, LARGEST_COTANGENT), to_point
            )
            return index - 1, jnp.where(is_output, update.row, written), points, to_system, to_point

        size = at_stops.shape[1]
        points = jnp.zeros((stepper.stretch, size + 1)) if stepper.stretch > 1 else None
        zeros = jax.tree.map(jnp.zeros_like, varied), Point(jnp.zeros(size), jnp.zeros(()))
        carry = length - 1, jnp.asarray(len(at_stops)), points, *zeros
        *_, to_system, to_point = jax.lax.while_loop(lambda carry: carry[0] >= 0, back, carry)
        return to_system, to_point.stored


def _point(row: Array) -> Point:
    return Point(row[:-1], row[-1])


def _cases(stepper: StepMethod, layout: Layout, update: Update) -> list[tuple[Array, Any]]:
    """Return each kind of update as a function of a system and a point, after its test."""

    def flow(system: System, point: Point) -> Point:
        held = HeldSystem(system, update.mode, layout)
        return updates.flow(stepper, held, update.t, point, update.flow)[0]

    def shift(system: System, point: Point) -> Point:
        return updates.shift(HeldSystem(system, update.mode, layout), update.t, point, update.shift)

    def reset(system: System, point: Point) -> Point:
        return updates.reset(system, update.t, point, update.reset)[0]

    return [(update.flows, flow), (update.shifts, shift), (update.resets, reset)]


@eqx.filter_jit  # traced once for all the adjoints of a model
def _update_vjp(
    stepper: StepMethod,
    layout: Layout,
    varied: System,
    fixed: System,
    update: Update,
    point: Point,
    cotangents: tuple[System, Point],
) -> tuple[System, Point]:
    """Add one update's part to the system's cotangent, and take the point's back over it."""
    for test, function in _cases(stepper, layout, update):

        def pulled_back(inputs: Any, function: Any = function) -> tuple[System, Point]:
            point, (to_system, to_point) = inputs
            vjp = jax.vjp(
                lambda own, point: function(eqx.combine(own, fixed), point), varied, point
            )
            increment, to_point = vjp[1](to_point)
            return jax.tree.map(jnp.add, to_system, increment), to_point

        cotangents = when(test, pulled_back, (point, cotangents), cotangents)
    return cotangents
