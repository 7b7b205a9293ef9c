"""The stop times of a solve, and its derivatives in both modes, for any kind of step.

Forward mode differentiates the steps as they are taken. Reverse mode is a discrete adjoint, which
goes back over a tape of the accepted steps.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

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

# Derivatives use the steps chosen for the values, which at an equilibrium would be too few.
_FEWEST_STEPS = 32
# The sensitivity to an absent species that could invade grows without bound. Capped, it cannot
# overflow and turn the other derivatives into NaN.
LARGEST_COTANGENT = 1e150


class Ending(NamedTuple):
    """The time that a solve reached, and its states there. They have no derivative."""

    time: Float[Array, ""]
    states: PyTree


class Solution(eqx.Module):
    """The outcome of a solve.

    Attributes:
        states: The states at the output times, along a leading axis. If the solve failed, those
            after its `ending` mean nothing.
        status: The number of a `Status`.
        steps: The number of steps that were accepted.
        ending: Where the solve ended, which tells of the cause if it failed.
    """

    states: PyTree
    status: Int[Array, ""]
    steps: Int[Array, ""]
    ending: Ending

    def checked(self) -> Self:
        """Return the solution with a status of failure if any of its states is not finite."""
        leaves = jax.tree.leaves(self.states)
        finite = jnp.array([jnp.isfinite(leaf).all() for leaf in leaves]).all()
        status = jnp.where((self.status == Status.OK) & ~finite, Status.STALLED, self.status)
        return dataclasses.replace(self, status=status)

    @property
    def states_or_nan(self) -> PyTree:
        """The states if the solve succeeded, and else NaN for them and their derivatives."""
        return blank_unless_ok(self.states, self.status)


def blank_unless_ok(values: PyTree, status: Array) -> PyTree:
    """Return the values if the status is `OK`, and else NaN for them and their derivatives."""
    return jax.tree.map(lambda x: x * jnp.where(status == Status.OK, 1.0, jnp.nan), values)


class SolvePlan(eqx.Module):
    """The part of a solve that is not differentiated.

    The other part, called the problem, is a pair of a system and its starting states.

    Attributes:
        integrator: The solver's settings.
        t0: The starting time.
        times: The output times.
        tstops: The increasing times on which a step must end, padded with copies of the last.
        valid: Whether the inputs are allowed. If not, no step is taken.
    """

    integrator: Integrator
    t0: Float[Array, ""]
    times: Float[Array, " times"]
    tstops: Float[Array, " stops"]
    valid: Bool[Array, ""]

    @classmethod
    def plan(
        cls, integrator: Integrator, t0: Array, times: Array, jump_ts: Array, valid: Any
    ) -> Self:
        """Plan a solve that stops at each of `times`, and at the `jump_ts` before the last."""
        if not jax.config.read("jax_enable_x64"):
            raise RuntimeError("debjax needs double precision: do not turn jax_enable_x64 off.")
        valid = valid & jnp.all(jnp.isfinite(times) & (times >= t0))
        # The stops do not depend on what is valid, so a batch of runs sorts them only once.
        end = jnp.max(times)
        marks = jax.lax.stop_gradient(jnp.concatenate([times, jump_ts]))
        marks = jnp.sort(jnp.where((marks > t0) & (marks < end), marks, end))
        tstops = jnp.sort(jnp.where(marks > jnp.append(-jnp.inf, marks[:-1]), marks, end))
        return cls(integrator, *jax.lax.stop_gradient((t0, times, tstops, valid)))

    @property
    def end(self) -> Float[Array, ""]:
        """The time at which the solve ends, which is its start if the inputs are invalid."""
        return jnp.where(self.valid, self.tstops[-1], self.t0)

    @property
    def max_attempts(self) -> Any:
        """The greatest number of steps that the solve may try."""
        return self.integrator.max_steps + len(self.tstops)

    @property
    def longest_step(self) -> Float[Array, ""]:
        """The longest step that the solve may take."""
        return (self.end - self.t0) / _FEWEST_STEPS

    @property
    def instant(self) -> Float[Array, ""]:
        """A duration too short to matter."""
        return jnp.maximum(1e-11 * (self.end - self.t0), 1e-13 * jnp.abs(self.end))

    @property
    def rows(self) -> Int[Array, " times"]:
        """The row of each output time in a table of the start and then the stops."""
        found = jnp.minimum(count_below(self.tstops, self.times) + 1, len(self.tstops))
        return jnp.where(self.times > self.t0, found, 0)

    def run(
        self, solver: diffrax.AbstractSolver, recorder: Recorder, system: Any, start: PyTree
    ) -> tuple[Solution, Any]:
        """Solve the `system` in diffrax's own loop, and return the solution and the tape."""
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
        record: Any = solution.controller_state
        states = take(record.at_stops, self.rows)
        saved: Any = solution.ts, solution.ys
        ending = Ending(*take(saved, -1))
        return Solution(states, self.status(solution.result), record.steps, ending), record.tape

    def status(self, result: diffrax.RESULTS) -> Int[Array, ""]:
        """Translate diffrax's result into a `Status`."""
        ran_out = result == diffrax.RESULTS.max_steps_reached
        failure = jnp.where(ran_out, Status.STEP_LIMIT, Status.STALLED)
        outcome = jnp.where(result == diffrax.RESULTS.successful, Status.OK, failure)
        return jnp.where(self.valid, outcome, Status.INVALID_INPUT).astype(int)

    @abc.abstractmethod
    def record(self, problem: tuple[Any, Any], taped: bool) -> tuple[Solution, Any]:
        """Return the solution and, if `taped`, the tape that `backward_pass` needs."""

    @abc.abstractmethod
    def backward_pass(
        self, varied: Any, fixed: Any, solved: Solution, tape: Any, cotangents: Any
    ) -> tuple[Any, Any]:
        """Return the cotangents of the system's `varied` part and of the starting states.

        This is the discrete adjoint. `fixed` is the part of the system that is not differentiated,
        and `cotangents` are those of the states at the output times.
        """


def solve_with_adjoint(problem: tuple[Any, Any], plan: SolvePlan) -> Solution:
    """Solve the problem. Reverse mode works on the states if the integrator is `reversible`."""
    solve = _reversible_solve if plan.integrator.reversible else _solve
    states, status, steps, ending = solve(problem, plan)
    return Solution(states, status, steps, jax.lax.stop_gradient(ending))


def _solve(problem: tuple[Any, Any], plan: SolvePlan) -> tuple[PyTree, Array, Array, Ending]:
    solved, _ = plan.record(problem, taped=False)
    return solved.states, solved.status, solved.steps, solved.ending


_reversible_solve = eqx.filter_custom_jvp(_solve)


@_reversible_solve.def_jvp
def _solve_jvp(primals: tuple[Any, SolvePlan], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    problem, plan = primals
    solved, tape = plan.record(problem, taped=True)
    states, shape = jax.tree.flatten(solved.states)

    # Inputs that are not being differentiated have None for a tangent.
    has_tangent = jax.tree.map(lambda _, tangent: tangent is not None, problem, tangents[0])
    everything = eqx.partition(problem, has_tangent), plan, solved, tape
    arrays, static = eqx.partition(everything, eqx.is_array)
    residuals, layout = jax.tree.flatten(arrays)

    def unpack(residuals: Sequence[Array]) -> Any:
        return eqx.combine(jax.tree.unflatten(layout, residuals), static)

    def jvp(residuals: Sequence[Array], vectors: Sequence[Array]) -> list[Array]:
        (varied, fixed), plan, _, _ = unpack(residuals)
        direction = jax.tree.unflatten(jax.tree.structure(varied), vectors)

        def solve(varied: Any) -> PyTree:
            return plan.record(eqx.combine(varied, fixed), taped=False)[0].states

        return jax.tree.leaves(jax.jvp(solve, (varied,), (direction,))[1])

    def vjp(residuals: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
        (varied, fixed), plan, solved, tape = unpack(residuals)
        gradients = plan.backward_pass(
            varied[0], fixed[0], solved, tape, shape.unflatten(cotangents)
        )
        return jax.tree.leaves((gradients[0], eqx.filter(gradients[1], has_tangent[1])))

    state_tangents = linear_map(jvp, vjp, residuals, jax.tree.leaves(tangents[0]), states)
    still = jax.tree.map(jnp.zeros_like, solved.ending)
    return (
        (solved.states, solved.status, solved.steps, solved.ending),
        (shape.unflatten(state_tangents), None, None, still),
    )
