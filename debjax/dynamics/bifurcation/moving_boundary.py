"""Where a bifurcation point or curve of the central constants lies in each draw of a posterior.

It is solved exactly for a design of draws, and interpolated to the others by radial basis
functions. The design grows until it has predicted its newest draws before solving them.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from debjax.dynamics.bifurcation.loci import BifurcationCurve
from debjax.support.parallel import in_parallel

_BATCH = 4  # the draws that are predicted, and then solved, at a time
_TOLERANCE = 0.02  # the error allowed in a prediction, as a share of the boundary's sd
# By the number of axes: an error that is allowed whatever that sd, in the axes' units.
_NEGLIGIBLE = {1: 1e-4, 2: 4e-3}
# By the same: the most knots that are solved for one boundary, over all the draws.
_MOST_SOLVES = {1: 4000, 2: 1000}
_FRAGILE = 0.15  # a curve that loses this share of its knots in the design is not interpolated
_NEAR_RANGE = 0.3  # in the axes' coordinates
_HALVINGS = 2  # of the way from one draw to another, if Newton's method fails over all of it


@dataclasses.dataclass(frozen=True, eq=False)
class DrawSpace:
    """A posterior's distinct draws of the constants, with a measure of the distance between them.

    Attributes:
        rows: The constants of each draw.
        centre: The constants at which the diagram was made.
    """

    rows: Float[np.ndarray, "draws constants"]
    centre: Float[np.ndarray, " constants"]

    @functools.cached_property
    def whitened(self) -> Float[np.ndarray, "draws directions"]:
        """The draws in coordinates of unit covariance, after logarithms of positive constants."""
        rows = self.rows[:, np.ptp(self.rows, axis=0) > 0]
        if not rows.size:
            return np.zeros((len(rows), 1))
        positive = (rows > 0).all(axis=0)
        rows = np.where(positive, np.log(np.where(positive, rows, 1.0)), rows)
        scores, sizes, _ = np.linalg.svd((rows - rows.mean(0)) / rows.std(0), full_matrices=False)
        return scores[:, sizes > 1e-8 * sizes[0]] * np.sqrt(len(rows))

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The draws' indices: first the middle one, then each the farthest from all before it."""
        gaps = np.full(len(self.rows), np.inf)
        order = [int(np.linalg.norm(self.whitened, axis=1).argmin())]
        while len(order) < len(self.rows):
            gaps = np.minimum(gaps, self.distances(order[-1]))
            gaps[order[-1]] = -1
            order.append(int(gaps.argmax()))
        return np.array(order)

    def distances(self, draw: int) -> Float[np.ndarray, " draws"]:
        """Return how far each draw is from this one."""
        return np.linalg.norm(self.whitened - self.whitened[draw], axis=1)


class Knot(NamedTuple):
    """A point of a boundary at the central constants.

    Attributes:
        locus: The equations that define the boundary.
        point: Their solution.
        along: With two parameters, the unit vector along the curve in their plane. The knot moves
            at right angles to it.
    """

    locus: BifurcationCurve
    point: np.ndarray
    along: np.ndarray | None = None

    def solved(self, constants: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
        """Locate the knot at these constants by Newton's method, or return `None`."""
        face = self.locus.face
        face = face.faces.changed(constants).within(face.absent)
        return dataclasses.replace(self.locus, face=face).located(guess, self.along)

    def followed(
        self, start: np.ndarray, point: np.ndarray, end: np.ndarray, halvings: int = _HALVINGS
    ) -> np.ndarray | None:
        """Carry the solution `point` at the constants `start` over to the constants `end`."""
        if (found := self.solved(end, point)) is not None or not halvings:
            return found
        middle = (start + end) / 2
        if (point := self.followed(start, point, middle, halvings - 1)) is None:  # pyright: ignore[reportAssignmentType]
            return None
        return self.followed(middle, point, end, halvings - 1)


def chord_lengths(places: Float[np.ndarray, "points axes"]) -> Float[np.ndarray, " points"]:
    """Return the length of a polygonal line up to each of its points."""
    return np.append(0, np.linalg.norm(np.diff(places, axis=0), axis=1).cumsum())


class MovedKnots(NamedTuple):
    """The knots of one boundary in each draw.

    Attributes:
        places: Their coordinates on the axes.
        lost: Whether a draw has no such knot, as when two Hopf points have met and vanished. Its
            place is then the central one.
        error: The largest error in the last test of the interpolation, in the axes' units.
        solved: How many draws were solved exactly.
        settled: Whether that test was passed, or all the draws were solved.
        fragile: Whether so much of a curve was lost that the rest of the draws were given up.
    """

    places: Float[np.ndarray, "draws knots axes"]
    lost: Bool[np.ndarray, "draws knots"]
    error: float
    solved: int
    settled: bool
    fragile: bool = False


def may_enter(
    knots: Sequence[Knot], draws: DrawSpace, lower: np.ndarray, upper: np.ndarray
) -> bool:
    """Return whether any of the most extreme draws has a knot in or near these ranges."""

    def is_near(draw: int) -> bool:
        points = (knot.followed(draws.centre, knot.point, draws.rows[draw]) for knot in knots)
        places = (point[-len(lower) :] for point in points if point is not None)
        return any(((v > lower - _NEAR_RANGE) & (v < upper + _NEAR_RANGE)).all() for v in places)

    return any(in_parallel(is_near, draws.order[: 2 * draws.whitened.shape[1] + 2].tolist()))


def move_knots(knots: Sequence[Knot], draws: DrawSpace, matter: np.ndarray) -> MovedKnots:
    """Find each knot in each draw. The interpolation is tested on the knots that `matter`."""
    axes, directions = knots[0].locus.axes, draws.whitened.shape[1]
    count, total = len(axes), len(draws.rows)
    central = np.array([knot.point[-count:] for knot in knots])
    points = np.full((total, len(knots), len(knots[0].point)), np.nan)
    places = points[..., -count:]
    # In two parameters, an error counts by its size in the diagram.
    slopes = np.transpose([axis.slope(v) for axis, v in zip(axes, central.T, strict=True)])
    weights = matter[:, None] * (slopes if count == 2 else 1.0)
    most = min(total, max(_MOST_SOLVES[count] // len(knots), 8 * directions))
    done, error, settled = draws.order[:0], 0.0, False
    while not settled and len(done) < most:
        batch = draws.order[len(done) : len(done) + _BATCH]
        guesses = _interpolated(draws, done, points[done], batch)
        solve = functools.partial(_solved_draw, knots, draws, done, points[done])
        points[batch] = in_parallel(solve, zip(batch, guesses, strict=True))
        done = np.append(done, batch)
        errors = np.linalg.norm(weights * (places[batch] - guesses[..., -count:]), axis=-1)
        error = float(np.nanmax(errors, initial=0.0))
        lost = np.isnan(places[..., 0])
        if count == 2 and len(done) >= 3 * _BATCH and lost[done][:, matter].mean() > _FRAGILE:
            known = np.where(lost[..., None], central, places)
            return MovedKnots(known, lost, 0.0, len(done), settled=True, fragile=True)
        if len(done) < 2 * _BATCH + directions or np.isnan(guesses).all():
            continue
        rough = np.ma.masked_invalid(_interpolated(draws, done, places[done], np.arange(total)))
        spread = np.linalg.norm(weights * rough.std(axis=0).filled(0.0), axis=-1)
        # A point that some draws lack is solved in all, since nothing else says which have it.
        is_lacking = count == 1 and np.isnan(places[done]).any()
        settled = not (is_lacking or (errors > _TOLERANCE * spread + _NEGLIGIBLE[count]).any())
    if len(rest := draws.order[len(done) :]):
        places[rest] = _interpolated(draws, done, places[done], rest)
    else:
        error, settled = 0.0, True
    lost = np.isnan(places[..., 0])
    return MovedKnots(np.where(lost[..., None], central, places), lost, error, len(done), settled)


def _solved_draw(
    knots: Sequence[Knot],
    draws: DrawSpace,
    done: np.ndarray,
    solutions: Float[np.ndarray, "done knots unknowns"],
    case: tuple[int, Float[np.ndarray, "knots unknowns"]],
) -> Float[np.ndarray, "knots unknowns"]:
    """Solve for a draw's knots from the guesses, or else from the nearest draw that has them."""
    draw, guesses = case
    row, found = draws.rows[draw], np.full_like(guesses, np.nan)
    nearest = np.argsort(draws.distances(draw)[done])
    for k, (knot, guess) in enumerate(zip(knots, guesses, strict=True)):
        point = knot.solved(row, guess) if np.isfinite(guess).all() else None
        if point is None:
            known = (i for i in nearest if np.isfinite(solutions[i, k, 0]))
            starts = ((draws.rows[done[i]], solutions[i, k]) for i in known)
            point = knot.followed(*next(starts, (draws.centre, knot.point)), row)
        if point is not None:
            found[k] = point
    return found


def _interpolated(
    draws: DrawSpace, done: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> Float[np.ndarray, "wanted knots values"]:
    """Interpolate each knot's values from the draws that are `done` to those that are `wanted`.

    They are NaN while the design is too small, and where the nearest draw in it has lost the knot.
    """
    result = np.full((len(wanted), *values.shape[1:]), np.nan)
    if not len(wanted) or not len(done):
        return result
    design, targets = draws.whitened[done], draws.whitened[wanted]
    nearest = scipy.spatial.distance.cdist(targets, design).argmin(axis=1)
    terms = (design.shape[1] + 1) * (design.shape[1] + 2) // 2  # of a quadratic
    for k, own in enumerate(values.swapaxes(0, 1)):
        known = np.isfinite(own[:, 0])
        kernel = "quintic" if known.sum() > 1.3 * terms else "cubic"
        result[:, k] = own[nearest]
        if known.sum() > design.shape[1]:
            with contextlib.suppress(np.linalg.LinAlgError):
                smooth = scipy.interpolate.RBFInterpolator(design[known], own[known], kernel=kernel)
                result[:, k] = np.where(known[nearest, None], smooth(targets), np.nan)
    return result
