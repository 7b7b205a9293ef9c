"""Curves of equilibria on one face."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.equilibria.spectrum import real_parts, spectrum
from debjax.numerics.nonlinear.continuation import (
    Curve,
    CurvePoint,
    End,
    Inspection,
    Point,
    bordered,
)
from debjax.numerics.nonlinear.coordinates import ContinuationParameter

VANISHES = "a species dies out"
# How far a state that is just invading lies below its typical size, in e-folds.
_INVADING = 45.0
_WATCHED = 12


class Cut(NamedTuple):
    """The axis that moves, while any other stays at its coordinate in `place`."""

    moving: int
    place: tuple[float, ...]

    def equations(self, z: Point) -> tuple[np.ndarray, np.ndarray]:
        """Those that hold the others, and their derivatives."""
        rows, held = _holding(self, len(z))
        return rows @ z - held, rows

    def row(self, size: int) -> Point:
        """The direction of the moving axis."""
        return np.eye(1, size, size - len(self.place) + self.moving)[0]


@functools.lru_cache(maxsize=32)
def _holding(cut: Cut, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that pick the axes which the cut holds, and their coordinates."""
    count = len(cut.place)
    held = [i for i in range(count) if i != cut.moving]
    return np.eye(count, size, size - count)[held], np.array(cut.place)[held]


@dataclasses.dataclass(frozen=True)
class EquilibriumCurve(Curve):
    """The velocities are 0, and one more condition holds for each axis but one."""

    face: BoundaryFace

    @property
    def axes(self) -> Sequence[ContinuationParameter]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.face.family.axes

    @property
    def stride(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return 0.4 if self.face.family.is_large else 0.15

    @abc.abstractmethod
    def condition(self, z: Point, square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The further equations and their derivatives, given the Jacobian."""

    def equations(self, z: Point) -> tuple[np.ndarray, np.ndarray]:
        """All of them, and their derivatives."""
        velocity, jacobian = self.face.own(self.face.linear(z))
        if not np.isfinite(jacobian).all():
            raise np.linalg.LinAlgError
        values, rows = self.condition(z, jacobian[:, : len(jacobian)])
        return np.concatenate([velocity, values]), np.concatenate([jacobian, rows])

    def newton(self, z: Point, row: Point) -> tuple[Point, Point]:
        return bordered(*self.equations(z), row)

    def look(self, z: Point, tangent: Point) -> Inspection:
        return Inspection({"room": self.face.linear(z).room[None]}, spectrum(self.face, z))

    def ends_at(self, test: str) -> str:
        return "the model's equations hold no further" if test == "room" else ""

    def falling(self, node: CurvePoint) -> list[str]:
        """The states that fall towards 0 at this node, with those of species first."""
        faces, positive = self.face.faces, self.face.family.chart.layout.positive
        names = [
            name
            for name, entries in faces.members.items()
            if positive[entries[0]] and self.direction(name) @ node.tangent < -0.02
        ]
        return sorted(names, key=lambda name: not any(name in group for group in faces.species))

    def direction(self, name: str) -> Point:
        """`Faces.direction`, on this face."""
        return self.face.faces.direction(name)[self.face.free]

    def invading_level(self, name: str) -> float:
        """The coordinate along `direction` at which a state is too rare to affect any other."""
        return float(self.direction(name) @ self.face.faces.typical[self.face.free]) - _INVADING

    def ending(self, nodes: Sequence[CurvePoint]) -> End | None:
        """Where states fall to 0 their logarithms go on for ever, and all else stands still."""
        last, face = nodes[-1], self.face
        if (last.z - face.faces.typical[face.free])[: len(face.present)].max(initial=0) > 100:
            return End("a state grows without bound")
        if not (falling := self.falling(last)):
            return None
        moves = np.array([self.direction(name) for name in falling])
        if np.linalg.norm(last.tangent - (moves @ last.tangent) @ moves) > 1e-6:
            return None
        step = (self.invading_level(falling[0]) - moves[0] @ last.z) / (moves[0] @ last.tangent)
        # Shorter leaps are for an end on a continuum, where the equations become singular.
        leaps = (self.solved(last.z + leap * last.tangent, -moves[0]) for leap in (step, 8, 3))
        found = next(filter(None, leaps), None)
        limit = last if found is None else CurvePoint(self, *found, last.look)
        emptier = face.faces.within(face.absent.union(falling))
        return End(f"{falling[0]} reaches 0" if emptier is face else VANISHES, True, limit)


@dataclasses.dataclass(frozen=True)
class Branch(EquilibriumCurve):
    """The equilibria as one parameter moves."""

    cut: Cut

    def condition(self, z: Point, square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.cut.equations(z)

    def look(self, z: Point, tangent: Point) -> Inspection:
        tests, seen = super().look(z, tangent)
        heading = self.cut.row(len(z)) @ tangent
        further = {
            "fold": np.array([heading if abs(heading) > 1e-10 else np.nan]),
            "own": real_parts(seen.own)[:_WATCHED],
            "invading": real_parts(seen.invading)[:_WATCHED],
        }
        return Inspection({**tests, **further}, seen)
