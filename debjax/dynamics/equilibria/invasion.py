"""Branch switching by invasion: from an equilibrium to one with more species present."""

from collections.abc import Iterator
from typing import cast

import jax.numpy as jnp
import numpy as np
import scipy.optimize

from debjax.dynamics.equilibria.boundary_faces import FED, BoundaryFace
from debjax.dynamics.equilibria.spectrum import spectrum, with_invaders


def invasions(
    face: BoundaryFace, point: np.ndarray, rate: float = 0.0
) -> Iterator[tuple[BoundaryFace, np.ndarray, np.ndarray]]:
    """Yield guesses in which the absent states with the eigenvalue nearest `rate` are just present.

    The invaders are added along their eigenvector, in ever smaller amounts. Each item is the face
    with the invaders, a guess on it, and the direction in which the chief invader increases.
    """
    faces, problem = face.faces, face.problem
    absent = np.flatnonzero(face.mask)
    z = with_invaders(face, face.place(point))
    block = problem.linear(z, face.mask).jacobian[absent[:, None], absent]
    values, vectors = np.linalg.eig(block * (np.abs(block) > FED))
    x = np.zeros(problem.size)
    vector = np.real(vectors[:, np.abs(values - rate).argmin()])
    x[absent] = vector / vector[np.abs(vector).argmax()]
    totals = {name: x[faces.members[name]].sum() for name in faces.members if name in face.absent}
    if min(totals.values()) < -1e-8:
        return  # the branch that crosses here has negative states
    fuller = faces.within(frozenset(name for name, total in totals.items() if total < 1e-13))
    leader = max(totals, key=totals.__getitem__)
    typical = np.exp(faces.direction(leader) @ faces.typical)
    for share in (1e-4, 1e-9, 1e-14):
        coordinates = problem.transform.coordinates(share * typical * np.maximum(x, 1e-20))
        guess = np.append(np.where(face.mask, coordinates, z[: problem.size]), z[problem.size :])
        yield fuller, guess[fuller.free], faces.direction(leader)[fuller.free]


def after_invasion(
    face: BoundaryFace, point: np.ndarray, rate: float
) -> tuple[BoundaryFace, np.ndarray] | None:
    """Guess the equilibrium, stable or not, that includes the invader which grows at this `rate`.

    The invaders are held at a level while Newton's method brings the residents to equilibrium.
    Brent's method finds the level at which the invaders' growth rate is 0.

    Returns:
        The face with the invaders and a guess on it, or `None` if no such level is found.
    """
    if (first := next(invasions(face, point, rate), None)) is None:
        return None
    fuller, guess, _ = first
    n = len(face.present)
    z = fuller.place(guess)
    invaders = face.absent - fuller.absent
    start = z.copy()
    increase = sum(face.faces.direction(name) for name in invaders)
    entries = np.flatnonzero(face.mask & ~fuller.mask)

    def growth(level: float) -> float:
        z[entries] = (start + level * increase)[entries]
        for _ in range(60):
            velocity, jacobian = face.own(face.problem.linear(z, fuller.mask))
            step = np.linalg.solve(jacobian[:, :n] + np.diag(face.singles[1] * velocity), velocity)
            z[face.present] -= np.clip(step, -0.5, 0.5)
            if not np.abs(step).max(initial=0.0) > 1e-13:
                break
        return float(np.real(spectrum(face, z[face.free]).invading).max())

    try:
        enough = next(level for level in range(1, 40) if growth(level) < 0)
        level = scipy.optimize.brentq(growth, enough - 1, enough, xtol=1e-9)
        growth(cast(float, level))
    except (StopIteration, ValueError, RuntimeError):
        return None
    transform = face.problem.transform
    absent = jnp.asarray(fuller.mask)
    x = np.array(transform.states(jnp.asarray(z[: face.problem.size]), absent))
    shape = with_invaders(face, face.place(z[face.free]))[entries]
    x[entries] = shape * x[entries].sum() / shape.sum()
    z[entries] = transform.coordinates(x)[entries]
    return fuller, z[fuller.free]
