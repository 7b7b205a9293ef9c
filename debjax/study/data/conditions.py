"""A series whose rows are conditions and not times, read and checked."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from debjax.errors import InputError
from debjax.inference.experiment import INITIAL
from debjax.study.data.sources import Sources
from debjax.study.spec.schema import SeriesKeys
from debjax.tables.table import Column, Selection, Table


@dataclasses.dataclass(frozen=True)
class Conditions:
    """What each value of a series was measured under.

    Attributes:
        names: as the study gives them.
        headings: of their columns.
        values: a row for each of the series' values.
        places: each row's file and place.
    """

    names: tuple[str, ...]
    headings: tuple[str, ...]
    values: Float[np.ndarray, "points names"]
    places: list[str]


def condition_columns(keys: SeriesKeys) -> dict[str, Column]:
    """Each condition's column. TOML reads `initial.x1 = ...` as a table within the table."""
    columns = {}
    for name, column in (keys.conditions or {}).items():
        if isinstance(column, Mapping) and f"{name}." != INITIAL:
            raise InputError(f"conditions: {name} takes a column's name in quotes.")
        own = column if isinstance(column, Mapping) else {"": column}
        columns |= {f"{name}.{key}" if key else name: value for key, value in own.items()}
    return columns


def select_cases(
    keys: SeriesKeys, sources: Sources, *columns: Column
) -> tuple[Table, Selection, Conditions]:
    """As `Sources.timed`, with each row's conditions.

    The one condition takes the place of the time. With several, the number of the case does,
    counted along the first condition within each combination of the others.
    """
    for key in ("time", "during", "time_unit", "since", "date_order"):
        if getattr(keys, key) is not None:
            raise InputError(f"a series has conditions or times, not both. Remove {key}.")
    named, table = condition_columns(keys), sources.table(keys)
    selection = table.select([*named.values(), *columns], keys.where, keys.decimal, not keys.bins)
    cases, values = np.split(selection.values, [len(named)], axis=1)
    places = [f"{table.source}, {place}" for place in selection.places]
    filled = ~np.isnan(values[:, -1])
    if not filled.any():
        raise InputError(f'{table.source} has no numbers in column "{selection.headings[-1]}".')
    for row, column in np.argwhere(np.isnan(cases) & filled[:, None]):
        raise InputError(
            f'{places[row]}: the value {values[row, -1]:g} has no "{selection.headings[column]}". '
            "Fill that in, or remove the row."
        )
    axis = cases[:, 0].copy()
    if len(named) > 1:
        axis[filled] = 1 + np.unique(cases[filled, ::-1], axis=0, return_inverse=True)[1].ravel()
    headings = [
        selection.headings[0] if len(named) == 1 else "case",
        *selection.headings[len(named) :],
    ]
    chosen = dataclasses.replace(
        selection, values=np.column_stack([axis, values]), headings=headings
    )
    own_headings = tuple(map(selection.label, range(len(named))))
    return table, chosen, Conditions(tuple(named), own_headings, cases, places)
