"""The names of regimes: what a culture can do in the long run at given parameters."""

from collections import Counter
from collections.abc import Sequence

from debjax.dynamics.bifurcation.attractors import UNBOUNDED, cycle_around, may_oscillate
from debjax.dynamics.bifurcation.cycles import Orbit
from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.equilibria.search import Equilibrium

WASHOUT = "washout"
UNDETERMINED = "undetermined"


def regime_name(steady: Sequence[BoundaryFace], oscillating: Sequence[BoundaryFace]) -> str:
    """Name a regime from the face of each stable equilibrium and of each oscillation."""
    names = Counter(_name("steady", face) for face in steady)
    words = [name if count == 1 else f"{name} ({count} states)" for name, count in names.items()]
    words += dict.fromkeys(_name("oscillating", face) for face in oscillating)
    return " or ".join(words) or UNDETERMINED


def regime(equilibria: Sequence[Equilibrium], simulate: bool = False) -> str:
    """Name the regime that these equilibria imply.

    If none is stable, the culture is taken to oscillate about each uninvadable one that has two or
    more unstable directions. Only with `simulate`, which searches for a cycle around each of those,
    is a cycle seen beside a stable equilibrium, or unbounded growth told from a cycle.
    """
    steady = [one.face for one in equilibria if one.isolated and one.spectrum.stable]
    centres = [one for one in equilibria if may_oscillate(one) and one.spectrum.resists]
    if steady:
        cycles = map(cycle_around, centres if simulate else ())
        return regime_name(steady, [c.face for c in cycles if isinstance(c, Orbit) and c.stable])
    if simulate and centres and all(cycle_around(one) == UNBOUNDED for one in centres):
        return "unbounded"
    return regime_name([], [one.face for one in centres])


def _name(kind: str, face: BoundaryFace) -> str:
    if face.living:
        return f"{kind}: {', '.join(face.living)}"
    return WASHOUT if face.faces.species and kind == "steady" else kind
