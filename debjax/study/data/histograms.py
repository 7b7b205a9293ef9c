"""A table of histograms, read and checked: a row for each bin at each time."""

import dataclasses

import numpy as np
from jaxtyping import Float

from debjax.errors import InputError
from debjax.formulas import Formula, parse_formula
from debjax.inference.likelihood.histograms import EDGE, Instrument
from debjax.inference.likelihood.multinomial import COUNTINGS
from debjax.inversion.histogram import OVERLAP
from debjax.simulation.varying import SIZE
from debjax.study.locations import at
from debjax.study.spec.schema import SeriesKeys

HISTOGRAM_KEYS = ("size", "weight", "threshold", "background", "blur", "density")
# Keeps the likelihood finite where a start leaves a bin empty, so that a search can go on.
_BACKGROUND = 1e-6

type Rows = Float[np.ndarray, "rows 4"]
"""The time, the lower edge, the upper edge and the value."""


@dataclasses.dataclass(frozen=True)
class Bins:
    """The bins of a series' values.

    Attributes:
        lower, upper: each value's edges.
        places: each value's file and row.
        heading: of the column of lower edges.
        instrument: how the model's distribution is seen.
    """

    lower: Float[np.ndarray, " points"]
    upper: Float[np.ndarray, " points"]
    places: list[str]
    heading: str
    instrument: Instrument

    def names_read(self) -> dict[str, frozenset[str]]:
        """For each of the instrument's keys, the study's names that it reads."""
        return {
            "size": self.instrument.size.names - {EDGE},
            "weight": self.instrument.weight.names - {SIZE},
            "background": self.instrument.background.names,
            "blur": self.instrument.blur.names if self.instrument.blur else frozenset(),
        }


def read_instrument(keys: SeriesKeys) -> Instrument:
    """The keys that say how a distribution is seen."""

    def formula(key: str, given: str | float | None, default: str) -> Formula:
        with at(key):
            return parse_formula(default if given is None else str(given))

    size = formula("size", keys.size, EDGE)
    if EDGE not in size.names:
        raise InputError(
            f'size turns the edge of a bin into a size, so it must read it, as in "0.2 * {EDGE}".'
        )
    if isinstance(keys.background, float) and not 0 <= keys.background < 1:
        raise InputError(f"background is a share, from 0 to below 1, not {keys.background:g}.")
    if keys.weight is not None and keys.noise in COUNTINGS:
        raise InputError('weighted values are not counts. Use noise = "normal" or "lognormal".')
    threshold = np.asarray(-np.inf if keys.threshold is None else keys.threshold)
    background = formula("background", keys.background, str(_BACKGROUND))
    if isinstance(keys.blur, float) and not 0 <= keys.blur <= 1:
        raise InputError(f"blur is a relative error, from 0 to 1, not {keys.blur:g}.")
    blur = formula("blur", keys.blur, "0") if keys.blur else None
    return Instrument(size, formula("weight", keys.weight, "1"), background, blur, threshold)


def usable_bins(keys: SeriesKeys, rows: Rows, places: list[str]) -> tuple[np.ndarray, list[str]]:
    """The indices of the rows to use, in order of time and size, and notes on those left out."""
    for row in np.flatnonzero(np.isnan(rows[:, 1:3]).any(axis=1)):
        raise InputError(f"{places[row]}: the bin lacks an edge. Give both, or remove the row.")
    order, notes = _in_order(rows, places), []
    times, lower, upper, values = rows.T
    if keys.threshold is not None:
        seen = upper[order] > keys.threshold
        if not seen.any():
            raise InputError(
                f"every bin is below the threshold, {keys.threshold:g}. Give it in the bins' unit."
            )
        notes += [f"{(~seen).sum()} bins below the threshold left out"] * (not seen.all())
        order = order[seen]
    _require_values(keys, values[order], (upper - lower)[order], [places[row] for row in order])

    _, which, bins = np.unique(times[order], return_inverse=True, return_counts=True)
    shaped = (np.bincount(which, values[order]) > 0) & (bins > 1)
    if not shaped.any():
        raise InputError(
            "no time has two or more bins with something in them, so there is no shape to fit. "
            "Check the columns, and that a histogram's rows all have the same time."
        )
    notes += [f"{(~shaped).sum()} empty or one-bin histograms left out"] * (not shaped.all())
    return order[shaped[which]], [f"{shaped.sum()} histograms", *notes]


def _in_order(rows: Rows, places: list[str]) -> np.ndarray:
    times, lower, upper, _ = rows.T
    for row in np.flatnonzero(upper <= lower):
        raise InputError(
            f"{places[row]}: the bin runs from {lower[row]:g} to {upper[row]:g}. Its upper edge "
            "must be above its lower: mend the row, or the order of the columns in bins."
        )
    order = np.lexsort((lower, times))
    first, second = order[:-1], order[1:]
    together = times[first] == times[second]
    slack = OVERLAP * np.minimum((upper - lower)[first], (upper - lower)[second])
    for i in np.flatnonzero(together & (lower[second] < upper[first] - slack)):
        a, b = first[i], second[i]
        mend = "Mend the edges."
        if (lower[a], upper[a]) == (lower[b], upper[b]):
            mend = "Add replicates together, or give each a series of its own with `where`."
        raise InputError(
            f"{places[b]}: at time {times[b]:g} the bin {lower[b]:g} to {upper[b]:g} overlaps the "
            f"bin {lower[a]:g} to {upper[a]:g} in {places[a].rpartition(', ')[2]}. {mend}"
        )
    # Bins in no order suggest that one column was sorted without the others.
    for time in np.unique(times):
        own = np.flatnonzero(times == time)
        rising = np.diff(lower[own]) > 0
        for i in np.flatnonzero(rising != (rising.sum() * 2 >= len(rising))):
            raise InputError(
                f"{places[own[i + 1]]}: at time {time:g} the bins are out of order: one from "
                f"{lower[own[i + 1]]:g} follows one from {lower[own[i]]:g}. Sort the rows by size."
            )
    return order


def _require_values(
    keys: SeriesKeys, values: np.ndarray, widths: np.ndarray, places: list[str]
) -> None:
    counted = keys.noise in COUNTINGS
    for row in np.flatnonzero(values < 0):
        raise InputError(
            f"{places[row]}: a bin cannot hold {values[row]:g}. Mend it, or leave it blank. If a "
            "blank was subtracted, give the raw values and a background."
        )
    for row in np.flatnonzero(counted & (np.abs(values - np.round(values)) > 1e-9)):
        raise InputError(
            f"{places[row]}: {values[row]:g} is not a whole count, which {keys.noise} noise needs. "
            'Give the raw counts, or for values on any other scale use noise = "normal".'
        )
    if counted and keys.density:
        raise InputError('densities are not counts. Use noise = "normal" or "lognormal".')
    if not counted and keys.density is None and np.ptp(widths) > 0.01 * widths.max():
        raise InputError(
            "the bins differ in width, so say what the values are: density = true if they are per "
            "unit of size, or density = false if they are in proportion to what each bin holds."
        )
