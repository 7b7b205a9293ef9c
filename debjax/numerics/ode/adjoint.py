"""A solve's stops, and its derivatives in both modes, whatever kind of step it takes."""

import abc
from collections.abc import Sequence
from typing import Any, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from debjax.jax_internals.linear_map import linear_map
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.recorder import Recorder
from debjax.numerics.ode.status import Status
from debjax.numerics.searching import count_below
from debjax.support.trees import take

# Derivatives ride on the steps that the values need, which at an equilibrium would be too few.
_FEWEST_STEPS = 32
# The sensitivity to an absent species that could invade grows without bound. Capped, it cannot
# overflow and turn the other derivatives into NaN.
LARGEST_COTANGENT = 1e150


class Solution(eqx.Module):
    """States at the times asked for, along a leading axis."""

    states: PyTree
    status: Int[Array, ""]
    steps: Int[Array, ""]

    @classmethod
    def checked(cls, states: PyTree, status: Array, steps: Array) -> Self:
        """A solution whose states are all finite, or else all NaN under a status that says why."""
        finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(states)]).all()
        status = jnp.where((status == Status.OK) & ~finite, Status.STALLED, status)
        return cls(blank_unless_ok(states, status), status, steps)


def blank_unless_ok(values: PyTree, status: Array) -> PyTree:
    """The values, or NaN for them and their derivatives."""
    return jax.tree.map(lambda x: x * jnp.where(status == Status.OK, 1.0, jnp.nan), values)


class SolvePlan(eqx.Module):
    """The part of a solve that is not differentiated. A problem is a system and its start."""

    integrator: Integrator
    t0: Float[Array, ""]
    times: Float[Array, " times"]
    tstops: Float[Array, " stops"]
    valid: Bool[Array, ""]

    @classmethod
    def plan(
        cls, integrator: Integrator, t0: Array, times: Array, jump_ts: Array, valid: Any
    ) -> Self:
        """Stop at each of the `times` and `jump_ts`; or, unless all is `valid`, go nowhere."""
        if not jax.config.read("jax_enable_x64"):
            raise RuntimeError("debjax needs double precision: do not turn jax_enable_x64 off.")
        valid = valid & jnp.all(jnp.isfinite(times) & (times >= t0))
        # The stops do not depend on what is valid, so a batch of runs sorts them only once.
        end, marks = jnp.max(times), jax.lax.stop_gradient(jnp.concatenate([times, jump_ts]))
        marks = jnp.sort(jnp.where((marks > t0) & (marks < end), marks, end))
        tstops = jnp.sort(jnp.where(marks > jnp.append(-jnp.inf, marks[:-1]), marks, end))
        return cls(integrator, *jax.lax.stop_gradient((t0, times, tstops, valid)))

    @property
    def end(self) -> Float[Array, ""]:
        """The time at which it stops, which is the start unless all is valid."""
        return jnp.where(self.valid, self.tstops[-1], self.t0)

    @property
    def max_attempts(self) -> Any:
        """The most steps that it may try."""
        return self.integrator.max_steps + len(self.tstops)

    @property
    def longest_step(self) -> Float[Array, ""]:
        """That it may take."""
        return (self.end - self.t0) / _FEWEST_STEPS

    @property
    def rows(self) -> Int[Array, " times"]:
        """Where each output time is among the start and the stops."""
        found = jnp.minimum(count_below(self.tstops, self.times) + 1, len(self.tstops))
        return jnp.where(self.times > self.t0, found, 0)

    def run(
        self, solver: diffrax.AbstractSolver, recorder: Recorder, system: Any, start: PyTree
    ) -> tuple[Solution, Any]:
        """Have diffrax take the `solver`'s steps of the `system`. Also returns the tape."""
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: y),  # unused: the solver reads the system
            solver,
            self.t0,
            self.end,
            None,
            start,
            system,
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=recorder,
            adjoint=diffrax.ForwardMode(),
            max_steps=None,  # the recorder counts them, so that a new limit compiles nothing
            throw=False,
        )
        log: Any = solution.controller_state
        states = take(log.at_stops, self.rows)
        return Solution(states, self.status(solution.result), log.steps), log.tape

    def status(self, result: diffrax.RESULTS) -> Int[Array, ""]:
        """The status of a solve that ended with this result of diffrax's."""
        ran_out = result == diffrax.RESULTS.max_steps_reached
        failure = jnp.where(ran_out, Status.STEP_LIMIT, Status.STALLED)
        outcome = jnp.where(result == diffrax.RESULTS.successful, Status.OK, failure)
        return jnp.where(self.valid, outcome, Status.INVALID_INPUT).astype(int)

    @abc.abstractmethod
    def record(self, problem: tuple[Any, Any], taped: bool) -> tuple[Solution, Any]:
        """Solve. If `taped`, also keep what `backward_pass` needs."""

    @abc.abstractmethod
    def backward_pass(
        self, moving: Any, still: Any, solved: Solution, tape: Any, cotangents: Any
    ) -> tuple[Any, Any]:
        """The discrete adjoint: the cotangents of the system's `moving` part and of the start."""


def solve_with_adjoint(problem: tuple[Any, Any], course: SolvePlan) -> tuple[PyTree, Array, Array]:
    """The states, the status and the number of steps."""
    return (_reversibly if course.integrator.reversible else _forwards)(problem, course)


def _forwards(problem: tuple[Any, Any], course: SolvePlan) -> tuple[PyTree, Array, Array]:
    solved, _ = course.record(problem, taped=False)
    return solved.states, solved.status, solved.steps


_reversibly = eqx.filter_custom_jvp(_forwards)


@_reversibly.def_jvp
def _follow_jvp(primals: tuple[Any, SolvePlan], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    problem, course = primals
    solved, tape = course.record(problem, taped=True)
    states, shape = jax.tree.flatten(solved.states)

    # Inputs that are not being differentiated have None for a tangent.
    moves = jax.tree.map(lambda _, tangent: tangent is not None, problem, tangents[0])
    everything = eqx.partition(problem, moves), course, solved, tape
    arrays, static = eqx.partition(everything, eqx.is_array)
    fixed, layout = jax.tree.flatten(arrays)

    def unpack(fixed: Sequence[Array]) -> Any:
        return eqx.combine(jax.tree.unflatten(layout, fixed), static)

    def push(fixed: Sequence[Array], vectors: Sequence[Array]) -> list[Array]:
        (moving, still), course, _, _ = unpack(fixed)
        direction = jax.tree.unflatten(jax.tree.structure(moving), vectors)

        def solve(moving: Any) -> PyTree:
            return course.record(eqx.combine(moving, still), taped=False)[0].states

        return jax.tree.leaves(jax.jvp(solve, (moving,), (direction,))[1])

    def pull(fixed: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
        (moving, still), course, solved, tape = unpack(fixed)
        pulled = course.backward_pass(
            moving[0], still[0], solved, tape, shape.unflatten(cotangents)
        )
        return jax.tree.leaves((pulled[0], eqx.filter(pulled[1], moves[1])))

    changes = linear_map(push, pull, fixed, jax.tree.leaves(tangents[0]), states)
    return (solved.states, solved.status, solved.steps), (shape.unflatten(changes), None, None)
