"""Solves a `System` in log states, with derivatives that follow the accepted steps."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.numerics.llvm import lowered, obstacle
from debjax.numerics.ode.adjoint import (
    LARGEST_COTANGENT,
    Solution,
    SolvePlan,
    blank_unless_ok,
    solve_with_adjoint,
)
from debjax.numerics.ode.controller import LandingController
from debjax.numerics.ode.log_states import LogStateSolver, apply_bolus, decode, encode
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.plain_loop import plain_solve
from debjax.numerics.ode.recorder import Recorder, Tape
from debjax.numerics.ode.status import Status
from debjax.numerics.ode.system import System
from debjax.support.trees import repeated, take


def integrate(
    system: System,
    x0: Float[Array, " n"],
    t0: Float[Array, ""],
    times: Float[Array, " times"],
    integrator: Integrator,
    valid: Bool[Array, ""] | bool = True,
) -> Solution:
    """Solve from `x0` at `t0`, stepping onto each of `times` and each of the system's breaks.

    The result can be differentiated with respect to `system` and `x0`, but not any time.
    If `valid` is false no step is taken, and the status says that the input was invalid.
    """
    positive = system.positive()
    start = apply_bolus(system, t0, encode(x0, positive))
    valid = valid & jnp.all(jnp.isfinite(start))
    course = _LogCourse.plan(integrator, t0, times, system.jump_ts(), valid)
    course = dataclasses.replace(course, lowered=not lowering_obstacle(system, integrator))
    stored, status, steps = solve_with_adjoint((system, start), course)
    return Solution.checked(decode(stored, positive), status, steps)


def lowering_obstacle(system: System, integrator: Integrator) -> str | None:
    """Return why diffrax's own loop solves this system, or `None` if LLVM lowers the loop.

    The reason completes the sentence "XLA is used because ...". Only shapes are looked at.
    """
    return integrator.obstacle or eqx.filter_eval_shape(_step_obstacle, system, integrator)


@eqx.filter_jit  # which remembers the answer for each kind of system
def _step_obstacle(system: System, integrator: Integrator) -> str | None:
    time, stored = jnp.zeros((), float), jnp.zeros(len(system.positive()), float)
    stepper = LogStateSolver(integrator.solver, integrator.tolerance, time)
    return obstacle(LogStateSolver.advance, stepper, system, time, time, stored)


class _LogCourse(SolvePlan):
    lowered: bool = eqx.field(static=True, default=False)

    @property
    def stepper(self) -> LogStateSolver:
        instant = jnp.maximum(1e-11 * (self.end - self.t0), 1e-13 * jnp.abs(self.end))
        return LogStateSolver(self.integrator.solver, self.integrator.tolerance, instant)

    def record(self, problem: tuple[System, Array], taped: bool) -> tuple[Solution, Any]:
        if not self.lowered:
            controller = LandingController(self.tstops, self.longest_step)
            return self.run(
                self.stepper, Recorder(controller, self.max_attempts, taped, 1), *problem
            )
        at_stops, status, steps, tape = lowered(_LogCourse._loop)(self, *problem, taped)
        states = take(jnp.concatenate([problem[1][None], at_stops]), self.rows)
        return Solution(states, status, steps), tape

    def _loop(self, system: System, start: Array, taped: bool) -> tuple[Array, Array, Array, Any]:
        controller = LandingController(self.tstops, self.longest_step)
        ended = plain_solve(
            self.stepper, controller, system, self.t0, self.end, start, self.max_attempts, taped
        )
        return ended.at_stops, self.status(ended.result), ended.steps, ended.tape

    def backward_pass(
        self, moving: System, still: System, solved: Solution, tape: Tape, cotangents: Array
    ) -> tuple[System, Float[Array, " n"]]:
        arrivals = repeated(jnp.zeros_like(cotangents[0]), len(self.tstops) + 1)
        arrivals = arrivals.at[self.rows].add(cotangents)
        last = jnp.where(solved.status == Status.OK, solved.steps, 0), self.rows.max()
        walk = lowered(_LogCourse._walk) if self.lowered else _LogCourse._walk
        to_system, to_state = walk(self, moving, still, tape, arrivals, last)
        return blank_unless_ok((to_system, to_state + arrivals[0]), solved.status)

    def _walk(
        self, moving: System, still: System, tape: Tape, arrivals: Array, last: tuple[Array, Array]
    ) -> tuple[System, Float[Array, " n"]]:
        """From the `last` step and stop back to the start. `arrivals` are the stops' cotangents."""
        ts, stepper = jax.lax.stop_gradient(tape.ts), self.stepper

        def step_back(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            row, stop, to_system, to_state = carry
            t0, t1 = jnp.where(row > 1, ts[row - 1], self.t0), ts[row]
            landed = (stop > 0) & (t1 <= self.tstops[stop - 1])
            to_state += jnp.where(landed, arrivals[stop], 0.0)
            stored = tape.checkpoints[row - 1]
            gained, to_state = _pull_back(stepper, moving, still, t0, t1, stored, to_state)
            to_state = jnp.clip(to_state, -LARGEST_COTANGENT, LARGEST_COTANGENT)
            return row - 1, stop - landed, jax.tree.map(jnp.add, to_system, gained), to_state

        carry = *last, jax.tree.map(jnp.zeros_like, moving), jnp.zeros(arrivals.shape[1])
        return jax.lax.while_loop(lambda carry: carry[0] > 0, step_back, carry)[2:]


@eqx.filter_jit  # traced and lowered once for all the adjoints of a model
def _pull_back(
    stepper: LogStateSolver,
    moving: System,
    still: System,
    t0: Array,
    t1: Array,
    stored: Float[Array, " n"],
    cotangent: Float[Array, " n"],
) -> tuple[System, Float[Array, " n"]]:
    """The cotangents of one step's system and start, from that of its end."""

    def step(moving: System, stored: Array) -> Array:
        return stepper.advance(eqx.combine(moving, still), t0, t1, stored)[0]

    return jax.vjp(step, moving, stored)[1](cotangent)
