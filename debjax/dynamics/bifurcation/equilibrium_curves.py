"""The defining equations and test functions of curves of equilibria on one boundary face."""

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
_WATCHED = 12  # the number of leading eigenvalues whose real parts are test functions


class Cut(NamedTuple):
    """A line through parameter space, parallel to one axis.

    Attributes:
        moving: The index of the axis that varies.
        place: A coordinate for each axis. The other axes are held at theirs.
    """

    moving: int
    place: tuple[float, ...]

    def equations(self, z: Point) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals and Jacobian of the equations that hold the other axes fixed."""
        rows, held = _holding(self, len(z))
        return rows @ z - held, rows

    def row(self, size: int) -> Point:
        """Return the unit vector of this `size` along the moving axis."""
        return np.eye(1, size, size - len(self.place) + self.moving)[0]


@functools.lru_cache(maxsize=32)
def _holding(cut: Cut, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that select the axes which the cut holds, and those axes' coordinates."""
    count = len(cut.place)
    held = [i for i in range(count) if i != cut.moving]
    return np.eye(count, size, size - count)[held], np.array(cut.place)[held]


@dataclasses.dataclass(frozen=True)
class EquilibriumCurve(Curve):
    """A curve of equilibria, defined by zero velocity and one condition for each axis but one."""

    face: BoundaryFace

    @property
    def axes(self) -> Sequence[ContinuationParameter]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.face.problem.axes

    @property
    def stride(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return 0.4 if self.face.problem.is_large else 0.15

    @abc.abstractmethod
    def condition(self, z: Point, state_jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals and the Jacobian of the conditions that are added to equilibrium."""

    def equations(self, z: Point) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals and the Jacobian of the whole defining system."""
        velocity, jacobian = self.face.own(self.face.linear(z))
        if not np.isfinite(jacobian).all():
            raise np.linalg.LinAlgError
        values, rows = self.condition(z, jacobian[:, : len(jacobian)])
        return np.concatenate([velocity, values]), np.concatenate([jacobian, rows])

    def newton(self, z: Point, row: Point) -> tuple[Point, Point]:
        return bordered(*self.equations(z), row)

    def look(self, z: Point, tangent: Point) -> Inspection:
        return Inspection({"margin": self.face.linear(z).margin[None]})

    def ends_at(self, test: str) -> str:
        return "the model's equations hold no further" if test == "margin" else ""

    def falling(self, node: CurvePoint) -> list[str]:
        """Return the states that fall towards 0 at this point, with those of species first."""
        faces, positive = self.face.faces, self.face.problem.transform.layout.positive
        names = [
            name
            for name, entries in faces.members.items()
            if positive[entries[0]] and self.direction(name) @ node.tangent < -0.02
        ]
        return sorted(names, key=lambda name: not any(name in group for group in faces.species))

    def direction(self, name: str) -> Point:
        """Return the move on this face that raises the logarithm of a state's total by 1."""
        return self.face.faces.direction(name)[self.face.free]

    def invading_level(self, name: str) -> float:
        """Return the coordinate along `direction` at which a state is too rare to affect others."""
        return float(self.direction(name) @ self.face.faces.typical[self.face.free]) - _INVADING

    def ending(self, nodes: Sequence[CurvePoint]) -> End | None:
        """End the curve where a state grows without bound, or where states fall to 0.

        In the second case their logarithms go on for ever while all else stands still, so the limit
        is found by one long step.
        """
        last, face = nodes[-1], self.face
        if (last.z - face.faces.typical[face.free])[: len(face.present)].max(initial=0) > 100:
            return End("a state grows without bound")
        if not (falling := self.falling(last)):
            return None
        moves = np.array([self.direction(name) for name in falling])
        down = (moves @ last.tangent) @ moves
        if np.linalg.norm(last.tangent - down) > 1e-6:
            return None
        slope = moves[0] @ last.tangent
        step = (self.invading_level(falling[0]) - moves[0] @ last.z) / slope

        def ahead(leap: float) -> Point:
            """Guess the point so far on. All else moves in proportion to the falling state."""
            return last.z + leap * down + np.expm1(leap * slope) / slope * (last.tangent - down)

        # Shorter leaps are for an end on a continuum, where the equations become singular.
        leaps = (self.solved(ahead(leap), -moves[0]) for leap in (step, 8, 3))
        found = next(filter(None, leaps), None)
        limit = last if found is None else CurvePoint(self, *found, last.look)
        emptier = face.faces.within(face.absent.union(falling))
        return End(f"{falling[0]} reaches 0" if emptier is face else VANISHES, True, limit)


@dataclasses.dataclass(frozen=True)
class Branch(EquilibriumCurve):
    """A branch of equilibria as one parameter varies along a `cut`.

    Its test functions are the parameter's component of the tangent, for folds, and the real parts
    of the leading eigenvalues of the present and the absent states.
    """

    cut: Cut

    def condition(self, z: Point, state_jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.cut.equations(z)

    def look(self, z: Point, tangent: Point) -> Inspection:
        tests, seen = super().look(z, tangent).tests, spectrum(self.face, z, brief=True)
        heading = self.cut.row(len(z)) @ tangent
        further = {
            "fold": np.array([heading if abs(heading) > 1e-10 else np.nan]),
            "own": real_parts(seen.own)[:_WATCHED],
            "invading": real_parts(seen.invading)[:_WATCHED],
        }
        return Inspection({**tests, **further}, seen)
