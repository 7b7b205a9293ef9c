"""Size distributions from a user's file: a long or wide table, single sizes, or Z2 files."""

import dataclasses
import itertools

import numpy as np

from debjax.errors import InputError
from debjax.inversion.histogram import Histogram
from debjax.study.data.bin_tables import (
    COLUMN_KEYS,
    common_factor,
    joined_files,
    layout_of,
    names_coulter,
    sphere_volumes,
    within_limits,
)
from debjax.study.data.conversion import value_unit
from debjax.study.data.sources import Sources, require_timed_values
from debjax.study.locations import at
from debjax.study.spec.schema import SizesKeys
from debjax.support.findings import Finding, listed
from debjax.tables.bins import BinLayout, at_time_zero, checked_bins, select_bins, unwrapped
from debjax.tables.numbers import is_number
from debjax.tables.table import Selection, Table

# Up to this share of single sizes may be 0 or less. They are left out, with a warning.
_MOST_NOT_POSITIVE = 0.02
_LAYOUTS = (
    "Name the columns: edges and counts, or centres and counts, for bins; sizes, for one size in "
    "each row; or wide, where the headings are sizes or times."
)


@dataclasses.dataclass
class Sizes:
    """The size distributions that one table holds.

    Attributes:
        source: The file's name, for messages.
        histograms: The histograms by time. The only one of a table without times is at 0.
        unit: The unit of the sizes, if the table gives it.
        time_heading: The heading of the column of times.
        notes: Remarks on how the table was read.
        findings: Warnings of what looked wrong and was left out.
    """

    source: str
    histograms: dict[float, Histogram] = dataclasses.field(default_factory=dict)
    unit: str = ""
    time_heading: str = ""
    notes: list[str] = dataclasses.field(default_factory=list)
    findings: list[Finding] = dataclasses.field(default_factory=list)

    def only(self) -> Histogram:
        """Return the one histogram, or raise an `InputError` if there are several."""
        if len(self.histograms) > 1:
            times = ", ".join(f"{time:g}" for time in list(self.histograms)[:12])
            raise InputError(
                f"{self.source} holds {len(self.histograms)} samples ({times}). Choose one with at."
            )
        return next(iter(self.histograms.values()))


def read_size_table(keys: SizesKeys, sources: Sources) -> Sizes:
    """Read, check and convert the histograms that `keys` describe."""
    if keys.histogram is not None:
        if not isinstance(keys.histogram, Histogram) or keys.model_fields_set & COLUMN_KEYS:
            raise InputError("histogram takes a debjax.Histogram, and no columns.")
        found = Sizes("a histogram", {0.0: keys.histogram})
    else:
        if coulter := names_coulter(keys, sources):
            # Such a file holds counts between diameters, whatever the keys say.
            keys = keys.model_copy(update={"diameters": True, "density": False})
        if keys.files is not None:
            table, keys = joined_files(keys, sources, coulter)
            found = _from_table(keys, table, layout_of(keys))
        elif coulter:
            layout = BinLayout(coulter=True)
            only = keys.model_copy(update={"at": None})
            found = _from_table(only, sources.table(keys, layout), layout)
        else:
            table = sources.table(keys)
            found = _from_table(keys, table, _bin_layout(keys, table))
    with at(found.source):
        found.histograms = {t: _converted(keys, one) for t, one in found.histograms.items()}
    if keys.diameters:
        found.unit = f"{found.unit}^3" if found.unit else ""
        found.notes.append("diameters turned into the volumes of spheres")
    return found


def _bin_layout(keys: SizesKeys, table: Table) -> BinLayout | None:
    """Return how the table holds its histograms, or `None` if it lists single sizes."""
    if keys.sizes is None:
        if (layout := layout_of(keys)) is not None:
            return layout
    elif not keys.wide and (keys.edges, keys.centres, keys.counts) == (None, None, None):
        return None
    headings = [cell for cell in table.rows[0].cells if cell and not is_number(cell)]
    known = f" Its first row has {listed(headings[:12])}." if headings else ""
    raise InputError(f"{table.source}: {_LAYOUTS}{known}")


def _from_table(keys: SizesKeys, table: Table, layout: BinLayout | None) -> Sizes:
    """Read a histogram for each time, pooling the groups of rows that `where` lists."""
    groups = [_select(keys, table, layout, where) for where in _groups(keys)]
    pooled = Selection(
        values=np.concatenate([group.values for group in groups]),
        headings=groups[0].headings,
        places=[place for group in groups for place in group.places],
        notes=groups[0].notes,
    )
    require_timed_values(pooled, table.source)
    found = Sizes(
        source=table.source,
        unit=value_unit(pooled.headings[1]) or "",
        time_heading=pooled.headings[0],
        notes=list(pooled.notes),
    )
    rows = pooled.values
    places = np.array(pooled.places)
    filled = ~np.isnan(rows[:, -1])
    if not filled.all():
        found.notes.append(f"{(~filled).sum()} blank values left out")
        if layout is not None and not np.isnan(rows[~filled, 1]).all():
            place = f"{table.source}, {places[~filled][0]}"
            found.findings.append(Finding("blank-count", place=place))
    times = np.unique(rows[filled, 0])
    if keys.at is not None and keys.at not in times:
        shown = ", ".join(f"{time:g}" for time in times[:30])
        raise InputError(f"{table.source} has no sample at {keys.at:g}. Its times are {shown}.")
    for time in times if keys.at is None else [keys.at]:
        sample = f"{table.source}, time {time:g}" if len(times) > 1 else table.source
        if layout is None:
            chosen = filled & (rows[:, 0] == time)
            with at(sample):
                histogram = _of_single_sizes(keys, rows[chosen, 1], places[chosen], found)
        else:
            histogram = _of_bins(keys, groups, time, source=table.source, sample=sample)
        found.histograms[float(time)] = histogram
    return found


def _groups(keys: SizesKeys) -> list[dict[str, str | float]]:
    """List every combination of the values that `where` allows, each once."""
    choices = [value if isinstance(value, list) else [value] for value in keys.where.values()]
    combinations = dict.fromkeys(itertools.product(*choices))
    return [dict(zip(keys.where, values, strict=True)) for values in combinations]


def _select(
    keys: SizesKeys, table: Table, layout: BinLayout | None, where: dict[str, str | float]
) -> Selection:
    """Read one group of rows: the time, and then a single size, or a bin and its value."""
    time_columns = [keys.time] if keys.time else []
    if layout is not None:
        return select_bins(table, layout, time_columns, where, keys.decimal)
    assert keys.sizes is not None
    selection = table.select([*time_columns, keys.sizes], where, keys.decimal)
    if not time_columns:
        return at_time_zero(selection)
    if keys.wrap:
        selection.values[:, 0] = unwrapped(selection.values[:, 0], keys.wrap)
    return selection


def _of_bins(
    keys: SizesKeys, groups: list[Selection], time: float, *, source: str, sample: str
) -> Histogram:
    """Add up the groups' histograms at one time. `sample` names that time in messages."""
    histograms = []
    for group in groups:
        wanted = group.values[:, 0] == time
        if np.isnan(group.values[wanted, -1]).all():
            continue
        bins = checked_bins(group, source, wanted)
        counts = bins.values * (bins.upper - bins.lower) if keys.density else bins.values
        places = [group.places[row] for row in bins.rows]
        with at(sample):
            histograms.append(Histogram(bins.lower, bins.upper, counts, places))
    first = histograms[0]
    if not all(np.array_equal([h.lower, h.upper], [first.lower, first.upper]) for h in histograms):
        raise InputError(
            f"{sample}: the samples that where pools have different bins. Choose one of them."
        )
    return Histogram(first.lower, first.upper, sum(one.counts for one in histograms))


def _of_single_sizes(
    keys: SizesKeys, sizes: np.ndarray, places: np.ndarray, found: Sizes
) -> Histogram:
    """Bin the sizes of single cells, and add to `found` a warning of any that are left out."""
    if keys.density:
        raise InputError("density is for the values of bins, and not for single sizes.")
    wrong = sizes <= 0
    if wrong.mean() > _MOST_NOT_POSITIVE:
        raise InputError(
            f"{places[wrong][0]}: {wrong.sum()} of the sizes are 0 or less, as is this one. "
            "Check the column. Sizes must not be logarithms."
        )
    if wrong.any():
        place = f"{found.source}, {places[wrong][0]}"
        found.findings.append(Finding("sizes-not-positive", place=place, count=wrong.sum()))
    kept = sizes[~wrong & (sizes >= (keys.threshold or 0)) & (sizes <= (keys.ceiling or np.inf))]
    return Histogram.of_sizes(kept if len(kept) else sizes[~wrong])


def _converted(keys: SizesKeys, histogram: Histogram) -> Histogram:
    """Keep the bins within the threshold and the ceiling, and turn diameters into volumes."""
    lower, upper, counts = histogram.lower, histogram.upper, histogram.counts
    kept = within_limits(keys, lower, upper)
    if not counts[kept].any():
        raise InputError(
            f"no cell is within the threshold and the ceiling. The sizes run from "
            f"{histogram.span[0]:g} to {histogram.span[1]:g}: give both in the file's unit."
        )
    if keys.diameters:
        lower, upper = sphere_volumes(lower), sphere_volumes(upper)
    return Histogram(lower[kept], upper[kept], counts[kept] / common_factor(counts))
