"""The one reader of tables of histograms, for a study's series and for an inversion.

Reading takes two steps, so that a fault in a sample that is not used does no harm. `select_bins`
brings every layout to one row for each bin of each sample. `checked_bins` then takes the rows that
the caller wants, finds their edges, checks them and sorts them.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from debjax.errors import InputError
from debjax.tables.bin_checks import PerBin, require_amounts, size_order
from debjax.tables.table import Clock, Column, Selection, Table
from debjax.tables.wide import first_column, unstack


@dataclasses.dataclass(frozen=True)
class BinLayout:
    """How a table holds its histograms.

    Attributes:
        edges: The columns of the lower and the upper edges.
        centres: The column of the bins' centres, if there are no edges.
        values: The column of what the bins hold. A wide table has none.
        wide: Whether the headings are numbers. They are the samples' times if `edges` or
            `centres` is given, and otherwise the bins' centres.
        coulter: Whether the file is a Coulter Z2 counter's, whose columns need no names.
        wrap: The period after which the times return to 0, such as 24 for hours of the day.
    """

    edges: Sequence[Column] | None = None
    centres: Column | None = None
    values: Column | None = None
    wide: bool = False
    coulter: bool = False
    wrap: float | None = None

    @property
    def size_columns(self) -> list[Column]:
        """The columns that say which bin a row is: its two edges, its centre, or none."""
        if self.edges is not None:
            return list(self.edges)
        return [] if self.centres is None else [self.centres]

    @property
    def needs_time_column(self) -> bool:
        """Whether only a named column can give the samples their times."""
        return not (self.wide or self.coulter)


@dataclasses.dataclass(frozen=True)
class CheckedBins:
    """The bins that have a value, in order of time and then of size.

    Attributes:
        rows: Each bin's row in the selection that it was taken from.
        lower: Each bin's lower edge.
        upper: Each bin's upper edge.
        values: What the table gives for each bin.
    """

    rows: Int[np.ndarray, " bins"]
    lower: PerBin
    upper: PerBin
    values: PerBin


def select_bins(
    table: Table,
    layout: BinLayout,
    sample_columns: Sequence[Column],
    where: Mapping[str, str | float],
    decimal: str | None,
    clock: Clock | None = None,
) -> Selection:
    """Read a table of any layout as one row for each bin of each sample.

    Args:
        table: The table to read.
        layout: How it holds its histograms.
        sample_columns: The columns that tell the samples apart: the time, or the conditions.
            With none, a wide table's times are its headings or its first column, and any other
            table is one sample at the time 0.
        where: The value that each of these columns must have in the rows to read.
        decimal: The decimal mark, or `None` to find it from the cells.
        clock: How to read dates in the first of the `sample_columns`.

    Returns:
        The sample's columns, then the bin's two edges or its centre, and last its value.
    """
    if layout.coulter:
        selection = table.select([1, 2, 3], decimal=".")
        selection = at_time_zero(dataclasses.replace(selection, notes=list(table.notes)))
    elif layout.wide and layout.size_columns:
        selection = _with_times_as_headings(table, layout.size_columns, where, decimal)
    elif layout.wide:
        selection = unstack(table, sample_columns or [first_column(table)], where, decimal, clock)
    else:
        assert layout.values is not None
        columns = [*sample_columns, *layout.size_columns, layout.values]
        selection = table.select(columns, where, decimal, clock=clock)
        if not sample_columns:
            selection = at_time_zero(selection)
    if layout.wrap:
        selection.values[:, 0] = unwrapped(selection.values[:, 0], layout.wrap)
    return selection


def checked_bins(
    selection: Selection,
    source: str,
    wanted: Bool[np.ndarray, " rows"],
    threshold: float | None = None,
) -> CheckedBins:
    """Check and sort the bins in some rows, and leave out those whose value is blank.

    Args:
        selection: The time, then the two edges or the centre, and last the value.
        source: The file's name, for messages.
        wanted: Which rows to use. At least one of them must have a value.
        threshold: A bin that ends at or below this size may hold any value, since the caller
            will not use it.
    """
    times = selection.values[:, 0]
    sizes = selection.values[:, 1:-1]
    values = selection.values[:, -1]
    filled = wanted & ~np.isnan(values)
    has_size = ~np.isnan(sizes).any(axis=1)

    def places(rows: np.ndarray) -> list[str]:
        return [f"{source}, {selection.places[row]}" for row in rows]

    if lacking := places(np.flatnonzero(filled & ~has_size)):
        what = "an edge" if sizes.shape[1] == 2 else "its size"
        raise InputError(f"{lacking[0]}: the bin lacks {what}. Fill it in, or remove the row.")

    edges = np.full((len(times), 2), np.nan)
    samples = []
    for time in np.unique(times[filled]):
        # A bin with a blank value still marks where its neighbours end.
        rows = np.flatnonzero(wanted & has_size & (times == time))
        if sizes.shape[1] == 2:
            edges[rows] = sizes[rows]
        else:
            edges[rows] = _edges_about(sizes[rows, 0], places(rows))
        rows = rows[filled[rows]]
        samples.append(rows[size_order(edges[rows, 0], edges[rows, 1], places(rows))])
    rows = np.concatenate(samples)
    used = rows if threshold is None else rows[edges[rows, 1] > threshold]
    require_amounts(values[used], places(used))
    return CheckedBins(rows=rows, lower=edges[rows, 0], upper=edges[rows, 1], values=values[rows])


def at_time_zero(selection: Selection) -> Selection:
    """Put a column of zeros in front, as the times of a table that has none."""
    values = np.pad(selection.values, ((0, 0), (1, 0)))
    return dataclasses.replace(selection, values=values, headings=["", *selection.headings])


def unwrapped(times: Float[np.ndarray, " rows"], period: float) -> Float[np.ndarray, " rows"]:
    """Turn times on a clock that returns to 0 after each `period` into times that keep rising."""
    filled = ~np.isnan(times)
    times = times.copy()
    times[filled] += period * np.cumsum(np.diff(times[filled], prepend=-np.inf) < 0)
    return times


def _with_times_as_headings(
    table: Table,
    size_columns: Sequence[Column],
    where: Mapping[str, str | float],
    decimal: str | None,
) -> Selection:
    """Read a wide table that has a row for each bin, and list it one sample after another."""
    cells = unstack(table, size_columns, where, decimal)
    bins = len({place.split(",")[0] for place in cells.places})
    samples = len(cells.values) // max(bins, 1)
    by_sample = np.argsort(np.arange(len(cells.values)) % samples, kind="stable")
    time_first = [-2, *range(len(size_columns)), -1]
    return Selection(
        values=cells.values[by_sample][:, time_first],
        headings=[cells.headings[i] for i in time_first],
        places=[cells.places[i] for i in by_sample],
        notes=cells.notes,
        sides=np.zeros(len(by_sample), int),
    )


def _edges_about(centres: PerBin, places: Sequence[str]) -> Float[np.ndarray, "bins 2"]:
    """Put each bin's edges half way to its neighbours.

    Half way is measured on the linear or the logarithmic scale, whichever spaces the centres more
    evenly.
    """
    sizes, first_rows, rank = np.unique(centres, return_index=True, return_inverse=True)
    if len(sizes) < len(centres):
        repeat = np.setdiff1d(np.arange(len(centres)), first_rows)[0]
        raise InputError(
            f"{places[repeat]}: the size {centres[repeat]:g} comes twice in one sample. If the "
            "table holds several samples, choose one with where; if the times are those of a "
            "clock, give wrap, as in 24."
        )
    if len(sizes) < 3:
        raise InputError(
            f"{places[0]}: there must be three or more size classes in a sample, to show where "
            "each ends. Give more, or give their edges."
        )

    def unevenness(positions: np.ndarray) -> float:
        return float(np.std(np.log(np.diff(positions))))

    is_geometric = sizes[0] > 0 and unevenness(np.log(sizes)) < unevenness(sizes)
    positions = np.log(sizes) if is_geometric else sizes
    middles = (positions[1:] + positions[:-1]) / 2
    first = 2 * positions[:1] - middles[:1]
    last = 2 * positions[-1:] - middles[-1:]
    edges = np.concatenate([first, middles, last])
    edges = np.exp(edges) if is_geometric else np.maximum(edges, min(sizes[0], 0.0))
    return np.column_stack([edges[rank], edges[rank + 1]])
