"""Starting a run from the steady state of earlier conditions, as in a shift of dilution rate."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.conservation import ConservationLaw, conserved, find_conservation_laws
from debjax.dynamics.equilibria.long_run import (
    has_jump,
    has_only_signed_states,
    rest_by_simulation,
    settled,
    settling_obstacle,
)
from debjax.dynamics.equilibria.steady import steady_obstacle, steady_state
from debjax.errors import InputError, require_known
from debjax.models.inspection import has_events
from debjax.numerics.llvm import machine_obstacle
from debjax.numerics.nonlinear.pseudo_transient import ROUGH_PATH, Vector
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.status import Status
from debjax.simulation.run import Run

# The relative error of one step towards the steady state. Where there are two, the inoculum's path
# decides between them, so it is followed closely. On a grid each step is too dear for that.
_CLOSE_PATH = 2e-3


def steady_start_laws(earlier: Run, held: Collection[str] = ()) -> tuple[ConservationLaw, ...]:
    """Return the totals that the `earlier` conditions conserve, for `started_at_steady_state`.

    This cannot be traced, so call it once beforehand. It raises an `InputError` if the model can
    have no steady start.
    """
    if has_events(earlier.model):
        raise InputError(
            "this model has events, such as the divisions of cohorts, so it never comes to rest. "
            "Use its lumped or full form for a steady start."
        )
    states = earlier.model.states()
    for name in held:
        require_known(name, states, "state")
    if states.keys() <= set(held):
        raise InputError("every state is held, so none is left to reach a steady state.")
    if has_only_signed_states(earlier.model):  # a simulation conserves them without being told
        return ()
    return conserved(find_conservation_laws(_system(earlier, 0, tuple(held))))


def started_at_steady_state(
    earlier: Run,
    run: Run,
    laws: Sequence[ConservationLaw] = (),
    integrator: Integrator | None = None,
    held: Collection[str] = (),
) -> Run:
    """Return `run`, started from the stable steady state that `earlier` settles to.

    It is pure JAX. The derivatives come from the implicit function theorem, so their cost and
    accuracy do not depend on how long the culture takes to settle. A model whose rates jump at a
    threshold may rest on it, where no rate is 0, so it is simulated until it rests. So is a model
    whose states are all signed.

    Args:
        earlier: The earlier conditions, whose start is the inoculum. Its doses and events are left
            out, and whatever changes with time stays as it is at the start.
        run: What happens from then on.
        laws: The result of `steady_start_laws`. The inoculum sets these totals.
        integrator: Gives the refinement of any grid, and says whether LLVM may be used.
        held: The states that keep the inoculum's value, such as a running total.

    Returns:
        The run with its `initial` and `start_status` replaced. Unless that status is `Status.OK`,
        the starting values are NaN, and a solve of the run ends with that status.
    """
    system = _system(earlier, integrator.refinements if integrator else 0, tuple(held))
    if has_only_signed_states(earlier.model):
        x, status = settled(system, integrator)
    elif has_jump(system):
        x, status = rest_by_simulation(system, integrator is None or integrator.reversible)
    else:
        tolerance = ROUGH_PATH if system.layout.spans else _CLOSE_PATH
        x, status, _, _ = steady_state(system, laws, not _backend_obstacle(integrator), tolerance)
    inoculum = system.start
    allowed = jnp.isfinite(inoculum) & ((inoculum >= 0) | ~np.array(system.layout.positive))
    valid = system.system.is_valid(earlier.t0) & allowed.all()
    x *= jnp.where(valid, 1.0, jnp.nan)
    status = jnp.where(valid, status, Status.INVALID_INPUT)
    return dataclasses.replace(run, initial=_starting_values(system, x), start_status=status)


def steady_start_obstacle(
    earlier: Run, integrator: Integrator | None = None, held: Collection[str] = ()
) -> str | None:
    """Return why XLA searches for this steady start, or `None` if LLVM lowers the search."""
    if reason := _backend_obstacle(integrator):
        return reason
    system = _system(earlier, 0, tuple(held))
    if has_only_signed_states(earlier.model):
        return settling_obstacle(system, integrator)
    return steady_obstacle(system)


def _backend_obstacle(integrator: Integrator | None) -> str | None:
    return machine_obstacle() if integrator is None else integrator.obstacle


@eqx.filter_jit
def _system(earlier: Run, refinements: int, held: tuple[str, ...]) -> AutonomousSystem:
    return AutonomousSystem(dataclasses.replace(earlier, doses=(), events=()), refinements, held)


def _starting_values(system: AutonomousSystem, x: Vector) -> dict[str, Any]:
    """Return the values that start a run at `x`. A reduced model starts from its full states."""
    values: dict[str, Array] = dict(system.values(x))
    starts = system.model.starts()
    if not starts.keys() <= values.keys():
        values = system.outputs(x) | values
    return {name: values[name] for name in starts}
