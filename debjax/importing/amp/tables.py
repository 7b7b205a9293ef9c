"""Reading an entry from a folder of tables, which also say how each set is predicted."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from debjax.errors import InputError, require_known, suggest
from debjax.importing.amp.entry import (
    REFERENCE_FIELDS,
    AmpEntry,
    AmpParameter,
    AmpRecipe,
    AmpSet,
    RecipeStatus,
)
from debjax.importing.amp.model import model_kinds, require_parameters
from debjax.importing.amp.questions import questions_about
from debjax.tables.read import read_table

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
_WITH_COMMA = re.compile(r"[-+]?[0-9.]*,[0-9]+([eE][-+]?[0-9]+)?")
_RECIPE = ("temperature_K", "f", "kind", "scale")
_CUSTOM = "custom"


@dataclasses.dataclass(frozen=True)
class _Record:
    """A row, with its cells by their headings."""

    place: str
    cells: Mapping[str, str]
    has_decimal_commas: bool

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def number(self, column: str, least: float = -math.inf) -> float:
        cell = self.text(column)
        if self.has_decimal_commas and "." in cell:
            raise InputError(
                f'{self.place}: {column} is "{cell[:40]}", but other numbers have decimal commas. '
                "Use one decimal mark, and no mark between thousands."
            )
        try:
            number = float(cell.replace(",", ".") if self.has_decimal_commas else cell)
        except ValueError:
            number = math.nan
        if not (math.isfinite(number) and number >= least) or "_" in cell:
            wanted = "a number" if least == -math.inf else f"a number, {least:g} or more"
            raise InputError(f'{self.place}: {column} is "{cell[:40]}". Write {wanted}.')
        return number

    @property
    def name(self) -> str:
        if not _NAME.fullmatch(name := self.text("name")):
            raise InputError(
                f'{self.place}: "{name[:40]}" is no name. Use letters, digits and underscores, '
                "with a letter first."
            )
        return name


def recognises(path: Path) -> bool:
    """Tell whether `path` is a folder of an entry's tables."""
    return (path / "traits.csv").is_file() or (path / "sets.csv").is_file()


def read_entry(folder: Path) -> AmpEntry:
    """Read the tables in `folder`. The model is `abj` if there is an `E_Hj`."""
    rows = _by_name(_records(folder / "parameters.csv", ("name", "value", "free")))
    parameters = {name: _parameter(row) for name, row in rows.items()}
    require_parameters(model := _model(parameters), parameters, folder / "parameters.csv")
    traits = _records(folder / "traits.csv", ("name", "value", "weight", *_RECIPE), needed=False)
    curves = _records(folder / "sets.csv", ("name", *_RECIPE), needed=False)
    _by_name([*traits, *curves])
    sets = [_trait(row, parameters) for row in traits]
    sets += [_curve(row, parameters, folder) for row in curves]
    if not sets:
        raise InputError(f"{folder} has no data. List some in traits.csv or sets.csv.")
    pseudodata = _records(folder / "pseudodata.csv", ("name", "value", "weight"), needed=False)
    references = _records(folder / "references.csv", ("source",), needed=False)
    stored = _records(folder / "amp_fit.csv", ("name", "value"), needed=False)
    return AmpEntry(
        species=folder.resolve().name,
        model=model,
        parameters=parameters,
        sets=sets,
        pseudodata={
            name: (row.number("value"), row.number("weight", 0))
            for name, row in _by_name(pseudodata).items()
        },
        questions=questions_about(parameters, {}),
        references=[[row.text(field) for field in REFERENCE_FIELDS] for row in references],
        stored={
            row.text("name").lower(): row.number("value")
            for row in stored
            if row.text("name") in ("loss", "MRE", "SMSE")
        },
    )


def _model(parameters: Mapping[str, AmpParameter]) -> str:
    return "abj" if "E_Hj" in parameters else "std"


def _records(path: Path, columns: Sequence[str], needed: bool = True) -> list[_Record]:
    if not needed and not path.exists():
        return []
    table = read_table(path, names=columns)
    for i, header in enumerate(table.rows):
        headings = [cell.casefold() for cell in header.cells]
        if all(column.casefold() in headings for column in columns):
            body = table.rows[i + 1 :]
            break
    else:
        raise InputError(f"{path} needs a row of headings, with {', '.join(columns)}.")
    spelled = {column.casefold(): column for column in columns}
    headings = [spelled.get(heading, heading) for heading in headings]
    commas = (_WITH_COMMA.fullmatch(cell) for row in body for cell in row.cells)
    has_decimal_commas, records = table.separator == ";" and any(commas), []
    for row in body:
        if any(row.cells[len(headings) :]):
            raise InputError(
                f"{path}, {row.place}: there are more cells than headings. Put a text that has "
                "commas in quotes."
            )
        cells = dict(zip(headings, row.cells, strict=False))
        records.append(_Record(f"{path}, {row.place}", cells, has_decimal_commas))
    return records


def _by_name(records: Sequence[_Record]) -> dict[str, _Record]:
    named = {}
    for record in records:
        if named.setdefault(record.name, record) is not record:
            raise InputError(f'{record.place}: "{record.name}" is there twice. Rename one.')
    return named


def _parameter(row: _Record) -> AmpParameter:
    if (free := row.number("free")) not in (0, 1):
        raise InputError(f"{row.place}: free is {free:g}. Write 1 to estimate it, or else 0.")
    return AmpParameter(row.number("value"), bool(free), row.text("unit"))


def _trait(row: _Record, parameters: Mapping[str, AmpParameter]) -> AmpSet:
    y, weights = np.array([row.number("value")]), np.array([row.number("weight", 0)])
    trait = AmpSet(row.name, None, y, weights, [row.text("unit")], [row.text("label")])
    return _with_recipe(trait, row, parameters)


def _curve(row: _Record, parameters: Mapping[str, AmpParameter], folder: Path) -> AmpSet:
    path = folder / f"{row.name}.csv"
    points = [
        (point.number("x"), point.number("y"), point.number("weight", 0))
        for point in _records(path, ("x", "y", "weight"))
        if point.text("y").casefold() not in ("", "nan")
    ]
    if not points:
        raise InputError(f"{path} has no measurements. Add some, or remove {row.place}.")
    x, y, weights = np.array(points).T
    units, labels = [row.text("x_unit"), row.text("y_unit")], [row.text("x"), row.text("y")]
    return _with_recipe(AmpSet(row.name, x, y, weights, units, labels), row, parameters)


def _with_recipe(data: AmpSet, row: _Record, parameters: Mapping[str, AmpParameter]) -> AmpSet:
    temperature = row.number("temperature_K", 200) if row.text("temperature_K") else None
    note = row.text("note")
    data = dataclasses.replace(data, source=row.text("source"), note=note, temperature=temperature)
    if (kind := row.text("kind")) in (_CUSTOM, ""):
        remark = "it needs a prediction of its own" + (f" ({note})" if note else "")
        return dataclasses.replace(data, remark=remark)
    kinds = model_kinds(_model(parameters))
    suitable = [name for name, is_curve in kinds.items() if is_curve == (data.x is not None)]
    require_known(kind, [*suitable, _CUSTOM], "kind", row.place)
    if "L" in kind and "del_M" not in parameters:
        raise InputError(f"{row.place}: a length needs del_M. Add it to parameters.csv.")
    if (food := row.text("f")) not in parameters:
        raise InputError(
            f'{row.place}: f is "{food[:40]}", which is not in parameters.csv. '
            f"{suggest(food, parameters)}"
        )
    under: dict[str, str | float] = {} if food == "f" else {"f": food}
    if temperature is not None:
        under["T"] = temperature
    recipe = AmpRecipe(kind, under, row.number("scale"))
    return dataclasses.replace(data, recipe=recipe, status=RecipeStatus.STATED)
