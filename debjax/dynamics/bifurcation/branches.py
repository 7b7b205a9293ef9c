"""One-parameter bifurcation analysis: branches of equilibria and cycles, and their bifurcations."""

import dataclasses
from typing import Any

import numpy as np

from debjax.dynamics.bifurcation import loci
from debjax.dynamics.bifurcation.cycles import (
    ENDLESS,
    SHRINKS,
    SMALLEST,
    Cycles,
    Orbit,
    ellipse,
    refined,
)
from debjax.dynamics.bifurcation.equilibrium_curves import VANISHES, Branch, Cut
from debjax.dynamics.bifurcation.normal_form import normal_form
from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.equilibria.invasion import invasions
from debjax.dynamics.equilibria.search import Equilibrium, EquilibriumFinder, has_full_rank
from debjax.numerics.nonlinear.continuation import CurvePoint, End, TracedCurve, both_ways, follow

_MOST_BRANCHES = 200


@dataclasses.dataclass(frozen=True, eq=False)
class SpecialPoint:
    """A bifurcation point.

    Attributes:
        kind: The type of bifurcation, as one of the names in `loci`.
        face: The boundary face that the point lies on.
        point: The point of that face; for a homoclinic orbit, its saddle.
        locus: The defining equations, if they can be continued in a second parameter.
        orbit: The cycle of long period that approximates a homoclinic orbit.
    """

    kind: str
    face: BoundaryFace
    point: np.ndarray
    locus: loci.BifurcationCurve | None = None
    orbit: Orbit | None = None

    @property
    def place(self) -> np.ndarray:
        """The coordinates of the continuation parameters at the bifurcation."""
        return self.point[len(self.face.present) :]


@dataclasses.dataclass(frozen=True, eq=False)
class Gap:
    """A curve that could not be finished or begun: what it is, where, and why."""

    what: str
    place: np.ndarray
    why: str


@dataclasses.dataclass
class Branches:
    """The branches and bifurcations that have been found along one cut.

    Attributes:
        finder: The search for equilibria.
        cut: The line in parameter space.
        equilibria: The branches of equilibria.
        cycles: The branches of limit cycles.
        points: The bifurcations.
        gaps: The branches that could not be begun or finished.
        continua: The faces on which equilibria are not isolated.
    """

    finder: EquilibriumFinder
    cut: Cut
    equilibria: list[TracedCurve] = dataclasses.field(default_factory=list)
    cycles: list[TracedCurve] = dataclasses.field(default_factory=list)
    points: list[SpecialPoint] = dataclasses.field(default_factory=list)
    gaps: list[Gap] = dataclasses.field(default_factory=list)
    continua: set[BoundaryFace] = dataclasses.field(default_factory=set)

    def add_equilibria(self, coordinates: np.ndarray) -> None:
        """Continue every equilibrium found at these coordinates, and each branch that they meet."""
        for coordinate in coordinates:
            self._search(coordinate)
        crossings = [one for one in self.points if one.kind == loci.TRANSCRITICAL and not one.locus]
        for one in crossings:
            for offset in (-1e-2, 1e-2):
                self._search(one.place[self.cut.moving] + offset)
        self.points = [
            self._with_pitchfork_named(one) for one in self.points if not self._is_apex(one)
        ]

    def add_cycles(self, hopfs: list[SpecialPoint]) -> None:
        """Follow the cycles that are born at these Hopf points."""
        pending = list(hopfs)
        while pending:
            hopf = pending.pop(0)
            if (start := self._first_cycle(hopf)) is None:
                continue
            nodes, end = follow(start)
            last = nodes[-1].look.seen
            if end.why == SHRINKS:
                distances = {
                    one: np.abs(one.point - last.points(last.mean)).max()
                    for one in pending
                    if one.face is last.face
                }
                if distances and min(distances.values()) < 0.05:
                    pending.remove(min(distances, key=distances.__getitem__))
                end = End("a Hopf point")
            elif end.why == ENDLESS and self._add_homoclinic(last):
                end = End("a homoclinic orbit")
            self.cycles.append(TracedCurve(nodes, (End("a Hopf point"), end)))
            self.gaps += gaps_of(self.cycles[-1], "branch of cycles")

    def _search(self, coordinate: float) -> None:
        place = np.array(self.cut.place)
        place[self.cut.moving] = coordinate
        for equilibrium in self.finder(place):
            if not equilibrium.isolated:
                self.continua.add(equilibrium.face)
            elif not self.trace(
                equilibrium.face, equilibrium.point, self.cut.row(len(equilibrium.point))
            ):
                self.gaps.append(Gap("branch of equilibria", place, "its first step fails"))

    def trace(self, face: BoundaryFace, guess: np.ndarray, row: np.ndarray) -> bool:
        """Continue the branch near `guess` unless it is known. Return false if that fails."""
        curve = Branch(face, self.cut)
        if (found := curve.solved(guess, row)) is None:
            return False
        if not face.problem.is_large and not has_full_rank(curve.equations(found[0])[1]):
            self.continua.add(face)
            return True
        if any(p.nodes[0].curve.face is face and p.holds(found[0]) for p in self.equilibria):
            return True
        if len(self.equilibria) >= _MOST_BRANCHES:
            return False
        path = both_ways(CurvePoint(curve, *found, curve.look(*found)))
        self.equilibria.append(path)
        self.gaps += gaps_of(path, "branch of equilibria")
        for last in (end.limit for end in path.ends if end.why == VANISHES and end.limit):
            locus = loci.Transcritical(face, curve.falling(last)[0])
            self._add(SpecialPoint(loci.TRANSCRITICAL, face, last.z, locus))
            emptier = locus.emptier(last.z)
            if Equilibrium(emptier, point := face.place(last.z)[emptier.free]).isolated:
                self.trace(emptier, point, self.cut.row(len(point)))
        for node in path.nodes:
            self._classify_event(node)
        return True

    def _classify_event(self, node: CurvePoint) -> None:
        """Add the special point at an event, and follow any branch that leaves it."""
        face = node.curve.face
        test, index = node.event or ("", 0)
        if test == "fold":
            self._add(SpecialPoint(loci.FOLD, face, node.z, loci.Fold.at(node)))
        elif test == "own" and (frequency := abs(node.look.seen.own[index].imag)):
            hopf = loci.CharacteristicHopf if node.look.seen.characteristic else loci.Hopf
            self._add(SpecialPoint(loci.HOPF, face, node.z, hopf(face, frequency)))
        elif test == "own" and abs(self.cut.row(len(node.z)) @ node.tangent) > 1e-3:
            self._add(SpecialPoint(loci.TRANSCRITICAL, face, node.z))
        elif test == "invading" and not node.look.seen.invading[index].imag:
            seeds = list(invasions(face, node.z))
            if seeds and not any(self.trace(*seed) for seed in seeds):
                self._add(SpecialPoint(loci.TRANSCRITICAL, face, node.z))
                why = "no branch could be started from the transcritical point"
                self.gaps.append(Gap("branch of equilibria", node.place, why))

    def _add(self, new: SpecialPoint) -> None:
        def is_same(old: SpecialPoint) -> bool:
            return (old.kind, old.face) == (new.kind, new.face) and _near(old.point, new.point)

        if not any(map(is_same, self.points)):
            self.points.append(new)

    def _at_same_state(self, one: SpecialPoint, kind: str) -> bool:
        others = (other for other in self.points if other.kind == kind and other.face is one.face)
        return any(np.abs(other.point - one.point).max() < 1e-3 for other in others)

    def _is_apex(self, one: SpecialPoint) -> bool:
        """Return whether this fold lies on a branch point, and so is the tip of a pitchfork."""
        return one.kind == loci.FOLD and self._at_same_state(one, loci.TRANSCRITICAL)

    def _with_pitchfork_named(self, one: SpecialPoint) -> SpecialPoint:
        forks = one.kind == loci.TRANSCRITICAL and self._at_same_state(one, loci.FOLD)
        return dataclasses.replace(one, kind=loci.PITCHFORK) if forks else one

    def _first_cycle(self, hopf: SpecialPoint) -> CurvePoint | None:
        """Return a small cycle beside a Hopf point, or record a gap and return `None`."""
        locus: Any = hopf.locus
        why = "cycles are followed only in models with few states; steady simulates one"
        if not (hopf.face.problem.is_large or isinstance(locus, loci.CharacteristicHopf)):
            equilibrium = Equilibrium(hopf.face, hopf.point)
            why = "its first step fails"
            shape = normal_form(hopf.face, hopf.point, 1j * locus.frequency).shape
            centre, orbit = (
                ellipse(equilibrium, locus.frequency, shape, k * SMALLEST) for k in (0, 3)
            )
            if start := Cycles(orbit, self.cut).node(orbit.z, orbit.z - centre.z):
                return start
        self.gaps.append(Gap("branch of cycles", hopf.place, why))
        return None

    def _add_homoclinic(self, orbit: Orbit) -> bool:
        """Add the homoclinic orbit that a long cycle approaches, and return whether there is one.

        It is homoclinic to a known fold (a saddle-node on an invariant circle), or else to a
        saddle.
        """
        orbit = refined(orbit, hold_period=True, cut=self.cut) or orbit
        for fold in self.points:
            on_it = fold.kind == loci.FOLD and fold.face is orbit.face
            if on_it and np.abs(fold.point - orbit.slowest).max() < 1e-3:
                self._add(SpecialPoint(loci.HOMOCLINIC, fold.face, fold.point))
                return True
        if saddle := orbit.saddle():
            self._add(SpecialPoint(loci.HOMOCLINIC, orbit.face, saddle.point, orbit=orbit))
        return saddle is not None


def distinct(points: list[SpecialPoint]) -> list[SpecialPoint]:
    """Sort the points along the axes, and keep only one of each kind at any place."""
    kept: list[SpecialPoint] = []
    for one in sorted(points, key=lambda one: one.locus is None):
        if not any(old.kind == one.kind and _near(old.place, one.place) for old in kept):
            kept.append(one)
    return sorted(kept, key=lambda one: tuple(one.place))


def between_points(branches: Branches) -> list[np.ndarray]:
    """Return a place in the middle of each stretch between the bifurcations of one parameter."""
    (axis,) = branches.finder.faces.problem.axes
    ends = axis.value(np.sort([*axis.ends, *(one.place[0] for one in distinct(branches.points))]))
    middles = (ends[:-1] + ends[1:])[np.diff(ends) > 1e-6 * axis.unit] / 2
    return list(axis.coordinate(middles)[:, None])


def gaps_of(path: TracedCurve, what: str) -> list[Gap]:
    """Return a gap for each end of the path at which the continuation gave up."""
    pairs = zip(path.ends, (path.nodes[0], path.nodes[-1]), strict=True)
    return [Gap(what, node.place, end.why) for end, node in pairs if not end.finished]


def _near(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() < 1e-6)
