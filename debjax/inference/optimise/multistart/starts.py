"""Where the searches for a best fit begin: near the user's start, and across the whole range."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from debjax.errors import UnsolvableError
from debjax.inference.diagnostics.failure import fault_at
from debjax.inference.parameters.free import FreeParameter, FreeParameters
from debjax.inference.parameters.transforms import ReflectingTransform
from debjax.inference.problem import Problem, evaluate_one, outcomes
from debjax.inference.programs import Vectors
from debjax.support.advice import command

# Each start but the user's own is the best of this many random candidates.
_CANDIDATES_PER_START = 8
# Where there is no bound, the range ends this factor from a positive start, or so many scales off.
_OPEN_FACTOR = 100.0
_OPEN_SCALES = 10.0


class Starts(NamedTuple):
    """The `vectors` to search from, and which of them were drawn from the `whole_range`."""

    vectors: Vectors
    whole_range: Bool[np.ndarray, " count"]


def choose_starts(problem: Problem, count: int, rng: np.random.Generator, widely: bool) -> Starts:
    """Return the user's start, then the best of a few candidates for each of the others.

    If they are chosen `widely`, a share of them are drawn across the whole range.
    """
    free_parameters = problem.free_parameters
    spreads = np.repeat(np.resize([0.5, 1.0, 1.0, 2.0], count), _CANDIDATES_PER_START)
    near = scatter(free_parameters, spreads, rng).reshape(count, _CANDIDATES_PER_START, -1)
    near[0, 0] = free_parameters.start
    whole_range = np.resize([False, has_wide_bounds(problem), False, True], count) & widely
    candidates = near.copy()
    for index in _searched(problem):
        shares = rng.uniform(size=(whole_range.sum(), _CANDIDATES_PER_START))
        candidates[whole_range, :, index] = _across(free_parameters.members[index], shares)
    log_densities = _log_densities(problem, candidates)
    # If much of the range cannot be solved, a start is better spent near the user's.
    if (lost := whole_range & ~np.isfinite(log_densities).any(axis=1)).any():
        candidates[lost], whole_range[lost] = near[lost], False
        log_densities[lost] = _log_densities(problem, near[lost])
    if not np.isfinite(log_densities).any():
        where = f"the starting values, nor at {log_densities.size - 1} other points"
        raise _unsolvable(problem, free_parameters.start, where)
    if np.isfinite(log_densities[0, 0]):
        log_densities[0, 0] = np.inf
    return Starts(candidates[np.arange(count), log_densities.argmax(axis=1)], whole_range)


def given_starts(problem: Problem, vectors: Vectors) -> Starts:
    """Take the user's own starts, of which at least one must be solvable."""
    if not np.isfinite(outcomes(problem, vectors).log_density).any():
        raise _unsolvable(problem, vectors[0], "any of the starts that were given. At the first")
    return Starts(vectors.copy(), np.zeros(len(vectors), bool))


def has_wide_bounds(problem: Problem) -> bool:
    """Tell whether most parameters have bounds far beyond what a scatter about the start covers."""
    free_parameters = problem.free_parameters
    widths = (np.ptp(free_parameters.bounds, axis=0) / free_parameters.scales)[_searched(problem)]
    is_wide = np.isfinite(widths) & (widths > 2 * math.log(_OPEN_FACTOR))
    return 2 * int(is_wide.sum()) > len(widths)


def noise_scales(problem: Problem) -> list[int]:
    """List the parameters that a series reads for its `sd`, and not for its values."""
    names = {name for o in problem.observations for name in o.sd.names - o.observes.names}
    return [i for i, one in enumerate(problem.free_parameters) if one.name in names]


def across_range(free_parameters: FreeParameters, count: int, rng: np.random.Generator) -> Vectors:
    """Draw vectors from the whole range of every parameter."""
    return np.stack([_across(one, rng.uniform(size=count)) for one in free_parameters], axis=1)


def _searched(problem: Problem) -> list[int]:
    """List the parameters to draw across their range. A noise scale has only one optimum."""
    of_noise = noise_scales(problem)
    members = enumerate(problem.free_parameters)
    return [i for i, one in members if not one.latent and i not in of_noise]


def _across(parameter: FreeParameter, shares: np.ndarray) -> np.ndarray:
    """Turn uniform numbers into draws from the prior, or else from between the bounds."""
    if parameter.prior is not None:
        return parameter.prior_quantile(shares)
    start = parameter.to_vector(parameter.start)
    lower, upper = parameter.to_vector(np.array([parameter.lower, parameter.upper]))
    reach = math.log(_OPEN_FACTOR) if parameter.logged else _OPEN_SCALES * parameter.scale
    lower = lower if math.isfinite(lower) else start - reach
    upper = upper if math.isfinite(upper) else start + reach
    return lower + shares * (upper - lower)


def scatter(
    free_parameters: FreeParameters, spreads: np.ndarray, rng: np.random.Generator
) -> Vectors:
    """Draw a vector about the user's start for each of the `spreads`, within the bounds."""
    widths = [u.scale if u.prior is None else min(u.prior_sd, 2 * u.scale) for u in free_parameters]
    offsets = rng.standard_normal((len(spreads), len(free_parameters))) * spreads[:, None] * widths
    transform = ReflectingTransform.of(free_parameters)
    return transform.forward(
        transform.inverse(free_parameters.start, 0.01) + offsets / free_parameters.scales
    )


def _log_densities(problem: Problem, candidates: np.ndarray) -> np.ndarray:
    found = outcomes(problem, candidates.reshape(-1, candidates.shape[-1])).log_density
    return np.array(found).reshape(candidates.shape[:-1])


def _unsolvable(problem: Problem, vector: np.ndarray, where: str) -> UnsolvableError:
    fault = fault_at(problem, vector, evaluate_one(problem, vector))
    return UnsolvableError(
        f"The model cannot be compared with the data at {where}: {fault} To see the starting "
        f"values and their run, use {command('check')}."
    )
