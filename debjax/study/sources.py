"""Finding and reading the tables that a study names."""

import os
from pathlib import Path

import numpy as np
import platformdirs

from debjax.errors import InputError, suggest
from debjax.study.schema import SeriesKeys, SourceKeys, TableKeys
from debjax.study.tables import Column, Selection, Table, frame_table, read_table

_UNTIMED = ' For steady states, name their conditions, as in conditions = { D = "dilution" }.'


class Sources:
    """The tables of one study, each read once. A relative path is relative to `folder`."""

    def __init__(self, folder: Path):
        self.folder = folder
        self.tables: dict[object, Table] = {}
        self.time_headings: list[str] = []
        self.warnings: list[str] = []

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
        selection = table.select([keys.time, *columns], keys.where, keys.decimal, plain)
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
            self.warnings += _steps_back(times[rows], places)
        self.time_headings.append(selection.headings[0])
        return table, selection

    def table(self, keys: TableKeys) -> Table:
        """The table that the keys name."""
        if (keys.file is None) == (keys.data is None):
            raise InputError('give the table as file = "NAME.csv" (or in Python as data=frame).')
        if keys.data is not None:
            return self.tables.setdefault(
                id(keys.data), frame_table(keys.data, f"frame {len(self.tables) + 1}")
            )
        if (path := self.path(keys)) not in self.tables:
            self.tables[path] = read_table(path)
        return self.tables[path]

    def path(self, keys: TableKeys) -> Path:
        """Where the file that the keys name should be."""
        folder = self.folder if keys.dataset is None else find_dataset(keys.dataset)
        path = folder / str(keys.file)
        if not os.path.exists(path):  # a study saved on Windows may use backslashes
            path = folder / str(keys.file).replace("\\", "/")
        # Shorter in messages.
        return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def find_dataset(name: str) -> Path:
    """The data set's folder: under `DEBJAX_DATA`, or else in the user's cache."""
    named = os.environ.get("DEBJAX_DATA")
    roots = [*([Path(named)] if named else []), platformdirs.user_cache_path("debjax") / "data"]
    for root in roots:
        if os.path.isdir(root / name):
            return root / name
    if not named:
        raise InputError(
            f'the data set "{name}" was not found. Set the environment variable DEBJAX_DATA to '
            f"the folder that holds a folder named {name}."
        )
    present = sorted(path.name for path in Path(named).glob("*") if path.is_dir())
    hint = suggest(name, present) if present else "That folder is empty or does not exist."
    raise InputError(f'there is no data set "{name}" in {named}, which DEBJAX_DATA names. {hint}')


def _steps_back(times: np.ndarray, places: list[str]) -> list[str]:
    """A rare step back in an ordered column is likelier a slip than a choice."""
    rows = np.flatnonzero(np.diff(times) < 0) + 1
    if len(rows) > max(1, len(times) // 10):
        return []
    return [
        f"{places[row]}: the time steps back from {times[row - 1]:g} to {times[row]:g}. The rows "
        "were sorted; check that this is not a slip."
        for row in rows[:3]
    ]
