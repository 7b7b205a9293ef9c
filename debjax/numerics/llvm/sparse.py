"""Sparse LU factors for the primitives of `debjax.numerics.linear`.

The entries that are the constant 0 are the sparsity pattern, so the elimination is planned while
compiling, and only its arithmetic is left to run. The pivots are on the diagonal. The factors are
a square array, followed by one row that lists the pivots in their order.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from debjax.numerics.llvm.elimination import INVERT, KEEP, Pass, in_a_loop, written_out
from debjax.numerics.llvm.graph import Graph, Node, Number
from debjax.numerics.llvm.values import Numbers, each, gathered

# With more multiplications than these, a loop compiles far sooner and runs as fast. A step solves
# many times with one factorisation.
_LONGEST_FACTORISATION = 1500
_LONGEST_SOLVE = 300


def _pattern(matrix: Numbers) -> np.ndarray:
    return each(lambda number: type(number) is Node or number != 0, matrix).astype(bool)


def _factorise(g: Graph, matrix: Numbers) -> Numbers:
    """Return sparse LU factors, with the pivots' reciprocals on the diagonal to save divisions."""
    order, filled = _markowitz(_pattern(matrix))
    square = np.ix_(order, order)
    filled = filled[square]
    place, passes = _places(filled), []
    for pivot in range(len(order)):
        passes.append(Pass(place[pivot][pivot], INVERT))
        columns = _after(pivot, filled[pivot])
        for row in _after(pivot, filled[:, pivot]):
            updates = tuple((place[row][column], place[pivot][column]) for column in columns)
            passes.append(Pass(place[row][pivot], place[pivot][pivot], updates))
    ordered, factors = matrix[square], matrix.copy()
    ordered[filled] = _eliminated(g, passes, list(ordered[filled]), None, _LONGEST_FACTORISATION)
    factors[square] = ordered
    return np.vstack([factors, np.array([order], float).astype(object)])


def _markowitz(pattern: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Return an order of the pivots, and the entries that are filled once they are all taken."""
    filled = pattern | np.eye(len(pattern), dtype=bool)
    left, order = np.ones(len(pattern), bool), []
    while left.any():
        # Take the pivot that can fill in the fewest entries.
        fill = (filled[:, left].sum(axis=1) - 1) * (filled[left].sum(axis=0) - 1)
        pivot = int(np.argmin(np.where(left, fill, np.inf)))
        left[pivot] = False
        order.append(pivot)
        filled[np.ix_(left & filled[:, pivot], left & filled[pivot])] = True
    return order, filled


def _solve(g: Graph, factors: Numbers, b: Numbers, transposed: bool) -> Numbers:
    order, size = factors[-1].astype(int), len(b)
    square = factors[np.ix_(order, order)]
    filled = _pattern(square) | np.eye(size, dtype=bool)
    coefficients, place = list(square[filled]), _places(filled)
    if transposed:
        filled, place = filled.T, [*zip(*place, strict=True)]
    passes = []
    # The triangle with the pivots comes second in a plain solve, and first in a transposed one.
    for columns, triangle, has_pivots in (
        (range(size), np.tril(filled, -1), transposed),
        (reversed(range(size)), np.triu(filled, 1), not transposed),
    ):
        for column in columns:
            rows = np.flatnonzero(triangle[:, column]).tolist()
            updates = tuple((row, place[row][column]) for row in rows)
            passes.append(Pass(column, place[column][column] if has_pivots else KEEP, updates))
    x = _eliminated(g, passes, list(b[order]), coefficients, _LONGEST_SOLVE)
    return gathered(iter(x), (size,))[np.argsort(order)]


def _eliminated(
    g: Graph,
    passes: list[Pass],
    work: list[Number],
    coefficients: list[Number] | None,
    longest: int,
) -> list[Number]:
    """Make the passes, in a loop if they have more updates than the `longest` to write out."""
    is_zero = not any(type(number) is Node or number != 0 for number in work)
    if is_zero or sum(len(one.updates) for one in passes) <= longest:
        return written_out(g, passes, work, coefficients)
    return in_a_loop(g, tuple(passes), work, coefficients)


def _places(filled: np.ndarray) -> list[Any]:
    """Return the place of each filled entry among them all, row by row."""
    return (np.cumsum(filled).reshape(filled.shape) - 1).tolist()


def _after(pivot: int, filled: np.ndarray) -> list[int]:
    return (pivot + 1 + np.flatnonzero(filled[pivot + 1 :])).tolist()


def _over_leading_axes(rule: Callable[..., Numbers]) -> Callable[..., Numbers]:
    def apply(g: Graph, matrices: Numbers, *others: Numbers, **params: bool) -> Numbers:
        if matrices.ndim == 2:
            return rule(g, matrices, *others, **params)
        return np.stack([apply(g, *one, **params) for one in zip(matrices, *others, strict=True)])

    return apply


RULES: dict[str, Callable[..., Numbers]] = {
    "debjax_factorise": _over_leading_axes(_factorise),
    "debjax_substitute": _over_leading_axes(
        lambda g, matrix, factors, b, transposed: _solve(g, factors, b, transposed)
    ),
}
