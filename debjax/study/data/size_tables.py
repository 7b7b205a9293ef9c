"""Size distributions from a user's file: a long or wide table, single sizes, or a Z2 file."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from debjax.errors import InputError
from debjax.inversion.histogram import Histogram
from debjax.study.data.sources import Sources
from debjax.study.data.units import value_unit
from debjax.study.locations import at
from debjax.study.spec.schema import SizesKeys
from debjax.support.findings import Finding, listed
from debjax.tables.coulter import is_coulter, read_coulter
from debjax.tables.numbers import is_number
from debjax.tables.table import Selection
from debjax.tables.wide import edges_about, unstack, unwrapped

_LAYOUTS = (
    "Name the columns: edges and counts, or centres and counts, for bins; sizes, for one size in "
    "each row; or wide, where the headings are sizes or times."
)


@dataclasses.dataclass
class Sizes:
    """What one table holds.

    Attributes:
        source: the file, for messages.
        histograms: by time. The only one of a table without times is at 0.
        unit: of the sizes, if the table tells.
        time_heading: of the column of times.
        notes: how it was read.
        findings: what was left out, and looks wrong.
    """

    source: str
    histograms: dict[float, Histogram] = dataclasses.field(default_factory=dict)
    unit: str = ""
    time_heading: str = ""
    notes: list[str] = dataclasses.field(default_factory=list)
    findings: list[Finding] = dataclasses.field(default_factory=list)

    def only(self) -> Histogram:
        """The histogram, or an `InputError` if there are several."""
        if len(self.histograms) > 1:
            times = ", ".join(f"{time:g}" for time in list(self.histograms)[:12])
            raise InputError(
                f"{self.source} holds {len(self.histograms)} samples ({times}). Choose one with at."
            )
        return next(iter(self.histograms.values()))


def read_size_table(keys: SizesKeys, sources: Sources) -> Sizes:
    """Read, check and convert the histograms that `keys` describe."""
    columns = keys.model_fields_set & {
        "edges",
        "centres",
        "counts",
        "sizes",
        "wide",
        "time",
        "where",
    }
    if keys.histogram is not None:
        if not isinstance(keys.histogram, Histogram) or columns:
            raise InputError("histogram takes a debjax.Histogram, and no columns.")
        found = Sizes("a histogram", {0.0: keys.histogram})
    elif keys.file is not None and is_coulter(path := sources.path(keys)):
        if columns:
            raise InputError(
                f"{path} is a Coulter Z2 file, which has no columns. Leave out {min(columns)}."
            )
        found, keys = _from_coulter(keys, sources), keys.model_copy(update={"diameters": True})
    else:
        found = _from_table(keys, sources)
    with at(found.source):
        found.histograms = {t: _converted(keys, one) for t, one in found.histograms.items()}
    if keys.diameters:
        found.unit = f"{found.unit}^3" if found.unit else ""
        found.notes.append("diameters turned into the volumes of spheres")
    return found


def _from_coulter(keys: SizesKeys, sources: Sources) -> Sizes:
    path = sources.path(keys)
    edges, heights, places = read_coulter(path)
    first = int(np.argmax(heights != 0))
    with at(str(path)):
        histogram = Histogram(edges[first:-1], edges[first + 1 :], heights[first:], places[first:])
    notes = ["a Coulter Z2 file", f"{first} empty bins below the counter's threshold left out"]
    return Sizes(str(path), {0.0: histogram}, "um", notes=notes[: 1 + bool(first)])


def _from_table(keys: SizesKeys, sources: Sources) -> Sizes:
    table = sources.table(keys)
    given = [key for key in ("edges", "centres", "sizes") if getattr(keys, key) is not None]
    binned = given in (["edges"], ["centres"])
    fits = (binned or not given) if keys.wide else (binned or given == ["sizes"])
    if not fits or (keys.counts is not None) != (binned and not keys.wide):
        headings = [cell for cell in table.rows[0].cells if cell and not is_number(cell)]
        known = f" Its first row has {listed(headings[:12])}." if headings else ""
        raise InputError(f"{table.source}: {_LAYOUTS}{known}")
    selections = list(_selections(keys, sources))
    rows = np.concatenate([selection.values for selection in selections])
    places = np.array([place for selection in selections for place in selection.places])
    group = np.concatenate([np.full(len(s.values), i) for i, s in enumerate(selections)])
    first = selections[0]
    found = Sizes(table.source, unit=value_unit(first.headings[1]) or "", notes=list(first.notes))
    found.time_heading = first.headings[0]
    filled = ~np.isnan(rows[:, -1])
    if not filled.any():
        raise InputError(f'{table.source} has no numbers in column "{first.headings[-1]}".')
    for i in np.flatnonzero(filled & np.isnan(rows).any(axis=1)):
        lacking = "a time" if np.isnan(rows[i, 0]) else "its size"
        raise InputError(f"{table.source}, {places[i]}: this lacks {lacking}. Fill it in.")
    if not filled.all():
        found.notes.append(f"{(~filled).sum()} blank values left out")
        if keys.sizes is None and not np.isnan(rows[~filled, 1]).all():
            place = f"{table.source}, {places[~filled][0]}"
            found.findings.append(Finding("blank-count", place=place))
    times = np.unique(rows[filled, 0])
    if keys.at is not None and keys.at not in times:
        shown = ", ".join(f"{time:g}" for time in times[:30])
        raise InputError(f"{table.source} has no sample at {keys.at:g}. Its times are {shown}.")
    for time in times if keys.at is None else [keys.at]:
        own = rows[:, 0] == time
        with at(table.source + (f", time {time:g}" if len(times) > 1 else "")):
            if keys.sizes is None:
                parts = [own & (group == i) for i in np.unique(group[own & filled])]
                histogram = _added([_binned(keys, rows[part, 1:], places[part]) for part in parts])
            else:
                histogram = _single(keys, rows[own & filled, 1], places[own & filled], found)
        found.histograms[float(time)] = histogram
    return found


def _selections(keys: SizesKeys, sources: Sources) -> Iterator[Selection]:
    """For each group that `where` allows: the time, then the size, or the bin and its count."""
    table, named = sources.table(keys), keys.edges or [keys.centres] * (keys.centres is not None)
    choices = [value if isinstance(value, list) else [value] for value in keys.where.values()]
    for choice in dict.fromkeys(itertools.product(*choices)):
        where, columns = (
            dict(zip(keys.where, choice, strict=True)),
            [c for c in named if c is not None],
        )
        if not keys.wide:
            columns += [column for column in (keys.counts, keys.sizes) if column is not None]
            found = table.select(
                [keys.time, *columns] if keys.time else columns, where, keys.decimal
            )
            if not keys.time:
                values = np.pad(found.values, ((0, 0), (1, 0)))
                found = dataclasses.replace(found, values=values, headings=["", *found.headings])
        elif columns:  # the headings are times
            found = unstack(table, columns, where, keys.decimal)
            samples = len(found.values) // max(len({p.split(",")[0] for p in found.places}), 1)
            order = np.argsort(np.arange(len(found.values)) % samples, kind="stable")
            moved = [-2, *range(len(columns)), -1]
            headings, places = [found.headings[i] for i in moved], [found.places[i] for i in order]
            found = Selection(found.values[order][:, moved], headings, places, found.notes)
        else:
            found = unstack(table, [keys.time or 1], where, keys.decimal)
        if keys.wrap:
            found.values[:, 0] = unwrapped(found.values[:, 0], keys.wrap)
        yield found


def _binned(keys: SizesKeys, rows: np.ndarray, places: np.ndarray) -> Histogram:
    placed = ~np.isnan(rows[:, :-1]).any(axis=1)
    rows, places = rows[placed], places[placed]
    if (np.diff(rows[:, 0]) < 0).all():
        rows, places = rows[::-1], places[::-1]
    if keys.edges is None and len(np.unique(rows[:, 0])) < len(rows):
        raise InputError(
            "a size comes twice in one sample. If the table holds several samples, choose one with "
            "where; if the times are those of a clock, give wrap, as in 24."
        )
    lower, upper = rows.T[:2] if keys.edges else edges_about(rows[:, 0])
    filled = ~np.isnan(rows[:, -1])
    counts = rows[:, -1] * (upper - lower if keys.density else 1.0)
    return Histogram(lower[filled], upper[filled], counts[filled], list(places[filled]))


def _added(histograms: list[Histogram]) -> Histogram:
    first = histograms[0]
    if not all(np.array_equal([h.lower, h.upper], [first.lower, first.upper]) for h in histograms):
        raise InputError("the samples that where pools have different bins. Choose one of them.")
    return Histogram(first.lower, first.upper, sum(one.counts for one in histograms))


def _single(keys: SizesKeys, sizes: np.ndarray, places: np.ndarray, found: Sizes) -> Histogram:
    if keys.density:
        raise InputError("density is for the values of bins, and not for single sizes.")
    if (wrong := sizes <= 0).mean() > 0.02:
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
    """Within the limits, as volumes, and as the counts that any common factor had multiplied."""
    lower, upper, counts = histogram.lower, histogram.upper, histogram.counts
    kept = (lower >= (keys.threshold or 0)) & (upper <= (keys.ceiling or np.inf))
    if not counts[kept].any():
        raise InputError(
            f"no cell is within the threshold and the ceiling. The sizes run from "
            f"{histogram.span[0]:g} to {histogram.span[1]:g}: give both in the file's unit."
        )
    if keys.diameters:
        lower, upper = np.pi / 6 * lower**3, np.pi / 6 * upper**3
    if histogram.is_counted and counts.max() < 2**53 and len(np.unique(counts)) > 8:
        counts = counts / np.gcd.reduce(counts.astype(np.int64))
    return Histogram(lower[kept], upper[kept], counts[kept])
