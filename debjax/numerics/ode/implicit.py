"""Solving a `System` in log states, with a discrete adjoint over the accepted steps."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from debjax.numerics.hybrid import hybrid_solve, layout_of
from debjax.numerics.llvm import lowered, obstacle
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
from debjax.numerics.ode.plain_loop import plain_solve
from debjax.numerics.ode.recorder import Recorder, Tape
from debjax.numerics.ode.rest import RestingController
from debjax.numerics.ode.status import Status
from debjax.numerics.ode.stored import apply_bolus, decode, encode
from debjax.numerics.ode.system import System
from debjax.numerics.ode.zero.inputs import Watched, watch
from debjax.support.trees import repeated, take

# The least and the greatest length of a run to rest, as multiples of the usual duration.
_SHORTEST_REST = 1e2
_LONGEST_REST = 1e10


def integrate(
    system: System,
    x0: Float[Array, " n"],
    t0: Float[Array, ""],
    times: Float[Array, " times"],
    integrator: Integrator,
    valid: Bool[Array, ""] | bool = True,
) -> Solution:
    """Solve from `x0` at `t0`, with a step ending on each of `times` and the system's `jump_ts`.

    The result can be differentiated with respect to `system` and `x0`, but not `t0`, `times` or the
    `jump_ts`. If `valid` is false no step is taken, and the status says that the input was invalid.
    A system with switches or events goes to `hybrid_solve`.
    """
    if not (layout := layout_of(system)).is_smooth:
        lower = not lowering_obstacle(system, integrator)
        return hybrid_solve(system, layout, x0, t0, times, integrator, valid, lower)
    positive = system.positive()
    start = apply_bolus(system, t0, encode(x0, positive))
    valid = valid & jnp.all(jnp.isfinite(start))
    plan = _LogStatePlan.plan(integrator, t0, times, system.jump_ts(), valid)
    lower = not lowering_obstacle(system, integrator)
    plan = dataclasses.replace(plan, lowered=lower, watch=watch(system, x0, t0, plan.end, lower))
    solved = solve_with_adjoint((system, start), plan)
    ending = Ending(solved.ending.time, decode(solved.ending.states, positive))
    return Solution(decode(solved.states, positive), solved.status, solved.steps, ending).checked()


def solve_to_rest(
    system: System,
    x0: Float[Array, " n"],
    duration: float,
    integrator: Integrator,
    valid: Bool[Array, ""] | bool = True,
) -> tuple[Float[Array, " n"], Int[Array, ""]]:
    """Return where a smooth system of signed states comes to rest, and a `Status`.

    The system must not depend on the time. It rests if it hardly changes over most of a run that
    is much longer than its usual `duration`. The derivatives go through the steps, the last of
    which are so long that they are Newton's. So a singular Jacobian does no harm, and no
    conservation law need be known. The states are NaN unless the status is `Status.OK`.
    """
    earliest, zero = jnp.asarray(_SHORTEST_REST * duration), jnp.zeros(())
    end = _LONGEST_REST * duration * jnp.ones(1)
    plan = _LogStatePlan.plan(integrator, zero, end, jnp.zeros(0), valid & jnp.isfinite(x0).all())
    lower = not lowering_obstacle(system, integrator)
    plan = dataclasses.replace(plan, lowered=lower, earliest_rest=earliest)
    solved = solve_with_adjoint((system, x0), plan).checked()
    has_failed = (solved.status != Status.OK) & (solved.status != Status.INVALID_INPUT)
    return solved.states_or_nan[0], jnp.where(has_failed, Status.NO_STEADY_STATE, solved.status)


def lowering_obstacle(system: System, integrator: Integrator) -> str | None:
    """Return why diffrax's own loop solves this system, or `None` if LLVM lowers the loop.

    The reason completes the sentence "XLA is used because ...". Only shapes are looked at.
    """
    return integrator.obstacle or eqx.filter_eval_shape(_step_obstacle, system, integrator)


@eqx.filter_jit  # which remembers the answer for each kind of system
def _step_obstacle(system: System, integrator: Integrator) -> str | None:
    time, stored = jnp.zeros((), float), jnp.zeros(len(system.positive()), float)
    # With the same types as in a solve, the step is traced and built once for both.
    watched = watch(system, stored, time, time, lower=False)
    stepper = LogStateSolver(integrator.solver, integrator.tolerance, time, watched)
    return obstacle(LogStateSolver.advance, stepper, system, time, time, stored)


class _LogStatePlan(SolvePlan):
    """The plan of a solve in log states. If it is `lowered`, LLVM compiles its loops.

    With an `earliest_rest`, it ends when the states rest.
    """

    lowered: bool = eqx.field(static=True, default=False)
    watch: Watched | None = None
    earliest_rest: Float[Array, ""] | None = None

    @property
    def controller(self) -> LandingController:
        if self.earliest_rest is None:
            return LandingController(self.tstops, self.longest_step)
        return RestingController(self.tstops, self.longest_step, self.earliest_rest)

    @property
    def stepper(self) -> LogStateSolver:
        return LogStateSolver(
            self.integrator.solver, self.integrator.tolerance, self.instant, self.watch
        )

    def record(self, problem: tuple[System, Array], taped: bool) -> tuple[Solution, Any]:
        if not self.lowered:
            return self.run(
                self.stepper,
                Recorder(self.controller, self.max_attempts, taped=taped, stretch=1),
                *problem,
            )
        at_stops, status, steps, ending, tape = lowered(_LogStatePlan._loop)(self, *problem, taped)
        states = take(jnp.concatenate([problem[1][None], at_stops]), self.rows)
        return Solution(states, status, steps, ending), tape

    def _loop(self, system: System, start: Array, taped: bool) -> tuple[Any, ...]:
        ended = plain_solve(
            self.stepper,
            self.controller,
            system,
            t0=self.t0,
            end=self.end,
            start=start,
            max_attempts=self.max_attempts,
            taped=taped,
        )
        ending = Ending(ended.t0, ended.y)
        return ended.at_stops, self.status(ended.result), ended.steps, ending, ended.tape

    def backward_pass(
        self, varied: System, fixed: System, solved: Solution, tape: Tape, cotangents: Array
    ) -> tuple[System, Float[Array, " n"]]:
        stop_cotangents = repeated(jnp.zeros_like(cotangents[0]), len(self.tstops) + 1)
        stop_cotangents = stop_cotangents.at[self.rows].add(cotangents)
        last = jnp.where(solved.status == Status.OK, solved.steps, 0), self.rows.max()
        sweep = (
            lowered(_LogStatePlan._reverse_sweep) if self.lowered else _LogStatePlan._reverse_sweep
        )
        system_cotangent, state_cotangent = sweep(self, varied, fixed, tape, stop_cotangents, last)
        return blank_unless_ok(
            (system_cotangent, state_cotangent + stop_cotangents[0]), solved.status
        )

    def _reverse_sweep(
        self,
        varied: System,
        fixed: System,
        tape: Tape,
        stop_cotangents: Array,
        last: tuple[Array, Array],
    ) -> tuple[System, Float[Array, " n"]]:
        """Propagate the cotangents from the `last` step and stop back to the start.

        `stop_cotangents` has a row for the start and for each stop.
        """
        ts, stepper = jax.lax.stop_gradient(tape.ts), self.stepper

        def step_back(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            row, stop, system_cotangent, state_cotangent = carry
            t0, t1 = jnp.where(row > 1, ts[row - 1], self.t0), ts[row]
            landed = (stop > 0) & (t1 <= self.tstops[stop - 1])
            state_cotangent += jnp.where(landed, stop_cotangents[stop], 0.0)
            stored = tape.checkpoints[row - 1]
            increment, state_cotangent = _step_vjp(
                stepper, varied, fixed, t0, t1, stored, state_cotangent
            )
            state_cotangent = jnp.clip(state_cotangent, -LARGEST_COTANGENT, LARGEST_COTANGENT)
            return (
                row - 1,
                stop - landed,
                jax.tree.map(jnp.add, system_cotangent, increment),
                state_cotangent,
            )

        carry = *last, jax.tree.map(jnp.zeros_like, varied), jnp.zeros(stop_cotangents.shape[1])
        return jax.lax.while_loop(lambda carry: carry[0] > 0, step_back, carry)[2:]


@eqx.filter_jit  # traced and lowered once for all the adjoints of a model
def _step_vjp(
    stepper: LogStateSolver,
    varied: System,
    fixed: System,
    t0: Array,
    t1: Array,
    stored: Float[Array, " n"],
    cotangent: Float[Array, " n"],
) -> tuple[System, Float[Array, " n"]]:
    """Return one step's VJP: the cotangents of its system and start, from that of its end."""

    def step(varied: System, stored: Array) -> Array:
        return stepper.advance(eqx.combine(varied, fixed), t0, t1, stored)[0]

    return jax.vjp(step, varied, stored)[1](cotangent)
