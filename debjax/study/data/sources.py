"""Finding and reading the tables that a study names."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from debjax.datasets.download import find_dataset
from debjax.errors import InputError
from debjax.study.data.conversion import factor
from debjax.study.data.time_checks import check_like_dates, check_steps_back
from debjax.study.locations import at
from debjax.study.spec.schema import SeriesKeys, SourceKeys, TableKeys
from debjax.support.findings import Finding
from debjax.tables.bins import BinLayout, select_bins
from debjax.tables.clocks import Elapsed, TimeKeys, elapsed
from debjax.tables.coulter import read_coulter
from debjax.tables.headers import has_names
from debjax.tables.read import frame_table, read_table, transposed
from debjax.tables.rows import Reading
from debjax.tables.table import Clock, Column, Selection, Table

FRAME_FILES = "debjax_files"
"""The key of a frame's `attrs` with the checksums of the files that it was made from, by name.

Messages name the first of them.
"""

_UNTIMED = ' For steady states, name their conditions, as in conditions = { D = "dilution" }.'


class Sources:
    """The tables of one study, each read once.

    Attributes:
        folder: The folder that relative paths start from.
        units: The study's units by name. A table that states its own is converted to these.
        origins: For each experiment, the date that its times are counted from, the file that
            gave it, and whether the study stated it.
        tables: The tables that have been read.
        checksums: Those of the files that any of them was made from.
        time_headings: The heading of each column of times that has been read.
        conversions: The file, column, units and factor of each column that has been converted.
        findings: What looked wrong in the tables, but could be used.
    """

    def __init__(self, folder: Path, units: Mapping[str, str] | None = None):
        self.folder = folder
        self.units = {"t": "h"} if units is None else dict(units)
        self.origins: dict[str | None, tuple[str, str, bool]] = {}
        self.tables: dict[object, Table] = {}
        self.checksums: dict[str, str] = {}
        self._views: dict[object, Table] = {}
        self.time_headings: list[str] = []
        self.conversions: list[dict[str, str | float]] = []
        self.findings: list[Finding] = []

    def timed(
        self,
        keys: SourceKeys,
        *columns: Column,
        layout: BinLayout | None = None,
        table: Table | None = None,
    ) -> tuple[Table, Selection]:
        """Read the times, in the study's unit, and then the `columns`, whose last holds the values.

        For a table of histograms, give its `layout` in place of the columns. A `table` that is
        already at hand is read in place of the one that the keys name.
        """
        is_series = isinstance(keys, SeriesKeys)
        if keys.time is None and (layout is None or layout.needs_time_column):
            hint = _UNTIMED if is_series else ""
            raise InputError(f'the key "time" is missing. It takes the time column\'s name.{hint}')
        if keys.group is not None:
            raise InputError("group is for a series, or a schedule under [parameters]. Use where.")
        table = table or self.table(keys, layout)
        selection = self._in_time_unit(table, keys, columns, layout)
        require_timed_values(selection, table.source)
        rows = np.flatnonzero(~np.isnan(selection.values[:, -1]))
        times = selection.values[rows, 0]
        # A table of bins may well be in order of size, and not of time.
        if layout is None and (is_series or len(columns) == 1):
            places = [f"{table.source}, {selection.places[row]}" for row in rows]
            self.findings += check_steps_back(times, places)
        self.time_headings.append(selection.label(0))
        return table, selection

    def _in_time_unit(
        self, table: Table, keys: SourceKeys, columns: Sequence[Column], layout: BinLayout | None
    ) -> Selection:
        """Select the columns, and convert times or dates to the study's unit of time."""
        time, clock_column = keys.time if isinstance(keys.time, list) else (keys.time, None)
        since = None if keys.since is None else str(keys.since)
        unit = None if keys.time_unit is None else _seconds_in(keys.time_unit)
        read: list[Elapsed] = []

        def read_times(cells: list[str], places: list[str], heading: str) -> np.ndarray | None:
            stated = TimeKeys(keys.date_order, since, unit, keys.decimal)
            if (times := elapsed(cells, places, heading, stated)) is None:
                return None
            read.append(times)
            return times.seconds

        clock = Clock(read_times, clock_column)
        time_columns = [] if time is None else [time]
        if layout is None:
            found = table.select(
                [*time_columns, *columns],
                where=keys.where,
                decimal=keys.decimal,
                limits=isinstance(keys, SeriesKeys),
                clock=clock,
            )
        else:
            found = select_bins(table, layout, time_columns, keys.where, keys.decimal, clock)
        if not read and (since is not None or keys.date_order is not None):
            raise InputError("since and date_order are for dates, and these are not. Remove them.")
        if (given := "s" if read else keys.time_unit) is None:
            self.findings += check_like_dates(found.values[:, 0], table.source)
            return found
        if "t" not in self.units:
            raise InputError(
                f"the times in {table.source} are to be converted, and the study has no unit of "
                'time. Give one, as in t = "h" under [units].'
            )
        wanted = self.units["t"]
        with at("time_unit"):
            per_unit = factor(wanted, given)
        # A time that is a round number should be one exactly, as a dose's or a schedule's is.
        found.values[:, 0] = [float(f"{time:.13g}") for time in found.values[:, 0] / per_unit]
        if read:
            how = self._how_elapsed(read[0], keys, table.source)
        else:
            self.findings += check_like_dates(found.values[:, 0] * per_unit, table.source, unit)
            how = self.converted(table.source, found.headings[0], given, wanted)
        return dataclasses.replace(
            found,
            headings=[f"time ({wanted})", *found.headings[1:]],
            notes=[*found.notes, f"times in {wanted}, {how}"],
        )

    def converted(self, source: str, column: str, given: str, wanted: str) -> str:
        """Record that a column was converted, and return a note that says how."""
        by = factor(given, wanted)
        record = {"file": source, "column": column, "from": given, "to": wanted, "factor": by}
        if record not in self.conversions:
            self.conversions.append(record)
        return f"converted from {given} by a factor of {by:.6g}"

    def _how_elapsed(self, times: Elapsed, keys: SourceKeys, source: str) -> str:
        """Check times that were not plain numbers, and return a note on how they were read."""
        if keys.time_unit is not None and not times.uses_unit:
            unused = Finding(
                "time-unit-unused", source=source, unit=keys.time_unit, form=times.form
            )
            self.findings.append(unused)
        if not times.origin:
            return f"read as {times.form}"
        self._require_one_origin(keys, times.origin, source)
        return f"read as {times.form} and counted from {times.origin}"

    def _require_one_origin(self, keys: SourceKeys, origin: str, source: str) -> None:
        """Refuse tables that count from different dates, since they would be out of step."""
        mend = f'Say when the run starts in each, as in since = "{origin}".'
        if keys.since is None and not isinstance(keys, SeriesKeys):
            raise InputError(f"{source} has dates, which must agree with the series'. {mend}")
        is_stated = keys.since is not None
        other, elsewhere, other_is_stated = self.origins.setdefault(
            getattr(keys, "experiment", None), (origin, source, is_stated)
        )
        if other != origin and not (is_stated and other_is_stated):
            raise InputError(f"{source} begins at {origin}, but {elsewhere} at {other}. {mend}")

    def table(self, keys: TableKeys, layout: BinLayout | None = None) -> Table:
        """Return the table that the keys name. A `layout` may say that it is a Coulter file."""
        if layout is not None and layout.coulter:
            return read_coulter(self.path(keys))
        if (keys.file is None) == (keys.data is None):
            raise InputError('give the table as file = "NAME.csv" (or in Python as data=frame).')
        if keys.data is not None:
            known = id(keys.data)
            if known not in self.tables:
                self.tables[known] = self._frame(keys.data)
        else:
            known = self._read(keys)
        stated = {field.name: getattr(keys, field.name) for field in dataclasses.fields(Reading)}
        reading = dataclasses.replace(Reading(**stated), missing=tuple(keys.missing))
        if (view := (known, reading, keys.transposed)) not in self._views:
            table = dataclasses.replace(self.tables[known], reading=reading, findings=self.findings)
            self._views[view] = transposed(table) if keys.transposed else table
        return self._views[view]

    def _frame(self, frame: pd.DataFrame) -> Table:
        if not (files := frame.attrs.get(FRAME_FILES)):
            return frame_table(frame, f"frame {len(self.tables) + 1}")
        self.checksums |= files
        table = frame_table(frame, source := next(iter(files)))
        return dataclasses.replace(table, notes=["a PEtab table"], checksum=files[source])

    def _read(self, keys: TableKeys) -> object:
        """Read a file, unless that has been done, and return its key in `tables`.

        The names of columns show which sheet is meant, and which separator and encoding a text has.
        Many series may share a text, so it is read again with their names only if it lacks them.
        """
        path, names = self.path(keys), _headings_named(keys)
        if path.suffix.lower() != ".xlsx":
            if (plain := (path, keys.sheet, keys.encoding)) not in self.tables:
                self.tables[plain] = read_table(path, keys.sheet, names, keys.encoding)
            if keys.transposed or has_names(self.tables[plain].rows, names):
                return plain
        if (known := (path, keys.sheet, keys.encoding, *names)) not in self.tables:
            self.tables[known] = read_table(path, keys.sheet, names, keys.encoding)
        return known

    def path(self, keys: TableKeys) -> Path:
        """Return the path of the file that the keys name, whether or not it exists."""
        folder = self.folder if keys.dataset is None else find_dataset(keys.dataset)
        path = folder / str(keys.file)
        if not os.path.exists(path):  # a study saved on Windows may use backslashes
            path = folder / str(keys.file).replace("\\", "/")
        # A relative path is shorter in messages.
        return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def require_timed_values(selection: Selection, source: str) -> None:
    """Raise an `InputError` unless the last column has values, each with a time in the first."""
    times = selection.values[:, 0]
    values = selection.values[:, -1]
    untimed = np.isnan(times) & ~np.isnan(values)
    if untimed.any():
        row = int(untimed.argmax())
        raise InputError(
            f"{source}, {selection.places[row]}: the value {values[row]:g} has no time. "
            "Fill in the time, or remove the row."
        )
    if np.isnan(values).all():
        raise InputError(f'{source} has no numbers in column "{selection.headings[-1]}".')


def _headings_named(keys: TableKeys) -> list[str]:
    """List the columns that the keys ask for by name."""
    named = [getattr(keys, key, None) for key in ("time", "value", "counts", "sizes")]
    named[2:2] = keys.group_columns if isinstance(keys, SourceKeys) else []
    return [name for name in named if isinstance(name, str)]


def _seconds_in(unit: str) -> float:
    """Return the length of a unit of time, or infinity for a study's own, such as "generations"."""
    try:
        return factor(unit, "s")
    except InputError:
        return np.inf
