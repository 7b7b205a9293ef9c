"""Finding and reading the tables that a study names."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from debjax.datasets.download import find_dataset
from debjax.errors import InputError
from debjax.study.data.conversion import factor
from debjax.study.locations import at
from debjax.study.spec.schema import SeriesKeys, SourceKeys, TableKeys
from debjax.support.findings import Finding
from debjax.tables.bins import BinLayout, select_bins
from debjax.tables.clocks import elapsed
from debjax.tables.coulter import read_coulter
from debjax.tables.read import frame_table, read_table, transposed
from debjax.tables.table import Clock, Column, Selection, Table

# The numbers that a spreadsheet stores for 1 January of 1990 and of 2060.
_FIRST_DAY_NUMBER = 32_874
_LAST_DAY_NUMBER = 58_441
_UNTIMED = ' For steady states, name their conditions, as in conditions = { D = "dilution" }.'


class Sources:
    """The tables of one study, each read once.

    Attributes:
        folder: The folder that relative paths start from.
        units: The study's units by name. A table that states its own is converted to these.
        origins: For each experiment, the date that its times are counted from, the file that
            gave it, and whether the study stated it.
        tables: The tables that have been read.
        time_headings: The heading of each column of times that has been read.
        findings: What looked wrong in the tables, but could be used.
    """

    def __init__(self, folder: Path, units: Mapping[str, str] | None = None):
        self.folder = folder
        self.units = {"t": "h"} if units is None else dict(units)
        self.origins: dict[str | None, tuple[str, str, bool]] = {}
        self.tables: dict[object, Table] = {}
        self._views: dict[object, Table] = {}
        self.time_headings: list[str] = []
        self.findings: list[Finding] = []

    def timed(
        self, keys: SourceKeys, *columns: Column, layout: BinLayout | None = None
    ) -> tuple[Table, Selection]:
        """Read the times, in the study's unit, and then the `columns`, whose last holds the values.

        For a table of histograms, give its `layout` in place of the columns.
        """
        is_series = isinstance(keys, SeriesKeys)
        if keys.time is None and (layout is None or layout.needs_time_column):
            hint = _UNTIMED if is_series else ""
            raise InputError(f'the key "time" is missing. It takes the time column\'s name.{hint}')
        if keys.group is not None:
            raise InputError("group is for a series, or a schedule under [parameters]. Use where.")
        table = self.table(keys, layout)
        selection = self._in_time_unit(table, keys, columns, layout)
        require_timed_values(selection, table.source)
        rows = np.flatnonzero(~np.isnan(selection.values[:, -1]))
        times = selection.values[rows, 0]
        # A table of bins may well be in order of size, and not of time.
        if layout is None and (is_series or len(columns) == 1):
            places = [f"{table.source}, {selection.places[row]}" for row in rows]
            self.findings += _steps_back(times, places)
        if _FIRST_DAY_NUMBER < times.min() <= times.max() < _LAST_DAY_NUMBER:
            self.findings.append(
                Finding("times-like-dates", source=table.source, first=times.min())
            )
        self.time_headings.append(selection.label(0))
        return table, selection

    def _in_time_unit(
        self, table: Table, keys: SourceKeys, columns: Sequence[Column], layout: BinLayout | None
    ) -> Selection:
        """Select the columns, and convert times or dates to the study's unit of time."""
        time, clock_column = keys.time if isinstance(keys.time, list) else (keys.time, None)
        since = None if keys.since is None else str(keys.since)
        origins = []

        def read_dates(cells: list[str], places: list[str]) -> np.ndarray:
            seconds, origin = elapsed(cells, places, keys.date_order, since)
            origins.append(origin)
            return seconds

        clock = Clock(read_dates, clock_column)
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
        if origins:
            self._require_one_origin(keys, origins[0], table.source)
        elif since is not None or keys.date_order is not None:
            raise InputError("since and date_order are for dates, and these are not. Remove them.")
        if (given := "s" if origins else keys.time_unit) is None:
            return found
        if "t" not in self.units:
            raise InputError(
                f"the times in {table.source} are to be converted, and the study has no unit of "
                'time. Give one, as in t = "h" under [units].'
            )
        with at("time_unit"):
            per_unit = factor(self.units["t"], given)
        # A time that is a round number should be one exactly, as a dose's or a schedule's is.
        found.values[:, 0] = [float(f"{time:.13g}") for time in found.values[:, 0] / per_unit]
        how = f"counted from {origins[0]}" if origins else f"converted from {given}"
        return dataclasses.replace(
            found,
            headings=[f"time ({self.units['t']})", *found.headings[1:]],
            notes=[*found.notes, f"times in {self.units['t']}, {how}"],
        )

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
                self.tables[known] = frame_table(keys.data, f"frame {len(self.tables) + 1}")
        else:
            path = self.path(keys)
            names = (keys.time, getattr(keys, "value", None))
            # Which sheet is meant may depend on the columns.
            names = tuple(k for k in names if isinstance(k, str) and path.suffix.lower() == ".xlsx")
            if (known := (path, keys.sheet, names)) not in self.tables:
                self.tables[known] = read_table(path, keys.sheet, names)
        if (view := (known, tuple(keys.missing), keys.transposed)) not in self._views:
            table = dataclasses.replace(self.tables[known], missing=tuple(keys.missing))
            self._views[view] = transposed(table) if keys.transposed else table
        return self._views[view]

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


def _steps_back(times: np.ndarray, places: list[str]) -> list[Finding]:
    """Warn of rare steps back in a column of times, which are more likely slips than intended."""
    rows = np.flatnonzero(np.diff(times) < 0) + 1
    if len(rows) > max(1, len(times) // 10):
        return []
    ends = [0, *rows, len(times)]
    rows = [
        b
        for a, b, c in zip(ends, rows, ends[2:], strict=False)
        if not _restarts(times[a:b], times[b:c])
    ]
    return [
        Finding("time-steps-back", place=places[row], before=times[row - 1], after=times[row])
        for row in rows[:3]
    ]


def _restarts(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Return whether the `later` times go over the `earlier` ones again, as a replicate's do."""
    if len(earlier) < 2 or len(later) < 2:
        return False
    slack = max(earlier[1] - earlier[0], np.ptp(earlier) / 10)
    # After one mistyped time, the next is back in order. After midnight, a clock begins earlier.
    goes_on = later[1] <= earlier[-1] and later[0] <= earlier[-2]
    return goes_on and abs(later[0] - earlier[0]) <= slack
