"""Solves a `System` in log states, with derivatives that follow the accepted steps."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from debjax.numerics.controller import LandingController
from debjax.numerics.course import (
    FEWEST_STEPS,
    LARGEST_COTANGENT,
    Course,
    Solution,
    blank_unless_ok,
    follow,
)
from debjax.numerics.integrator import Integrator
from debjax.numerics.log_states import LogStateSolver, apply_kick, decode, encode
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


class _Tape(NamedTuple):
    """The accepted steps."""

    ts: Float[Array, " room"]
    stored: Float[Array, "room n"]
    rows: Int[Array, " times"]  # where each output time is among them


class _LogCourse(Course):
    @property
    def stepper(self) -> LogStateSolver:
        end = self.stops[-1]
        instant = jnp.maximum(1e-11 * (end - self.t0), 1e-13 * jnp.abs(end))
        return LogStateSolver(self.integrator.solver, self.integrator.tolerance, instant)

    def record(self, problem: tuple[System, Array], taped: bool) -> tuple[Solution, _Tape]:
        system, start = problem
        end = self.stops[-1]
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: y),  # unused: the stepper builds its own
            self.stepper,
            self.t0,
            end,
            None,
            start,
            system,
            saveat=diffrax.SaveAt(t0=True, steps=True),
            stepsize_controller=LandingController(self.stops, (end - self.t0) / FEWEST_STEPS),
            adjoint=diffrax.ForwardMode(),
            max_steps=self.integrator.max_steps + len(self.stops),
            throw=False,
        )
        ts: Any = jax.lax.stop_gradient(solution.ts)
        steps = jnp.asarray(solution.stats["num_accepted_steps"])
        rows = jnp.minimum(jnp.searchsorted(ts, self.times), steps)
        tape = _Tape(ts, jnp.asarray(solution.ys), rows)
        return Solution(tape.stored[rows], self.status(solution.result), steps), tape

    def walk_back(
        self, moving: System, still: System, solved: Solution, tape: _Tape, cotangents: Array
    ) -> tuple[System, Float[Array, " n"]]:
        arrivals = jnp.zeros_like(tape.stored).at[tape.rows].add(cotangents)
        stepper = self.stepper

        def step_back(carry: tuple[Array, System, Array]) -> tuple[Array, System, Array]:
            row, to_system, to_state = carry

            def step(moving: System, stored: Array) -> Array:
                system = eqx.combine(moving, still)
                return stepper.advance(system, tape.ts[row - 1], tape.ts[row], stored)[0]

            pull = jax.vjp(step, moving, tape.stored[row - 1])[1]
            gained, to_state = pull(to_state + arrivals[row])
            to_state = jnp.clip(to_state, -LARGEST_COTANGENT, LARGEST_COTANGENT)
            return row - 1, jax.tree.map(jnp.add, to_system, gained), to_state

        last = jnp.where(solved.status == Status.OK, solved.steps, 0)
        carry = last, jax.tree.map(jnp.zeros_like, moving), jnp.zeros_like(tape.stored[0])
        _, to_system, to_state = jax.lax.while_loop(lambda carry: carry[0] > 0, step_back, carry)
        return blank_unless_ok((to_system, to_state + arrivals[0]), solved.status)
