"""95% intervals of a batch of fits, from the profile likelihood of every parameter.

A normal approximation is poor for a growth curve: the lag trades off against the start, and often
rests on 0. So each end is where the best fit with that parameter held has fallen far enough. The
fall is counted as a root deviance, which is a straight line in the parameter if the likelihood is
normal. The first try is at the normal approximation's end, and that is often the last.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import stdtrit

from debjax.inference.batch.least_squares import CurveBatch
from debjax.inference.optimise.levenberg_marquardt import LIGHT_DAMPING
from debjax.inference.programs import Vectors

# A root deviance within this share of the goal is near enough to scale the distance by.
_NEAR = 0.05
# An end that is known to within this share of its distance has been found.
_NARROW = 0.03
# The longest first step, in the parameter's scale.
_FIRST_STEP = 1.0
# An end counts as open at so many scales from the estimate.
_OPEN = 9.0
_MOST_ROUNDS = 14
_SETTINGS = {"least_gain": 1e-2, "most_iterations": 60, "first_damping": LIGHT_DAMPING}
# A direction that nothing determines gets this standard deviation, in units of the scales.
_FLAT = 1e4
# A profile that rises above the best fit by this much has found another optimum.
_BETTER = 0.1


class ProfileEnds(NamedTuple):
    """The intervals of a batch, on the scale of the vector.

    Attributes:
        ends: the lower and the upper ones. An open end is infinite, or is the parameter's bound.
        points: the best vector at each end, or the furthest that was reached.
        better: for each fit, a vector that fits better than it, or NaN.
    """

    ends: Float[np.ndarray, "count 2 parameters"]
    points: Float[np.ndarray, "count 2 parameters parameters"]
    better: Vectors


def covariances(batch: CurveBatch, vectors: Vectors) -> Float[np.ndarray, "count n n"]:
    """Give the covariance of each fit's normal approximation, with an unbiased noise variance."""
    scales = batch.free_parameters.scales
    square = np.outer(scales, scales)
    information = np.nan_to_num(batch.linearised(vectors).quadratic_model().information * square)
    sizes, axes = np.linalg.eigh(np.clip(information, -1e100, 1e100))
    least = np.maximum(_FLAT**-2, 1e-15 * sizes[:, -1:])
    inverse = axes / np.maximum(sizes, least)[:, None] @ axes.mT
    return inverse * square * (batch.points / degrees_of_freedom(batch))[:, None, None]


def degrees_of_freedom(batch: CurveBatch) -> np.ndarray:
    """Count each fit's degrees of freedom."""
    return np.maximum(batch.points - len(batch.free_parameters), 1)


def student_factors(batch: CurveBatch) -> Float[np.ndarray, " count"]:
    """Give how many standard errors either way hold 95% in each fit."""
    return stdtrit(degrees_of_freedom(batch), 0.975)


def profile_ends(batch: CurveBatch, vectors: Vectors, covariance: np.ndarray) -> ProfileEnds:
    """Find both ends of every parameter of every fit, with all the searches in step."""
    count, size = vectors.shape
    searches = _Searches(batch, vectors, covariance)
    for _ in range(_MOST_ROUNDS):
        if not searches.active.any():
            break
        searches.advance()
    # An end that was not closed in on is put at the nearest visit beyond it, or is open.
    distances = np.where(searches.active, searches.outer, searches.distances)
    ends = searches.centres + searches.sides * distances
    ends = np.clip(ends, *batch.free_parameters.bounds[:, searches.indices])
    points = searches.inner_points.reshape(count, 2, size, size)
    return ProfileEnds(ends.reshape(count, 2, size), points, searches.better)


class _Searches:
    """The search for each end. Every array has an entry for each fit, side and parameter.

    An end lies between the distances `inner` and `outer` from the estimate, at which the root
    deviances are `inner_root` and `outer_root`. `distances` holds the next try, and then the end.
    """

    def __init__(self, batch: CurveBatch, vectors: Vectors, covariance: np.ndarray):
        count, size = vectors.shape
        self.batch, parameters = batch, batch.free_parameters
        self.fits, side, self.indices = np.indices((count, 2, size)).reshape(3, -1)
        self.sides = 2.0 * side - 1
        self.centres = vectors[self.fits, self.indices]
        self.maxima = batch.log_density(vectors)
        self.better = np.full(vectors.shape, np.nan)
        student = student_factors(batch)
        # This goal gives Student's interval if the curve is linear in its parameters.
        self.goals = np.sqrt(batch.points * np.log1p(student**2 / degrees_of_freedom(batch)))[
            self.fits
        ]

        scales = parameters.scales[self.indices]
        scales = np.maximum(scales, np.abs(self.centres) * ~parameters.logged[self.indices])
        self.to_bound = np.abs(parameters.bounds[side, self.indices] - self.centres)
        self.limits = np.minimum(self.to_bound, _OPEN * scales)
        variances = covariance[self.fits, self.indices, self.indices]
        first = np.minimum(student[self.fits] * np.sqrt(variances), _FIRST_STEP * scales)
        self.distances = np.minimum(first, self.limits)
        self.tangents = covariance[self.fits, self.indices] * (self.sides / variances)[:, None]

        self.inner, self.inner_root = np.zeros((2, len(self.fits)))
        self.outer, self.outer_root = np.full((2, len(self.fits)), np.inf)
        self.inner_points = vectors[self.fits]
        self.active: Bool[np.ndarray, " searches"] = self.limits > 0
        # A fit that cannot be solved has no profile, and all its ends are open.
        is_lost = ~np.isfinite(self.maxima[self.fits])
        self.active[is_lost], self.distances[is_lost] = False, np.inf

    def advance(self) -> None:
        """Refit at each search's distance, and settle its end or choose the next distance."""
        rows = np.flatnonzero(self.active)
        tried, goals = self.distances[rows], self.goals[rows]
        points, log_densities = self._refitted(rows)
        gains = log_densities - self.maxima[self.fits[rows]]
        rising = np.argsort(gains)[np.sort(gains) > _BETTER]
        self.better[self.fits[rows[rising]]] = points[rising]
        roots = np.sqrt(2 * np.maximum(-gains, 0))

        is_inside = roots < goals
        moved = points - self.inner_points[rows]
        on_course = is_inside | (roots < 2 * goals)
        self.tangents[rows[on_course]] = (moved / (tried - self.inner[rows])[:, None])[on_course]
        slope = (roots - self.inner_root[rows]) / (tried - self.inner[rows])
        inside, outside = rows[is_inside], rows[~is_inside]
        self.inner[inside], self.inner_root[inside] = tried[is_inside], roots[is_inside]
        self.outer[outside], self.outer_root[outside] = tried[~is_inside], roots[~is_inside]
        is_near = np.abs(roots / goals - 1) < _NEAR
        self.inner_points[rows[is_inside | is_near]] = points[is_inside | is_near]

        with np.errstate(all="ignore"):
            crossing = tried + (goals - roots) / np.maximum(slope, 1e-300)
        is_found = is_near & (np.abs(crossing / tried - 1) < 3 * _NEAR)
        is_open = is_inside & (tried >= self.limits[rows])
        is_closed = self.outer[rows] - self.inner[rows] < _NARROW * self.outer[rows]
        # Where the curve cannot be solved, the likelihood says nothing.
        beyond = np.where(np.isfinite(self.outer_root[rows]), self.outer[rows], np.inf)
        self.distances[rows] = np.select(
            [is_open, is_found, is_closed], [np.inf, crossing, beyond], self._next(rows, crossing)
        )
        self.active[rows] = ~(is_open | is_found | is_closed)

    def _next(self, rows: np.ndarray, crossing: np.ndarray) -> np.ndarray:
        """Interpolate within a bracket, or else extrapolate, but not too far."""
        inner, outer, goals = self.inner[rows], self.outer[rows], self.goals[rows]
        with np.errstate(all="ignore"):
            share = (goals - self.inner_root[rows]) / (self.outer_root - self.inner_root)[rows]
            # A steep wall is no guide to where it begins.
            share = np.clip(share, np.where(self.outer_root[rows] > 2 * goals, 0.3, 0.1), 0.9)
            between = inner + share * (outer - inner)
        ahead = np.minimum(np.clip(crossing, 1.1 * inner, 3 * inner), self.limits[rows])
        return np.where(np.isfinite(outer), between, ahead)

    def _refitted(self, rows: np.ndarray) -> tuple[Vectors, np.ndarray]:
        """Maximise with each parameter held, from a step along the profile or the last point."""
        batch, last = self.batch.take(self.fits[rows]), self.inner_points[rows]
        held = self.indices[rows, None] == np.arange(last.shape[1])
        targets = (self.centres + self.sides * self.distances)[rows, None]
        along = last + self.tangents[rows] * (self.distances - self.inner)[rows, None]
        bounds = batch.free_parameters.bounds
        along, across = (np.clip(np.where(held, targets, x), *bounds) for x in (along, last))
        is_better = batch.log_density(along) >= batch.log_density(across)
        starts = np.where(is_better[:, None], along, across)
        points = batch.maximise(starts, held, **_SETTINGS).vectors
        return points, batch.log_density(points)
