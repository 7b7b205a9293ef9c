"""Running an experiment, with its clock and its events, until nothing changes any more.

A first series of ever longer solves finds how long that takes, and has no derivatives. A solve of
that length then gives the answer, with the derivatives of any other solve.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.dynamics.equilibria.long_run import LATE, tight_integrator
from debjax.numerics.ode.adjoint import blank_unless_ok
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.rest import AT_REST
from debjax.numerics.ode.status import Status
from debjax.numerics.switches import Modes, with_modes
from debjax.simulation.run import Run
from debjax.simulation.solve import Trajectory, solve

_GROWTH = 8.0  # of the run's length from one try to the next
_LONGEST = 1e12
# Round-off moves a conserved total by about this share in a unit of time, if some rate is fast.
_DRIFT = 1e-11
_MOST_CHANGE = 1e-4
# A state that has fallen below this share of its start is judged against that share.
_DWINDLED = 1e-6
# The answer may be this much less still than the run that gave its length.
_SLACK = 10.0
_NUDGE = 0.01
# A list of times may be padded with some beyond this.
_NEVER = 1e100


def solved_to_rest(run: Run, integrator: Integrator) -> Trajectory:
    """Return some late times of a run, at the last of which it rests.

    If it never does, the status is `Status.NO_STEADY_STATE` and the outputs are NaN.
    """
    arrays, static = eqx.partition(run, eqx.is_inexact_array)
    fixed = eqx.combine(jax.lax.stop_gradient(arrays), static)
    after, probe = _last_intervention(fixed), _nudged(fixed)
    if not integrator.is_explicit:
        after = jnp.maximum(after, _last_switch(fixed.prepared()))

    def tried(length: Array) -> tuple[Array, Array]:
        (late,) = solve([probe], [after + length * LATE], integrator)
        return length, late.ok & ~_is_still(probe, late, length, integrator) & (length < _LONGEST)

    first = jnp.maximum(jnp.asarray(run.model.duration, float), _GROWTH)
    length, _ = jax.lax.while_loop(
        lambda now: now[1], lambda now: tried(_GROWTH * now[0]), (first, jnp.array(True))
    )
    (late,) = solve([run], [after + length * LATE], integrator)
    rests = _is_still(fixed, late, length, integrator, _SLACK)
    status = jnp.where(late.ok & ~rests, Status.NO_STEADY_STATE, late.status)
    return dataclasses.replace(late, outputs=blank_unless_ok(late.outputs, status), status=status)


def started_after_rest(earlier: Run, run: Run, integrator: Integrator | None) -> Run:
    """Return `run`, started from the states at which the `earlier` one comes to rest."""
    late = solved_to_rest(earlier, integrator or tight_integrator(reversible=True))
    initial = {name: late.outputs[name][-1] for name in earlier.model.states()}
    return dataclasses.replace(run, initial=initial, start_status=late.status)


def _last_intervention(run: Run) -> Float[Array, ""]:
    """Return the last time that a dose, an event or a schedule lists, or else the start."""
    listed = [one.time for one in (*run.doses, *run.events) if one.time is not None]
    times = jnp.concatenate([*map(jnp.ravel, [run.t0, *listed]), run.forcing.point_times()])
    return jnp.where(times < _NEVER, times, run.t0).max()


def _last_switch(run: Run) -> Float[Array, ""]:
    """Return the last time at which a test such as `t > 500` turns, or else the start.

    The states may stand still long before it. Only tests that are linear in the time are found.
    """
    t0, x = jnp.asarray(run.t0, float), run.start()

    def margins(t: Array, held: Array | None) -> tuple[Array, Array]:
        modes = Modes(held)
        with_modes(lambda t, x: run.rates(t, x, t0), t, x, modes, by_state=False)
        if run.events:
            with_modes(lambda t, x: run.triggers(t, x, t0), t, x, modes, by_state=False)
        return modes.joined()

    first, outcomes = margins(t0, None)
    if not first.size:
        return t0
    slopes, later = (jax.jacfwd(lambda t: margins(t, outcomes)[0])(t) for t in (t0, t0 + 1))
    times = t0 - first / slopes
    return jnp.where((slopes == later) & (slopes < 0) & (times < _LONGEST), times, t0).max()


def _nudged(run: Run) -> Run:
    """Move the start a little. One that rests already would hide how slowly its derivatives do."""
    if run.events:  # a state may be a flag that an event reads
        return run
    initial = {
        name: value * (1 + _NUDGE * np.cos(index))
        for index, (name, value) in enumerate(run.starting().items())
    }
    return dataclasses.replace(run, initial=initial)


def _is_still(
    run: Run, late: Trajectory, length: Array, integrator: Integrator, slack: float = 1.0
) -> Bool[Array, ""]:
    least = jnp.maximum(AT_REST, integrator.tolerance)
    allowed = slack * jnp.maximum(least, jnp.minimum(_DRIFT * length, _MOST_CHANGE))
    starts, still = run.starting(), []
    for name, state in run.model.states().items():
        values = jax.lax.stop_gradient(late.outputs[name])
        floor = _DWINDLED * jnp.abs(starts[name]) + (0.0 if state.positive else state.scale)
        still.append(jnp.all(jnp.abs(values - values[-1]) <= allowed * (abs(values[-1]) + floor)))
    return jnp.array(still).all()
