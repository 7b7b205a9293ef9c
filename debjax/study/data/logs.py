"""A table that records when something was done to a culture, and with what numbers."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from debjax.errors import InputError
from debjax.limits import MOST_TIMES
from debjax.study.data.sources import Sources
from debjax.study.spec.schema import SourceKeys
from debjax.tables.table import Column


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """The rows of a table, in order of time.

    Attributes:
        times: in the study's unit. No two are the same.
        columns: the numbers in each row, by the names that formulas give them.
        places: where a user can find each row.
    """

    times: Float[np.ndarray, " rows"]
    columns: Mapping[str, Float[np.ndarray, " rows"]]
    places: list[str]


def read_log(keys: SourceKeys, columns: Mapping[str, Column], t0: float, sources: Sources) -> Log:
    """Read the rows at which something happens, which are those that fill the `columns`."""
    table, selection = sources.timed(keys, *columns.values())
    blank = np.isnan(selection.values)
    rows = np.flatnonzero(~blank[:, 1:].all(axis=1) if columns else ~blank[:, 0])
    if len(rows) > MOST_TIMES:
        raise InputError(f"{table.source} has {len(rows):,} rows, and may have {MOST_TIMES:,}.")
    rows = rows[np.argsort(selection.values[rows, 0], kind="stable")]
    values = selection.values[rows]
    places = [f"{table.source}, {selection.places[row]}" for row in rows]
    if (gaps := blank[rows]).any():
        row, column = np.argwhere(gaps)[0]
        raise InputError(
            f'{places[row]}: "{selection.headings[column]}" has no value, though the row has '
            "others. Fill it in, or remove the row."
        )
    times = values[:, 0]
    if times[0] < t0:
        raise InputError(f"{places[0]}: the time {times[0]:g} is before the start, at {t0:g}.")
    if (repeats := np.diff(times) == 0).any():
        row = repeats.argmax()
        raise InputError(
            f"{places[row + 1]}: the time {times[row]:g} is also in {selection.places[rows[row]]}. "
            "Give each time once. If the table has several vessels, add group or where."
        )
    return Log(times, dict(zip(columns, values[:, 1:].T, strict=True)), places)
