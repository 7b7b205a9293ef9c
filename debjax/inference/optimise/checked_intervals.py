"""A fit's intervals, each tested against the likelihood and replaced by its profile if it fails."""

import dataclasses
import enum
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy.special import ndtr

from debjax.inference.derived import Quantity
from debjax.inference.optimise.best_fit import BestFit
from debjax.inference.optimise.interval_ends import EndFinder, EndSearch, Visit
from debjax.inference.optimise.measures import Measures
from debjax.inference.optimise.near_zero import LinearNearZero
from debjax.inference.problem import Problem, outcomes
from debjax.inference.uncertainty.fisher import NORMAL_95
from debjax.support.parallel import cores, in_parallel
from debjax.support.progress import Progress

# An end of the normal approximation passes if it is within this share of the profile's distance.
_AGREEMENT = 0.05
# A gain of so much log density over the best fit is a new optimum.
_BETTER = 0.2
_MOST_IN_STEP = 16
# A tolerance tighter than all of these gives way to the first that changes the log density by less
# than the negligible amount.
_LOOSER = 1e-4, 1e-5, 1e-6
_NEGLIGIBLE = 1e-3


class Method(enum.StrEnum):
    """How an interval was found."""

    NORMAL = "normal"
    PROFILE = "profile"
    UNCHECKED = "unchecked"


class CheckedIntervals(NamedTuple):
    """The intervals of the free parameters, and then of the derived quantities.

    Attributes:
        ends: The lower and the upper end of each. An open end is a bound, or infinite.
        methods: How each was found.
        better: A vector that fits better than the best fit, if one was met. The intervals are
            then unchecked.
    """

    ends: Float[np.ndarray, "2 names"]
    methods: list[Method]
    better: np.ndarray | None = None


def unchecked(normal: Mapping[str, np.ndarray]) -> CheckedIntervals:
    """Take the intervals of the normal approximation as they are."""
    ends = np.array([normal["lower"], normal["upper"]])
    return CheckedIntervals(ends, [Method.UNCHECKED] * ends.shape[1])


def check_intervals(
    best: BestFit,
    quantities: tuple[Quantity, ...],
    normal: Mapping[str, np.ndarray],
    progress: Progress,
) -> CheckedIntervals:
    """Test the `normal` intervals of the free parameters and then of the `quantities`."""
    coordinates = LinearNearZero.about(best.problem.free_parameters, best.vector, best.fisher)
    measures = Measures(best.problem, best.vector, quantities, coordinates)
    problem, top = _accurate_enough(best)
    finder = EndFinder(problem, coordinates, measures, top, _BETTER)
    ends, methods, _ = unchecked(normal)
    expected = measures.distances(ends)
    searches = _searches(best, measures, coordinates, expected)
    better = _run(finder, searches, progress)
    if better is None:
        probes = {
            index: one.for_goal(2 * best.goal, is_probe=True)
            for index, one in enumerate(searches)
            if one.end is not None and measures.nears_bound(one.row, one.end)
        }
        better = _run(finder, list(probes.values()), progress)
        for index, probe in probes.items():
            searches[index] = _allowing_for_bound(searches[index], probe)
    if better is None:
        better = _run(finder, searches, progress)
    if better is not None:
        better = np.clip(coordinates.to_vectors(better), *best.problem.free_parameters.bounds)
        return CheckedIntervals(ends, methods, better)
    distances = np.full(ends.size, np.nan)
    for one in searches:
        distances[one.row] = np.nan if one.end is None else one.end
    distances = distances.reshape(ends.shape)
    profiled = measures.values(distances)
    with np.errstate(invalid="ignore"):
        is_near = np.abs(distances - expected) <= _AGREEMENT * distances
    passes = np.where(np.isinf(distances), profiled == ends, is_near).all(axis=0)
    for name in np.flatnonzero(~np.isnan(distances).any(axis=0)):
        methods[name] = Method.NORMAL if passes[name] else Method.PROFILE
        ends[:, name] = ends[:, name] if passes[name] else profiled[:, name]
    return CheckedIntervals(ends, methods)


def _accurate_enough(best: BestFit) -> tuple[Problem, float]:
    """Loosen a very tight tolerance as far as the log density at the best fit allows.

    Returns:
        The problem to profile, and its log density at the best fit.
    """
    top = best.optima.log_densities[0]
    if best.problem.integrator.tolerance < _LOOSER[-1]:
        for tolerance in _LOOSER:
            loose = best.problem.with_tolerance(tolerance)
            value = outcomes(loose, best.vector[None]).log_density[0]
            if abs(value - top) < _NEGLIGIBLE:
                return loose, float(value)
    return best.problem, top


def _run(finder: EndFinder, searches: list[EndSearch], progress: Progress) -> np.ndarray | None:
    """Finish some searches on all cores, or return a better point if one of them meets that."""
    going = [one for one in searches if one.end is None and not one.is_lost]
    count = max(math.ceil(len(going) / _MOST_IN_STEP), min(cores(), len(going)))

    def run(batch: list[EndSearch]) -> None:
        if all(one.better is None for one in going):
            finder.run(batch)

    batches = [going[first::count] for first in range(count)]
    in_parallel(run, batches, lambda done: progress("Checking intervals", done / count, ""))
    return next((one.better for one in going if one.better is not None), None)


def _allowing_for_bound(search: EndSearch, probe: EndSearch) -> EndSearch:
    """Search again with the goal that gives 95% coverage, if a `probe` has reached the bound.

    No estimate can fall beyond a bound, so near one the usual goal leaves a true value outside the
    interval only half as often as it should. The goal here is that of Feldman and Cousins.
    """
    if probe.end != math.inf or probe.outside is not None:
        return search
    scale = search.goal / NORMAL_95  # the allowance for a small sample
    at_bound = probe.inside[-1].deviance / scale

    def excess(goal: float) -> float:
        away = max(at_bound - goal, 1e-9)  # from the end to the bound, in standard deviations
        towards = ndtr(-goal if goal < away else -(away**2 + goal**2) / (2 * away))
        return ndtr(-goal) + towards - 0.05

    goal = scale * scipy.optimize.brentq(excess, 1.5, 2.0)
    return search if scale * at_bound < goal else probe.for_goal(goal)


def _searches(
    best: BestFit, measures: Measures, coordinates: LinearNearZero, expected: np.ndarray
) -> list[EndSearch]:
    """Set up the two searches of each quantity that can be profiled, the lower end's first."""
    optima, point = best.optima, coordinates.to_points(best.vector)
    covariance = _following(best, coordinates)
    deviances = np.sqrt(2 * np.maximum(optima.log_densities[0] - optima.log_densities, 0))
    rivals = np.flatnonzero(deviances < best.goal)
    to_rivals = np.nan_to_num(
        measures.distances(measures.values_at(optima.vectors[rivals])[:, None])
    )
    limits = measures.distances(measures.reaches)
    searches = []
    for name, side in itertools.product(np.flatnonzero(measures.is_usable).tolist(), range(2)):
        gradient = measures.gradients[side, name]
        tangent = covariance @ gradient / (gradient @ covariance @ gradient)
        target = expected[side, name] if expected[side, name] > 0 else math.inf
        inside = [Visit(0.0, 0.0, point)]
        # Another optimum that fits well enough belongs to the interval, however far off it is.
        if (distance := to_rivals[:, side, name].max()) > max(min(target, 1.0), 1e-3):
            rival = rivals[to_rivals[:, side, name].argmax()]
            there = Visit(distance, deviances[rival], coordinates.to_points(optima.vectors[rival]))
            inside, target = [there], distance + min(target, 1.0) / 2
        row = measures.row(side, name)
        searches.append(EndSearch(row, best.goal, limits[side, name], target, tangent, inside))
    return searches


def _following(best: BestFit, coordinates: LinearNearZero) -> np.ndarray:
    """Give the covariance of the points, by which the other parameters follow one that is moved.

    A direction that nothing determines is given a short one, lest it run off at the first step.
    """
    fisher = best.fisher
    values = best.problem.free_parameters.untransform(best.vector)
    with np.errstate(all="ignore"):
        slopes = np.where(coordinates.changed, np.hypot(coordinates.sizes, values) / values, 1.0)
        roots = [np.nan_to_num(root * slopes, posinf=0, neginf=0) for root in fisher.roots]
    return dataclasses.replace(fisher, roots=roots).covariance(flat=2.0)
