"""From the measurements and their observables to a study's series, and the table that they read."""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from debjax.errors import InputError
from debjax.formulas import parse_formula
from debjax.petab.formulas import read_formula
from debjax.petab.library import petab
from debjax.petab.rows import PetabRow
from debjax.petab.symbols import Symbols
from debjax.sbml.expressions import Expression, apply, names_in, product, text_of, written

type Overrides = tuple[Expression, ...]

_NOISES = {"normal": "normal", "log-normal": "lognormal"}
_NOISES |= {"laplace": "laplace", "log-laplace": "log-laplace"}
_KINDS = ("observable", "noise")


class Measurement(NamedTuple):
    """One row of the measurement table, with the name of its experiment in the study."""

    row: PetabRow
    experiment: str
    time: float
    value: float


@dataclasses.dataclass(frozen=True)
class Observable:
    """One row of the observable table.

    Attributes:
        noise: The study's name for its noise.
        unit: The factor from its noise formula to the study's `sd`.
        placeholders: The ids that each measurement replaces, by their kind.
    """

    row: PetabRow
    noise: str
    unit: Expression
    placeholders: Mapping[str, list[str]]


class _Group(NamedTuple):
    """What the measurements of one series have in common. Without an `sd`, each has its own."""

    experiment: str
    observable: str
    observes: Expression
    sd: Expression | None
    is_steady: bool


def read_observable(row: PetabRow, version: int) -> Observable:
    """Read the noise and the placeholders of an observable."""
    if version == 2:
        if row["observableTransformation"] not in ("", "lin"):
            raise row.error(
                "PEtab 2 has no observableTransformation. Write log-normal or log-laplace as its "
                "noiseDistribution."
            )
        listed = {kind: row[f"{kind}Placeholders"].split(";") for kind in _KINDS}
        placeholders = {k: [one.strip() for one in ids if one.strip()] for k, ids in listed.items()}
        noise = row.choice("noiseDistribution", _NOISES, "normal")
        return Observable(row, _NOISES[noise], 1.0, placeholders)
    scale = row.choice("observableTransformation", ("lin", "log", "log10"), "lin")
    noise = row.choice("noiseDistribution", ("normal", "laplace"), "normal")
    formulas = f"{row['observableFormula']} {row['noiseFormula']}"
    try:
        placeholders = {
            kind: petab().get_formula_placeholders(formulas, row["observableId"], kind)
            for kind in _KINDS
        }
    except AssertionError:
        raise row.error("its placeholders have a gap. Number them 1, 2, 3 and so on.") from None
    unit = apply("log", 10.0) if scale == "log10" else 1.0
    return Observable(row, _NOISES[noise if scale == "lin" else f"log-{noise}"], unit, placeholders)


def _is_nan(value: Expression) -> bool:
    return isinstance(value, float) and math.isnan(value)


class SeriesMaker:
    """Sorts measurements into series, in each of which they share their formulas."""

    def __init__(self, observables: Mapping[str, Observable], symbols: Symbols, is_single: bool):
        self._observables, self._symbols, self._is_single = observables, symbols, is_single
        self._formulas: dict[tuple[str, ...], tuple[Expression, Expression | None, float]] = {}

    def __call__(
        self, measurements: Sequence[Measurement]
    ) -> tuple[list[dict[str, Any]], pd.DataFrame]:
        """Return the keys of each series, and a table with a row for each measurement.

        The table's index is the measurement's position in `measurements`.
        """
        groups: dict[_Group, list[tuple[float, int, float]]] = defaultdict(list)
        for index, one in enumerate(measurements):
            name = one.row.reference("observableId", self._observables, "observable")
            if one.value <= 0 and self._observables[name].noise.startswith("log"):
                raise one.row.error(
                    f'the noise of "{name}" is on the logarithm, and the measurement is '
                    f"{one.value:g}. Remove the row, or choose another noise."
                )
            key = name, one.row["observableParameters"], one.row["noiseParameters"]
            if key not in self._formulas:
                self._formulas[key] = self._formulas_of(name, one.row)
            observes, sd, error = self._formulas[key]
            group = _Group(one.experiment, name, observes, sd, one.time == math.inf)
            groups[group].append((one.time, index, error))
        series, rows, taken = [], {}, set()
        for group, members in groups.items():
            name = self._name(group, taken)
            keys = self._keys(group, name, {error for *_, error in members})
            series.append(keys)
            for time, index, error in sorted(members):
                own = error if "errors" in keys else math.nan
                rows[index] = name, time, measurements[index].value, own
        table = pd.DataFrame([*rows.values()], [*rows], ["series", "time", "value", "error"])
        return series, table.dropna(axis="columns", how="all")

    def _name(self, group: _Group, taken: set[str]) -> str:
        parts = [] if self._is_single else [group.experiment]
        stem = "_".join([*parts, group.observable, *(["steady"] if group.is_steady else [])])
        name, count = stem, 1
        while name.casefold() in taken:  # a table's labels are matched whatever their case
            name = f"{stem}_{(count := count + 1)}"
        taken.add(name.casefold())
        return name

    def _keys(self, group: _Group, name: str, errors: set[float]) -> dict[str, Any]:
        observable = self._observables[group.observable]
        keys: dict[str, Any] = {
            "name": name,
            "label": observable.row["observableName"] or group.observable,
            "experiment": group.experiment,
            "observes": text_of(group.observes),
            "noise": observable.noise,
        }
        if group.is_steady:
            keys["duration"] = math.inf
        if group.sd is None and len(errors) > 1:
            keys["errors"] = "error"
            return keys if observable.unit == 1.0 else keys | {"sd": written(observable.unit)}
        sd = min(errors) if group.sd is None else group.sd
        return keys | {"sd": written(product([sd, observable.unit]))}

    def _formulas_of(self, name: str, row: PetabRow) -> tuple[Expression, Expression | None, float]:
        """Return what a row observes, and its noise: a formula and NaN, or `None` and a number."""
        observable, given = self._observables[name], {}
        for kind, placeholders in observable.placeholders.items():
            given |= zip(placeholders, self._overrides(row, kind, placeholders), strict=True)
        observes = self._formula(name, "observableFormula", given, ())
        sd = self._formula(name, "noiseFormula", given, ())
        if names_in(sd):
            return observes, sd, math.nan
        with np.errstate(all="ignore"):
            number = sd if isinstance(sd, float) else float(parse_formula(text_of(sd))({}))
        if not 0 < number < math.inf:
            culprit = row if observable.placeholders["noise"] else observable.row
            raise culprit.error(f'the noise of "{name}" is {number:g}. Make it above 0.')
        return observes, None, number

    def _formula(
        self, name: str, column: str, given: Mapping[str, Expression], within: tuple[str, ...]
    ) -> Expression:
        """Read a formula of an observable, which is itself read `within` those of others."""
        if column == "observableFormula":
            within = (*within, name)
        meaning = functools.partial(self._meaning, given, within)
        return read_formula(self._observables[name].row, column, meaning)

    def _meaning(
        self, given: Mapping[str, Expression], within: tuple[str, ...], petab_id: str
    ) -> Expression:
        if petab_id in given:
            return given[petab_id]
        if petab_id not in self._observables or petab_id in self._symbols.names:
            return self._symbols.meaning(petab_id)
        if petab_id in within:
            raise InputError(f'the observable "{petab_id}" reads itself. Write it out.')
        return self._formula(petab_id, "observableFormula", given, within)

    def _overrides(self, row: PetabRow, kind: str, placeholders: Sequence[str]) -> Overrides:
        column = f"{kind}Parameters"
        try:
            values = petab().split_parameter_replacement_list(row[column])
            found = tuple(self._symbols.meaning(v) if isinstance(v, str) else v for v in values)
        except InputError as error:
            raise row.error(f"{column}: {error}") from None
        except ValueError:
            raise row.error(
                f'{column} is "{row[column][:60]}". Write numbers or ids, with ; between them.'
            ) from None
        if len(found) != len(placeholders) or any(map(_is_nan, found)):
            raise row.error(
                f'{column} is "{row[column][:60]}", and "{row["observableId"]}" has '
                f"{len(placeholders)} such placeholders. Give one number or id for each."
            )
        return found
