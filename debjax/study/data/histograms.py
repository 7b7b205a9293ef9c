"""The histograms of a series: their layout, the instrument, and the bins that can be fitted."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from debjax.errors import InputError
from debjax.formulas import Formula, parse_formula
from debjax.inference.likelihood.histograms import EDGE, Instrument
from debjax.inference.likelihood.multinomial import HISTOGRAM_DISTRIBUTIONS
from debjax.simulation.varying import SIZE
from debjax.study.locations import at
from debjax.study.spec.schema import SeriesKeys
from debjax.tables.bins import BinLayout, CheckedBins, checked_bins
from debjax.tables.table import Selection

HISTOGRAM_KEYS = ("size", "weight", "threshold", "background", "blur", "density")
# Keeps the likelihood finite where a start leaves a bin empty, so that a search can go on.
_BACKGROUND = 1e-6


@dataclasses.dataclass(frozen=True)
class Bins:
    """The bins of a series' values.

    Attributes:
        lower: Each value's lower edge.
        upper: Each value's upper edge.
        places: Each value's file and row, for messages.
        heading: The heading of the column of lower edges.
        instrument: How the model's distribution is measured.
    """

    lower: Float[np.ndarray, " points"]
    upper: Float[np.ndarray, " points"]
    places: list[str]
    heading: str
    instrument: Instrument

    def names_read(self) -> dict[str, frozenset[str]]:
        """Return, for each of the instrument's keys, the study's names that its formula reads."""
        return {
            "size": self.instrument.size.names - {EDGE},
            "weight": self.instrument.weight.names - {SIZE},
            "background": self.instrument.background.names,
            "blur": self.instrument.blur.names if self.instrument.blur else frozenset(),
        }


def bin_layout(keys: SeriesKeys) -> BinLayout | None:
    """Return how the series' table holds its histograms, or `None` if it has plain values."""
    return BinLayout(edges=keys.bins, values=keys.value) if keys.bins else None


def read_instrument(keys: SeriesKeys) -> Instrument:
    """Read the keys that say how a size distribution is measured."""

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
    if keys.weight is not None and keys.noise in HISTOGRAM_DISTRIBUTIONS:
        raise InputError('weighted values are not counts. Use noise = "normal" or "lognormal".')
    threshold = np.asarray(-np.inf if keys.threshold is None else keys.threshold)
    background = formula("background", keys.background, str(_BACKGROUND))
    if isinstance(keys.blur, float) and not 0 <= keys.blur <= 1:
        raise InputError(f"blur is a relative error, from 0 to 1, not {keys.blur:g}.")
    blur = formula("blur", keys.blur, "0") if keys.blur else None
    return Instrument(
        size=size,
        weight=formula("weight", keys.weight, "1"),
        background=background,
        blur=blur,
        threshold=threshold,
    )


def read_series_bins(
    keys: SeriesKeys, selection: Selection, source: str, wanted: Bool[np.ndarray, " rows"]
) -> tuple[Bins, np.ndarray, list[str]]:
    """Check the `wanted` rows, and leave out the bins that say nothing about a shape.

    Returns:
        The bins to fit, in order of time and size; their rows in the selection; and notes on how
        many were used and left out.
    """
    checked = checked_bins(selection, source, wanted, keys.threshold)
    places = [f"{source}, {selection.places[row]}" for row in checked.rows]
    notes = []
    kept = np.arange(len(checked.rows))
    if keys.threshold is not None:
        kept = np.flatnonzero(checked.upper > keys.threshold)
        if not len(kept):
            raise InputError(
                f"every bin is below the threshold, {keys.threshold:g}. Give it in the bins' unit."
            )
        if left_out := len(checked.rows) - len(kept):
            notes.append(f"{left_out} bins below the threshold left out")
    _require_suited_to_noise(keys, checked, kept, places)

    times = selection.values[checked.rows[kept], 0]
    _, histogram, bin_counts = np.unique(times, return_inverse=True, return_counts=True)
    has_shape = (np.bincount(histogram, checked.values[kept]) > 0) & (bin_counts > 1)
    if not has_shape.any():
        raise InputError(
            "no time has two or more bins with something in them, so there is no shape to fit. "
            "Check the columns, and that a histogram's rows all have the same time."
        )
    if not has_shape.all():
        notes.append(f"{(~has_shape).sum()} empty or one-bin histograms left out")
    kept = kept[has_shape[histogram]]
    bins = Bins(
        lower=checked.lower[kept],
        upper=checked.upper[kept],
        places=[places[i] for i in kept],
        heading=selection.headings[1],
        instrument=read_instrument(keys),
    )
    return bins, checked.rows[kept], [f"{has_shape.sum()} histograms", *notes]


def _require_suited_to_noise(
    keys: SeriesKeys, bins: CheckedBins, kept: np.ndarray, places: list[str]
) -> None:
    """Check that the `kept` bins hold the kind of value that the series' noise describes."""
    if keys.noise not in HISTOGRAM_DISTRIBUTIONS:
        widths = (bins.upper - bins.lower)[kept]
        if keys.density is None and np.ptp(widths) > 0.01 * widths.max():
            raise InputError(
                "the bins differ in width, so say what the values are: density = true if they are "
                "per unit of size, or density = false if they are in proportion to what each bin "
                "holds."
            )
        return
    values = bins.values[kept]
    fractional = np.abs(values - np.round(values)) > 1e-9
    if fractional.any():
        i = kept[fractional.argmax()]
        raise InputError(
            f"{places[i]}: {bins.values[i]:g} is not a whole count, which {keys.noise} noise "
            'needs. Give the raw counts, or for values on any other scale use noise = "normal".'
        )
    if keys.density:
        raise InputError('densities are not counts. Use noise = "normal" or "lognormal".')
