"""The stable steady state that a culture settles to."""

from collections.abc import Sequence

import equinox as eqx
import jax

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.conservation import ConservationLaw, stabilised, typical_rate
from debjax.numerics.linear import LARGEST_UNROLLED
from debjax.numerics.llvm import obstacle
from debjax.numerics.nonlinear.pseudo_transient import ROUGH_PATH, SteadyState, stable_steady_state


def steady_state(
    autonomous: AutonomousSystem,
    conserved: Sequence[ConservationLaw],
    may_lower: bool = False,
    tolerance: float = ROUGH_PATH,
) -> SteadyState:
    """Find the stable steady state by pseudo-transient continuation from the system's start.

    The start also sets the totals of the `conserved` quantities. If `may_lower` is true, LLVM
    compiles the search where it can. `tolerance` is the relative error allowed in one step.
    """
    field = (
        stabilised(autonomous, conserved, typical_rate(autonomous))
        if conserved
        else autonomous.rates
    )
    lower = may_lower and not steady_obstacle(autonomous)
    return stable_steady_state(
        field, autonomous.start, autonomous.layout, autonomous.scale, lower, tolerance
    )


def steady_obstacle(autonomous: AutonomousSystem) -> str | None:
    """Return why XLA searches for this steady state, or `None` if LLVM can lower the search."""
    if autonomous.layout.spans:
        return "the model has a grid"
    if len(autonomous.start) > LARGEST_UNROLLED:
        return f"a steady state of more than {LARGEST_UNROLLED} states needs LAPACK"
    return eqx.filter_eval_shape(_rates_obstacle, autonomous) if autonomous.free else None


@eqx.filter_jit  # which remembers the answer for each kind of model
def _rates_obstacle(autonomous: AutonomousSystem) -> str | None:
    return obstacle(
        lambda autonomous, x: jax.jacfwd(autonomous.rates)(x), autonomous, autonomous.start
    )
