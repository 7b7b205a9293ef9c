"""The regime at many parameter values for many draws of the constants, and where it changes."""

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

type Sheets = list[tuple[BoundaryFace, np.ndarray]]

_RETRIES = 6  # random starts on each face, for a case that fails the index check


class RegimeChanges(NamedTuple):
    """The points at which the regime changes as one coordinate rises, with an entry for each.

    Attributes:
        draw: The index of the row of constants.
        line: The index along the other axis of the lattice.
        coordinate: The coordinate of the change on the moving axis.
        before: The code of the regime below that coordinate.
        after: The code of the regime above it.
    """

    draw: np.ndarray
    line: np.ndarray
    coordinate: np.ndarray
    before: np.ndarray
    after: np.ndarray


class RegimeMap:
    """A classifier of regimes for many cases, each of which is a place and a row of constants.

    It finds a case's equilibria by Newton's method, starting from those at the central constants.

    Attributes:
        names: The names of the regimes met so far. A regime's code is an index into them.
    """

    def __init__(self, finder: EquilibriumFinder, cuts: Sequence[Branches]):
        self.faces = finder.faces
        self.names = []
        self._lock = threading.Lock()
        self._is_bounded = all(index_sum(found) == 1 for found in finder.known.values())
        # For each face, the points of each stretch of a branch between two folds, by cut.
        self._segments: dict[BoundaryFace, dict[int, list[np.ndarray]]] = {}
        for index, cut in enumerate(cuts):
            for path in cut.equilibria:
                segments = self._segments.setdefault(path.nodes[0].curve.face, {})
                for _, run in itertools.groupby(path.nodes, lambda n: n.look.tests["fold"][0] > 0):
                    points = [n.z for n in run if abs(n.look.tests["fold"][0]) > 0.05]
                    if points:
                        segments.setdefault(index, []).append(np.array(points))
        if not cuts:
            for equilibrium in itertools.chain.from_iterable(finder.known.values()):
                if equilibrium.isolated:
                    self._segments.setdefault(equilibrium.face, {0: []})[0].append(
                        equilibrium.point[None]
                    )

    def guesses(self, places: np.ndarray) -> Sheets:
        """Return starting guesses from the nearest points of the known branches.

        Each item, called a sheet, is a face and one point on it for each of the `places`.
        """
        sheets = []
        for face in (face for face in self.faces.all if face in self._segments):
            n = len(face.present)
            cuts = list(self._segments[face].values())
            most = max(map(len, cuts), default=0)
            # Where a face has several equilibria, the cuts that show them all are the best guide.
            for count in {most, min(map(len, cuts), default=0)}:
                for k in range(count):
                    points = np.concatenate([cut[k] for cut in cuts if len(cut) == count])
                    distances = np.abs(points[:, n:] - places[:, None]).sum(axis=-1)
                    sheets.append((face, np.hstack([points[distances.argmin(axis=1), :n], places])))
        return sheets

    def codes(self, sheets: Sheets, constants: np.ndarray) -> np.ndarray:
        """Return the code of each case's regime, from its `guesses` and its constants.

        In a bounded model, a case that fails the index check is tried again from random starts, and
        is undetermined if it still fails.
        """
        counts, sums = self._counts(sheets, constants)
        if self._is_bounded and len(doubtful := np.flatnonzero(sums != 1)):
            rng = np.random.default_rng(0)
            more = [(face, z[doubtful]) for face, z in sheets]
            places = more[0][1][:, len(more[0][0].present) :]
            for face, _ in itertools.product(list(self._segments), range(_RETRIES)):
                z = self.faces.scattered(rng, len(doubtful), 1.5)[:, face.present]
                more.append((face, np.hstack([z, places])))
            counts[doubtful], sums[doubtful] = self._counts(more, constants[doubtful], patient=True)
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
        guides: Sheets,
        codes: np.ndarray,
        constants: np.ndarray,
        moving: int,
        precision: float,
    ) -> RegimeChanges:
        """Locate changes of regime by bisection between neighbours along the `moving` axis.

        `places` and `guides` are on a lattice, and `codes` has a lattice for each row of
        `constants`. The `precision` is relative to the parameter's value, or to its `unit` if it
        may be negative.
        """
        axis = self.faces.problem.axes[moving]
        if moving:
            places, codes = places.swapaxes(0, 1), codes.swapaxes(1, 2)
            guides = [(face, points.swapaxes(0, 1)) for face, points in guides]
        draw, step, line = np.nonzero(codes[:, :-1] != codes[:, 1:])
        ends = places[[step, step + 1], line, moving]
        sides = codes[draw, [step, step + 1], line]
        # Each column is a bracket. Its rows are the draw, the step and the line on the lattice,
        # the coordinates of its two ends, and the codes at those ends.
        brackets: np.ndarray = np.vstack([draw, step, line, ends, sides])
        found = [brackets[:, :0]]
        while brackets.size:
            lower, upper = axis.value(brackets[3:5])
            done = upper - lower < precision * (upper if axis.lower >= 0 else axis.unit)
            found.append(brackets[:, done])
            if not (brackets := brackets[:, ~done]).size:
                break
            draw, step, line = brackets[:3].astype(int)
            middle = brackets[3:5].mean(axis=0)
            sheets = [(face, points[step, line]) for face, points in guides]
            for _, points in sheets:
                points[:, moving - places.shape[-1]] = middle
            below, above = brackets.copy(), brackets.copy()
            below[[4, 6]] = above[[3, 5]] = middle, self.codes(sheets, constants[draw])
            brackets = np.hstack([below, above])
            brackets = brackets[:, brackets[5] != brackets[6]]
        rows = np.hstack(found)
        draw, line, before, after = rows[[0, 2, 5, 6]].astype(int)
        return RegimeChanges(draw, line, rows[3:5].mean(axis=0), before, after)

    def _counts(
        self,
        sheets: Sheets,
        constants: np.ndarray,
        patient: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Count each case's uninvadable equilibria on each face, and sum their indices.

        The counts have shape `(cases, 2, faces)`. The first row counts stable equilibria. The
        second counts those with two or more unstable directions, and is 0 if any is stable.
        """
        counts = np.zeros((len(constants), 2, len(self.faces.all)), int)
        sums = np.zeros(len(constants), int)
        earlier = []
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
            cases = np.flatnonzero(new)[resists]
            column = self.faces.all.index(face)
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
        return self._code_of(regime_name(steady, oscillating) if counts.any() else UNDETERMINED)

    def _code_of(self, name: str) -> int:
        with self._lock:
            if name not in self.names:
                self.names.append(name)
            return self.names.index(name)
