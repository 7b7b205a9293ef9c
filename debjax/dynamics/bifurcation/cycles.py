"""Limit cycles: their collocation equations, Floquet multipliers and continuation."""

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

SHRINKS = "the cycle shrinks to a point"
ENDLESS = "the period grows without bound"
FINE = 1e-9  # the mesh's tolerance for a refined cycle
COARSE = 1e-6  # the mesh's tolerance during continuation
SMALLEST = 1e-3
"""The size of a cycle, in the transformed coordinates, below which it counts as a point."""
_MOST_PIECES = 1000  # continuation gives up on a mesh with more pieces
_DEEPEST = 2000.0  # or if a state falls this many e-folds below its typical size


@dataclasses.dataclass(frozen=True, eq=False)
class Orbit:
    """A periodic orbit on a boundary face, or a guess at one, as a piecewise polynomial.

    Attributes:
        face: The face that the orbit lies on.
        mesh: The collocation mesh.
        z: The values on the mesh, the logarithm of the period, and the coordinates of the axes.
    """

    face: BoundaryFace
    mesh: Mesh
    z: Point

    @classmethod
    def of(cls, face: BoundaryFace, mesh: Mesh, values: Values, period: float, place: Any) -> Self:
        """Assemble an orbit from its values, its period and the coordinates of the axes."""
        return cls(face, mesh, np.concatenate([values.ravel(), [math.log(period)], place]))

    @property
    def values(self) -> Values:
        """The coordinates of the present states at each collocation point."""
        return self.z[: -1 - len(self.place)].reshape(len(self.mesh.widths), DEGREE, -1)

    @property
    def place(self) -> np.ndarray:
        """The coordinates of the continuation parameters."""
        return self.z[len(self.z) - len(self.face.problem.axes) :]

    @property
    def period(self) -> float:
        """The period, in the model's unit of time."""
        return float(np.exp(self.z[-1 - len(self.place)]))

    @property
    def mean(self) -> np.ndarray:
        """The mean of each coordinate over one period."""
        return (self.mesh.weights * self.values).sum(axis=(0, 1))

    @property
    def size(self) -> float:
        """The widest range that any coordinate spans."""
        return float(np.ptp(self.values, axis=(0, 1)).max())

    @functools.cached_property
    def linear(self) -> Linearisation:
        """The vector field and its Jacobian at each collocation point."""
        return self.face.linear(self.points(self.values))

    @property
    def speeds(self) -> np.ndarray:
        """The speed at each collocation point, as a fraction of the greatest."""
        speeds = np.abs(self.face.own(self.linear)[0]).max(axis=-1)
        return speeds / speeds.max()

    @property
    def slowest(self) -> np.ndarray:
        """The point of the face at which the orbit moves most slowly."""
        return self.points(self.values.reshape(-1, self.values.shape[-1])[self.speeds.argmin()])

    @functools.cached_property
    def own_multipliers(self) -> np.ndarray:
        """The Floquet multipliers of the present states.

        The trivial multiplier and those of conserved totals are left out.
        """
        face = self.face
        found = multipliers(self._transfers(face.present), face.own(self.linear)[0][:, -1])
        for _ in face.problem.balances if len(found) else ():
            distances = np.abs(found - np.exp(-face.problem.relaxation_rate * self.period))
            found = np.delete(found, distances.argmin())
        return found

    @functools.cached_property
    def multipliers(self) -> np.ndarray:
        """The nontrivial Floquet multipliers of all states, absent ones too, largest first."""
        found = self.own_multipliers
        absent = np.flatnonzero(self.face.mask)
        if len(absent):
            found = np.append(found, multipliers(self._transfers(absent)))
        return found[np.lexsort((-np.imag(found), -np.abs(found)))]

    @property
    def attracts(self) -> bool:
        """Whether the orbit is stable as long as no absent species is added."""
        return bool((np.abs(self.own_multipliers) < 1).all())

    @property
    def stable(self) -> bool:
        """Whether the orbit is stable, also against invasion by absent species."""
        return bool((np.abs(self.multipliers) < 1).all())

    def points(self, values: np.ndarray) -> np.ndarray:
        """Append the coordinates of the axes to each row of values, to give points of the face."""
        place = np.broadcast_to(self.place, (*values.shape[:-1], len(self.place)))
        return np.concatenate([values, place], axis=-1)

    def outputs(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """Return the model's scalar outputs at times that are fractions of the period."""
        return self.face.outputs(self.points(self.mesh.at(self.values, times)))

    def ranges(self) -> dict[str, tuple[float, float]]:
        """Return the minimum and maximum of each output, by zooming in on a grid of times."""
        times = self.mesh.times.ravel()
        around = np.concatenate([times[-1:] - 1, times, times[:1] + 1])
        table = np.array(list(self.outputs(times).values()))
        best = np.array([table.argmin(axis=1), table.argmax(axis=1)])
        lower, upper = around[best], around[best + 2]
        each = np.arange(len(table))
        for _ in range(4):
            times = np.linspace(lower, upper, 11)
            table = np.array(list(self.outputs(times).values()))[each, :, :, each].transpose(
                1, 2, 0
            )
            best = np.array([table[:, 0].argmin(axis=0), table[:, 1].argmax(axis=0)])
            middle = np.take_along_axis(times, best[None], 0)[0]
            step = (upper - lower) / 10
            lower, upper = middle - step, middle + step
        extremes = zip(table[:, 0].min(axis=0), table[:, 1].max(axis=0), strict=True)
        return dict(zip(self.face.problem.output_names, extremes, strict=True))

    def saddle(self) -> Equilibrium | None:
        """Return the equilibrium that the orbit almost touches, or `None` if there is none."""
        (point,), (found,) = damped_newton(self.face, self.slowest[None], steps=20)
        near = np.abs(point - self.slowest).max() < 1e-2 * min(self.size, 1.0)
        return Equilibrium(self.face, point) if found and near else None

    def on(self, mesh: Mesh) -> "Orbit":
        """Return this orbit interpolated onto another mesh."""
        values = self.mesh.at(self.values, mesh.times)
        return Orbit(self.face, mesh, np.append(values, self.z[self.values.size :]))

    def needs(self, tolerance: float) -> np.ndarray:
        """Return `Mesh.needs` for this orbit, with pieces short enough for any growing mode."""
        square = self.linear.jacobian[:, DEGREE // 2, :, : self.face.problem.size]
        growth = np.real(np.linalg.eigvals(np.nan_to_num(square))).max(axis=1)
        least = self.period * self.mesh.widths * growth / 1.5
        return self.mesh.needs(self.values, tolerance * min(self.size, 1.0), least)

    def _transfers(self, entries: np.ndarray) -> np.ndarray:
        """Return each piece's state transition matrix, for these entries of the state."""
        velocity = self.linear.velocity[..., entries]
        jacobian = self.linear.jacobian[..., entries[:, None], entries]
        return self.mesh.condensed(velocity, self.period, velocity, jacobian).by_start[:, -1]


@dataclasses.dataclass(frozen=True, eq=False)
class Cycles(Curve):
    """A curve of periodic orbits, on the mesh of `near` and with an integral phase condition.

    With a `cut`, the orbits are continued as one parameter varies. With two axes and no cut, the
    period is held instead, and a long period approximates a curve of homoclinic orbits. With no
    axis, the equations define a single cycle.

    Attributes:
        near: The reference orbit, which gives the mesh and the phase.
        cut: The line in parameter space to follow, if any.
        tolerance: The error for which the mesh is adapted.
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
        """The boundary face that the orbits lie on."""
        return self.near.face

    @property
    def axes(self) -> Sequence[ContinuationParameter]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.near.face.problem.axes

    @functools.cached_property
    def weights(self) -> np.ndarray:  # pyright: ignore[reportIncompatibleVariableOverride]
        spans = np.maximum(np.ptp(self.near.values, axis=(0, 1)) / 4, 1.0)
        return np.append(self.near.mesh.weights / spans**2, np.ones(1 + len(self.axes)))

    def orbit(self, z: Point) -> Orbit:
        """Return the orbit at the point `z` of this curve."""
        return Orbit(self.near.face, self.near.mesh, z)

    def newton(self, z: Point, row: Point) -> tuple[Point, Point]:
        orbit, near = self.orbit(z), self.near
        extras = 1 + len(self.axes)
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
        deviation, reference = (one.values - one.mean for one in (orbit, near))
        # Negative for a cycle that has passed through a point and turned inside out.
        size = near.size * np.sum(near.mesh.weights * deviation * reference)
        size /= np.sum(near.mesh.weights * reference**2)
        tests = {"size": np.array([size - SMALLEST]), "margin": orbit.linear.margin.min()[None]}
        if self.cut is not None:
            logs = np.log(np.clip(np.abs(orbit.multipliers), 0.1, 10.0))
            tests["multipliers"] = np.where(np.abs(logs) > 1e-6, logs, np.nan)
        return Inspection(tests, orbit)

    def ends_at(self, test: str) -> str:
        return {"size": SHRINKS, "margin": "the model's equations hold no further"}.get(test, "")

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
            if (moved := self._with_adjusted_period(orbit)) is None:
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
        """Return the curve's point at `orbit`, on a new mesh if its own no longer suits it."""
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

    def _with_adjusted_period(self, orbit: Orbit) -> Orbit | None:
        """Lengthen or shorten a near-homoclinic orbit's time by its saddle.

        The aim is a least speed between 1e-10 and 1e-7 of the greatest. If it is there already, the
        result is `None`.
        """
        speeds = orbit.speeds
        if 1e-10 < speeds.min() < 1e-7:
            return None
        factor = np.where(speeds.max(axis=1) < 1e-2, 1.2 if speeds.min() > 1e-9 else 0.9, 1.0)
        edges = np.append(0.0, np.cumsum(orbit.mesh.widths * factor))
        mesh = Mesh(edges / edges[-1])
        period = orbit.period * edges[-1]
        return Orbit.of(orbit.face, mesh, orbit.values, period, orbit.place)


def refined(orbit: Orbit, hold_period: bool = False, cut: Cut | None = None) -> Orbit | None:
    """Solve for the cycle near `orbit`, adapting the mesh to the tolerance `FINE`.

    The parameters are held, or with `hold_period` the period is held and the parameter of `cut`
    varies. The result is `None` if the solve fails or the cycle shrinks to a point.
    """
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


def ellipse(equilibrium: Equilibrium, frequency: float, shape: np.ndarray, size: float) -> Orbit:
    """Return the linear oscillation about an equilibrium, along the eigenvector `shape`.

    `frequency` is angular, and `size` is the widest range of any coordinate.
    """
    mesh = Mesh.even()
    n = len(shape)
    wave = np.real(np.exp(2j * np.pi * mesh.times)[..., None] * shape) / np.abs(shape).max() / 2
    period = 2 * np.pi / frequency
    return Orbit.of(
        equilibrium.face, mesh, equilibrium.point[:n] + size * wave, period, equilibrium.point[n:]
    )
