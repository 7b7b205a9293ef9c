"""What a culture can end up doing, in words."""

from collections import Counter
from collections.abc import Sequence

from debjax.dynamics.bifurcation.attractors import UNBOUNDED, cycle_around, may_oscillate
from debjax.dynamics.bifurcation.cycles import Orbit
from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.equilibria.search import Equilibrium

WASHOUT, UNDETERMINED = "washout", "undetermined"


def regime_name(steady: Sequence[BoundaryFace], oscillating: Sequence[BoundaryFace]) -> str:
    """From the face of each stable equilibrium, and of each oscillation."""
    names = Counter(_name("steady", face) for face in steady)
    words = [name if count == 1 else f"{name} ({count} states)" for name, count in names.items()]
    words += dict.fromkeys(_name("oscillating", face) for face in oscillating)
    return " or ".join(words) or UNDETERMINED


def regime(equilibria: Sequence[Equilibrium], simulate: bool = False) -> str:
    """Without a stable equilibrium, it oscillates about one that cannot be invaded.

    Only if those are `simulate`d is a cycle seen beside a stable one, or an endless growth.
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
