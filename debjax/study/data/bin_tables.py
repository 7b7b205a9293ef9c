"""What a series and an inversion share in reading histograms: layouts, files and conversions."""

import hashlib

import numpy as np
import pandas as pd

from debjax.errors import InputError
from debjax.study.data.sources import Sources, require_timed_values
from debjax.study.spec.schema import BinKeys
from debjax.tables.bin_checks import PerBin
from debjax.tables.bins import BinLayout, checked_bins, select_bins
from debjax.tables.coulter import is_coulter
from debjax.tables.table import Row, Table

# The keys that name columns, which a Coulter file does not have.
COLUMN_KEYS = frozenset({"edges", "centres", "counts", "sizes", "wide", "time", "where"})
# The keys that tell the samples of one table apart, or name that table.
_NOT_WITH_FILES = frozenset({"file", "data", "time", "wide", "wrap", "where", "sizes"})
# With fewer different counts than this, a common factor could be chance.
_FEWEST_FOR_FACTOR = 9


def layout_of(keys: BinKeys) -> BinLayout | None:
    """Return how a table holds its histograms, or `None` if the keys do not say that in full."""
    named = (keys.edges is not None) + (keys.centres is not None)
    if keys.wide:
        is_complete = keys.counts is None and named <= 1
    else:
        is_complete = keys.counts is not None and named == 1
    if not is_complete:
        return None
    if keys.wide and named and keys.time is not None:
        raise InputError(
            "the times of this wide table are its headings, since its rows are bins. Remove time."
        )
    return BinLayout(
        edges=keys.edges, centres=keys.centres, values=keys.counts, wide=keys.wide, wrap=keys.wrap
    )


def names_coulter(keys: BinKeys, sources: Sources) -> bool:
    """Tell whether the keys name Coulter Z2 files, and check that they name no other kind."""
    if keys.files is None:
        paths = [] if keys.file is None else [sources.path(keys)]
    else:
        paths = [sources.path(keys.model_copy(update={"file": name})) for name in keys.files]
    coulter = [path for path in paths if is_coulter(path)]
    if coulter and (others := [path for path in paths if path not in coulter]):
        raise InputError(
            f"{coulter[0]} is a Coulter Z2 file, and {others[0]} is not. Give files of one kind."
        )
    if coulter and (columns := _given(keys) & COLUMN_KEYS):
        raise InputError(
            f"{coulter[0]} is a Coulter Z2 file, which has no columns. Leave out {min(columns)}."
        )
    return bool(coulter)


def joined_files[K: BinKeys](keys: K, sources: Sources, coulter: bool) -> tuple[Table, K]:
    """Join the `files`, which hold one sample each, into a table with a row for each bin.

    Returns:
        That table, and the keys that read it.
    """
    assert keys.files is not None
    if unused := _given(keys) & _NOT_WITH_FILES:
        raise InputError(
            f"files lists one sample in each file, with its time. Leave out {min(unused)}."
        )
    layout = BinLayout(coulter=True) if coulter else layout_of(keys)
    if layout is None:
        raise InputError(
            f"{next(iter(keys.files))} is not a Coulter Z2 file, so name its columns: edges and "
            "counts, or centres and counts."
        )
    tables, frames, headings = [], [], []
    for name, time in keys.files.items():
        tables.append(table := sources.table(keys.model_copy(update={"file": name}), layout))
        selection = select_bins(table, layout, [], {}, keys.decimal)
        require_timed_values(selection, table.source)
        everything = np.ones(len(selection.values), bool)
        bins = checked_bins(selection, table.source, everything, keys.threshold)
        places = [f"{name}, {selection.places[row]}" for row in bins.rows]
        columns = {"lower": bins.lower, "upper": bins.upper, "count": bins.values}
        frames.append(pd.DataFrame({"time": str(time), "file": name, "place": places, **columns}))
        headings.append(selection.label(1))
    pooled = _pooled(pd.concat(frames, ignore_index=True))

    rows = [Row("the header", ["time", headings[0], "upper edge", "count"])]
    for place, time, *numbers in pooled[["place", "time", "lower", "upper", "count"]].to_numpy():
        # Seventeen decimals give back exactly the same number when they are read.
        rows.append(Row(place, [time, *(f"{number:.17e}" for number in numbers)]))
    notes = [f"{len(tables)} {'Coulter Z2 ' if coulter else ''}file{'s' if tables[1:] else ''}"]
    if len(set(keys.files.values())) < len(tables):
        notes.append("files of one time added together")
    checksum = hashlib.sha256("".join(table.checksum for table in tables).encode()).hexdigest()
    source = f"the files from {tables[0].source} on" if tables[1:] else tables[0].source
    if not tables[1:]:  # the source already names the file
        rows = [Row(row.place.rpartition(", ")[2], row.cells) for row in rows]
        checksum = tables[0].checksum
    sources.tables[source, checksum] = joined = Table(source, rows, notes, checksum, headed=True)
    columns = {"time": 1, "edges": [2, 3], "centres": None, "counts": 4, "decimal": "."}
    return joined, keys.model_copy(update=columns)


def sphere_volumes(diameters: PerBin | float) -> PerBin:
    """Give the volumes of spheres of these diameters."""
    return np.pi / 6 * np.asarray(diameters) ** 3


def within_limits(keys: BinKeys, lower: PerBin, upper: PerBin) -> np.ndarray:
    """Mark the bins that reach neither below the threshold nor above the ceiling."""
    threshold = -np.inf if keys.threshold is None else keys.threshold
    return (lower >= threshold) & (upper <= (keys.ceiling or np.inf))


def common_factor(counts: PerBin) -> int:
    """Find the whole factor that all the counts share, such as that of a dilution, or else 1.

    Counts that were scaled by it would overstate how many cells were measured.
    """
    are_whole = (counts % 1 == 0).all() and counts.max() < 2**53
    if not are_whole or len(np.unique(counts)) < _FEWEST_FOR_FACTOR:
        return 1
    return int(np.gcd.reduce(counts.astype(np.int64)))


def _given(keys: BinKeys) -> set[str]:
    return {key for key in keys.model_fields_set if getattr(keys, key) is not None}


def _pooled(bins: pd.DataFrame) -> pd.DataFrame:
    """Add up the files of each time, in the bins that they all have."""
    sums = {"place": ("place", "first"), "count": ("count", "sum"), "files": ("file", "size")}
    pooled = bins.groupby(["time", "lower", "upper"], sort=False, as_index=False).agg(**sums)
    files = bins.groupby("time")["file"].unique()
    pooled = pooled[pooled["files"] == pooled["time"].map(files.map(len))]
    for time, names in files.items():
        if 2 * (pooled["time"] == time).sum() * len(names) < (bins["time"] == time).sum():
            raise InputError(
                f"{names[0]} and {names[-1]} have the same time and different bins, so they cannot "
                "be added together. Check the times, or leave one out."
            )
    return pd.DataFrame(pooled)
