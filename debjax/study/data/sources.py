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
from debjax.tables.clocks import elapsed
from debjax.tables.read import frame_table, read_table, transposed
from debjax.tables.table import Clock, Column, Selection, Table

# What a spreadsheet stores for the years 1990 to 2060.
_DAY_NUMBERS = (32_874, 58_441)
_UNTIMED = ' For steady states, name their conditions, as in conditions = { D = "dilution" }.'


class Sources:
    """The tables of one study, each read once.

    A relative path is relative to `folder`. A table that states a unit is converted to `units`.
    """

    def __init__(self, folder: Path, units: Mapping[str, str] | None = None):
        self.folder, self.units = folder, {"t": "h", **(units or {})}
        self.origins: dict[str | None, tuple[str, str, bool]] = {}
        self.tables: dict[object, Table] = {}
        self._views: dict[object, Table] = {}
        self.time_headings: list[str] = []
        self.findings: list[Finding] = []

    def timed(self, keys: SourceKeys, *columns: Column) -> tuple[Table, Selection]:
        """The time column and others, of which the last holds the values, from one table."""
        if keys.time is None:
            raise InputError(
                'the key "time" is missing. It takes the time column\'s name.'
                + _UNTIMED * isinstance(keys, SeriesKeys)
            )
        if keys.group is not None:
            raise InputError("group is for a series, or a schedule under [parameters]. Use where.")
        table = self.table(keys)
        plain = isinstance(keys, SeriesKeys) and not keys.bins
        selection = self._in_time_unit(table, keys, columns, plain)
        times, *_, values = selection.values.T
        for row in np.flatnonzero(np.isnan(times) & ~np.isnan(values)):
            raise InputError(
                f"{table.source}, {selection.places[row]}: the value {values[row]:g} has no time. "
                "Fill in the time, or remove the row."
            )
        if np.isnan(values).all():
            raise InputError(f'{table.source} has no numbers in column "{selection.headings[-1]}".')
        rows = np.flatnonzero(~np.isnan(values))
        places = [f"{table.source}, {selection.places[row]}" for row in rows]
        if plain or len(columns) == 1:  # a table of bins may well be in order of size
            self.findings += _steps_back(times[rows], places)
        if _DAY_NUMBERS[0] < times[rows].min() <= times[rows].max() < _DAY_NUMBERS[1]:
            first = times[rows].min()
            self.findings.append(Finding("times-like-dates", source=table.source, first=first))
        self.time_headings.append(selection.label(0))
        return table, selection

    def _in_time_unit(
        self, table: Table, keys: SourceKeys, columns: Sequence[Column], limits: bool
    ) -> Selection:
        time, beside = keys.time if isinstance(keys.time, list) else (keys.time, None)
        since, origins = None if keys.since is None else str(keys.since), []

        def read(cells: list[str], places: list[str]) -> np.ndarray:
            seconds, origin = elapsed(cells, places, keys.date_order, since)
            origins.append(origin)
            return seconds

        assert time is not None
        found = table.select(
            [time, *columns], keys.where, keys.decimal, limits, Clock(read, beside)
        )
        if origins:
            self._require_one_origin(keys, origins[0], table.source)
        elif since is not None or keys.date_order is not None:
            raise InputError("since and date_order are for dates, and these are not. Remove them.")
        if (given := "s" if origins else keys.time_unit) is None:
            return found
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
        """Tables that each counted from their own first date would be out of step."""
        mend = f'Say when the run starts in each, as in since = "{origin}".'
        if keys.since is None and not isinstance(keys, SeriesKeys):
            raise InputError(f"{source} has dates, which must agree with the series'. {mend}")
        own = origin, source, keys.since is not None
        other, elsewhere, stated = self.origins.setdefault(getattr(keys, "experiment", None), own)
        if other != origin and not (stated and own[2]):
            raise InputError(f"{source} begins at {origin}, but {elsewhere} at {other}. {mend}")

    def table(self, keys: TableKeys) -> Table:
        """The table that the keys name."""
        if (keys.file is None) == (keys.data is None):
            raise InputError('give the table as file = "NAME.csv" (or in Python as data=frame).')
        if keys.data is not None:
            known = id(keys.data)
            if known not in self.tables:
                self.tables[known] = frame_table(keys.data, f"frame {len(self.tables) + 1}")
        else:
            path, names = self.path(keys), (keys.time, getattr(keys, "value", None))
            # Which sheet is meant may depend on the columns.
            names = tuple(k for k in names if isinstance(k, str) and path.suffix.lower() == ".xlsx")
            if (known := (path, keys.sheet, names)) not in self.tables:
                self.tables[known] = read_table(path, keys.sheet, names)
        if (view := (known, tuple(keys.missing), keys.transposed)) not in self._views:
            table = dataclasses.replace(self.tables[known], missing=tuple(keys.missing))
            self._views[view] = transposed(table) if keys.transposed else table
        return self._views[view]

    def path(self, keys: TableKeys) -> Path:
        """Where the file that the keys name should be."""
        folder = self.folder if keys.dataset is None else find_dataset(keys.dataset)
        path = folder / str(keys.file)
        if not os.path.exists(path):  # a study saved on Windows may use backslashes
            path = folder / str(keys.file).replace("\\", "/")
        # Shorter in messages.
        return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _steps_back(times: np.ndarray, places: list[str]) -> list[Finding]:
    """A rare step back in an ordered column is likelier a slip than a choice."""
    rows = np.flatnonzero(np.diff(times) < 0) + 1
    if len(rows) > max(1, len(times) // 10):
        return []
    return [
        Finding("time-steps-back", place=places[row], before=times[row - 1], after=times[row])
        for row in rows[:3]
    ]
