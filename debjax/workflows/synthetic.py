"""Made-up measurements."""

import numpy as np

from debjax.errors import InputError
from debjax.inference.problem import Problem, evaluate_all
from debjax.numerics.status import Status


def measure(problem: Problem, rng: np.random.Generator) -> list[np.ndarray]:
    """New values for each series, from its own noise model, at the problem's starting values."""
    start = problem.unknowns.start
    evaluated = evaluate_all(problem.with_room(start), start[None])
    if status := Status(int(evaluated.status[0])):
        raise InputError(f"No data can be made at these values: {status.reason}.")
    return [
        observation.noise.draw(rng, np.asarray(centre[0]), np.asarray(sd[0]))
        for observation, centre, sd in zip(
            problem.observations, evaluated.predicted, evaluated.sd, strict=True
        )
    ]
