"""The probability of each regime over a range, and where each posterior draw changes regime."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from debjax.dynamics.bifurcation.regime_map import RegimeChanges, RegimeMap
from debjax.dynamics.bifurcation.regimes import UNDETERMINED
from debjax.numerics.nonlinear.coordinates import ContinuationParameter
from debjax.support.parallel import in_parallel
from debjax.support.progress import Progress

# By the number of parameters that vary: the points of the lattice along each.
_LATTICE_POINTS = {1: 161, 2: 31}
# By the same: the relative precision to which a boundary is bisected.
_PRECISION = {1: 1e-4, 2: 3e-3}
_DRAWS_IN_A_BATCH = 32
RAREST = 0.025
"""A boundary that a smaller share of the draws have is left out."""


class RegimeBoundary(NamedTuple):
    """A change of regime along one line of the lattice.

    Attributes:
        axis: the index of the parameter that moves along the line.
        line: the index of the other parameter's value, if there is another.
        before: the regime below the boundary.
        after: the regime above it.
        places: where each draw has it. A draw without it counts as having it beyond the range, at
            plus or minus infinity.
        probability: the share of the draws that have it.
    """

    axis: int
    line: int
    before: str
    after: str
    places: Float[np.ndarray, " draws"]
    probability: float


class RegimeProbabilities(NamedTuple):
    """The regimes of a posterior's draws, on a lattice.

    Attributes:
        values: for each parameter that varies, its values on the lattice.
        shares: for each regime that occurs, its share of the draws at each point. The second axis
            has a length of 1 if only one parameter varies.
        boundaries: those that are not rare.
    """

    values: list[np.ndarray]
    shares: dict[str, Float[np.ndarray, "first second"]]
    boundaries: list[RegimeBoundary]


def lattice(
    axes: Sequence[ContinuationParameter],
) -> tuple[list[np.ndarray], Float[np.ndarray, "first second axes"]]:
    """Return each parameter's values on the lattice, and the coordinates of its points."""
    count = _LATTICE_POINTS[len(axes)]
    values = [np.linspace(axis.value(axis.ends[0]), axis.upper, count) for axis in axes]
    points = np.stack(np.meshgrid(*values, indexing="ij"), -1).reshape(count, -1, len(axes))
    return values, np.stack([axis.coordinate(points[..., i]) for i, axis in enumerate(axes)], -1)


def regime_probabilities(
    regime_map: RegimeMap,
    draws: Float[np.ndarray, "draws constants"],
    progress: Progress,
    cheap: bool = False,
) -> RegimeProbabilities:
    """For each draw, find the regime on a lattice, and bisect where neighbours differ.

    If the map is `cheap` to ask, two parameters are bisected as finely as one.
    """
    axes = regime_map.faces.problem.axes
    (values, points), precision = lattice(axes), _PRECISION[1 if cheap else len(axes)]
    guesses, shape = regime_map.guesses(points.reshape(-1, len(axes))), points.shape[:2]
    done = []

    def of_batch(first: int) -> tuple[np.ndarray, list[RegimeChanges]]:
        rows = draws[first : first + _DRAWS_IN_A_BATCH]
        repeated = [(face, np.tile(guess, (len(rows), 1))) for face, guess in guesses]
        codes = regime_map.codes(repeated, np.repeat(rows, len(guesses[0][1]), axis=0))
        codes = codes.reshape(len(rows), *shape)
        on_lattice = [(face, guess.reshape(*shape, -1)) for face, guess in guesses]
        changes = [
            regime_map.changes(points, on_lattice, codes, rows, axis, precision)
            for axis in range(len(axes))
        ]
        done.append(len(rows))
        progress("Surveying the posterior", sum(done) / len(draws), f"{sum(done)} draws")
        return codes, [one._replace(draw=one.draw + first) for one in changes]

    batches = in_parallel(of_batch, range(0, len(draws), _DRAWS_IN_A_BATCH))
    codes = np.concatenate([batch_codes for batch_codes, _ in batches])
    shares = {name: (codes == code).mean(axis=0) for code, name in enumerate(regime_map.names)}
    boundaries = []
    for axis in range(len(axes)):
        pieces = [batch_changes[axis] for _, batch_changes in batches]
        changes = RegimeChanges(*map(np.concatenate, zip(*pieces, strict=True)))
        along = codes.swapaxes(1, 2) if axis else codes
        boundaries += _boundaries(regime_map, axis, values[axis], changes, along)
    occurring = {name: shares[name] for name in sorted(shares) if shares[name].any()}
    return RegimeProbabilities(values, occurring, boundaries)


def _boundaries(
    regime_map: RegimeMap, axis: int, values: np.ndarray, changes: RegimeChanges, codes: np.ndarray
) -> Iterator[RegimeBoundary]:
    """Match the changes between draws, by their line, their two regimes and their order."""
    names, parameter = regime_map.names, regime_map.faces.problem.axes[axis]
    table = pd.DataFrame(changes._asdict()).sort_values("coordinate")
    table["order"] = table.groupby(["draw", "line", "before", "after"]).cumcount()
    for key, own in table.groupby(["line", "before", "after", "order"]):
        line, before, after, _ = map(int, key)  # pyright: ignore[reportArgumentType]
        if len(own) < RAREST * len(codes) or UNDETERMINED in (names[before], names[after]):
            continue
        found = parameter.value(own["coordinate"].to_numpy())
        nearest = np.abs(values - np.median(found)).argmin()
        places = np.where(codes[:, nearest, line] == after, -np.inf, np.inf)
        places[own["draw"]] = found
        yield RegimeBoundary(axis, line, names[before], names[after], places, len(own) / len(codes))
