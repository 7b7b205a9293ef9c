"""Equilibria that lie on a switch, where no rate is 0 but the flow arrives from both sides.

Newton's method cannot find them, so the culture is simulated until it comes to rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.equilibria.long_run import LENGTHS, late_states
from debjax.dynamics.equilibria.search import EquilibriumFinder
from debjax.dynamics.problem import ContinuationProblem, single_numbers
from debjax.numerics.ode.rest import AT_REST

_STARTS = 6
_SAME = 1e-4
_NOTHING = 1e-12  # a state below this share of its typical size has died out or is empty


class SlidingEquilibrium(NamedTuple):
    """The states and the outputs at such an equilibrium, and the face with its absent species."""

    x: Float[np.ndarray, " n"]
    outputs: dict[str, np.ndarray]
    face: BoundaryFace


def sliding_equilibria(finder: EquilibriumFinder, place: np.ndarray) -> list[SlidingEquilibrium]:
    """Return where cultures with every state present come to rest, if it is no known equilibrium.

    Args:
        finder: Gives the equilibria at which the rates are 0.
        place: The coordinates of any continuation parameters.
    """
    faces, problem = finder.faces, finder.faces.problem
    nobody = np.zeros(problem.size, bool)
    places = faces.scattered(np.random.default_rng(0), _STARTS, 2.0)
    # Other starts would have other conserved totals.
    places = np.vstack([faces.typical, places[: 0 if problem.balances else None]])
    places[:, problem.size :] = place
    typical = np.abs(problem.call(_states, faces.typical, nobody)) + 1e-300
    floor = np.where(problem.transform.layout.positive, _NOTHING, 1e-3) * typical

    def alike(x: np.ndarray, y: np.ndarray, tolerance: float) -> bool:
        return bool((np.abs(x - y) <= tolerance * np.maximum(np.abs(x), np.abs(y)) + floor).all())

    smooth = [one for one in finder(place) if one.isolated]
    known = [problem.call(_states, one.face.place(one.point), one.face.mask) for one in smooth]
    found = []
    for z in places:
        for length in LENGTHS:
            (*earlier, x), outputs = problem.call(_course, z, np.float64(length))
            if not np.isfinite(x).all() or all(alike(x, y, AT_REST) for y in earlier):
                break
        else:
            continue
        if np.isfinite(x).all() and not any(alike(x, y, _SAME) for y in known):
            known.append(x)
            gone = (np.abs(x) < floor) & np.array(problem.transform.layout.positive)
            if not _is_still(problem, z, np.where(gone, 0.0, x), typical):
                absent = frozenset(k for k, own in faces.members.items() if gone[own].all())
                outputs |= dict.fromkeys(absent & outputs.keys(), np.zeros(()))
                found.append(SlidingEquilibrium(x, outputs, BoundaryFace(faces, absent)))
    return found


def _is_still(
    problem: ContinuationProblem, z: np.ndarray, x: np.ndarray, typical: np.ndarray
) -> bool:
    """Return whether the rates are 0 at `x`, so that it is only one more point of a continuum."""
    rates = np.abs(problem.call(_rates, z, x)) / (np.abs(x) + typical)
    return bool((rates < AT_REST * problem.relaxation_rate).all())


def _states(problem: ContinuationProblem, z: Array, absent: Array) -> Array:
    return jnp.where(absent, 0.0, problem.transform.states(z[: problem.size], absent))


def _rates(problem: ContinuationProblem, z: Array, x: Array) -> Array:
    return problem.model_at(z, jnp.asarray(problem.constants)).rates(x)


def _course(problem: ContinuationProblem, z: Array, length: Array) -> tuple[Array, dict]:
    """Return the states at three times late in a run from `z`, and the outputs at the last."""
    system = problem.model_at(z, jnp.asarray(problem.constants))
    start = system.start if problem.balances else _states(problem, z, jnp.zeros(problem.size, bool))
    states = late_states(system, start, length, reversible=False)
    return states, single_numbers(system.outputs(states[-1]))
