"""Solving a `CflSystem` explicitly, with a checkpointed discrete adjoint.

Checkpointing keeps the memory small enough to differentiate long runs on fine grids in reverse.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.numerics.hybrid import RaveledSystem, hybrid_solve, layout_of
from debjax.numerics.ode import ssp
from debjax.numerics.ode.adjoint import (
    LARGEST_COTANGENT,
    Solution,
    SolvePlan,
    blank_unless_ok,
    solve_with_adjoint,
)
from debjax.numerics.ode.cfl import CflController, CflSolver, Stepper
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.recorder import Recorder, Tape
from debjax.numerics.ode.status import Status
from debjax.numerics.ode.system import CflSystem, States
from debjax.support.trees import repeated, take, with_row

# The number of steps between checkpoints. The adjoint recomputes one such block at a time.
_BLOCK = 64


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
    raveled = RaveledSystem(system, tuple((name, y.shape) for name, y in y0.items()))
    if not raveled.has_only_own_events():
        return _solve_with_switches(raveled, y0, t0, times, integrator, valid)
    plan = _CflPlan.plan(integrator, t0, times, system.jump_ts(), valid)
    stepper = Stepper.of(system, start, integrator.tolerance)
    return solve_with_adjoint((stepper, start), plan).checked()


def _solve_with_switches(
    system: RaveledSystem, y0: States, t0: Array, times: Array, integrator: Integrator, valid: Any
) -> Solution:
    system = system.with_hoisted_rates()
    solved = hybrid_solve(system, layout_of(system), system.ravel(y0), t0, times, integrator, valid)
    ending = solved.ending._replace(states=system.unravel(solved.ending.states))
    return Solution(jax.vmap(system.unravel)(solved.states), solved.status, solved.steps, ending)


class _CflPlan(SolvePlan):
    """The plan of a solve by CFL-limited explicit steps."""

    def record(self, problem: tuple[Stepper, States], taped: bool) -> tuple[Solution, Any]:
        controller = CflController(self.tstops, self.longest_step)
        return self.run(
            CflSolver(), Recorder(controller, self.max_attempts, taped, _BLOCK), *problem
        )

    def backward_pass(
        self, varied: Stepper, fixed: Stepper, solved: Solution, tape: Tape, cotangents: States
    ) -> tuple[Stepper, States]:
        stepper = eqx.combine(varied, fixed)
        ts = jax.lax.stop_gradient(tape.ts)
        steps = jnp.where(solved.status == Status.OK, solved.steps, 0)
        zero_states = jax.tree.map(jnp.zeros_like, take(cotangents, 0))
        stop_cotangents = jax.tree.map(
            lambda rows, added: rows.at[self.rows].add(added),
            repeated(zero_states, len(self.tstops) + 1),
            cotangents,
        )

        def recompute(i: Array, carry: tuple[States, States, States]) -> tuple[States, ...]:
            y, stages, ends = carry
            end, _, taken = stepper.advance(ts[i], ts[i + 1], y)
            stages, ends = with_row((stages, ends), i % _BLOCK, (taken, end))
            return stepper.settle(ts[i], ts[i + 1], end)[0], stages, ends

        def step_back(i: Array, stages: States, ends: States, carry: tuple[Any, ...]) -> Any:
            rates_cotangent, settle_cotangent, state_cotangent, stop = carry
            t0, t1 = ts[i], ts[i + 1]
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
            _, *kept = jax.lax.fori_loop(first, last, recompute, (start, *carry[1]))
            propagated = jax.lax.fori_loop(
                0, last - first, lambda j, x: step_back(last - 1 - j, kept[0], kept[1], x), carry[0]
            )
            return propagated, tuple(kept)

        zeros = jax.tree.map(jnp.zeros_like, varied)
        buffers = (
            repeated(repeated(zero_states, ssp.STAGES), _BLOCK),
            repeated(zero_states, _BLOCK),
        )
        carry = (zeros.rates, zeros.settle, zero_states, self.rows.max()), buffers
        (rates_cotangent, settle_cotangent, state_cotangent, _), _ = jax.lax.fori_loop(
            0, -(-steps // _BLOCK), block_back, carry
        )
        start_cotangent = jax.tree.map(jnp.add, state_cotangent, take(stop_cotangents, 0))
        return blank_unless_ok(
            (Stepper(rates_cotangent, settle_cotangent, zeros.judge), start_cotangent),
            solved.status,
        )
