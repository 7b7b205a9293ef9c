"""A series whose rows are conditions and not times, read and checked."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from debjax.errors import InputError
from debjax.inference.experiment import INITIAL
from debjax.inference.predictors.conditions import AT_THE_END
from debjax.study.data.sources import Sources
from debjax.study.spec.schema import SeriesKeys
from debjax.tables.bins import BinLayout, select_bins
from debjax.tables.table import Column, Selection, Table


@dataclasses.dataclass(frozen=True)
class Conditions:
    """The conditions under which each value of a series was measured.

    Attributes:
        names: The conditions' names, as the study gives them.
        headings: The headings of their columns.
        values: The conditions, with a row for each of the series' values.
        places: Each row's file and place, for messages.
    """

    names: tuple[str, ...]
    headings: tuple[str, ...]
    values: Float[np.ndarray, "points names"]
    places: list[str]


def condition_columns(keys: SeriesKeys) -> dict[str, Column]:
    """Return each condition's column. TOML reads `initial.x1 = ...` as a nested table."""
    columns = {} if keys.x is None else {"x": keys.x}
    for name, column in (keys.conditions or {}).items():
        if isinstance(column, Mapping) and f"{name}." != INITIAL:
            raise InputError(f"conditions: {name} takes a column's name in quotes.")
        if isinstance(column, Mapping):
            columns |= {f"{name}.{key}" if key else name: value for key, value in column.items()}
        else:
            columns[name] = column
    return columns


def select_cases(
    keys: SeriesKeys, sources: Sources, *columns: Column, layout: BinLayout | None = None
) -> tuple[Table, Selection, Conditions]:
    """Read the `columns`, or the histograms of a `layout`, with each row's conditions.

    The selection has the same columns as that of `Sources.timed`. A single condition takes the
    place of the time. With several, the number of the case does, counted along the first condition
    within each combination of the others.
    """
    for key in ("time", "during", "time_unit", "since", "date_order"):
        if getattr(keys, key) is not None:
            raise InputError(f"a series has conditions or times, not both. Remove {key}.")
    named = condition_columns(keys)
    table = sources.table(keys, layout)
    if layout is None:
        selection = table.select([*named.values(), *columns], keys.where, keys.decimal, limits=True)
    else:
        selection = select_bins(table, layout, [*named.values()], keys.where, keys.decimal)
    cases, values = np.split(selection.values, [len(named)], axis=1)
    places = [f"{table.source}, {place}" for place in selection.places]
    filled = ~np.isnan(values[:, -1])
    if not filled.any():
        raise InputError(f'{table.source} has no numbers in column "{selection.headings[-1]}".')
    blanks = np.argwhere(np.isnan(cases) & filled[:, None])
    if len(blanks):
        row, column = blanks[0]
        raise InputError(
            f'{places[row]}: the value {values[row, -1]:g} has no "{selection.headings[column]}". '
            "Fill that in, or remove the row."
        )
    if keys.is_at_rest:
        cases, named = np.ones((len(values), 1)), {AT_THE_END: AT_THE_END}
        selection = dataclasses.replace(selection, headings=[AT_THE_END, *selection.headings])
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
    condition_headings = tuple(map(selection.label, range(len(named))))
    return table, chosen, Conditions(tuple(named), condition_headings, cases, places)
