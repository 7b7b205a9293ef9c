"""Solves a `System`, with derivatives in both modes that follow the accepted steps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from debjax.numerics.controller import LandingController
from debjax.numerics.integrator import Integrator
from debjax.numerics.linear_map import linear_map
from debjax.numerics.log_states import LogStateSolver, apply_kick, decode, encode
from debjax.numerics.status import Status
from debjax.numerics.system import System

# Derivatives ride on the steps that the values need, which at an equilibrium would be too few.
_FEWEST_STEPS = 32
# The sensitivity to an absent species that could invade grows without bound. Capped, it cannot
# overflow and turn the other derivatives into NaN.
_LARGEST_COTANGENT = 1e150


class Solution(eqx.Module):
    """States at the times asked for: all NaN unless `status` is `Status.OK`."""

    states: Float[Array, "times n"]
    status: Int[Array, ""]
    steps: Int[Array, ""]


class _Course(eqx.Module):
    """The part of a solve that is not differentiated."""

    integrator: Integrator
    t0: Float[Array, ""]
    times: Float[Array, " times"]
    stops: Float[Array, " stops"]
    valid: Bool[Array, ""]

    @property
    def stepper(self) -> LogStateSolver:
        end = self.stops[-1]
        instant = jnp.maximum(1e-11 * (end - self.t0), 1e-13 * jnp.abs(end))
        return LogStateSolver(self.integrator.solver, self.integrator.tolerance, instant)


class _Tape(NamedTuple):
    """The accepted steps."""

    ts: Float[Array, " room"]
    stored: Float[Array, "room n"]
    rows: Int[Array, " times"]  # where each output time is among them
    steps: Int[Array, ""]
    status: Int[Array, ""]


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
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError("debjax needs double precision: do not turn jax_enable_x64 off.")
    positive = system.positive()
    start = apply_kick(system, t0, encode(x0, positive))
    valid = valid & jnp.all(jnp.isfinite(start)) & jnp.all(jnp.isfinite(times) & (times >= t0))
    end = jnp.where(valid, jnp.max(times), t0)
    marks = jnp.concatenate([times, system.breaks()])
    marks = jnp.where((marks > t0) & (marks < end), marks, end)
    stops = jnp.unique(marks, size=len(marks), fill_value=end)
    course = _Course(integrator, *jax.lax.stop_gradient((t0, times, stops, valid)))

    stored, status, steps = _solve((system, start), course)
    states = decode(stored, positive)
    status = jnp.where((status == Status.OK) & ~jnp.isfinite(states).all(), Status.STALLED, status)
    return Solution(states * jnp.where(status == Status.OK, 1.0, jnp.nan), status, steps)


def _record(problem: tuple[System, Array], course: _Course) -> _Tape:
    system, start = problem
    end = course.stops[-1]
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: y),  # unused: the stepper builds its own for each step
        course.stepper,
        course.t0,
        end,
        None,
        start,
        system,
        saveat=diffrax.SaveAt(t0=True, steps=True),
        stepsize_controller=LandingController(course.stops, (end - course.t0) / _FEWEST_STEPS),
        adjoint=diffrax.ForwardMode(),
        max_steps=course.integrator.max_steps + len(course.stops),
        throw=False,
    )
    status = jnp.select(
        [
            ~course.valid,
            solution.result == diffrax.RESULTS.successful,
            solution.result == diffrax.RESULTS.max_steps_reached,
        ],
        [Status.INVALID_INPUT, Status.OK, Status.STEP_LIMIT],
        Status.STALLED,
    )
    ts: Any = jax.lax.stop_gradient(solution.ts)
    steps = jnp.asarray(solution.stats["num_accepted_steps"])
    rows = jnp.minimum(jnp.searchsorted(ts, course.times), steps)
    return _Tape(ts, jnp.asarray(solution.ys), rows, steps, status)


@eqx.filter_custom_jvp
def _solve(problem: tuple[System, Array], course: _Course) -> tuple[Array, Array, Array]:
    tape = _record(problem, course)
    return tape.stored[tape.rows], tape.status, tape.steps


@_solve.def_jvp
def _solve_jvp(primals: tuple[Any, _Course], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    problem, course = primals
    tape = _record(problem, course)
    stored = tape.stored[tape.rows]

    # Inputs that are not being differentiated have None for a tangent.
    moves = jax.tree.map(lambda _, tangent: tangent is not None, problem, tangents[0])
    arrays, static = eqx.partition((eqx.partition(problem, moves), course, tape), eqx.is_array)
    fixed, layout = jax.tree.flatten(arrays)

    def unpack(fixed: Sequence[Array]) -> Any:
        return eqx.combine(jax.tree.unflatten(layout, fixed), static)

    def push(fixed: Sequence[Array], vectors: Sequence[Array]) -> list[Array]:
        (moving, still), course, _ = unpack(fixed)
        direction = jax.tree.unflatten(jax.tree.structure(moving), vectors)

        def solve(moving: Any) -> Array:
            tape = _record(eqx.combine(moving, still), course)
            return tape.stored[tape.rows]

        return [jax.jvp(solve, (moving,), (direction,))[1]]

    def pull(fixed: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
        (moving, still), course, tape = unpack(fixed)
        to_system, to_start = _walk_back(moving[0], still[0], course.stepper, tape, cotangents[0])
        return jax.tree.leaves((to_system, None if moving[1] is None else to_start))

    (change,) = linear_map(push, pull, fixed, jax.tree.leaves(tangents[0]), [stored])
    return (stored, tape.status, tape.steps), (change, None, None)


def _walk_back(
    moving: System, still: System, stepper: LogStateSolver, tape: _Tape, cotangents: Array
) -> tuple[System, Float[Array, " n"]]:
    """The discrete adjoint: repeat each accepted step, last first, and pull the cotangent back."""
    arrivals = jnp.zeros_like(tape.stored).at[tape.rows].add(cotangents)

    def step_back(carry: tuple[Array, System, Array]) -> tuple[Array, System, Array]:
        row, to_system, to_state = carry

        def step(moving: System, stored: Array) -> Array:
            system = eqx.combine(moving, still)
            return stepper.advance(system, tape.ts[row - 1], tape.ts[row], stored)[0]

        gained, to_state = jax.vjp(step, moving, tape.stored[row - 1])[1](to_state + arrivals[row])
        to_state = jnp.clip(to_state, -_LARGEST_COTANGENT, _LARGEST_COTANGENT)
        return row - 1, jax.tree.map(jnp.add, to_system, gained), to_state

    last = jnp.where(tape.status == Status.OK, tape.steps, 0)
    carry = last, jax.tree.map(jnp.zeros_like, moving), jnp.zeros_like(tape.stored[0])
    _, to_system, to_state = jax.lax.while_loop(lambda carry: carry[0] > 0, step_back, carry)
    blank = jnp.where(tape.status == Status.OK, 1.0, jnp.nan)
    return jax.tree.map(lambda slope: slope * blank, (to_system, to_state + arrivals[0]))
