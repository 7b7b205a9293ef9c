"""Synthetic measurements."""

import numpy as np

from debjax.errors import InputError
from debjax.inference.problem import Problem, evaluate_one
from debjax.numerics.ode.status import Status


def measure(problem: Problem, rng: np.random.Generator) -> list[np.ndarray]:
    """Simulate each series, with its own noise model, at the problem's starting values."""
    start = problem.free_parameters.start
    evaluated = evaluate_one(problem.with_enough_steps(start), start)
    if status := Status(int(evaluated.status)):
        raise InputError(f"No data can be made at these values: {status.reason}.")
    series = zip(problem.observations, evaluated.predicted, evaluated.sd, strict=True)
    return [o.draw(rng, np.asarray(centre), np.asarray(sd)) for o, centre, sd in series]
