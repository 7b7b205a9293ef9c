"""The regimes of a posterior's draws for a model too costly to solve at every place in each.

The central diagram's boundaries are moved to where each draw has them. A case is a place and a
draw. The cases of one central region over which the same boundaries have passed make a group, and
share a regime. That regime is found by solving some of its cases in full, so a boundary that is
wrong or missing shows as a disagreement within a group.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from debjax.dynamics.bifurcation.branches import Branches, distinct
from debjax.dynamics.bifurcation.loci import HOMOCLINIC
from debjax.dynamics.bifurcation.moving_boundary import DrawSpace, may_enter, move_knots
from debjax.dynamics.bifurcation.near_boundaries import near_boundaries
from debjax.dynamics.bifurcation.regime_map import RegimeMap, Sheets
from debjax.dynamics.bifurcation.regimes import UNDETERMINED, regime
from debjax.dynamics.bifurcation.regions import Regions
from debjax.dynamics.bifurcation.swept_areas import Coordinates, MovedCurve, MovedPoint
from debjax.dynamics.equilibria.search import Equilibrium, EquilibriumFinder
from debjax.dynamics.equilibria.single_draw import equilibria_near
from debjax.support.parallel import in_parallel
from debjax.support.progress import Progress

# The cases that are solved in full: in a group that no boundary has passed over, and in any other.
_CHECKS = (14, 5)
_CANDIDATES = 200  # the most cases of a group that are considered for that
# By the number of axes: a case nearer than this to a boundary cannot test on which side it lies.
_TOO_NEAR = {1: 1e-3, 2: 0.015}
_UNSURE = -1  # describes the group of all cases near a fragile curve
_WEAK_PLACES = 2  # the most places near the onset of oscillations that get checks of their own
_WEAK = 0.2  # a damping ratio below this counts as near that onset


class CheckedCase(NamedTuple):
    """A place and a draw that were solved in full.

    Attributes:
        place: The coordinates on the axes.
        equilibria: All that the draw has there.
        regime: The regime that they make.
        mapped: The regime that the map gives.
    """

    place: np.ndarray
    equilibria: list[Equilibrium]
    regime: str
    mapped: str


class BoundaryMap(RegimeMap):
    """A classifier of regimes for the `draws` on a lattice of `places`, by moving boundaries.

    Attributes:
        boundaries: The bifurcations in and near the ranges.
        fragile: A place in the middle of each curve that many draws lack. The regime near it
            is undetermined.
        checked: The cases that were solved in full.
    """

    def __init__(
        self,
        finder: EquilibriumFinder,
        cuts: Sequence[Branches],
        regions: Regions | None,
        draws: np.ndarray,
        places: Coordinates,
        progress: Progress,
    ):
        super().__init__(finder, cuts)
        self._draws = DrawSpace(np.unique(draws, axis=0), finder.faces.problem.constants)
        self._indices = {row.tobytes(): i for i, row in enumerate(self._draws.rows)}
        self._anchors, self._regions = _anchors(cuts, regions)
        self._group_codes: dict[bytes, int] = {}
        self.boundaries: list[MovedPoint | MovedCurve] = []
        self.fragile: list[np.ndarray] = []
        self._unsure: list[MovedCurve] = []
        self.checked: list[CheckedCase] = []

        progress("Moving the boundaries", 0.0, "just beyond the range")
        boundaries = near_boundaries(finder, cuts)
        lower, upper = np.transpose([axis.ends for axis in self.faces.problem.axes])
        for count, knots in enumerate(boundaries):
            progress("Moving the boundaries", 0.1 + 0.7 * count / len(boundaries), "draws")
            central = np.array([knot.point[-len(lower) :] for knot in knots])
            inside = ((central > lower + 1e-6) & (central < upper - 1e-6)).all(axis=1)
            if not (inside.any() or regions is None or may_enter(knots, self._draws, lower, upper)):
                continue
            moved = move_knots(knots, self._draws, inside | ~inside.any())
            if regions is None:
                self.boundaries.append(MovedPoint(knots, moved))
            elif not moved.fragile:
                self.boundaries.append(MovedCurve(knots, moved, inside))
            else:
                self._unsure.append(MovedCurve(knots, moved, inside))
                self.fragile.append(np.clip(central[len(central) // 2], lower, upper))
        progress("Moving the boundaries", 0.8, "checks")
        self._name_groups(places, _weakly_damped(cuts))
        progress("Moving the boundaries", 1.0, "")

    def guesses(self, places: np.ndarray) -> Sheets:
        """Return one sheet of the places alone, since no case needs a guess at its states."""
        return [(self.faces.all[0], places)]

    def codes(self, sheets: Sheets, constants: np.ndarray) -> np.ndarray:
        """Return the code of each case's regime. The constants must be those of the draws."""
        ((_, places),) = sheets
        draws = np.array([self._indices[row.tobytes()] for row in constants])
        groups, which = np.unique(self._groups(places, draws), axis=0, return_inverse=True)
        codes = []
        for index, group in enumerate(groups):
            if group[0] == _UNSURE:
                self._group_codes[group.tobytes()] = self._code_of(UNDETERMINED)
            # A group may be so narrow that it has no point of the lattice.
            if group.tobytes() not in self._group_codes:
                own = np.flatnonzero(which == index)[:_CANDIDATES]
                cases = zip(places[own], draws[own].tolist(), strict=True)
                name = regime(self._solved(max(cases, key=lambda case: self._clearance(*case))))
                self._group_codes.setdefault(group.tobytes(), self._code_of(name))
            codes.append(self._group_codes[group.tobytes()])
        return np.array(codes)[which]

    def _groups(self, places: Coordinates, draws: np.ndarray) -> np.ndarray:
        """Describe each case by its central region, and by what each boundary has done there.

        That is 1 if the boundary has passed over the place, plus 2 if the draw has lost it.
        """
        unique, which = np.unique(places, axis=0, return_inverse=True)
        nearest = self._anchors.query(unique)[1]
        groups = np.zeros((len(places), 1 + len(self.boundaries)), np.int16)
        groups[:, 0] = self._regions[nearest][which]
        for column, boundary in zip(groups.T[1:], self.boundaries, strict=True):
            column[:] = boundary.separates(unique, self._anchors.data[nearest])[which]
            for draw in np.unique(draws):
                own = np.flatnonzero(draws == draw)
                column[own] ^= boundary.sweeps(places[own], draw)
                column[own] += 2 * boundary.is_lost(places[own], draw)
        for curve in self._unsure:
            groups[curve.may_reach(unique)[which]] = _UNSURE
        return groups

    def _name_groups(self, lattice: Coordinates, weak: list[np.ndarray]) -> None:
        """Solve some cases of each group in full, and give the group their commonest regime."""
        count = len(self._draws.rows)
        places, draws = np.tile(lattice, (count, 1)), np.repeat(np.arange(count), len(lattice))
        groups, which = np.unique(self._groups(places, draws), axis=0, return_inverse=True)
        # The points of the lattice weigh as much as the draws in the distance between two cases.
        values = np.transpose(
            [a.value(v) for a, v in zip(self.faces.problem.axes, lattice.T, strict=True)]
        )
        values = 2 * (values - values.mean(axis=0)) / values.std(axis=0)
        features = np.hstack([np.tile(values, (count, 1)), self._draws.whitened[draws]])
        chosen = []
        sure = [(index, group) for index, group in enumerate(groups) if group[0] != _UNSURE]
        for index, group in sure:
            cases = np.flatnonzero(which == index)
            wanted = _CHECKS[bool(group[1:].any())]
            chosen += list(
                cases[self._spread(places[cases], draws[cases], features[cases], wanted)]
            )
        for place in weak:
            cases = self._draws.order[: _CHECKS[0]] * len(lattice)
            cases += np.linalg.norm(lattice - place, axis=1).argmin()
            chosen += [i for i in cases if self._clearance(places[i], int(draws[i])) > 1]
        chosen = np.unique(np.array(chosen, int))
        chosen = chosen[groups[which[chosen], 0] != _UNSURE]
        found = in_parallel(self._solved, zip(places[chosen], draws[chosen], strict=True))
        names = np.array([regime(equilibria) for equilibria in found])
        for index, group in sure:
            ((name, _),) = Counter(names[which[chosen] == index].tolist()).most_common(1)
            self._group_codes[group.tobytes()] = self._code_of(name)
        for case, equilibria, name in zip(chosen, found, names.tolist(), strict=True):
            mapped = self.names[self._group_codes[groups[which[case]].tobytes()]]
            self.checked.append(CheckedCase(places[case], equilibria, name, mapped))

    def _spread(
        self, places: Coordinates, draws: np.ndarray, features: np.ndarray, count: int
    ) -> list[int]:
        """Choose cases that are far apart and clear of the boundaries, or else the clearest one."""
        gaps = np.linalg.norm(features - features.mean(axis=0), axis=1)
        chosen, refused = [], {}
        while len(chosen) < count and len(refused) < _CANDIDATES and gaps.max() >= 0:
            case = int(gaps.argmax())
            if (clearance := self._clearance(places[case], draws[case])) > 1:
                chosen.append(case)
                gaps = np.minimum(gaps, np.linalg.norm(features - features[case], axis=1))
            else:
                refused[case] = clearance
            gaps[case] = -1
        return chosen or [max(refused, key=refused.__getitem__)]

    def _clearance(self, place: np.ndarray, draw: int) -> float:
        """Return a case's least distance to a boundary, as a multiple of what is too near."""
        least = _TOO_NEAR[len(place)]
        shares = (one.distance(place, draw) / (least + one.moved.error) for one in self.boundaries)
        return min(shares, default=np.inf)

    def _solved(self, case: tuple[np.ndarray, int]) -> list[Equilibrium]:
        place, draw = case
        guesses = [(face, points[0]) for face, points in super().guesses(place[None])]
        return equilibria_near(self.faces.changed(self._draws.rows[draw]), guesses, place)


def can_move(cuts: Sequence[Branches], regions: Regions | None) -> bool:
    """Return whether the central diagram is whole enough for its boundaries to be moved."""
    points = [one for cut in cuts for one in distinct(cut.points) if one.kind != HOMOCLINIC]
    has_regions = regions is None or bool(regions.names and not regions.clashes)
    return has_regions and all(one.locus is not None for one in points)


def _anchors(
    cuts: Sequence[Branches], regions: Regions | None
) -> tuple["scipy.spatial.KDTree", np.ndarray]:
    """Return places that are well inside the central regions, and a label for each one's region."""
    if regions is None:
        (cut,) = cuts
        (axis,) = cut.finder.faces.problem.axes
        points = np.unique([*axis.ends, *(one.place[0] for one in cut.points)])
        # On either side of each point, so that the nearest of them is in a place's own stretch.
        anchors = np.concatenate([points[:-1] + 1e-9, points[1:] - 1e-9])
        return scipy.spatial.KDTree(anchors[:, None]), np.tile(np.arange(len(points) - 1), 2)
    clear = scipy.ndimage.binary_erosion(regions.codes >= 0, iterations=3)
    pixels = np.stack(np.meshgrid(*regions.coordinates, indexing="ij"), axis=-1)
    return scipy.spatial.KDTree(pixels[clear]), regions.codes[clear]


def _weakly_damped(cuts: Sequence[Branches]) -> list[np.ndarray]:
    """Return the places where a branch comes near to a Hopf point, and turns back without one.

    Some draws may have a pair of Hopf points there, which the central diagram lacks.
    """
    found = []
    for path in (path for cut in cuts for path in cut.equilibria):
        roots = np.array([np.append(node.look.seen.own, -1.0)[0] for node in path.nodes])
        ratios = np.abs(np.real(roots)) / (np.abs(roots) + 1e-300)
        for before, ratio, after, node in zip(
            ratios, ratios[1:], ratios[2:], path.nodes[1:], strict=False
        ):
            if ratio < min(before, after, _WEAK) and not node.event and node.look.seen.resists:
                found.append((ratio, node.place))
    return [place for _, place in sorted(found, key=lambda pair: pair[0])[:_WEAK_PLACES]]
