"""The estimates of a batch of fits, with their intervals, on their natural scale."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from debjax.inference.batch.curves import Rows
from debjax.inference.batch.least_squares import (
    CurveBatch,
    Indices,
    LinearisedFits,
    is_unfinished,
    polished,
)
from debjax.inference.batch.profiles import ProfileEnds, covariances, profile_ends, student_factors
from debjax.inference.programs import Vectors
from debjax.inference.uncertainty.discrepancy import SeriesResiduals
from debjax.inference.uncertainty.model_error import widening
from debjax.inference.uncertainty.widened import factors_in_use, stretched
from debjax.support.parallel import cores, in_parallel

# A chunk's arrays stay in the processor's cache, and are long enough to hide Python's own cost.
_LARGEST_CHUNK = 96
_MOST_RESTARTS = 3
# The costly search for model error is made only if the correlation of neighbouring residuals is
# so many standard errors above 0.
_SUSPICIOUS = 2.0


class Estimates(NamedTuple):
    """What a batch has found. The *names* are the free parameters, and then the derived quantities.

    Attributes:
        vectors: the best fits.
        failed: which of them cannot be solved, or have not converged.
        predicted: their curves at the data.
        rss: the sum of the squared residuals, which are of logarithms if the noise is relative.
        values: of the names.
        ends: of their 95% intervals. An open end is infinite, or is at a bound.
        wider_ends: of the intervals that allow for residuals that run together.
    """

    vectors: Vectors
    failed: Bool[np.ndarray, " count"]
    predicted: Rows
    rss: Float[np.ndarray, " count"]
    values: Float[np.ndarray, "count names"]
    ends: Float[np.ndarray, "count 2 names"]
    wider_ends: Float[np.ndarray, "count 2 names"]


def in_chunks[T](
    function: Callable[[CurveBatch, Indices], T],
    batch: CurveBatch,
    done: Callable[[float], None] = lambda share: None,
) -> T:
    """Call `function(part, its rows)` for parts of a batch on all cores, and join the arrays."""
    rounds = -(-len(batch) // (_LARGEST_CHUNK * cores()))
    chunks = np.array_split(np.arange(len(batch)), min(rounds * cores(), len(batch)))
    parts: list[Any] = in_parallel(
        lambda rows: function(batch.take(rows), rows), chunks, lambda n: done(n / len(chunks))
    )
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def estimates(
    batch: CurveBatch, vectors: Vectors, positive: Sequence[bool] = (), in_time: bool = True
) -> Estimates:
    """Find the intervals about the best fits, and go on to any better fit that a profile meets.

    Args:
        batch: the curve and its data.
        vectors: the best fits so far.
        positive: for each derived quantity, whether its interval is taken on the logarithm.
        in_time: whether the abscissae are times, along which errors may be correlated.
    """
    vectors, covariance, profiles = _profiled(batch, vectors)
    parameters, linearised = batch.free_parameters, batch.linearised(vectors)
    values, ends = parameters.untransform(vectors), parameters.untransform(profiles.ends)
    gradients = np.broadcast_to(np.eye(len(parameters)), covariance.shape)
    limits = np.array([(one.lower, one.upper) for one in parameters]).T
    if positive:
        derived, jacobians = batch.compiled.derived(vectors, batch.given)
        own = _derived_ends(batch, derived, jacobians, covariance, profiles, np.array(positive))
        values, ends = np.hstack([values, derived]), np.concatenate([ends, own], axis=2)
        gradients = np.hstack([gradients, jacobians])
        limits = np.hstack([limits, np.where(positive, [[0], [np.inf]], [[-np.inf], [np.inf]])])
    wider = ends.copy()
    for i in _with_correlated_residuals(linearised) if in_time else ():
        factors = _widening_factors(batch, linearised, i, gradients[i])
        wider[i] = stretched(values[i], ends[i], factors, limits)
    return Estimates(
        vectors=vectors,
        failed=is_unfinished(batch, vectors),
        predicted=batch.predict(vectors),
        rss=np.vecdot(linearised.residuals, linearised.residuals),
        values=values,
        ends=ends,
        wider_ends=wider,
    )


def _profiled(batch: CurveBatch, vectors: Vectors) -> tuple[Vectors, np.ndarray, ProfileEnds]:
    """Profile every fit, and again those that then turn out to have a better optimum."""
    vectors, covariance = vectors.copy(), covariances(batch, vectors)
    profiles = profile_ends(batch, vectors, covariance)
    for _ in range(_MOST_RESTARTS):
        if not len(rows := np.flatnonzero(np.isfinite(profiles.better).all(axis=1))):
            break
        own = batch.take(rows)
        vectors[rows] = polished(own, profiles.better[rows])
        covariance[rows] = covariances(own, vectors[rows])
        again = profile_ends(own, vectors[rows], covariance[rows])
        for whole, part in zip(profiles, again, strict=True):
            whole[rows] = part
    return vectors, covariance, profiles


def _derived_ends(
    batch: CurveBatch,
    values: Float[np.ndarray, "count quantities"],
    jacobians: Float[np.ndarray, "count quantities n"],
    covariance: np.ndarray,
    profiles: ProfileEnds,
    positive: np.ndarray,
) -> Float[np.ndarray, "count 2 quantities"]:
    """Carry the parameters' intervals to the derived quantities.

    A quantity of one parameter gets its values at that parameter's ends. Any other gets the delta
    method's interval, widened to hold its value at the end of each parameter's profile.
    """
    count, _, size = jacobians.shape
    depends = jacobians != 0
    points = profiles.points.copy()
    own_ends = np.where(np.isfinite(profiles.ends), profiles.ends, points.diagonal(0, 2, 3))
    points[..., np.arange(size), np.arange(size)] = own_ends
    given = np.repeat(batch.given, 2 * size, axis=0)
    reached = batch.compiled.derived(points.reshape(-1, size), given)[0].reshape(count, 2, size, -1)
    # A quantity is open on the side towards which an open parameter takes it.
    is_open = ~np.isfinite(profiles.ends)[..., None] & depends.mT[:, None]
    unbounded = np.where(reached > values[:, None, None], np.inf, np.where(positive, 0, -np.inf))
    reached = np.where(is_open, unbounded, reached).reshape(count, 2 * size, -1)
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.vecdot(jacobians @ covariance, jacobians)) * (depends.sum(axis=2) > 1)
        shifts = (student_factors(batch)[:, None] * errors)[:, None] * np.array([[-1], [1]])
        centres = values[:, None]
        normal = np.where(positive, centres * np.exp(shifts / centres), centres + shifts)
    every = np.hstack([normal, reached])
    return np.stack([np.fmin.reduce(every, axis=1), np.fmax.reduce(every, axis=1)], axis=1)


def _with_correlated_residuals(linearised: LinearisedFits) -> Indices:
    residuals = linearised.residuals
    with np.errstate(all="ignore"):
        lagged = np.vecdot(residuals[:, 1:], residuals[:, :-1]) / linearised.variances
        return np.flatnonzero(lagged / np.sqrt(np.count_nonzero(residuals, axis=1)) > _SUSPICIOUS)


def _widening_factors(
    batch: CurveBatch, linearised: LinearisedFits, row: int, gradients: Float[np.ndarray, "names n"]
) -> Float[np.ndarray, " names"]:
    """Find how much wider each of one fit's intervals is with model error, as `fit` does."""
    counted, sd = batch.counted[row], np.sqrt(linearised.variances[row])
    times, ones = batch.x[row, counted], np.ones(len(gradients))
    series = SeriesResiduals(
        culture=0,
        kind="",
        times=times,
        sizes=np.zeros(len(times)),
        residuals=linearised.residuals[row, counted] / sd,
        parameters=np.arange(gradients.shape[1]),
        jacobian=linearised.jacobians[row, counted] / sd,
    )
    try:
        with np.errstate(all="ignore"):
            found = widening([series], linearised.prior.information[row], gradients, True)
    except np.linalg.LinAlgError:  # slopes that overflow, in a fit that has another status
        return ones
    if found is None or np.isnan(found.probability):
        return ones
    return factors_in_use(found)
