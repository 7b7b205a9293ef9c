"""Coming to rest by a long simulation, for models that no search for a root suits.

Those are the ones whose rates jump at a threshold, and reaction networks, whose states are signed
and whose conserved totals make the Jacobian singular.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.models.protocol import Model
from debjax.numerics.hybrid import layout_of
from debjax.numerics.nonlinear.pseudo_transient import Vector
from debjax.numerics.ode.adjoint import blank_unless_ok
from debjax.numerics.ode.implicit import integrate, lowering_obstacle, solve_to_rest
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.rest import AT_REST
from debjax.numerics.ode.status import Status
from debjax.numerics.ode.system import System
from debjax.numerics.switches import SwitchKind, find_switches

LENGTHS = (4, 64, 1024)  # of the runs that are tried in turn, as multiples of the usual duration
LATE = np.array([0.618, 0.854, 1.0])
"""The shares of a run at which its states are compared. No cycle comes round at all three."""
_GONE = 1e-60  # a state that ends below this is exactly 0


def has_jump(system: AutonomousSystem) -> bool:
    """Return whether a rate may jump where the states pass a threshold. Nothing is computed."""

    def search(system: AutonomousSystem) -> bool:
        switches = find_switches(lambda _, x: system.rates(x), system.system.run.t0, system.start)
        return any(
            one.by_state and one.kind in (SwitchKind.JUMP, SwitchKind.STEP) for one in switches
        )

    return not system.system.grids and eqx.filter_eval_shape(search, system)


def has_only_signed_states(model: Model) -> bool:
    """Return whether every state may be negative, as in a model from SBML."""
    return not any(state.positive or state.grid is not None for state in model.states().values())


def settled(
    system: AutonomousSystem, integrator: Integrator | None
) -> tuple[Vector, Int[Array, ""]]:
    """Return where a system of signed states comes to rest, and a `Status`.

    The derivatives go through the solve. The states are NaN unless the status is `Status.OK`.
    """
    integrator = integrator or tight_integrator(reversible=True)
    if not layout_of(flow := _Flow(system)).is_smooth:
        return rest_by_simulation(system, integrator.reversible)
    return solve_to_rest(flow, system.start, system.model.duration, integrator)


def settling_obstacle(system: AutonomousSystem, integrator: Integrator | None) -> str | None:
    """Return why XLA runs the solve of `settled`, or `None` if LLVM does."""
    return lowering_obstacle(_Flow(system), integrator or tight_integrator(reversible=True))


def rest_by_simulation(system: AutonomousSystem, reversible: bool) -> tuple[Vector, Int[Array, ""]]:
    """Return where a long run from the system's start comes to rest, and a `Status`.

    The derivatives go through the solve, and so through the switches. They work in reverse mode if
    `reversible`. The states are NaN unless the status is `Status.OK`.
    """
    *earlier, x = late_states(system, system.start, LENGTHS[-1], reversible)
    positive = np.array(system.layout.positive)
    floor = jnp.where(positive, _GONE, AT_REST * system.scale)
    rests = jnp.all(jnp.abs(jnp.array(earlier) - x) <= AT_REST * jnp.abs(x) + floor)
    status = jnp.where(rests, Status.OK, Status.NO_STEADY_STATE)
    return blank_unless_ok(jnp.where(positive & (x < _GONE), 0.0, x), status), status


def late_states(system: AutonomousSystem, start: Vector, length: Any, reversible: bool) -> Array:
    """Return the states at three irregular times late in a run of so many usual durations."""
    times = length * system.model.duration * jnp.asarray(LATE)
    integrator = tight_integrator(reversible)
    return integrate(_Flow(system), start, jnp.zeros(()), times, integrator).states_or_nan


def tight_integrator(reversible: bool) -> Integrator:
    """Return the integrator for a run to rest whose caller has none. It may be made in a trace."""
    with jax.ensure_compile_time_eval():
        return Integrator(1e-9, reversible=reversible)


class _Flow(System):
    """An autonomous system, as the stiff solver takes it."""

    autonomous: AutonomousSystem

    def positive(self) -> Bool[np.ndarray, " n"]:
        return np.array(self.autonomous.layout.positive)

    def scale(self) -> Vector:
        return self.autonomous.scale

    def jump_ts(self) -> Float[Array, " breaks"]:
        return jnp.zeros(0)

    def rates(self, t: Array, x: Vector, segment_time: Array) -> Vector:
        return self.autonomous.rates(x)

    def bolus(self, t: Array) -> None:
        return None
