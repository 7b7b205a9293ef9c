"""Solves a `PacedSystem`, keeping little enough that long runs on fine grids can be reversed."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from debjax.numerics import ssp
from debjax.numerics.course import (
    FEWEST_STEPS,
    LARGEST_COTANGENT,
    Course,
    Solution,
    blank_unless_ok,
    follow,
)
from debjax.numerics.integrator import Integrator
from debjax.numerics.paced import PaceController, PacedSolver, Plan, Stepper
from debjax.numerics.status import Status
from debjax.numerics.system import PacedSystem, States

# The states are kept once in this many steps. The adjoint repeats one such stretch at a time.
_STRETCH = 64


def march(
    system: PacedSystem,
    y0: States,
    t0: Float[Array, ""],
    times: Float[Array, " times"],
    integrator: Integrator,
    valid: Bool[Array, ""] | bool = True,
) -> Solution:
    """Solve from `y0` at `t0`, as `integrate` does, but by explicit steps that stay positive."""
    start = system.kicked(t0, y0)
    valid = valid & jnp.isfinite(system.relative_error(start, start, start))
    valid &= jnp.all(system.levels(t0, start, t0) <= 0)  # no event is overdue
    course = _PacedCourse.plan(integrator, t0, times, system.breaks(), valid)
    stepper = Stepper.of(system, start, integrator.tolerance)
    return Solution.checked(*follow((stepper, start), course))


class _Tape(NamedTuple):
    """The time of every accepted step, and the states at the start of each stretch."""

    ts: Float[Array, " room"]
    checkpoints: States


class _Log(NamedTuple):
    plan: Plan
    steps: Int[Array, ""]
    at_stops: States  # row 0 is the start
    tape: _Tape | None


class _Recorder(diffrax.AbstractStepSizeController):
    """A controller that also keeps the states at its stops, and a tape with `room` for some steps.

    diffrax's own way to save at given times checks them with a host callback.
    """

    controller: PaceController
    room: int = eqx.field(static=True)

    def wrap(self, direction: Any) -> "_Recorder":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, *others: Any) -> tuple[Array, _Log]:  # pyright: ignore[reportIncompatibleMethodOverride]
        first, plan = self.controller.init(terms, t0, t1, y0, *others)
        tape = _Tape(jnp.full(self.room + 2, t0), _repeated(y0, self.room // _STRETCH + 2))
        at_stops = _repeated(y0, len(self.controller.stops) + 1)
        return first, _Log(plan, jnp.asarray(0), at_stops, tape if self.room else None)

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, *others: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        args, verdict, order, log = others
        accepted, now, following, jumped, plan, result = self.controller.adapt_step_size(
            t0, t1, y0, y1, args, verdict, order, log.plan
        )
        # Each row is written again and again, and last by the step that it is meant for.
        at_stops, tape = _with_row(log.at_stops, log.plan.stop + 1, y1), log.tape
        if tape is not None:
            checkpoints = _with_row(tape.checkpoints, log.steps // _STRETCH + 1, y1)
            tape = _Tape(_with_row(tape.ts, log.steps + 1, t1), checkpoints)
        log = _Log(plan, log.steps + accepted, at_stops, tape)
        return accepted, now, following, jumped, log, result


class _PacedCourse(Course):
    def record(self, problem: tuple[Stepper, States], taped: bool) -> tuple[Solution, Any]:
        stepper, start = problem
        end, room = self.stops[-1], self.integrator.max_steps + len(self.stops)
        controller = PaceController(self.stops, (end - self.t0) / FEWEST_STEPS)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: y),  # unused: the solver reads the stepper
            PacedSolver(),
            self.t0,
            end,
            None,
            start,
            stepper,
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=_Recorder(controller, room * taped),
            adjoint=diffrax.ForwardMode(),
            max_steps=room,
            throw=False,
        )
        log: Any = solution.controller_state
        states = _row(log.at_stops, self._rows())
        return Solution(states, self.status(solution.result), log.steps), log.tape

    def walk_back(
        self, moving: Stepper, still: Stepper, solved: Solution, tape: _Tape, cotangents: States
    ) -> tuple[Stepper, States]:
        stepper, ts = eqx.combine(moving, still), jax.lax.stop_gradient(tape.ts)
        steps = jnp.where(solved.status == Status.OK, solved.steps, 0)
        nothing = jax.tree.map(jnp.zeros_like, _row(cotangents, 0))
        arrivals = jax.tree.map(
            lambda rows, added: rows.at[self._rows()].add(added),
            _repeated(nothing, len(self.stops) + 1),
            cotangents,
        )

        def repeat(i: Array, carry: tuple[States, States, States]) -> tuple[States, ...]:
            y, stages, ends = carry
            end, _, taken = stepper.advance(ts[i], ts[i + 1], y)
            stages, ends = _with_row((stages, ends), i % _STRETCH, (taken, end))
            return stepper.settle(ts[i], ts[i + 1], end)[0], stages, ends

        def step_back(i: Array, stages: States, ends: States, carry: tuple[Any, ...]) -> Any:
            (to_rates, to_settle, to_state, stop), t0, t1 = carry, ts[i], ts[i + 1]
            landed = (stop > 0) & (t1 <= self.stops[stop - 1])
            to_state = jax.tree.map(
                lambda x, arrived: jnp.clip(
                    x + landed * arrived, -LARGEST_COTANGENT, LARGEST_COTANGENT
                ),
                to_state,
                _row(arrivals, stop),
            )
            gained, to_state = jax.vjp(
                lambda settle, y: eqx.combine(settle, still.settle)(t0, t1, y)[0],
                moving.settle,
                _row(ends, i % _STRETCH),
            )[1](to_state)
            to_rates, to_state = ssp.step_back(
                lambda rates, t, y: eqx.combine(rates, still.rates)(t, y, (t0 + t1) / 2),
                moving.rates,
                t0,
                t1,
                lambda stage: _row(stages, (i % _STRETCH, stage)),
                to_rates,
                to_state,
            )
            return to_rates, jax.tree.map(jnp.add, to_settle, gained), to_state, stop - landed

        def stretch_back(done: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            stretch = (steps - 1) // _STRETCH - done
            first, last = stretch * _STRETCH, jnp.minimum((stretch + 1) * _STRETCH, steps)
            start = _row(tape.checkpoints, stretch)
            _, *kept = jax.lax.fori_loop(first, last, repeat, (start, *carry[1]))
            pulled = jax.lax.fori_loop(
                0, last - first, lambda j, x: step_back(last - 1 - j, kept[0], kept[1], x), carry[0]
            )
            return pulled, tuple(kept)

        zeros = jax.tree.map(jnp.zeros_like, moving)
        room = _repeated(_repeated(nothing, ssp.STAGES), _STRETCH), _repeated(nothing, _STRETCH)
        carry = (zeros.rates, zeros.settle, nothing, self._rows().max()), room
        (to_rates, to_settle, to_state, _), _ = jax.lax.fori_loop(
            0, -(-steps // _STRETCH), stretch_back, carry
        )
        to_start = jax.tree.map(jnp.add, to_state, _row(arrivals, 0))
        return blank_unless_ok((Stepper(to_rates, to_settle, zeros.judge), to_start), solved.status)

    def _rows(self) -> Int[Array, " times"]:
        """Where each output time is among the start and the stops."""
        found = jnp.minimum(jnp.searchsorted(self.stops, self.times) + 1, len(self.stops))
        return jnp.where(self.times > self.t0, found, 0).astype(int)


def _repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def _row(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda rows: rows[index], tree)


def _with_row(tree: Any, index: Array, row: Any) -> Any:
    return jax.tree.map(
        lambda rows, x: jax.lax.dynamic_update_index_in_dim(rows, x, index, 0), tree, row
    )
