"""Following a curve of solutions by pseudo-arclength steps, and finding the events on it."""

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from debjax.numerics.nonlinear.coordinates import ContinuationParameter

type Point = Float[np.ndarray, " unknowns"]

EDGE, CLOSED = "the edge of the range", "a closed loop"
_FIRST_STEP, _SHORTEST, _CORNER, _NEAR_EVENT = 0.02, 1e-7, 1e-4, 0.01
_ITERATIONS, _LOCATED, _MOST_EVENTS = 12, 1e-7, 100


class Inspection(NamedTuple):
    """What is seen at a point of a curve.

    Attributes:
        tests: arrays of numbers. An event is where one of them passes through 0.
        seen: anything else worth keeping.
    """

    tests: Mapping[str, np.ndarray]
    seen: Any = None


class Curve(abc.ABC):
    """One equation fewer than unknowns, of which the last are the coordinates of the `axes`."""

    axes: Sequence[ContinuationParameter]
    weights: Any = 1.0
    """The square of a length is the sum of these times the squares of its entries."""
    precision: float = 1e-10
    stride: float = 0.15
    """The longest step along an axis."""
    turn: float = 0.15
    """The largest angle between two steps."""
    longest: ClassVar[float] = 2.0
    most_steps: ClassVar[int] = 3000

    @abc.abstractmethod
    def newton(self, z: Point, row: Point) -> tuple[Point, Point]:
        """Newton's step at right angles to `row`, and the tangent `t` with `row @ t = 1`."""

    @abc.abstractmethod
    def look(self, z: Point, tangent: Point) -> Inspection:
        """The tests at a solution."""

    def ends_at(self, test: str) -> str:
        """In words, what lies at this event if the curve ends there."""
        return ""

    def ending(self, nodes: Sequence["CurvePoint"]) -> "End | None":
        """Whether the curve ends after these nodes for a reason of its own."""
        return None

    def adapted(self, node: "CurvePoint") -> "CurvePoint":
        """The same point, ready for the next step."""
        return node

    def length(self, change: Point) -> float:
        """Of a step."""
        return math.sqrt((self.weights * change) @ change)

    def solved(self, guess: Point, row: Point) -> tuple[Point, Point] | None:
        """The solution in the plane through `guess` at right angles to `row`, and its tangent."""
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
        """The point of the curve that is level with `guess` in this direction."""
        found = self.solved(guess, self.weights * direction)
        return None if found is None else CurvePoint(self, *found, self.look(*found))


@dataclasses.dataclass(frozen=True, eq=False)
class CurvePoint:
    """A point of a curve, with the test and its index if it is an event."""

    curve: Any
    z: Point
    tangent: Point
    look: Inspection
    event: tuple[str, int] | None = None

    @property
    def place(self) -> Float[np.ndarray, " axes"]:
        """Its coordinates on the axes."""
        return self.z[len(self.z) - len(self.curve.axes) :]

    def reversed(self) -> Self:
        """The same, facing the other way."""
        look = self.curve.look(self.z, -self.tangent)
        return dataclasses.replace(self, tangent=-self.tangent, look=look)


class End(NamedTuple):
    """Where a curve stops, and whether it truly ends there.

    Attributes:
        limit: a last node, if the curve only approaches its end.
    """

    why: str
    finished: bool = True
    limit: CurvePoint | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class TracedCurve:
    """The nodes of a curve in order, with its events among them."""

    nodes: list[CurvePoint]
    ends: tuple[End, End]

    def holds(self, z: Point, within: float = 1e-6) -> bool:
        """Whether the solution `z` lies on it."""
        points, curve = np.array([node.z for node in self.nodes]), self.nodes[0].curve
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
    """`Curve.newton`, for equations with this value and this derivative."""
    sides = np.zeros((len(row), 2))
    sides[:-1, 0], sides[-1, 1] = -residual, 1.0
    square = np.concatenate([matrix, row[None]])
    sizes = np.abs(square).max(axis=1, keepdims=True) + 1e-300
    step, tangent = np.linalg.solve(square / sizes, sides / sizes).T
    return step, tangent


def both_ways(start: CurvePoint) -> TracedCurve:
    """The whole curve through `start`."""
    ahead, last = follow(start)
    if last.why == CLOSED:
        return TracedCurve(ahead, (last, last))
    behind, first = follow(start.reversed())
    return TracedCurve(behind[:0:-1] + ahead, (first, last))


def follow(start: CurvePoint) -> tuple[list[CurvePoint], End]:
    """The curve from `start` on, in the direction of its tangent."""
    nodes, here, step = [start], start, _FIRST_STEP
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
    """The next node, the step that reached it, and whether it is on the edge of the range."""
    curve, count = here.curve, len(here.curve.axes)
    lower, upper = np.array([axis.ends for axis in curve.axes]).T
    slopes = [max(axis.slope(v), 0.2) for axis, v in zip(curve.axes, here.place, strict=True)]
    pace = np.abs(here.tangent[-count:] * slopes).max()
    step = min(step, curve.longest, curve.stride / (pace + 1e-300))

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
    """Longer where the curve is straight, but not far past where a test is heading for 0."""
    angle = here.curve.length(there.tangent - here.tangent)
    longer = step * min(2.0, 0.7 * here.curve.turn / (angle + 1e-300))
    for name, after in there.look.tests.items():
        for old, new in zip(here.look.tests[name], after, strict=False):
            if old * new > 0 and abs(new) < abs(old):
                longer = min(longer, max(2 * step * new / (old - new), _NEAR_EVENT, step / 4))
    return max(longer, step / 4, _CORNER / 2)


def _passes(here: CurvePoint, there: CurvePoint, start: CurvePoint) -> bool:
    """Whether the step goes through `start`, the same way as before."""
    if len(start.z) != len(here.z):
        return False
    curve, chord, offset = here.curve, there.z - here.z, start.z - here.z
    share = np.sum(curve.weights * offset * chord) / (curve.length(chord) ** 2 + 1e-300)
    near = curve.length(offset - share * chord) < curve.turn * curve.length(chord) / 2
    return bool(0 < share <= 1 and near and curve.length(start.tangent - here.tangent) < 1)


def _events(here: CurvePoint, there: CurvePoint) -> list[CurvePoint] | None:
    """The zeros of the tests between two nodes, in order; `None` if one cannot be located."""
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
    """By false position, halving the weight of an end that stays."""
    curve, ends, moved = here.curve, [here, there], None
    values = [end.look.tests[name][index] for end in ends]
    for _ in range(100):
        width, share = curve.length(ends[1].z - ends[0].z), values[0] / (values[0] - values[1])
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
    """On the cubic that has their tangents."""
    first, chord = ends[0], ends[1].z - ends[0].z
    bends = [first.curve.length(chord) * end.tangent - chord for end in ends]
    return first.z + share * (chord + (1 - share) * ((1 - share) * bends[0] - share * bends[1]))
