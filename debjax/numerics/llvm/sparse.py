"""Sparse LU factors for the primitives of `debjax.numerics.linear`.

The entries that are the constant 0 are the sparsity pattern, so the elimination is planned while
compiling, and only its arithmetic is left to run. The pivots are on the diagonal. The factors are
a square array, followed by one row that lists the pivots in their order.
"""

from collections.abc import Callable

import numpy as np

from debjax.numerics.llvm.graph import Graph, Node
from debjax.numerics.llvm.values import Numbers, each


def _pattern(matrix: Numbers) -> np.ndarray:
    return each(lambda number: type(number) is Node or number != 0, matrix).astype(bool)


def _factorise(g: Graph, matrix: Numbers) -> Numbers:
    """Return sparse LU factors, with the pivots' reciprocals on the diagonal to save divisions."""
    factors, filled = matrix.copy(), _pattern(matrix)
    left, order = np.ones(len(matrix), bool), []
    while left.any():
        # Markowitz's rule: take the pivot that can fill in the fewest entries.
        fill = (filled[:, left].sum(axis=1) - 1) * (filled[left].sum(axis=0) - 1)
        pivot = int(np.argmin(np.where(left, fill, np.inf)))
        left[pivot] = False
        order.append(float(pivot))
        rows, columns = (
            np.flatnonzero(left & filled[:, pivot]),
            np.flatnonzero(left & filled[pivot]),
        )
        factors[pivot, pivot] = g.divide(1.0, factors[pivot, pivot])
        for row in rows:
            factors[row, pivot] = share = g.multiply(factors[row, pivot], factors[pivot, pivot])
            for column in columns:
                change = g.multiply(share, factors[pivot, column])
                factors[row, column] = g.subtract(factors[row, column], change)
        filled[np.ix_(rows, columns)] = True
    return np.vstack([factors, np.array([order], object)])


def _solve(g: Graph, factors: Numbers, b: Numbers, transposed: bool) -> Numbers:
    order = factors[-1].astype(int)
    square = factors[np.ix_(order, order)]
    square = square.T if transposed else square
    x, filled, size = b[order], _pattern(square), len(b)
    # The triangle with the pivots comes second in a plain solve, and first in a transposed one.
    for rows, triangle, has_pivots in (
        (range(size), np.tril(filled, -1), transposed),
        (reversed(range(size)), np.triu(filled, 1), not transposed),
    ):
        for row in rows:
            for column in np.flatnonzero(triangle[row]):
                x[row] = g.subtract(x[row], g.multiply(square[row, column], x[column]))
            if has_pivots:
                x[row] = g.multiply(x[row], square[row, row])
    return x[np.argsort(order)]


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
