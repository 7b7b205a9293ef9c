"""Limit cycles: their equations, what is measured on them, and their curves."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from debjax.dynamics.bifurcation.equilibrium_curves import Cut
from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.equilibria.newton import damped_newton
from debjax.dynamics.equilibria.search import Equilibrium
from debjax.dynamics.problem import Linearisation
from debjax.numerics.nonlinear.collocation import DEGREE, Mesh, Values, multipliers
from debjax.numerics.nonlinear.continuation import Curve, CurvePoint, End, Inspection, Point
from debjax.numerics.nonlinear.coordinates import ContinuationParameter

SHRINKS, ENDLESS = "the cycle shrinks to a point", "the period grows without bound"
FINE, COARSE = 1e-9, 1e-6
SMALLEST = 1e-3
"""The size of a cycle, in the chart's coordinates, below which it counts as a point."""
_MOST_PIECES, _DEEPEST = 1000, 2000.0


@dataclasses.dataclass(frozen=True, eq=False)
class Orbit:
    """A closed curve on a face.

    Attributes:
        z: the values on the mesh, the logarithm of the period, and the coordinates of the axes.
    """

    face: BoundaryFace
    mesh: Mesh
    z: Point

    @classmethod
    def of(cls, face: BoundaryFace, mesh: Mesh, values: Values, period: float, place: Any) -> Self:
        """From its parts."""
        return cls(face, mesh, np.concatenate([values.ravel(), [math.log(period)], place]))

    @property
    def values(self) -> Values:
        """The coordinates of the present states."""
        return self.z[: -1 - len(self.place)].reshape(len(self.mesh.widths), DEGREE, -1)

    @property
    def place(self) -> np.ndarray:
        """The coordinates of the axes."""
        return self.z[len(self.z) - len(self.face.family.axes) :]

    @property
    def period(self) -> float:
        """In the model's unit of time."""
        return float(np.exp(self.z[-1 - len(self.place)]))

    @property
    def mean(self) -> np.ndarray:
        """Of the values."""
        return (self.mesh.weights * self.values).sum(axis=(0, 1))

    @property
    def size(self) -> float:
        """Their widest range."""
        return float(np.ptp(self.values, axis=(0, 1)).max())

    @functools.cached_property
    def linear(self) -> Linearisation:
        """At each of the values."""
        return self.face.linear(self.points(self.values))

    @property
    def speeds(self) -> np.ndarray:
        """At each of the values, as shares of the greatest."""
        speeds = np.abs(self.face.own(self.linear)[0]).max(axis=-1)
        return speeds / speeds.max()

    @property
    def slowest(self) -> np.ndarray:
        """The point at which it moves least."""
        return self.points(self.values.reshape(-1, self.values.shape[-1])[self.speeds.argmin()])

    @functools.cached_property
    def own_multipliers(self) -> np.ndarray:
        """Among the present states, without the 1 along the cycle and those of conserved totals."""
        face = self.face
        found = multipliers(self._transfers(face.present), face.own(self.linear)[0][:, -1])
        for _ in face.family.balances if len(found) else ():
            misses = np.abs(found - np.exp(-face.family.pull * self.period))
            found = np.delete(found, misses.argmin())
        return found

    @functools.cached_property
    def multipliers(self) -> np.ndarray:
        """Those and the absent states', largest first."""
        found, absent = self.own_multipliers, np.flatnonzero(self.face.mask)
        if len(absent):
            found = np.append(found, multipliers(self._transfers(absent)))
        return found[np.lexsort((-np.imag(found), -np.abs(found)))]

    @property
    def attracts(self) -> bool:
        """Whether it is stable as long as no absent species is added."""
        return bool((np.abs(self.own_multipliers) < 1).all())

    @property
    def stable(self) -> bool:
        """Whether every disturbance dies out."""
        return bool((np.abs(self.multipliers) < 1).all())

    def points(self, values: np.ndarray) -> np.ndarray:
        """Values with the axes' coordinates."""
        place = np.broadcast_to(self.place, (*values.shape[:-1], len(self.place)))
        return np.concatenate([values, place], axis=-1)

    def outputs(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """At times that are shares of the period."""
        return self.face.outputs(self.points(self.mesh.at(self.values, times)))

    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest of each output."""
        times = self.mesh.times.ravel()
        around = np.concatenate([times[-1:] - 1, times, times[:1] + 1])
        table = np.array(list(self.outputs(times).values()))
        best = np.array([table.argmin(axis=1), table.argmax(axis=1)])
        lower, upper, own = around[best], around[best + 2], np.arange(len(table))
        for _ in range(4):
            times = np.linspace(lower, upper, 11)
            table = np.array(list(self.outputs(times).values()))[own, :, :, own].transpose(1, 2, 0)
            best = np.array([table[:, 0].argmin(axis=0), table[:, 1].argmax(axis=0)])
            middle, step = np.take_along_axis(times, best[None], 0)[0], (upper - lower) / 10
            lower, upper = middle - step, middle + step
        extremes = zip(table[:, 0].min(axis=0), table[:, 1].max(axis=0), strict=True)
        return dict(zip(self.face.family.output_names, extremes, strict=True))

    def saddle(self) -> Equilibrium | None:
        """The equilibrium that it all but touches, if there is one."""
        (point,), (found,) = damped_newton(self.face, self.slowest[None], steps=20)
        near = np.abs(point - self.slowest).max() < 1e-2 * min(self.size, 1.0)
        return Equilibrium(self.face, point) if found and near else None

    def on(self, mesh: Mesh) -> "Orbit":
        """The same curve on another mesh."""
        values = self.mesh.at(self.values, mesh.times)
        return Orbit(self.face, mesh, np.append(values, self.z[self.values.size :]))

    def needs(self, tolerance: float) -> np.ndarray:
        """`Mesh.needs`, with pieces short enough to follow any growing disturbance."""
        square = self.linear.jacobian[:, DEGREE // 2, :, : self.face.family.size]
        growth = np.real(np.linalg.eigvals(np.nan_to_num(square))).max(axis=1)
        least = self.period * self.mesh.widths * growth / 1.5
        return self.mesh.needs(self.values, tolerance * min(self.size, 1.0), least)

    def _transfers(self, entries: np.ndarray) -> np.ndarray:
        velocity = self.linear.velocity[..., entries]
        jacobian = self.linear.jacobian[..., entries[:, None], entries]
        return self.mesh.condensed(velocity, self.period, velocity, jacobian).by_start[:, -1]


@dataclasses.dataclass(frozen=True, eq=False)
class Cycles(Curve):
    """Cycles on the mesh of `near`, and in phase with it.

    With a `cut`, as one parameter moves. Without, the period is held instead: with no axis that is
    one cycle, and with two and a long period it is a curve of homoclinic orbits.
    """

    near: Orbit
    cut: Cut | None
    tolerance: float = COARSE

    precision: ClassVar[float] = 1e-8  # pyright: ignore[reportIncompatibleVariableOverride]
    stride: ClassVar[float] = 0.2  # pyright: ignore[reportIncompatibleVariableOverride]
    turn: ClassVar[float] = 0.4  # pyright: ignore[reportIncompatibleVariableOverride]
    longest: ClassVar[float] = 0.5
    most_steps: ClassVar[int] = 400

    @property
    def face(self) -> BoundaryFace:
        """The one that they lie on."""
        return self.near.face

    @property
    def axes(self) -> Sequence[ContinuationParameter]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.near.face.family.axes

    @functools.cached_property
    def weights(self) -> np.ndarray:  # pyright: ignore[reportIncompatibleVariableOverride]
        spans = np.maximum(np.ptp(self.near.values, axis=(0, 1)) / 4, 1.0)
        return np.append(self.near.mesh.weights / spans**2, np.ones(1 + len(self.axes)))

    def orbit(self, z: Point) -> Orbit:
        """The cycle at a point of this curve."""
        return Orbit(self.near.face, self.near.mesh, z)

    def newton(self, z: Point, row: Point) -> tuple[Point, Point]:
        orbit, near, extras = self.orbit(z), self.near, 1 + len(self.axes)
        phase = np.append(near.mesh.slopes(near.values), np.zeros(extras)) * self.weights
        rows = np.eye(1, len(z), len(z) - extras) if self.cut is None else self.cut.equations(z)[1]
        rows = np.vstack([phase / np.linalg.norm(phase), rows, row])[:extras]
        sides = np.stack([rows @ (near.z - z), np.zeros(extras)], axis=1)
        sides[-1] = (0.0, 1.0) if self.axes else (sides[-1, 0], 1.0)
        condensed = near.mesh.condensed(orbit.values, orbit.period, *near.face.own(orbit.linear))
        step, tangent = condensed.solve(rows, sides)
        return step, tangent

    def look(self, z: Point, tangent: Point) -> Inspection:
        orbit, near = self.orbit(z), self.near
        ours, theirs = (one.values - one.mean for one in (orbit, near))
        # Negative for a cycle that has passed through a point and turned inside out.
        size = near.size * np.sum(near.mesh.weights * ours * theirs)
        size /= np.sum(near.mesh.weights * theirs**2)
        tests = {"size": np.array([size - SMALLEST]), "room": orbit.linear.room.min()[None]}
        if self.cut is not None:
            logs = np.log(np.clip(np.abs(orbit.multipliers), 0.1, 10.0))
            tests["multipliers"] = np.where(np.abs(logs) > 1e-6, logs, np.nan)
        return Inspection(tests, orbit)

    def ends_at(self, test: str) -> str:
        return {"size": SHRINKS, "room": "the model's equations hold no further"}.get(test, "")

    def ending(self, nodes: Sequence[CurvePoint]) -> End | None:
        orbit, first = nodes[-1].look.seen, nodes[0].look.seen
        typical = orbit.face.faces.typical[orbit.face.present]
        halts = self.cut is not None and orbit.speeds.min() < 1e-9
        if halts and (orbit.period > 1e3 * first.period or orbit.saddle()):
            return End(ENDLESS, False)
        if (orbit.values.max(axis=(0, 1)) < typical - 25).any():
            return End("a species dies out")
        if (orbit.values < typical - _DEEPEST).any():
            return End("a state falls below 1e-800 during the cycle", False)
        if len(orbit.mesh.widths) > _MOST_PIECES:
            return End(f"the cycle needs over {_MOST_PIECES} pieces to draw", False)
        return None

    def adapted(self, node: CurvePoint) -> CurvePoint:
        orbit, tangent = node.look.seen, self.orbit(node.tangent)
        for _ in range(8 if self.cut is None and self.axes else 0):
            if (moved := self._lingering(orbit)) is None:
                break
            tangent = Orbit(orbit.face, moved.mesh, tangent.z)
            found = self._through(moved, tangent)
            if found is None:
                return node
            node, orbit, tangent = found, found.look.seen, found.curve.orbit(found.tangent)
        return self._through(orbit, tangent, node) or node

    def _through(
        self, orbit: Orbit, tangent: Orbit, solved: CurvePoint | None = None
    ) -> CurvePoint | None:
        """The node at `orbit`, on a new mesh if its own no longer suits it."""
        needs = orbit.needs(self.tolerance)
        if needs.max() > 1.3 or needs.mean() < 0.5:
            mesh = orbit.mesh.recut(needs)
            orbit, tangent, solved = orbit.on(mesh), tangent.on(mesh), None
        curve = dataclasses.replace(self, near=orbit)
        if solved is None:
            return curve.node(orbit.z, tangent.z)
        tests = {**solved.look.tests, "size": np.array([orbit.size - SMALLEST])}
        return CurvePoint(
            curve, orbit.z, tangent.z / curve.length(tangent.z), Inspection(tests, orbit)
        )

    def _lingering(self, orbit: Orbit) -> Orbit | None:
        """With more or less time by the saddle, if it comes too near or not near enough."""
        speeds = orbit.speeds
        if 1e-10 < speeds.min() < 1e-7:
            return None
        factor = np.where(speeds.max(axis=1) < 1e-2, 1.2 if speeds.min() > 1e-9 else 0.9, 1.0)
        edges = np.append(0.0, np.cumsum(orbit.mesh.widths * factor))
        mesh, period = Mesh(edges / edges[-1]), orbit.period * edges[-1]
        return Orbit.of(orbit.face, mesh, orbit.values, period, orbit.place)


def refined(orbit: Orbit, hold_period: bool = False, cut: Cut | None = None) -> Orbit | None:
    """The cycle near `orbit`, to full accuracy: at its parameters, or at its period along `cut`."""
    count = len(orbit.place)
    cut = cut or (Cut(0, tuple(orbit.place)) if count else None)
    for attempt in range(8):
        size = len(orbit.z)
        row = np.eye(1, size, size - count - 1)[0] if hold_period or not cut else cut.row(size)
        curve = Cycles(orbit, cut)
        found = curve.solved(orbit.z, row)
        if found is None or (orbit := curve.orbit(found[0])).size < SMALLEST / 100:
            return None
        needs = orbit.needs(FINE)
        if attempt and needs.max() < 1.3:
            return orbit
        if needs.sum() > 4 * _MOST_PIECES:
            return None
        orbit = orbit.on(orbit.mesh.recut(needs))
    return None


def ellipse(rest: Equilibrium, frequency: float, shape: np.ndarray, size: float) -> Orbit:
    """The linear oscillation about an equilibrium."""
    mesh, n = Mesh.even(), len(shape)
    wave = np.real(np.exp(2j * np.pi * mesh.times)[..., None] * shape) / np.abs(shape).max() / 2
    period = 2 * np.pi / frequency
    return Orbit.of(rest.face, mesh, rest.point[:n] + size * wave, period, rest.point[n:])
