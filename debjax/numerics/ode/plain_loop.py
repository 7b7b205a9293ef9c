"""The loop of an adaptive solve, in the few operations that LLVM lowers.

It stands in for `diffrax.diffeqsolve`, and takes the same steps with the same solver and the same
controller. Its tables are only written, never read, so the lowering fills them in place.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from debjax.numerics.ode.recorder import Tape
from debjax.support.trees import unset_rows, with_row


class LoopState(NamedTuple):
    """The state of a solve between two attempts at a step.

    Attributes:
        t0: The start of the next attempt.
        t1: The end of the next attempt.
        y: The stored states at `t0`.
        plan: The controller's state.
        result: The controller's report of success or failure.
        attempts: The number of steps tried.
        steps: The number of steps accepted.
        at_stops: The stored states at each stop that has been reached.
        tape: The tape that a `Recorder` would keep, but without the starting time.
    """

    t0: Float[Array, ""]
    t1: Float[Array, ""]
    y: PyTree
    plan: Any
    result: diffrax.RESULTS
    attempts: Int[Array, ""]
    steps: Int[Array, ""]
    at_stops: PyTree
    tape: Tape | None


def plain_solve(
    solver: Any,
    controller: Any,
    system: Any,
    t0: Float[Array, ""],
    end: Float[Array, ""],
    start: PyTree,
    max_attempts: Any,
    taped: bool,
    stretch: int = 1,
) -> LoopState:
    """Step from `t0` to `end` in at most `max_attempts` attempts, and return the last state.

    The `solver` has a method `advance`, which gives a step's end and its error. If the solve is
    `taped`, there is a checkpoint at every `stretch` steps.
    """
    term = diffrax.ODETerm(lambda t, y, args: y)  # unused: the solver reads the system
    order = solver.error_order(term)
    successful = diffrax.RESULTS.successful

    def attempt(now: LoopState) -> LoopState:
        y1, error = solver.advance(system, now.t0, now.t1, now.y)
        error = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), jnp.inf, x), error)
        accepted, t0, t1, _, plan, result = controller.adapt_step_size(
            now.t0, now.t1, now.y, y1, system, error, order, now.plan
        )
        # Each row is written again and again, and last by the step that it is meant for.
        at_stops = with_row(now.at_stops, now.plan.stop, y1)
        tape = now.tape
        if tape is not None:
            ts = with_row(tape.ts, now.steps + 1, now.t1)
            row = now.steps if stretch == 1 else jax.lax.div(now.steps + stretch - 1, stretch)
            tape = Tape(ts, with_row(tape.checkpoints, row, now.y))
        y = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), y1, now.y)
        steps = now.steps + accepted
        return LoopState(
            t0=t0,
            t1=t1,
            y=y,
            plan=plan,
            result=result,
            attempts=now.attempts + 1,
            steps=steps,
            at_stops=at_stops,
            tape=tape,
        )

    def unfinished(now: LoopState) -> Array:
        return (now.t0 < end) & (now.result == successful)

    t1, plan = controller.init(term, t0, end, start, None, system, solver.func, order)
    at_stops = jax.tree.map(lambda x: jnp.zeros((len(controller.tstops), *x.shape)), start)
    zero = jnp.zeros((), int)
    tape = None
    if taped:
        rows = -(-(max_attempts - 1) // stretch) + 1
        tape = Tape(jax.lax.empty((max_attempts + 1,), float), unset_rows(start, rows))
    first = LoopState(
        t0=t0,
        t1=t1,
        y=start,
        plan=plan,
        result=successful,
        attempts=zero,
        steps=zero,
        at_stops=at_stops,
        tape=tape,
    )
    last = jax.lax.while_loop(
        lambda now: unfinished(now) & (now.attempts < max_attempts), attempt, first
    )
    ran_out = diffrax.RESULTS.max_steps_reached
    return last._replace(result=diffrax.RESULTS.where(unfinished(last), ran_out, last.result))
