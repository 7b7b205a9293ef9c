"""Two-parameter bifurcation diagrams, by continuation of codimension-1 points."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np

from debjax.dynamics.bifurcation import loci
from debjax.dynamics.bifurcation.branches import Branches, Gap, SpecialPoint, gaps_of
from debjax.dynamics.bifurcation.cycles import SHRINKS, Cycles
from debjax.dynamics.bifurcation.equilibrium_curves import Cut
from debjax.dynamics.bifurcation.moving_boundary import chord_lengths
from debjax.dynamics.equilibria.search import EquilibriumFinder
from debjax.numerics.nonlinear.continuation import EDGE, CurvePoint, End, TracedCurve, both_ways
from debjax.support.parallel import in_parallel

# Where the range is cut, as fractions of it. A curve that is not a loop crosses the outer cuts.
_CUTS = (0.0031, 0.137, 0.419, 0.707, 0.9973)
_FEW_CUTS = (0.0313, 0.519, 0.9973)  # for a large model


@dataclasses.dataclass
class Diagram:
    """The bifurcation curves in the plane of two parameters.

    Each curve is started from a bifurcation on a one-parameter cut across the plane, so a closed
    curve that meets no cut is missed.

    Attributes:
        finder: The search for equilibria.
        cuts: The branches along each cut.
        curves: The kind of each bifurcation curve, and its points.
        points: The Bogdanov-Takens points.
        gaps: The curves that could not be begun or finished.
    """

    finder: EquilibriumFinder
    cuts: list[Branches] = dataclasses.field(default_factory=list)
    curves: list[tuple[str, TracedCurve]] = dataclasses.field(default_factory=list)
    points: list[SpecialPoint] = dataclasses.field(default_factory=list)
    gaps: list[Gap] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def lattice(self) -> list[np.ndarray]:
        """For each axis, the coordinates of the cuts across it."""
        problem = self.finder.faces.problem
        shares = np.array(_FEW_CUTS if problem.is_large else _CUTS)
        return [a.coordinate(a.lower + shares * (a.upper - a.lower)) for a in problem.axes]

    def complete(self, done: Callable[[float], None]) -> None:
        """Make all the cuts, and continue the bifurcations on them.

        `done` is called after each cut of the lattice, with the fraction of the work that is done.
        """
        cuts = [Cut(1 - i, (v, v)) for i in (0, 1) for v in self.lattice[i]]
        if self.finder.faces.problem.is_large:
            # Its time goes to linear algebra, which threads can share. The searches come first,
            # since each serves two cuts.
            in_parallel(self.finder, map(np.array, itertools.product(*self.lattice)))
            branches = in_parallel(self._branches, cuts, lambda count: done(count / len(cuts) / 2))
        else:
            branches = map(self._branches, cuts)
        for count, found in enumerate(branches):
            self._add_cut(found)
            share = count / len(cuts)
            done((1 + share) / 2 if self.finder.faces.problem.is_large else share)
        # The curves that leave a Bogdanov-Takens point may be too short to meet any of those.
        for takens in list(self.points):
            if not self._lacks_curves(takens):
                continue
            for offset in (-0.05, 0.05):
                for moving in (0, 1):
                    place = takens.place + offset
                    lower, upper = self.finder.faces.problem.axes[1 - moving].ends
                    if lower < place[1 - moving] < upper:
                        self._add_cut(self._branches(Cut(moving, tuple(place))))

    def _branches(self, cut: Cut) -> Branches:
        found = Branches(self.finder, cut)
        found.add_equilibria(self.lattice[cut.moving])
        return found

    def _add_cut(self, found: Branches) -> None:
        problem, cut = self.finder.faces.problem, found.cut
        # A homoclinic orbit needs a saddle among the same species. Elsewhere, one cut in each
        # direction shows whether the cycles fold back.
        saddles = {
            node.curve.face
            for path in found.equilibria
            for node in path.nodes
            if not node.event and node.look.seen.unstable_directions % 2
        }
        tried = any(one.cycles for one in self.cuts if one.cut.moving == cut.moving)
        inner = cut.place[1 - cut.moving] > self.lattice[1 - cut.moving][0]
        hopfs = [one for one in found.points if one.kind == loci.HOPF and not problem.is_large]
        self.cuts.append(found)
        self.gaps += found.gaps
        found.add_cycles([one for one in hopfs if one.face in saddles or (inner and not tried)])
        for one in found.points:
            self.follow(one, cut)

    def follow(self, seed: SpecialPoint, cut: Cut) -> None:
        """Continue a bifurcation in both parameters, unless it lies on a known curve."""
        what = f"{seed.kind} curve"
        alike = self._paths(seed.kind, seed)
        across = Cut(1 - cut.moving, cut.place)
        if seed.orbit is not None:
            if any(_crosses(path, seed.place, cut) for path in alike):
                return
            homoclinics = Cycles(seed.orbit, cut=None, tolerance=1e-7)
            start = homoclinics.node(seed.orbit.z, across.row(len(seed.orbit.z)))
        elif seed.locus is not None:
            start = seed.locus.node(seed.point, across.row(len(seed.point)))
            if start is not None and any(path.holds(start.z) for path in alike):
                return
        else:
            why = "a point of this sort is not followed in a second parameter"
            self.gaps.append(Gap(what, seed.place, why))
            return
        if start is None:
            self.gaps.append(Gap(what, seed.place, "its first step fails"))
            return
        path = _once(both_ways(start))
        ends = (End(loci.AT_TAKENS) if end.why == SHRINKS else end for end in path.ends)
        path = TracedCurve(path.nodes, tuple(ends))  # pyright: ignore[reportArgumentType]
        self.curves.append((seed.kind, path))
        self.gaps += gaps_of(path, what)
        for node in path.nodes:
            if node.event and node.event[0] == loci.TAKENS:
                self.points.append(SpecialPoint(loci.TAKENS, seed.face, node.z))

    def _paths(self, kind: str, seed: SpecialPoint) -> list[TracedCurve]:
        return [p for k, p in self.curves if k == kind and p.nodes[0].curve.face is seed.face]

    def _lacks_curves(self, takens: SpecialPoint) -> bool:
        """Return whether a Hopf or homoclinic curve is missing at this Bogdanov-Takens point."""

        def reaches(node: CurvePoint) -> bool:
            return bool(np.abs(node.place - takens.place).max() < 0.02)

        kinds = [loci.HOPF]
        if not takens.face.problem.is_large:
            kinds.append(loci.HOMOCLINIC)
        return not all(
            any(reaches(path.nodes[end]) for path in self._paths(kind, takens) for end in (0, -1))
            for kind in kinds
        )


def _once(path: TracedCurve) -> TracedCurve:
    """If the continuation turned round and came back along the curve, keep only the way out."""
    first, last = path.nodes[0], path.nodes[-1]
    at_edge = all(end.why == EDGE for end in path.ends)
    if not (at_edge and len(path.nodes) > 10 and np.abs(first.place - last.place).max() < 1e-8):
        return path
    lengths = chord_lengths(np.array([node.place for node in path.nodes]))
    turn = int(np.searchsorted(lengths, lengths[-1] / 2))
    return TracedCurve(
        path.nodes[: turn + 1], (path.ends[0], End("it turns back on itself", False))
    )


def _crosses(path: TracedCurve, place: np.ndarray, cut: Cut) -> bool:
    """Return whether the path meets the cut at this place, as far as its chords can tell."""
    offsets = np.array([node.place for node in path.nodes]) - place
    along, across = offsets[:, cut.moving], offsets[:, 1 - cut.moving]
    for i in np.flatnonzero(across[:-1] * across[1:] <= 0):
        chord = offsets[i + 1] - offsets[i]
        miss = abs(along[i] * across[i + 1] - along[i + 1] * across[i])
        if miss <= 0.1 * chord @ chord:
            return True
    return False
