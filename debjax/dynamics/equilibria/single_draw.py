"""The equilibria of one draw of the constants, for a model too costly to take in batches."""

from collections.abc import Iterable, Sequence

import numpy as np

from debjax.dynamics.equilibria.boundary_faces import BoundaryFace, BoundaryFaces
from debjax.dynamics.equilibria.newton import damped_newton
from debjax.dynamics.equilibria.search import Equilibrium, EquilibriumFinder, index_sum
from debjax.support.parallel import in_parallel

_STEPS = 15  # of Newton's method from a guess
_REACH = 14.0  # in e-folds from the guess, beyond which the equilibrium is taken not to exist
_SAME = 1e-6  # equilibria whose coordinates differ by less than this are one


def one_at_a_time(faces: BoundaryFaces) -> bool:
    """Return whether each equilibrium needs its own analysis, so that draws cannot be batched."""
    problem = faces.problem
    return problem.is_large or bool(problem.transform.layout.spans) or problem.has_characteristic


def equilibria_of_draws(
    central: Sequence[Equilibrium], draws: np.ndarray
) -> list[list[Equilibrium]]:
    """Find all the equilibria for each row of constants, starting from the `central` ones."""
    faces, guesses = central[0].face.faces, [(one.face, one.point) for one in central]
    return in_parallel(lambda row: equilibria_near(faces.changed(row), guesses, np.zeros(0)), draws)


def counterpart(
    equilibrium: Equilibrium, central: Sequence[Equilibrium], found: Sequence[Equilibrium]
) -> Equilibrium | None:
    """Return the one of a draw's equilibria that stands for this one of the `central`, if any.

    The two are on the same face, and each is the other's nearest.
    """

    def nearest(to: Equilibrium, among: Sequence[Equilibrium]) -> Equilibrium | None:
        alike = (one for one in among if one.face.absent == to.face.absent)
        return min(alike, key=lambda one: float(np.linalg.norm(one.point - to.point)), default=None)

    other = nearest(equilibrium, found)
    return other if other is not None and nearest(other, central) is equilibrium else None


def equilibria_near(
    faces: BoundaryFaces, guesses: Iterable[tuple[BoundaryFace, np.ndarray]], place: np.ndarray
) -> list[Equilibrium]:
    """Find the equilibria on these `faces` at a place, from those of a like model.

    The guesses come in the order of their faces. If what they lead to fails the index check, the
    search is made again without them.
    """
    found: list[Equilibrium] = []
    for like, guess in guesses:
        face = faces.within(like.absent)
        (point,), (converged,) = damped_newton(face, guess[None], steps=_STEPS, reach=_REACH)
        others = (one.point for one in found if one.face is face)
        if converged and not any(np.allclose(point, other, 0, _SAME) for other in others):
            found.append(Equilibrium(face, point))
    if index_sum(found) == 1:
        return found
    return EquilibriumFinder(faces, np.random.default_rng(0))(place)
