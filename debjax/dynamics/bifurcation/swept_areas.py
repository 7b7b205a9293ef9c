"""The part of the ranges that a boundary passes over, between the central constants and a draw."""

from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import Bool, Float

from debjax.dynamics.bifurcation.moving_boundary import Knot, MovedKnots, chord_lengths

type Coordinates = Float[np.ndarray, "places axes"]
type Flags = Bool[np.ndarray, " places"]

_CHORDS = 10  # between two knots of a curve
_LOST = 1.5  # a place within this distance of a lost knot is affected by its loss
_NEAR = 0.5  # as is one within this distance of a fragile curve
_FAR = 100.0  # a curve that leaves the ranges goes straight on for this far


class MovedPoint:
    """A bifurcation point of one parameter, at the central constants and in each draw."""

    def __init__(self, knots: Sequence[Knot], moved: MovedKnots):
        self.moved = moved
        self._centre = knots[0].point[-1]

    def separates(self, places: Coordinates, others: Coordinates) -> Flags:
        """Return whether the central boundary lies between each place and its counterpart."""
        return (places[:, 0] > self._centre) != (others[:, 0] > self._centre)

    def sweeps(self, places: Coordinates, draw: int) -> Flags:
        """Return whether each place is on another side of the boundary in this draw."""
        return (places[:, 0] > self._centre) != (places[:, 0] > self.moved.places[draw, 0, 0])

    def is_lost(self, places: Coordinates, draw: int) -> Flags:
        """Return whether this draw lacks the part of the boundary that is nearest to each place."""
        return np.full(len(places), self.moved.lost[draw, 0])

    def distance(self, place: np.ndarray, draw: int) -> float:
        """Return how far a place is from the boundary in this draw."""
        return abs(place[0] - self.moved.places[draw, 0, 0])


class MovedCurve:
    """A bifurcation curve of two parameters, with the same methods as a `MovedPoint`.

    It is the cubic spline through its knots. A draw's curve and the central one enclose the area
    that it sweeps.
    """

    def __init__(self, knots: Sequence[Knot], moved: MovedKnots, inside: np.ndarray):
        self.moved = moved
        self._knots = np.array([knot.point[-2:] for knot in knots])
        lengths = chord_lengths(self._knots)
        places = np.concatenate([moved.places, self._knots[None]])
        # A lost knot moves as its neighbours do, so that the curve has no kink there.
        for own, lost in zip(places, moved.lost, strict=False):
            if lost.any() and not lost.all():
                shifts = (own - self._knots)[~lost].T
                shifts = [np.interp(lengths, lengths[~lost], shift) for shift in shifts]
                own[:] = self._knots + np.transpose(shifts)
        steps = np.arange(_CHORDS * (len(knots) - 1) + 1) / _CHORDS
        spline = scipy.interpolate.CubicSpline(lengths, places, axis=1)
        lines = spline(np.interp(steps, np.arange(len(knots)), lengths))
        before, after = (
            lines[:, [end]] + _FAR * (not inside[end]) * _unit(lines[:, [end]] - lines[:, [inner]])
            for end, inner in ((0, 2), (-1, -3))
        )
        self._lines = np.concatenate([before, lines, after], axis=1)

    def separates(self, places: Coordinates, others: Coordinates) -> Flags:
        """Return whether the central boundary lies between each place and its counterpart."""
        return _crosses(places, others, self._lines[-1])

    def sweeps(self, places: Coordinates, draw: int) -> Flags:
        """Return whether each place is on another side of the boundary in this draw."""
        outline = np.concatenate([self._lines[-1], self._lines[draw, ::-1], self._lines[-1, :1]])
        return _crosses(places, places + _FAR * np.array([np.pi**2, np.e]), outline)

    def is_lost(self, places: Coordinates, draw: int) -> Flags:
        """Return whether this draw lacks the part of the boundary that is nearest to each place."""
        distances = scipy.spatial.distance.cdist(places, self._knots)
        return self.moved.lost[draw, distances.argmin(axis=1)] & (distances.min(axis=1) < _LOST)

    def may_reach(self, places: Coordinates) -> Flags:
        """Return whether each place is near the curve in any draw that has it."""
        lines = self._lines[np.append(~self.moved.lost.all(axis=1), True), 1:-1]
        return scipy.spatial.KDTree(lines.reshape(-1, 2)).query(places)[0] < _NEAR

    def distance(self, place: np.ndarray, draw: int) -> float:
        """Return how far a place is from the boundary in this draw."""
        starts, chords = self._lines[draw, :-1] - place, np.diff(self._lines[draw], axis=0)
        shares = -(starts * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-300)
        return np.linalg.norm(starts + np.clip(shares, 0, 1)[:, None] * chords, axis=1).min()


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)


def _crosses(starts: Coordinates, ends: Coordinates, line: Coordinates) -> Flags:
    """Return whether each segment crosses a polygonal line an odd number of times."""

    def is_left(origins: np.ndarray, targets: np.ndarray, points: np.ndarray) -> np.ndarray:
        normals = (targets - origins) @ [[0, 1], [-1, 0]]
        return normals @ points.T > (normals * origins).sum(axis=1, keepdims=True)

    sides = is_left(starts, ends, line)
    straddled = is_left(line[:-1], line[1:], starts) != is_left(line[:-1], line[1:], ends)
    return ((sides[:, :-1] != sides[:, 1:]) & straddled.T).sum(axis=1) % 2 == 1
