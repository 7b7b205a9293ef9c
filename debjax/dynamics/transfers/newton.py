"""Newton's method for a fixed point of the period map, with given species absent."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Bool, Float

from debjax.dynamics.transfers.community import Community
from debjax.dynamics.transfers.period_map import MapSettings, Passage, Point

_STEPS = 50
_LONGEST_MOVE = 2.0  # no step changes a species' logarithm by more than this
_DYING = 1e-30  # a species that has fallen to this share of its typical size has no cycle
_SMALL = 1e-6  # below this share of its typical size, a pool's error is judged in absolute terms
_EMPTY = 1e-9  # the derivatives by an empty pool are taken at this share of its typical size


def fixed_point(
    community: Community,
    absent: Collection[str],
    guess: Point,
    conditions: MapSettings,
    turns: int = 1,
) -> Point | None:
    """Return the point to which `turns` cycles return, or `None` if none is reached from `guess`.

    A species is solved for in its logarithm, which keeps it from the cycle in which it is absent.
    Conserved totals and running totals keep the values that they have in the inoculum.
    """
    period_map = community.map
    gone, running_totals = community.mask(absent), community.mask(community.running_totals)
    free = ~gone & ~running_totals
    inoculum, laws = period_map.start(conditions), community.laws(conditions)
    x = np.where(gone, 0.0, np.where(running_totals, inoculum, guess))
    living = community.living & free
    logged = living & (community.totals(np.ones(len(x))) == 1)
    jacobian, previous = np.zeros(0), np.inf
    for _ in range(_STEPS):
        if (community.totals(x) < _DYING * community.typical)[living].any():
            return None
        renewed = None if period_map.is_large else linearised(community, x, free, conditions, turns)
        passage = period_map.repeated(x, conditions, turns) if renewed is None else renewed[0]
        after = passage.after
        if not passage.ok or after[gone].any() or not (after[logged] > 0).all():
            return None
        size = sizes(community, x, after)
        with np.errstate(all="ignore"):
            residual = np.where(logged, np.log(after / x), (after - x) / size)[free]
        units = np.abs(laws) @ np.maximum(size * free, np.abs(inoculum)) + 1e-300
        drift = laws @ (x - inoculum) / units
        error = np.abs(np.append(residual, drift)).max(initial=0.0)
        if error < period_map.noise / 10 or previous / 2 < error < 10 * period_map.noise:
            return np.where(free, after, x)
        # A large model keeps its Jacobian for as long as the steps converge quickly.
        if renewed is not None or not jacobian.size or error > previous / 3:
            jacobian = (renewed or linearised(community, x, free, conditions, turns))[1]
        previous = error
        if not np.isfinite(jacobian).all():
            return None
        out = np.where(logged, after, size)[free]
        matrix = jacobian * size[free] / out[:, None] - np.eye(len(out))
        matrix -= _deflation(community, free, residual)
        weights = (laws * size / units[:, None])[:, free]
        move = np.zeros(len(x))
        move[free] = _solved(matrix, weights, -np.append(residual, drift), error)
        x = np.where(free, _moved(community, x, after, move, size, logged), x)
    return None


def sizes(community: Community, x: Point, other: Point) -> Point:
    """Return the size against which each entry's change from `x` to `other` is measured."""
    own, others = community.totals(np.abs(x)), community.totals(np.abs(other))
    floor = np.where(community.positive, _SMALL, 1.0) * community.typical
    return np.where(community.living & (own > 0), own, np.max([own, others, floor], axis=0))


def linearised(
    community: Community,
    x: Point,
    free: Bool[np.ndarray, " n"],
    conditions: MapSettings,
    turns: int,
) -> tuple[Passage, Float[np.ndarray, "free free"]]:
    """Return the passage from `x`, and the Jacobian of the `free` entries."""
    # The solver follows logarithms, so an exhausted pool has no derivative that can be used.
    least = _EMPTY * community.typical
    empty = free & community.positive & ~community.living & (community.totals(x) < least)
    size = sizes(community, x, x)
    nearby = np.where(empty, least, x)
    passage = community.map.repeated(nearby, conditions, turns, np.diag(size)[free])
    jacobian = passage.tangents.T[free] / size[free]
    return community.map.repeated(x, conditions, turns) if empty.any() else passage, jacobian


def _deflation(community: Community, free: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Return the part of the Jacobian that comes from dividing a grid's residual by its total."""
    matrix = np.zeros((len(free), len(free)))
    for first, last in community.layout.spans:
        matrix[first:last, first:last] = community.living[first]
    return matrix[free][:, free] * residual[:, None]


def _solved(matrix: np.ndarray, laws: np.ndarray, side: np.ndarray, error: float) -> np.ndarray:
    """Solve for the step by least squares, since each conserved total adds an equation."""
    # A rare species grows at one rate whatever its size, which leaves no slope to follow. The shift
    # then moves it the way that it grows. Near a solution, a direction with no slope is left alone.
    shift, least = (1e-9, 1e-14) if error > 1e-7 else (0.0, 1e-8)
    stacked = np.vstack([matrix - shift * np.eye(len(matrix)), laws])
    left, values, right = np.linalg.svd(stacked, full_matrices=False)
    kept = values > least * max(values.max(), 1.0)
    return right[kept].T @ (left[:, kept].T @ side / values[kept])


def _moved(
    community: Community, x: Point, after: Point, move: Point, size: Point, logged: np.ndarray
) -> Point:
    """Take a step. If it is too long, each species goes part of the way and the rest follow."""
    growth = np.where(community.living, community.totals(move), 0.0)
    if np.abs(growth).max() > _LONGEST_MOVE or (growth[~logged] < -0.9).any():
        factor = np.exp(np.clip(growth, -_LONGEST_MOVE, _LONGEST_MOVE))
        return np.where(community.living, x * factor, after)
    moved = np.where(logged, x * np.exp(growth), x + move * size)
    return np.where(community.positive, np.maximum(moved, 0.0), moved)
