"""Pseudo-arclength continuation of a curve of solutions, with the location of events on it.

Each step is a tangent predictor and a Newton corrector. An event is a zero of a test function, and
is located by the Illinois variant of regula falsi.
"""

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from debjax.numerics.nonlinear.coordinates import ContinuationParameter

type Point = Float[np.ndarray, " unknowns"]

EDGE = "the edge of the range"
CLOSED = "a closed loop"

_FIRST_STEP = 0.02  # in arclength, as are the next four
_SHORTEST = 1e-7  # continuation fails if no longer step converges
_CORNER = 1e-4  # a step shorter than this may turn sharply, to pass a corner
_NEAR_EVENT = 0.01  # an approaching event does not shorten a step below this
_LOCATED = 1e-7  # the width of bracket at which an event counts as located
_ITERATIONS = 12  # the most Newton iterations in one correction
_MOST_EVENTS = 100  # a curve with more events is abandoned


class Inspection(NamedTuple):
    """The test functions at a point of a curve.

    Attributes:
        tests: Named arrays of test functions. An event is where an entry passes through 0.
        seen: Whatever else was computed there and is worth keeping, such as a spectrum.
    """

    tests: Mapping[str, np.ndarray]
    seen: Any = None


class Curve(abc.ABC):
    """A curve that is defined by one equation fewer than it has variables.

    The last variables are the coordinates of the continuation parameters, `axes`.
    """

    axes: Sequence[ContinuationParameter]
    weights: Any = 1.0
    """The weights of the squared entries in the norm that measures arclength."""
    precision: float = 1e-10
    stride: float = 0.15
    """The longest step along a continuation parameter."""
    turn: float = 0.15
    """The largest angle between two consecutive tangents, in radians."""
    longest: ClassVar[float] = 2.0
    most_steps: ClassVar[int] = 3000

    @abc.abstractmethod
    def newton(self, z: Point, row: Point) -> tuple[Point, Point]:
        """Return the Newton step orthogonal to `row`, and the tangent `t` with `row @ t = 1`."""

    @abc.abstractmethod
    def look(self, z: Point, tangent: Point) -> Inspection:
        """Evaluate the test functions at the solution `z`."""

    def ends_at(self, test: str) -> str:
        """Return why the curve ends at a zero of this test function, or "" if it goes on."""
        return ""

    def ending(self, nodes: Sequence["CurvePoint"]) -> "End | None":
        """Return the curve's end if it should stop after these points, and otherwise `None`."""
        return None

    def adapted(self, node: "CurvePoint") -> "CurvePoint":
        """Return the point with its defining system updated for the next step."""
        return node

    def length(self, change: Point) -> float:
        """Return the weighted Euclidean norm of a step."""
        return math.sqrt((self.weights * change) @ change)

    def solved(self, guess: Point, row: Point) -> tuple[Point, Point] | None:
        """Correct `guess` by Newton's method, in the hyperplane orthogonal to `row`.

        Returns:
            The solution and its unit tangent, or `None` if the iteration fails.
        """
        z, before = guess, np.inf
        for iteration in range(_ITERATIONS):
            try:
                with np.errstate(all="ignore"):
                    step, tangent = self.newton(z, row)
            except np.linalg.LinAlgError:
                return None
            size = self.length(step)
            if not (size < 2 * self.longest and np.isfinite(tangent).all()):
                return None
            # Round-off may stall the steps short of the precision.
            if size < self.precision or before / 2 < size < 1e3 * self.precision:
                return z + step, tangent / self.length(tangent)
            if size > before and iteration > 2:
                return None
            z, before = z + step, size
        return None

    def node(self, guess: Point, direction: Point) -> "CurvePoint | None":
        """Correct `guess` orthogonally to `direction`, and evaluate the test functions there."""
        found = self.solved(guess, self.weights * direction)
        return None if found is None else CurvePoint(self, *found, self.look(*found))


@dataclasses.dataclass(frozen=True, eq=False)
class CurvePoint:
    """A point `z` of a curve, with its unit tangent and its test functions, `look`.

    At an event, `event` holds the name of the test function and the index of the entry that is 0.
    """

    curve: Any
    z: Point
    tangent: Point
    look: Inspection
    event: tuple[str, int] | None = None

    @property
    def place(self) -> Float[np.ndarray, " axes"]:
        """The coordinates of the continuation parameters at this point."""
        return self.z[len(self.z) - len(self.curve.axes) :]

    def reversed(self) -> Self:
        """Return this point with its tangent reversed."""
        look = self.curve.look(self.z, -self.tangent)
        return dataclasses.replace(self, tangent=-self.tangent, look=look)


class End(NamedTuple):
    """The end of a traced curve.

    Attributes:
        why: The reason for stopping, in words.
        finished: Whether the curve truly ends there, as opposed to the continuation failing.
        limit: A last point, if the curve only approaches its end.
    """

    why: str
    finished: bool = True
    limit: CurvePoint | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class TracedCurve:
    """The computed points of a curve in order, events included, and its two ends."""

    nodes: list[CurvePoint]
    ends: tuple[End, End]

    def holds(self, z: Point, within: float = 1e-6) -> bool:
        """Return whether the solution `z` lies on this curve, to the distance `within`."""
        points = np.array([node.z for node in self.nodes])
        chords = np.diff(points, axis=0, append=points[-1:])
        lengths = np.linalg.norm(chords, axis=1)
        shares = np.clip(((z - points) * chords).sum(axis=1) / (lengths**2 + 1e-300), 0, 1)
        nearest = points + shares[:, None] * chords
        gaps = np.linalg.norm(nearest - z, axis=1)
        for i in np.argsort(gaps)[:3]:
            if gaps[i] < within:
                return True
            if gaps[i] < lengths[i]:
                curve, row = self.nodes[i].curve, chords[i] / lengths[i]
                found = curve.solved(nearest[i] + row * (row @ (z - nearest[i])), row)
                if found is not None and curve.length(found[0] - z) < within:
                    return True
        return False


def bordered(residual: np.ndarray, matrix: np.ndarray, row: Point) -> tuple[Point, Point]:
    """Return `Curve.newton`'s step and tangent, from the Jacobian `matrix` bordered by `row`."""
    sides = np.zeros((len(row), 2))
    sides[:-1, 0], sides[-1, 1] = -residual, 1.0
    square = np.concatenate([matrix, row[None]])
    sizes = np.abs(square).max(axis=1, keepdims=True) + 1e-300
    step, tangent = np.linalg.solve(square / sizes, sides / sizes).T
    return step, tangent


def both_ways(start: CurvePoint) -> TracedCurve:
    """Continue in both directions from `start`, and return the whole curve."""
    ahead, last = follow(start)
    if last.why == CLOSED:
        return TracedCurve(ahead, (last, last))
    behind, first = follow(start.reversed())
    return TracedCurve(behind[:0:-1] + ahead, (first, last))


def follow(start: CurvePoint) -> tuple[list[CurvePoint], End]:
    """Continue from `start` in the direction of its tangent, and return the points and the end."""
    nodes = [start]
    here = start
    step = _FIRST_STEP
    for _ in range(start.curve.most_steps):
        taken = _advance(here, step)
        if taken is None:
            return nodes, End("no step converges, however short", False)
        there, step, at_edge = taken
        closes = len(nodes) > 5 and _passes(here, there, start)
        there = start if closes else there
        if (events := _events(here, there)) is None:
            if step < _CORNER:
                return nodes, End("a special point there cannot be located", False)
            step /= 4
            continue
        for event in events:
            nodes.append(event)
            if why := here.curve.ends_at(event.event[0]):  # pyright: ignore[reportOptionalSubscript]
                return nodes, End(why)
        nodes.append(there)
        if closes or at_edge:
            return nodes, End(CLOSED if closes else EDGE)
        if sum(node.event is not None for node in nodes) > _MOST_EVENTS:
            return nodes, End(f"it has over {_MOST_EVENTS} special points", False)
        if end := there.curve.ending(nodes):
            return nodes + ([end.limit] if end.limit else []), end
        here, step = there.curve.adapted(there), _next_step(here, there, step)
    return nodes, End(f"it goes on after {start.curve.most_steps} steps", False)


def _advance(here: CurvePoint, step: float) -> tuple[CurvePoint, float, bool] | None:
    """Take one predictor-corrector step, halving it until it succeeds.

    Returns:
        The next point, the step that reached it, and whether it is on the edge of the range; or
        `None` if no step succeeds.
    """
    curve, count = here.curve, len(here.curve.axes)
    lower, upper = np.array([axis.ends for axis in curve.axes]).T
    scales = [max(axis.slope(v), 0.2) for axis, v in zip(curve.axes, here.place, strict=True)]
    speed = np.abs(here.tangent[-count:] * scales).max()
    step = min(step, curve.longest, curve.stride / (speed + 1e-300))

    def beyond(z: Point) -> np.ndarray:
        return z[-count:] - np.minimum(np.maximum(z[-count:], lower), upper)

    while step > _SHORTEST:
        guess, row = here.z + step * here.tangent, curve.weights * here.tangent
        found: Any = (guess, here.tangent) if beyond(guess).any() else curve.solved(guess, row)
        at_edge = found is not None and bool(beyond(found[0]).any())
        if found is not None and at_edge:
            change = found[0] - here.z
            shares = np.abs(beyond(found[0])) / (np.abs(change[-count:]) + 1e-300)
            row = np.zeros_like(change)
            row[shares.argmax() - count] = np.sign(change[shares.argmax() - count])
            guess = found[0] - shares.max() * change
            found = curve.solved(guess, row)
        if found is not None:
            angle = curve.length(found[1] - here.tangent)
            smooth = angle < curve.turn and curve.length(found[0] - guess) < curve.turn * step
            if smooth or (step < _CORNER and angle < 1.4):
                return CurvePoint(curve, found[0], found[1], curve.look(*found)), step, at_edge
        step /= 2
    return None


def _next_step(here: CurvePoint, there: CurvePoint, step: float) -> float:
    """Choose a step: longer where the curve is straight, but not far past an expected event."""
    angle = here.curve.length(there.tangent - here.tangent)
    longer = step * min(2.0, 0.7 * here.curve.turn / (angle + 1e-300))
    for name, after in there.look.tests.items():
        for old, new in zip(here.look.tests[name], after, strict=False):
            if old * new > 0 and abs(new) < abs(old):
                longer = min(longer, max(2 * step * new / (old - new), _NEAR_EVENT, step / 4))
    return max(longer, step / 4, _CORNER / 2)


def _passes(here: CurvePoint, there: CurvePoint, start: CurvePoint) -> bool:
    """Return whether the step passes through `start` in its direction, which closes a loop."""
    if len(start.z) != len(here.z):
        return False
    curve, chord, offset = here.curve, there.z - here.z, start.z - here.z
    share = np.sum(curve.weights * offset * chord) / (curve.length(chord) ** 2 + 1e-300)
    near = curve.length(offset - share * chord) < curve.turn * curve.length(chord) / 2
    return bool(0 < share <= 1 and near and curve.length(start.tangent - here.tangent) < 1)


def _events(here: CurvePoint, there: CurvePoint) -> list[CurvePoint] | None:
    """Return the events between two points in order, or `None` if one cannot be located."""
    found = []
    for name, after in there.look.tests.items():
        for index, (old, new) in enumerate(zip(here.look.tests[name], after, strict=False)):
            if old * new < 0:
                if (zero := _zero(here, there, name, index)) is None:
                    return None
                # A test that jumps across 0 has no event.
                if not abs(zero.look.tests[name][index]) > 1e-3 * max(abs(old), abs(new)):
                    found.append(dataclasses.replace(zero, event=(name, index)))
    return sorted(found, key=lambda node: here.curve.length(node.z - here.z))


def _zero(here: CurvePoint, there: CurvePoint, name: str, index: int) -> CurvePoint | None:
    """Locate a zero of one test function by regula falsi, with the Illinois modification."""
    curve = here.curve
    ends = [here, there]
    moved = None
    values = [end.look.tests[name][index] for end in ends]
    for _ in range(100):
        width = curve.length(ends[1].z - ends[0].z)
        share = values[0] / (values[0] - values[1])
        guess = _between(ends, share)
        if width < _LOCATED:
            return CurvePoint(curve, guess, ends[0].tangent, curve.look(guess, ends[0].tangent))
        # Newton's method fails, or changes curve, just where two curves cross.
        for nearby in (share, 0.98 * share + 0.01, 0.5, 0.3, 0.7):
            node = curve.node(_between(ends, nearby), here.tangent)
            if node is not None and curve.length(node.tangent - here.tangent) < 2 * curve.turn:
                break
        else:
            return None
        value = node.look.tests[name][index]
        side = int(value * values[0] < 0)
        slope = abs(ends[1].look.tests[name][index] - ends[0].look.tests[name][index]) / width
        if not abs(value) > slope * curve.precision / 100:  # or NaN, which is within round-off of 0
            return node
        values[1 - side] /= 2 if side == moved else 1
        ends[side], values[side], moved = node, value, side
    return None


def _between(ends: Sequence[CurvePoint], share: float) -> Point:
    """Interpolate between two points on the cubic Hermite curve that has their tangents."""
    first, chord = ends[0], ends[1].z - ends[0].z
    deviations = [first.curve.length(chord) * end.tangent - chord for end in ends]
    return first.z + share * (
        chord + (1 - share) * ((1 - share) * deviations[0] - share * deviations[1])
    )
