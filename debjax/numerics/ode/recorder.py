"""Keeping the states at a solve's stops, and a tape of its steps for the adjoint.

diffrax's own way to save at given times checks them with a host callback.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from debjax.support.trees import repeated, with_row


class Tape(NamedTuple):
    """The time of every accepted step, and the states at the start of each stretch of them."""

    ts: Float[Array, " room"]
    checkpoints: PyTree


class SolveRecord(NamedTuple):
    """A solve so far. Row 0 of `at_stops` is the start."""

    plan: Any
    attempts: Int[Array, ""]
    steps: Int[Array, ""]
    at_stops: PyTree
    tape: Tape | None


class Recorder(diffrax.AbstractStepSizeController):
    """Wraps a controller that lands on its `tstops`. It ends a solve after `max_attempts`
    attempts.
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
        first, plan = self.controller.init(terms, t0, t1, y0, *others)
        at_stops, tape = repeated(y0, len(self.controller.tstops) + 1), None
        if self.taped:
            tape = Tape(
                jnp.full(self.max_attempts + 2, t0),
                repeated(y0, self.max_attempts // self.stretch + 2),
            )
        return first, SolveRecord(plan, jnp.asarray(0), jnp.asarray(0), at_stops, tape)

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, *others: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        args, verdict, order, log = others
        accepted, now, following, jumped, plan, result = self.controller.adapt_step_size(
            t0, t1, y0, y1, args, verdict, order, log.plan
        )
        # Each row is written again and again, and last by the step that it is meant for.
        at_stops, tape = with_row(log.at_stops, log.plan.stop + 1, y1), log.tape
        if tape is not None:
            checkpoints = with_row(tape.checkpoints, log.steps // self.stretch + 1, y1)
            tape = Tape(with_row(tape.ts, log.steps + 1, t1), checkpoints)
        log = SolveRecord(plan, log.attempts + 1, log.steps + accepted, at_stops, tape)
        ran_out = (log.attempts >= self.max_attempts) & (now < self.controller.tstops[-1])
        result = diffrax.RESULTS.where(ran_out, diffrax.RESULTS.max_steps_reached, result)
        return accepted, now, following, jumped, log, result
