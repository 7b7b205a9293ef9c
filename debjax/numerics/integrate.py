"""Solves a `System` in log states, with derivatives that follow the accepted steps."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.numerics.controller import LandingController
from debjax.numerics.course import (
    LARGEST_COTANGENT,
    Course,
    Solution,
    blank_unless_ok,
    follow,
)
from debjax.numerics.integrator import Integrator
from debjax.numerics.log_states import LogStateSolver, apply_kick, decode, encode
from debjax.numerics.recorder import Recorder, Tape, repeated, take
from debjax.numerics.status import Status
from debjax.numerics.system import System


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
    start = apply_kick(system, t0, encode(x0, positive))
    valid = valid & jnp.all(jnp.isfinite(start))
    course = _LogCourse.plan(integrator, t0, times, system.breaks(), valid)
    stored, status, steps = follow((system, start), course)
    return Solution.checked(decode(stored, positive), status, steps)


class _LogCourse(Course):
    @property
    def stepper(self) -> LogStateSolver:
        end = self.stops[-1]
        instant = jnp.maximum(1e-11 * (end - self.t0), 1e-13 * jnp.abs(end))
        return LogStateSolver(self.integrator.solver, self.integrator.tolerance, instant)

    def record(self, problem: tuple[System, Array], taped: bool) -> tuple[Solution, Any]:
        controller = LandingController(self.stops, self.longest_step)
        return self.run(self.stepper, Recorder(controller, self.room * taped, 1), *problem)

    def walk_back(
        self, moving: System, still: System, solved: Solution, tape: Tape, cotangents: Array
    ) -> tuple[System, Float[Array, " n"]]:
        nothing, stepper = jnp.zeros_like(cotangents[0]), self.stepper
        arrivals = repeated(nothing, len(self.stops) + 1).at[self.rows].add(cotangents)
        ts, marks = jax.lax.stop_gradient(tape.ts), jnp.append(-jnp.inf, self.stops)

        def step_back(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            row, stop, to_system, to_state = carry
            t0, t1 = take(ts, row - 1), take(ts, row)

            def step(moving: System, stored: Array) -> Array:
                return stepper.advance(eqx.combine(moving, still), t0, t1, stored)[0]

            landed = t1 <= take(marks, stop)
            pull = jax.vjp(step, moving, take(tape.checkpoints, row - 1))[1]
            gained, to_state = pull(to_state + jnp.where(landed, take(arrivals, stop), 0.0))
            to_state = jnp.clip(to_state, -LARGEST_COTANGENT, LARGEST_COTANGENT)
            return row - 1, stop - landed, jax.tree.map(jnp.add, to_system, gained), to_state

        last = jnp.where(solved.status == Status.OK, solved.steps, 0)
        carry = last, self.rows.max(), jax.tree.map(jnp.zeros_like, moving), nothing
        *_, to_system, to_state = jax.lax.while_loop(lambda carry: carry[0] > 0, step_back, carry)
        return blank_unless_ok((to_system, to_state + arrivals[0]), solved.status)
