"""The stable steady state that a culture settles to."""

from collections.abc import Sequence

import equinox as eqx
import jax

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.conservation import ConservationLaw, pace, stabilised
from debjax.numerics.linear import LARGEST_UNROLLED
from debjax.numerics.llvm import obstacle
from debjax.numerics.nonlinear.pseudo_transient import SteadyState, stable_steady_state


def steady_state(
    flat: AutonomousSystem, conserved: Sequence[ConservationLaw], may_lower: bool = False
) -> SteadyState:
    """From the start of `flat`, which also sets the totals that are `conserved`."""
    field = stabilised(flat, conserved, pace(flat)) if conserved else flat.rates
    lower = may_lower and not steady_obstacle(flat)
    return stable_steady_state(field, flat.start, flat.layout, flat.scale, lower)


def steady_obstacle(flat: AutonomousSystem) -> str | None:
    """Return why XLA searches for this steady state, or `None` if LLVM can lower the search."""
    if flat.layout.spans:
        return "the model has a grid"
    if len(flat.start) > LARGEST_UNROLLED:
        return f"a steady state of more than {LARGEST_UNROLLED} states needs LAPACK"
    return eqx.filter_eval_shape(_rates_obstacle, flat) if flat.free else None


@eqx.filter_jit  # which remembers the answer for each kind of model
def _rates_obstacle(flat: AutonomousSystem) -> str | None:
    return obstacle(lambda flat, x: jax.jacfwd(flat.rates)(x), flat, flat.start)
