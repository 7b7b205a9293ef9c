"""Solves a `CflSystem`, keeping little enough that long runs on fine grids can be reversed."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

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

# The states are kept once in this many steps. The adjoint repeats one such stretch at a time.
_STRETCH = 64


def explicit_solve(
    system: CflSystem,
    y0: States,
    t0: Float[Array, ""],
    times: Float[Array, " times"],
    integrator: Integrator,
    valid: Bool[Array, ""] | bool = True,
) -> Solution:
    """Solve from `y0` at `t0`, as `integrate` does, but by explicit steps that stay positive."""
    start = system.with_bolus(t0, y0)
    valid = valid & jnp.isfinite(system.relative_error(start, start, start))
    valid &= jnp.all(system.event_functions(t0, start, t0) <= 0)  # no event is overdue
    course = _PacedCourse.plan(integrator, t0, times, system.jump_ts(), valid)
    stepper = Stepper.of(system, start, integrator.tolerance)
    return Solution.checked(*solve_with_adjoint((stepper, start), course))


class _PacedCourse(SolvePlan):
    def record(self, problem: tuple[Stepper, States], taped: bool) -> tuple[Solution, Any]:
        controller = CflController(self.tstops, self.longest_step)
        return self.run(
            CflSolver(), Recorder(controller, self.max_attempts, taped, _STRETCH), *problem
        )

    def backward_pass(
        self, moving: Stepper, still: Stepper, solved: Solution, tape: Tape, cotangents: States
    ) -> tuple[Stepper, States]:
        stepper, ts = eqx.combine(moving, still), jax.lax.stop_gradient(tape.ts)
        steps = jnp.where(solved.status == Status.OK, solved.steps, 0)
        nothing = jax.tree.map(jnp.zeros_like, take(cotangents, 0))
        arrivals = jax.tree.map(
            lambda rows, added: rows.at[self.rows].add(added),
            repeated(nothing, len(self.tstops) + 1),
            cotangents,
        )

        def repeat(i: Array, carry: tuple[States, States, States]) -> tuple[States, ...]:
            y, stages, ends = carry
            end, _, taken = stepper.advance(ts[i], ts[i + 1], y)
            stages, ends = with_row((stages, ends), i % _STRETCH, (taken, end))
            return stepper.settle(ts[i], ts[i + 1], end)[0], stages, ends

        def step_back(i: Array, stages: States, ends: States, carry: tuple[Any, ...]) -> Any:
            (to_rates, to_settle, to_state, stop), t0, t1 = carry, ts[i], ts[i + 1]
            landed = (stop > 0) & (t1 <= self.tstops[stop - 1])
            to_state = jax.tree.map(
                lambda x, arrived: jnp.clip(
                    x + landed * arrived, -LARGEST_COTANGENT, LARGEST_COTANGENT
                ),
                to_state,
                take(arrivals, stop),
            )
            gained, to_state = jax.vjp(
                lambda settle, y: eqx.combine(settle, still.settle)(t0, t1, y)[0],
                moving.settle,
                take(ends, i % _STRETCH),
            )[1](to_state)
            to_rates, to_state = ssp.step_back(
                lambda rates, t, y: eqx.combine(rates, still.rates)(t, y, (t0 + t1) / 2),
                moving.rates,
                t0,
                t1,
                lambda stage: take(stages, (i % _STRETCH, stage)),
                to_rates,
                to_state,
            )
            return to_rates, jax.tree.map(jnp.add, to_settle, gained), to_state, stop - landed

        def stretch_back(done: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            stretch = (steps - 1) // _STRETCH - done
            first, last = stretch * _STRETCH, jnp.minimum((stretch + 1) * _STRETCH, steps)
            start = take(tape.checkpoints, stretch)
            _, *kept = jax.lax.fori_loop(first, last, repeat, (start, *carry[1]))
            pulled = jax.lax.fori_loop(
                0, last - first, lambda j, x: step_back(last - 1 - j, kept[0], kept[1], x), carry[0]
            )
            return pulled, tuple(kept)

        zeros = jax.tree.map(jnp.zeros_like, moving)
        max_attempts = (
            repeated(repeated(nothing, ssp.STAGES), _STRETCH),
            repeated(nothing, _STRETCH),
        )
        carry = (zeros.rates, zeros.settle, nothing, self.rows.max()), max_attempts
        (to_rates, to_settle, to_state, _), _ = jax.lax.fori_loop(
            0, -(-steps // _STRETCH), stretch_back, carry
        )
        to_start = jax.tree.map(jnp.add, to_state, take(arrivals, 0))
        return blank_unless_ok((Stepper(to_rates, to_settle, zeros.judge), to_start), solved.status)
