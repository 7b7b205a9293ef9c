"""Simulated measurements, for the predictive checks of a prior or a posterior."""

import numpy as np

from debjax.inference.problem import Evaluation, Problem, evaluate_all

PRIOR_SOLVES = 400
"""How many draws of the priors are solved to show what the priors predict."""


def simulate_measurements(
    problem: Problem, evaluations: Evaluation, rng: np.random.Generator
) -> list[np.ndarray]:
    """Add noise to the model's course, for each series and each of the `evaluations`."""
    series = zip(problem.observations, evaluations.course, evaluations.course_sd, strict=True)
    return [observation.draw(rng, centre, sd) for observation, centre, sd in series]


def simulate_unseen(
    problem: Problem, vectors: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Simulate each series for each vector, with no help from the data even under a filter."""
    blind = problem.blind_after([-np.inf] * len(problem.experiments))
    return simulate_measurements(problem, evaluate_all(blind, vectors), rng)
