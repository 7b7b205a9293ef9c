"""The checks that the bins of every histogram must pass, wherever they come from.

Each function takes the bins of one histogram, and `places`, which names each bin in a message.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from debjax.errors import InputError

type PerBin = Float[np.ndarray, " bins"]

# Edges that were rounded for printing may overlap by this share of the narrower bin.
_ALLOWED_OVERLAP = 1e-3


def size_order(lower: PerBin, upper: PerBin, places: Sequence[str]) -> Int[np.ndarray, " bins"]:
    """Check the edges, and return the indices that sort the bins from small to large.

    The bins may be listed from small to large or from large to small, and may have gaps.

    Raises:
        InputError: if a bin has no width, two bins overlap, or the bins are in neither order.
    """
    _require_widths(lower, upper, places)
    order = np.argsort(lower, kind="stable")
    _require_no_overlap(lower[order], upper[order], [places[int(i)] for i in order])
    # Bins in no order suggest that one column was sorted without the others.
    rising = np.diff(lower) > 0
    require_direction(lower, places, ascending=bool(2 * rising.sum() >= len(rising)))
    return order


def require_direction(lower: PerBin, places: Sequence[str], *, ascending: bool) -> None:
    """Raise an `InputError` unless the lower edges all rise, or if not `ascending` all fall."""
    wrong = (np.diff(lower) > 0) != ascending
    if wrong.any():
        i = int(wrong.argmax())
        raise InputError(
            f"{places[i + 1]}: the bins are out of order: one from {lower[i + 1]:g} follows one "
            f"from {lower[i]:g}. Sort the rows by size."
        )


def require_amounts(values: PerBin, places: Sequence[str]) -> None:
    """Raise an `InputError` unless each bin holds a finite amount of 0 or more."""
    wrong = ~(np.isfinite(values) & (values >= 0))
    if wrong.any():
        i = int(wrong.argmax())
        raise InputError(
            f"{places[i]}: a bin cannot hold {values[i]:g}. Mend it. If a blank was subtracted, "
            "give the raw values, and use background in a series or debris in an inversion."
        )


def _require_widths(lower: PerBin, upper: PerBin, places: Sequence[str]) -> None:
    wrong = ~(np.isfinite(lower) & np.isfinite(upper) & (lower < upper))
    if wrong.any():
        i = int(wrong.argmax())
        raise InputError(
            f"{places[i]}: the bin runs from {lower[i]:g} to {upper[i]:g}. Its upper edge must be "
            "above its lower, and both finite. Mend them, or name the lower edges first."
        )


def _require_no_overlap(lower: PerBin, upper: PerBin, places: Sequence[str]) -> None:
    """Check bins that are already sorted by their lower edges."""
    widths = upper - lower
    slack = _ALLOWED_OVERLAP * np.minimum(widths[:-1], widths[1:])
    overlapping = lower[1:] < upper[:-1] - slack
    if not overlapping.any():
        return
    i = int(overlapping.argmax())
    is_repeat = lower[i] == lower[i + 1] and upper[i] == upper[i + 1]
    mend = "Add replicates together" if is_repeat else "Mend the edges"
    raise InputError(
        f"{places[i + 1]}: the bin {lower[i + 1]:g} to {upper[i + 1]:g} overlaps the bin "
        f"{lower[i]:g} to {upper[i]:g} in {places[i].rpartition(', ')[2]}. {mend}, or if the "
        "table holds several samples, choose one with where."
    )
