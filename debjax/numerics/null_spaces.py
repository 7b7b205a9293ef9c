"""The linear relations among the columns of a matrix whose rows and columns differ in scale."""

import math

import numpy as np

NEGLIGIBLE = 1e-8
"""A coefficient or a rate below this relative size is 0."""
_NULL = 1e-10  # a scaled singular value below this, times the root of the sample count, is 0
_ROUND_OFF = 1e-14  # of a sum of scaled rates


def null_space(
    matrix: np.ndarray, sizes: np.ndarray, null: float = _NULL
) -> tuple[np.ndarray, np.ndarray]:
    """Find the null space by SVD, after scaling by the `sizes` of the terms in each entry.

    Returns:
        A basis as rows, and the columns' scales. A row divided by those is a null vector of
        `matrix`.
    """
    columns = np.median(sizes, axis=0)
    columns = np.where(columns > 0, columns, sizes.max(axis=0))
    columns[columns == 0] = 1.0
    rows = (sizes / columns).max(axis=1, keepdims=True) + 1e-300
    _, singular_values, right_vectors = np.linalg.svd(matrix / columns / rows, full_matrices=False)
    return right_vectors[singular_values < null * math.sqrt(len(matrix))], columns


def relations(matrix: np.ndarray, sizes: np.ndarray | None = None) -> list[np.ndarray]:
    """Return the null space in reduced echelon form, which keeps each relation short."""
    rows, units = null_space(matrix, np.abs(matrix) if sizes is None else sizes)
    return list(echelon(rows) / units)


def exact_relations(matrix: np.ndarray) -> list[np.ndarray]:
    """Return the relations that hold to round-off. Those that only slow rates break are none."""
    rows, units = null_space(matrix, np.abs(matrix), 10 * _ROUND_OFF)
    pairs = zip(echelon(rows), echelon(rows, _ROUND_OFF), strict=True)
    return [_with_slow_terms(matrix / units, short, whole) / units for short, whole in pairs]


def _with_slow_terms(matrix: np.ndarray, short: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Put back the entries of a `whole` null vector without which the `short` one is none.

    In a stiff network, a term of a conserved sum may change a billion times slower than the rest.
    """

    def fitted(used: np.ndarray) -> tuple[np.ndarray, float]:
        part = matrix[:, used] / (np.abs(matrix[:, used]).max(axis=1, keepdims=True) + 1e-300)
        _, singular_values, vectors = np.linalg.svd(part, full_matrices=False)
        row = np.zeros(len(short))
        row[used] = vectors[-1]
        return row, singular_values[-1] / math.sqrt(len(part))

    used, dropped = short != 0, np.flatnonzero((short == 0) & (whole != 0))
    if not len(dropped) or (misfit := fitted(used)[1]) < 10 * _ROUND_OFF:
        return short
    for index in dropped[np.argsort(-np.abs(whole[dropped]))]:
        used[index] = True
        row, left = fitted(used)
        if left < min(_ROUND_OFF, 1e-2 * misfit):
            return row
    return short


def echelon(rows: np.ndarray, negligible: float = NEGLIGIBLE) -> np.ndarray:
    """Return the reduced echelon form of rows of like scale, with negligible entries at 0."""
    rows, done = np.array(rows), 0
    for column in range(rows.shape[1]):
        if done == len(rows):
            break
        best = done + np.abs(rows[done:, column]).argmax()
        if abs(rows[best, column]) > 1e2 * NEGLIGIBLE:
            pivot = rows[best] / rows[best, column]
            rows[best] = rows[done]
            rows -= np.outer(rows[:, column], pivot)
            rows[done] = pivot
            done += 1
    largest = np.abs(rows).max(axis=1, keepdims=True, initial=0.0)
    return np.where(np.abs(rows) > negligible * largest, rows, 0.0)
