"""Solving a `CflSystem` explicitly, with a checkpointed discrete adjoint.

Checkpointing keeps the memory small enough to differentiate long runs on fine grids in reverse.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from debjax.numerics.hybrid import RaveledSystem, hybrid_solve, layout_of
from debjax.numerics.llvm import lowered, obstacle
from debjax.numerics.ode import ssp
from debjax.numerics.ode.adjoint import (
    LARGEST_COTANGENT,
    Ending,
    Solution,
    SolvePlan,
    blank_unless_ok,
    solve_with_adjoint,
)
from debjax.numerics.ode.cfl import CflController, CflSolver, Stepper
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.plain_loop import plain_solve
from debjax.numerics.ode.recorder import Recorder, Tape
from debjax.numerics.ode.status import Status
from debjax.numerics.ode.system import CflSystem, States
from debjax.support.trees import repeated, take, unset_rows, with_row

# The number of steps between checkpoints. The adjoint recomputes one such block at a time.
_BLOCK = 32


def explicit_solve(
    system: CflSystem,
    y0: States,
    t0: Float[Array, ""],
    times: Float[Array, " times"],
    integrator: Integrator,
    valid: Bool[Array, ""] | bool = True,
) -> Solution:
    """Solve from `y0` at `t0` as `integrate` does, by explicit positivity-preserving steps."""
    start = system.with_bolus(t0, y0)
    valid = valid & jnp.isfinite(system.relative_error(start, start, start))
    valid &= jnp.all(system.event_functions(t0, start, t0) <= 0)  # no event is overdue
    if _has_switches(system, y0):
        return _solve_with_switches(_raveled(system, y0), y0, t0, times, integrator, valid)
    plan = _CflPlan.plan(integrator, t0, times, system.jump_ts(), valid)
    plan = dataclasses.replace(plan, lowered=not explicit_obstacle(system, y0, integrator))
    stepper = Stepper.of(system, start, integrator.tolerance)
    return solve_with_adjoint((stepper, start), plan).checked()


def explicit_obstacle(system: CflSystem, y0: States, integrator: Integrator) -> str | None:
    """Return why XLA compiles this system's solve, or `None` if LLVM does. Only shapes count."""
    return integrator.obstacle or eqx.filter_eval_shape(_step_obstacle, system, y0)


@eqx.filter_jit  # which remembers the answer for each kind of system
def _step_obstacle(system: CflSystem, y0: States) -> str | None:
    time = jnp.zeros((), float)
    stepper = Stepper.of(system, y0, time)
    return obstacle(CflSolver().advance, stepper, time, time, y0, long_arrays=True)


def _has_switches(system: CflSystem, y0: States) -> bool:
    return not eqx.filter_eval_shape(_only_own_events, _raveled(system, y0))


_only_own_events = eqx.filter_jit(RaveledSystem.has_only_own_events)


def _raveled(system: CflSystem, y0: States) -> RaveledSystem:
    return RaveledSystem(system, tuple((name, y.shape) for name, y in y0.items()))


def _solve_with_switches(
    system: RaveledSystem, y0: States, t0: Array, times: Array, integrator: Integrator, valid: Any
) -> Solution:
    lower = not explicit_obstacle(system.named, y0, integrator)
    system = system.with_hoisted_rates()
    start = system.ravel(y0)
    solved = hybrid_solve(system, layout_of(system), start, t0, times, integrator, valid, lower)
    ending = solved.ending._replace(states=system.unravel(solved.ending.states))
    return Solution(jax.vmap(system.unravel)(solved.states), solved.status, solved.steps, ending)


class _CflPlan(SolvePlan):
    """The plan of a solve by CFL-limited explicit steps. If it is `lowered`, LLVM compiles it."""

    lowered: bool = eqx.field(static=True, default=False)

    def record(self, problem: tuple[Stepper, States], taped: bool) -> tuple[Solution, Any]:
        if not self.lowered:
            controller = CflController(self.tstops, self.longest_step)
            recorder = Recorder(controller, self.max_attempts, taped, _BLOCK)
            return self.run(CflSolver(), recorder, *problem)
        loop = lowered(_CflPlan._loop, long_arrays=True)
        at_stops, status, steps, ending, tape = loop(self, *problem, taped)
        rows = jax.tree.map(
            lambda x, later: jnp.concatenate([x[None], later]), problem[1], at_stops
        )
        return Solution(take(rows, self.rows), status, steps, ending), tape

    def _loop(self, stepper: Stepper, start: States, taped: bool) -> tuple[Any, ...]:
        ended = plain_solve(
            CflSolver(),
            CflController(self.tstops, self.longest_step),
            stepper,
            t0=self.t0,
            end=self.end,
            start=start,
            max_attempts=self.max_attempts,
            taped=taped,
            stretch=_BLOCK,
        )
        ending = Ending(ended.t0, ended.y)
        return ended.at_stops, self.status(ended.result), ended.steps, ending, ended.tape

    def backward_pass(
        self, varied: Stepper, fixed: Stepper, solved: Solution, tape: Tape, cotangents: States
    ) -> tuple[Stepper, States]:
        steps = jnp.where(solved.status == Status.OK, solved.steps, 0)
        zero_states = jax.tree.map(jnp.zeros_like, take(cotangents, 0))
        stop_cotangents = jax.tree.map(
            lambda rows, added: rows.at[self.rows].add(added),
            repeated(zero_states, len(self.tstops) + 1),
            cotangents,
        )
        sweep = _CflPlan._reverse_sweep
        if self.lowered:
            sweep = lowered(sweep, long_arrays=True)
        found = sweep(self, varied, fixed, tape, stop_cotangents, steps, self.rows.max())
        return blank_unless_ok(found, solved.status)

    def _reverse_sweep(
        self,
        varied: Stepper,
        fixed: Stepper,
        tape: Tape,
        stop_cotangents: States,
        steps: Int[Array, ""],
        last_stop: Int[Array, ""],
    ) -> tuple[Stepper, States]:
        """Propagate the cotangents back over so many `steps`, one block at a time.

        `stop_cotangents` has a row for the start and for each stop.
        """
        stepper, ts = eqx.combine(varied, fixed), jax.lax.stop_gradient(tape.ts)
        zero_states = jax.tree.map(jnp.zeros_like, take(stop_cotangents, 0))

        def span(i: Array) -> tuple[Array, Array]:
            return jnp.where(i > 0, ts[i], self.t0), ts[i + 1]

        def recompute(i: Array, carry: tuple[States, States, States]) -> tuple[States, ...]:
            y, stages, ends = carry
            end, _, taken = stepper.advance(*span(i), y)
            stages, ends = with_row((stages, ends), i % _BLOCK, (taken, end))
            return stepper.settle(*span(i), end)[0], stages, ends

        def step_back(i: Array, stages: States, ends: States, carry: tuple[Any, ...]) -> Any:
            rates_cotangent, settle_cotangent, state_cotangent, stop = carry
            t0, t1 = span(i)
            landed = (stop > 0) & (t1 <= self.tstops[stop - 1])
            state_cotangent = jax.tree.map(
                lambda x, arrived: jnp.clip(
                    x + landed * arrived, -LARGEST_COTANGENT, LARGEST_COTANGENT
                ),
                state_cotangent,
                take(stop_cotangents, stop),
            )
            increment, state_cotangent = jax.vjp(
                lambda settle, y: eqx.combine(settle, fixed.settle)(t0, t1, y)[0],
                varied.settle,
                take(ends, i % _BLOCK),
            )[1](state_cotangent)
            rates_cotangent, state_cotangent = ssp.step_back(
                lambda rates, t, y: eqx.combine(rates, fixed.rates)(t, y, (t0 + t1) / 2),
                varied.rates,
                t0,
                t1,
                lambda stage: take(stages, (i % _BLOCK, stage)),
                rates_cotangent,
                state_cotangent,
            )
            return (
                rates_cotangent,
                jax.tree.map(jnp.add, settle_cotangent, increment),
                state_cotangent,
                stop - landed,
            )

        def block_back(done: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            block = (steps - 1) // _BLOCK - done
            first, last = block * _BLOCK, jnp.minimum((block + 1) * _BLOCK, steps)
            start = take(tape.checkpoints, block)
            room = unset_rows((repeated(start, ssp.STAGES), start), _BLOCK)
            _, stages, ends = jax.lax.fori_loop(first, last, recompute, (start, *room))
            return jax.lax.fori_loop(
                0, last - first, lambda j, x: step_back(last - 1 - j, stages, ends, x), carry
            )

        zeros = jax.tree.map(jnp.zeros_like, varied)
        carry = zeros.rates, zeros.settle, zero_states, last_stop
        rates_cotangent, settle_cotangent, state_cotangent, _ = jax.lax.fori_loop(
            0, -(-steps // _BLOCK), block_back, carry
        )
        start_cotangent = jax.tree.map(jnp.add, state_cotangent, take(stop_cotangents, 0))
        return Stepper(rates_cotangent, settle_cotangent, zeros.judge), start_cotangent
