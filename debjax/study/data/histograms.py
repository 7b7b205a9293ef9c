"""The histograms of a series: their layout, the instrument, and the bins that can be fitted."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from debjax.errors import InputError
from debjax.formulas import Formula, parse_formula
from debjax.inference.likelihood.histograms import EDGE, Instrument
from debjax.inference.likelihood.multinomial import HISTOGRAM_DISTRIBUTIONS
from debjax.simulation.varying import SIZE
from debjax.study.data.bin_tables import (
    common_factor,
    joined_files,
    layout_of,
    names_coulter,
    sphere_volumes,
    within_limits,
)
from debjax.study.data.conditions import Conditions, select_cases
from debjax.study.data.conversion import value_unit
from debjax.study.data.sources import Sources
from debjax.study.locations import at
from debjax.study.spec.schema import SeriesKeys
from debjax.tables.bins import CheckedBins, checked_bins
from debjax.tables.table import Selection, Table

HISTOGRAM_KEYS = ("size", "weight", "threshold", "background", "blur", "density")
HISTOGRAM_KEYS += ("counts", "at", "wrap", "diameters", "ceiling")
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


def histogram_keys(keys: SeriesKeys, sources: Sources) -> SeriesKeys:
    """Bring the keys of a series of histograms to one form, and fill in their defaults.

    `bins` and `value` become `edges` and `counts`, and a single Coulter file becomes `files`.
    The keys of any other series are returned as they are.
    """
    given = keys.model_fields_set
    for old, new in (("bins", "edges"), ("value", "counts")):
        if {old, new} <= given:
            raise InputError(f"{old} and {new} name the same columns. Remove one of them.")
    is_plain = not keys.has_bins and keys.value is not None
    coulter = not is_plain and names_coulter(keys, sources)
    if not (keys.has_bins or coulter):
        return keys
    update: dict[str, object] = {}
    if coulter:
        if named := given & {"bins", "value", "density"}:
            raise InputError(f"a Coulter Z2 file has counts and no columns. Remove {min(named)}.")
        if keys.files is None and keys.at is None:
            raise InputError(
                f"{keys.file} is a Coulter Z2 file. Give its time, as in at = 0, or list several "
                'with theirs, as in files = { "a.=#Z2" = 0, "b.=#Z2" = 6 }.'
            )
        update = {"density": False, "diameters": keys.diameters or "diameters" not in given}
    if keys.files is None and keys.at is not None and keys.time is None and not keys.wide:
        if keys.file is None:
            raise InputError("at needs a column of times here. Give time, or add such a column.")
        update |= {"files": {keys.file: keys.at}, "file": None, "at": None}
    if keys.conditions and (keys.files or keys.at is not None or keys.wrap):
        raise InputError("files, at and wrap are for times. Remove them, or the conditions.")
    if keys.conditions and keys.wide and (keys.bins or keys.edges or keys.centres is not None):
        raise InputError("with conditions, a wide table needs sizes as its headings.")
    if "noise" not in given:
        # A counter's heights are corrected or scaled, so they scatter more than plain counts.
        update["noise"] = "dirichlet-multinomial" if coulter else "multinomial"
    if keys.bins is not None:
        update["edges"] = keys.bins
    if keys.value is not None:
        update["counts"] = keys.value
    return keys.model_copy(update=update)


def select_histograms(
    keys: SeriesKeys, sources: Sources
) -> tuple[Table, Selection, Conditions | None]:
    """Read a row for each bin of each sample: its time or case, its size, and its value."""
    table = None
    coulter = keys.files is not None and names_coulter(keys, sources)
    if keys.files is not None:
        table, keys = joined_files(keys, sources, coulter)
    if (layout := layout_of(keys)) is None:
        raise InputError(
            "name the columns of the histograms: edges and counts, or centres and counts; or say "
            "wide = true, without counts, if the headings are sizes or times."
        )
    if keys.conditions:
        return select_cases(keys, sources, layout=layout)
    table, selection = sources.timed(keys, layout=layout, table=table)
    heights = selection.values[:, -1]
    # Rounding would distort heights below 1. The scale of larger ones is taken up by the sd.
    if coulter and keys.noise == "dirichlet-multinomial" and not (heights[heights > 0] < 1).any():
        selection.values[:, -1] = np.round(heights)
    return table, selection, None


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
    if keys.diameters:
        threshold = np.asarray(sphere_volumes(threshold))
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
) -> tuple[Bins, CheckedBins, list[str]]:
    """Check the `wanted` rows, and leave out the bins that say nothing about a shape.

    Returns:
        The bins to fit, in order of time and size; their rows in the selection, with their values
        as they are fitted; and notes on how many were used and left out.
    """
    checked = checked_bins(selection, source, wanted, keys.threshold)
    places = [f"{source}, {selection.places[row]}" for row in checked.rows]
    kept, notes = _within_range(keys, checked)
    heading = selection.label(1)
    if keys.diameters:
        checked = _as_volumes(checked, bool(keys.density))
        heading = f"volume ({unit}^3)" if (unit := value_unit(heading)) else "volume"
        notes.append("diameters turned into the volumes of spheres")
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
    lower, upper, values = checked.lower[kept], checked.upper[kept], checked.values[kept]
    if keys.noise in HISTOGRAM_DISTRIBUTIONS and not keys.bins:
        which = np.unique(selection.values[checked.rows[kept], 0], return_inverse=True)[1]
        factors = np.array([common_factor(values[which == i]) for i in range(which.max() + 1)])
        values = values / factors[which]
        if factors.max() > 1:
            notes.append(f"each histogram divided by its common factor, of up to {factors.max()}")
    bins = Bins(
        lower=lower,
        upper=upper,
        places=[places[i] for i in kept],
        heading=heading,
        instrument=read_instrument(keys),
    )
    fitted = CheckedBins(rows=checked.rows[kept], lower=lower, upper=upper, values=values)
    return bins, fitted, [f"{has_shape.sum()} histograms", *notes]


def _within_range(keys: SeriesKeys, bins: CheckedBins) -> tuple[np.ndarray, list[str]]:
    """Return the indices of the bins between the threshold and the ceiling, and notes."""
    inside = within_limits(keys, bins.lower, bins.upper)
    too_large = bins.upper > (keys.ceiling or np.inf)
    if keys.bins and keys.threshold is not None:  # then a bin that the threshold cuts is kept
        inside |= (bins.upper > keys.threshold) & ~too_large
    if not inside.any():
        limit = f"below the threshold, {keys.threshold or 0:g}"
        if too_large.any():
            limit = f"above the ceiling, {keys.ceiling:g}, or below the threshold"
        raise InputError(
            f"every bin is {limit}. Give it in the bins' unit: they run from "
            f"{bins.lower.min():g} to {bins.upper.max():g}."
        )
    left_out = {"below the threshold": ~inside & ~too_large, "above the ceiling": too_large}
    notes = [f"{out.sum()} bins {where} left out" for where, out in left_out.items() if out.any()]
    return np.flatnonzero(inside), notes


def _as_volumes(bins: CheckedBins, density: bool) -> CheckedBins:
    """Turn diameters into volumes, and a `density` per unit of diameter into one of volume."""
    lower, upper = sphere_volumes(bins.lower), sphere_volumes(bins.upper)
    stretch = (upper - lower) / (bins.upper - bins.lower) if density else 1.0
    return CheckedBins(rows=bins.rows, lower=lower, upper=upper, values=bins.values / stretch)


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
