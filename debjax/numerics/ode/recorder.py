"""Saving the states at a solve's stop times, and a tape of its steps for the adjoint.

diffrax's own way to save at given times checks them with a host callback.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from debjax.support.trees import repeated, with_row


class Tape(NamedTuple):
    """The end time of every accepted step, and checkpoints of the states at regular steps."""

    ts: Float[Array, " capacity"]
    checkpoints: PyTree


class SolveRecord(NamedTuple):
    """What has been recorded of a solve so far.

    Attributes:
        plan: The state of the wrapped controller.
        attempts: The number of steps tried.
        steps: The number of steps accepted.
        at_stops: The states at the start, in row 0, and then at each stop time.
        tape: The record for the adjoint, if one is kept.
    """

    plan: Any
    attempts: Int[Array, ""]
    steps: Int[Array, ""]
    at_stops: PyTree
    tape: Tape | None


class Recorder(diffrax.AbstractStepSizeController):
    """A wrapper that records a solve from inside its step size controller.

    Attributes:
        controller: A controller whose steps end on its `tstops`.
        max_attempts: The number of attempted steps after which the solve fails.
        taped: Whether to keep a `Tape`.
        stretch: The number of steps from one checkpoint to the next.
    """

    controller: Any
    max_attempts: Any
    taped: bool = eqx.field(static=True)
    stretch: int = eqx.field(static=True)

    def wrap(self, direction: Any) -> "Recorder":
        return self

    def init(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: Any, t0: Any, t1: Any, y0: Any, *others: Any
    ) -> tuple[Array, SolveRecord]:
        first, inner_state = self.controller.init(terms, t0, t1, y0, *others)
        at_stops = repeated(y0, len(self.controller.tstops) + 1)
        tape = None
        if self.taped:
            tape = Tape(
                jnp.full(self.max_attempts + 2, t0),
                repeated(y0, self.max_attempts // self.stretch + 2),
            )
        return first, SolveRecord(inner_state, jnp.asarray(0), jnp.asarray(0), at_stops, tape)

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, *others: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        args, error, order, record = others
        accepted, now, next_time, jumped, inner_state, result = self.controller.adapt_step_size(
            t0, t1, y0, y1, args, error, order, record.plan
        )
        # Each row is written again and again, and last by the step that it is meant for.
        at_stops = with_row(record.at_stops, record.plan.stop + 1, y1)
        tape = record.tape
        if tape is not None:
            checkpoints = with_row(tape.checkpoints, record.steps // self.stretch + 1, y1)
            tape = Tape(with_row(tape.ts, record.steps + 1, t1), checkpoints)
        record = SolveRecord(
            inner_state, record.attempts + 1, record.steps + accepted, at_stops, tape
        )
        ran_out = (record.attempts >= self.max_attempts) & (now < self.controller.tstops[-1])
        result = diffrax.RESULTS.where(ran_out, diffrax.RESULTS.max_steps_reached, result)
        return accepted, now, next_time, jumped, record, result
