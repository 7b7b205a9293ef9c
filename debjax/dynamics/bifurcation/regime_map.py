"""The regime at many places for many sets of constants, and where it changes."""

import itertools
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from debjax.dynamics.bifurcation.branches import Branches
from debjax.dynamics.bifurcation.regimes import UNDETERMINED, regime_name
from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.equilibria.newton import damped_newton
from debjax.dynamics.equilibria.search import EquilibriumFinder, index_sum
from debjax.dynamics.equilibria.spectrum import resisting

_RETRIES = 6


class RegimeChanges(NamedTuple):
    """Places at which the regime changes, as one coordinate rises.

    Attributes:
        draw: the index of the constants.
        line: the index of the line of places.
    """

    draw: np.ndarray
    line: np.ndarray
    coordinate: np.ndarray
    before: np.ndarray
    after: np.ndarray


class RegimeMap:
    """Finds each case's equilibria by Newton's method, from those of the central constants.

    Attributes:
        names: of the regimes met so far. A code is an index into them.
    """

    def __init__(self, finder: EquilibriumFinder, cuts: Sequence[Branches]):
        self.faces, self.names, self._lock = finder.faces, [], threading.Lock()
        self._is_bounded = all(index_sum(found) == 1 for found in finder.known.values())
        # For each face, the points of each stretch of a branch between two folds, by cut.
        self._stretches: dict[BoundaryFace, dict[int, list[np.ndarray]]] = {}
        for index, cut in enumerate(cuts):
            for path in cut.equilibria:
                stretches = self._stretches.setdefault(path.nodes[0].curve.face, {})
                for _, run in itertools.groupby(path.nodes, lambda n: n.look.tests["fold"][0] > 0):
                    points = [n.z for n in run if abs(n.look.tests["fold"][0]) > 0.05]
                    if points:
                        stretches.setdefault(index, []).append(np.array(points))
        for rest in (one for found in finder.known.values() for one in found if not cuts):
            if rest.isolated:
                self._stretches.setdefault(rest.face, {0: []})[0].append(rest.point[None])

    def guesses(self, places: np.ndarray) -> list[tuple[BoundaryFace, np.ndarray]]:
        """Sheets of guesses, each with a point for every place."""
        sheets = []
        for face in (face for face in self.faces.all if face in self._stretches):
            n, cuts = len(face.present), list(self._stretches[face].values())
            most = max(map(len, cuts), default=0)
            # Where a face has several equilibria, the cuts that show them all are the best guide.
            for count in {most, min(map(len, cuts), default=0)}:
                for k in range(count):
                    points = np.concatenate([cut[k] for cut in cuts if len(cut) == count])
                    distances = np.abs(points[:, n:] - places[:, None]).sum(axis=-1)
                    sheets.append((face, np.hstack([points[distances.argmin(axis=1), :n], places])))
        return sheets

    def codes(
        self, sheets: list[tuple[BoundaryFace, np.ndarray]], constants: np.ndarray
    ) -> np.ndarray:
        """The regime of each case, from its `guesses` and its constants."""
        counts, sums = self._counts(sheets, constants)
        if self._is_bounded and len(doubtful := np.flatnonzero(sums != 1)):
            rng, more = np.random.default_rng(0), [(face, z[doubtful]) for face, z in sheets]
            places = more[0][1][:, len(more[0][0].present) :]
            for face, _ in itertools.product(list(self._stretches), range(_RETRIES)):
                z = self.faces.scattered(rng, len(doubtful), 1.5)[:, face.present]
                more.append((face, np.hstack([z, places])))
            counts[doubtful], sums[doubtful] = self._counts(more, constants[doubtful], True)
            counts[sums != 1] = 0
        # Neighbours are mostly alike, so only the first of each run is looked at.
        firsts = np.append(True, (counts[1:] != counts[:-1]).any(axis=(1, 2)))
        rows = counts[firsts].reshape(-1, counts[0].size)
        kinds, which = np.unique(rows, axis=0, return_inverse=True)
        codes = np.array([self._code(kind.reshape(2, -1)) for kind in kinds])
        return codes[which][np.cumsum(firsts) - 1]

    def changes(
        self,
        places: np.ndarray,
        guides: list[tuple[BoundaryFace, np.ndarray]],
        codes: np.ndarray,
        constants: np.ndarray,
        moving: int,
        precision: float,
    ) -> RegimeChanges:
        """Bisect between neighbours with different codes, along the `moving` axis.

        `places` and `guides` are on a lattice, and `codes` has one for each row of `constants`.
        """
        axis = self.faces.family.axes[moving]
        if moving:
            places, codes = places.swapaxes(0, 1), codes.swapaxes(1, 2)
            guides = [(face, points.swapaxes(0, 1)) for face, points in guides]
        draw, step, line = np.nonzero(codes[:, :-1] != codes[:, 1:])
        ends = places[[step, step + 1], line, moving]
        sides = codes[draw, [step, step + 1], line]
        todo: np.ndarray = np.vstack([draw, step, line, ends, sides])
        found = [todo[:, :0]]
        while todo.size:
            lower, upper = axis.value(todo[3:5])
            done = upper - lower < precision * (upper if axis.lower >= 0 else axis.unit)
            found.append(todo[:, done])
            if not (todo := todo[:, ~done]).size:
                break
            (draw, step, line), middle = todo[:3].astype(int), todo[3:5].mean(axis=0)
            sheets = [(face, points[step, line]) for face, points in guides]
            for face, points in sheets:
                points[:, len(face.present) + moving] = middle
            below, above = todo.copy(), todo.copy()
            below[[4, 6]] = above[[3, 5]] = middle, self.codes(sheets, constants[draw])
            todo = np.hstack([below, above])
            todo = todo[:, todo[5] != todo[6]]
        rows = np.hstack(found)
        draw, line, before, after = rows[[0, 2, 5, 6]].astype(int)
        return RegimeChanges(draw, line, rows[3:5].mean(axis=0), before, after)

    def _counts(
        self,
        sheets: list[tuple[BoundaryFace, np.ndarray]],
        constants: np.ndarray,
        patient: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """How many stable equilibria and centres of oscillation each face has; the index sums."""
        counts = np.zeros((len(constants), 2, len(self.faces.all)), int)
        sums, earlier = np.zeros(len(constants), int), []
        for face, guesses in sheets:
            limits = {} if patient else {"steps": 40, "reach": 14.0}
            points, new = damped_newton(face, guesses, constants, **limits)
            for other, others in earlier:
                if other is face:
                    new &= ~(np.abs(points - others).max(axis=1, initial=0.0) < 1e-6)
            if not new.any():
                continue
            earlier.append((face, np.where(new[:, None], points, np.nan)))
            # Only an equilibrium that cannot be invaded says what the culture does.
            resists, roots = resisting(face, points[new], constants[new])
            cases, column = np.flatnonzero(new)[resists], self.faces.all.index(face)
            growing = roots.unstable_directions
            counts[cases, 0, column] += roots.stable
            counts[cases, 1, column] += growing >= 2
            sums[cases] += (-1) ** growing
        counts[counts[:, 0].any(axis=1), 1] = 0
        return counts, sums

    def _code(self, counts: np.ndarray) -> int:
        steady, oscillating = (
            [face for face, count in zip(self.faces.all, row, strict=True) for _ in range(count)]
            for row in counts
        )
        name = regime_name(steady, oscillating) if counts.any() else UNDETERMINED
        with self._lock:
            if name not in self.names:
                self.names.append(name)
            return self.names.index(name)
