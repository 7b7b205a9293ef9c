"""Writing a study's tables as a PEtab problem, in either version."""

import dataclasses
import math
import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import petab.v1

from debjax.exporting.cases import BEFORE, Case, Moment
from debjax.exporting.definitions import Definitions
from debjax.exporting.estimates import NOISE_DISTRIBUTIONS, estimate_row, fixed_row
from debjax.exporting.labels import label_of
from debjax.exporting.measurements import ObservableRow, formula_text
from debjax.exporting.naming import Identifiers
from debjax.exporting.system import FlatModel
from debjax.numerics.llvm.graph import Node
from debjax.study.data.series import Series

MODEL, PROBLEM = "model.xml", "problem.yaml"

type Rows = list[dict[str, Any]]


@dataclasses.dataclass
class Tables:
    """The tables of a problem.

    Attributes:
        definitions: the study's names, with its cases and its estimates.
        system: the model.
        ids: the identifiers, which the model's file has too.
        places: where each value of each series is read.
        observables: what each series observes.
        version: of PEtab.
    """

    definitions: Definitions
    system: FlatModel
    ids: Identifiers
    places: Sequence[Sequence[Moment]]
    observables: Sequence[ObservableRow]
    version: int

    def __post_init__(self) -> None:
        self._compiled = compiled = self.definitions.compiled
        self._observables: dict[tuple[ObservableRow, float | None], tuple[str, str]] = {}
        for series, observable in zip(compiled.parsed.series, self.observables, strict=True):
            for error in _errors_in_formula(series, observable):
                if (observable, error) not in self._observables:
                    identifier = self.ids.fresh(f"obs {series.name}")
                    self._observables[observable, error] = identifier, series.label
        self._conditions: dict[Case, str] = {}
        counts = Counter()
        for case in self.definitions.cases:
            name = f"{case.resolved(compiled).name or 'culture'} {case.role}".strip()
            counts[name] += 1
            is_row = case.role not in ("", BEFORE)
            self._conditions[case] = self.ids.fresh(f"{name} {counts[name]}" if is_row else name)

    def files(self, model: str) -> dict[str, bytes]:
        """Return the content of each file, given the text of the SBML `model`."""
        tables = {
            "parameters": self._parameter_rows(),
            "observables": self._observable_rows(),
            "measurements": self._measurement_rows(),
        }
        if self.version == 1:
            tables["conditions"] = self._condition_rows()
        else:
            tables |= {"conditions": self._change_rows()} if self.system.columns else {}
            tables["experiments"] = self._period_rows()
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            (folder / MODEL).write_text(model, encoding="utf-8")
            for name, rows in tables.items():
                frame = pd.DataFrame(rows)
                frame.to_csv(folder / f"{name}.tsv", sep="\t", index=False, lineterminator="\n")
            petab.v1.yaml.write_yaml(self._problem([*tables]), folder / PROBLEM)
            return {path.name: path.read_bytes() for path in sorted(folder.iterdir())}

    def _problem(self, tables: Sequence[str]) -> dict[str, Any]:
        files = {f"{name.removesuffix('s')}_files": [f"{name}.tsv"] for name in tables}
        if self.version == 1:
            (parameters,) = files.pop("parameter_files")
            problem = {"sbml_files": [MODEL], **files}
            return {"format_version": 1, "parameter_file": parameters, "problems": [problem]}
        model = {"model": {"location": MODEL, "language": "sbml"}}
        return {"format_version": "2.0.0", "model_files": model, **files}

    def _parameter_rows(self) -> Rows:
        """List the estimates, and then the fixed parameters, which a colleague may want to free."""
        system, rows = self.system, {}
        for parameter in self._compiled.problem.free_parameters:
            symbol = self.definitions.estimates[parameter.name]
            rows[symbol] = estimate_row(parameter, system.estimates[symbol], self.version)
        for name, value in system.rules.items():
            is_own = name in system.kept and name not in system.outputs
            if is_own and not isinstance(value, Node) and math.isfinite(value):
                rows[name] = fixed_row(float(value), self.version)
        columns = ["parameterScale"] if self.version == 1 else []
        blank = dict.fromkeys([*columns, "lowerBound", "upperBound", "nominalValue", "estimate"])
        return [
            {"parameterId": self.ids[name], "parameterName": self._name(name), **blank, **row}
            for name, row in rows.items()
        ]

    def _name(self, name: str) -> str:
        label = label_of(name, self._compiled)
        words = f"{name}: {label.meaning}" if label.meaning else name
        return _cell(f"{words} ({label.unit})" if label.unit else words)

    def _observable_rows(self) -> Rows:
        rows, observed = [], self.system.observed
        for (one, error), (identifier, label) in self._observables.items():
            noise = formula_text(observed[one, "noise"], self.ids, 2 * one.errors)
            placeholder = f"noiseParameter1_{identifier}" if one.errors and error is None else None
            row = {
                "observableId": identifier,
                "observableName": _cell(label),
                "observableFormula": formula_text(observed[one, "observed"], self.ids),
                "noiseFormula": placeholder or (noise if error is None else f"{noise} * {error!r}"),
            }
            transformation, first, second = NOISE_DISTRIBUTIONS[one.noise]
            if self.version == 1:
                row |= {"observableTransformation": transformation, "noiseDistribution": first}
            else:
                row |= {"noiseDistribution": second}
                row |= {"noisePlaceholders": placeholder} if placeholder else {}
            rows.append(row)
        return rows

    def _measurement_rows(self) -> Rows:
        rows, datasets = [], Identifiers()
        everything = zip(self._compiled.parsed.series, self.observables, self.places, strict=True)
        for series, observable, places in everything:
            errors = _errors_in_formula(series, observable)
            for i, (place, error) in enumerate(zip(places, errors, strict=True)):
                identifier, _ = self._observables[observable, error]
                row = {"observableId": identifier, **self._run_of(place)}
                # libSBML writes 15 digits, and a time must equal that of an event at that moment.
                row |= {"time": float(f"{place.elapsed:.15g}"), "measurement": series.values[i]}
                if observable.errors and error is None:
                    row["noiseParameters"] = series.by_row["errors"][i] * observable.sd
                rows.append(row | {"datasetId": datasets[series.name]})
        return rows

    def _run_of(self, place: Moment) -> Mapping[str, str]:
        condition = self._conditions[place.case]
        if self.version == 2:
            return {"experimentId": f"run_{condition}"}
        if place.earlier is None:
            return {"simulationConditionId": condition}
        earlier = self._conditions[place.earlier]
        return {"preequilibrationConditionId": earlier, "simulationConditionId": condition}

    def _values(self, index: int) -> dict[str, str]:
        columns = self.system.columns.items()
        return {self.ids[name]: formula_text(values[index], self.ids) for name, values in columns}

    def _condition_rows(self) -> Rows:
        conditions = enumerate(self._conditions.values())
        return [{"conditionId": condition, **self._values(i)} for i, condition in conditions]

    def _change_rows(self) -> Rows:
        return [
            {"conditionId": condition, "targetId": target, "targetValue": value}
            for i, condition in enumerate(self._conditions.values())
            for target, value in self._values(i).items()
        ]

    def _period_rows(self) -> Rows:
        runs = dict.fromkeys((p.case, p.earlier) for places in self.places for p in places)
        return [
            {
                "experimentId": f"run_{self._conditions[case]}",
                "time": time,
                "conditionId": self._conditions[period] if self.system.columns else None,
            }
            for case, earlier in runs
            for time, period in ((-math.inf, earlier), (0.0, case))
            if period is not None
        ]


def _errors_in_formula(series: Series, observable: ObservableRow) -> list[float | None]:
    """Return each row's error, if it must stand in the formula of an observable of its own.

    AMICI takes a number among the noise parameters for the whole noise, and would drop any factor.
    """
    if observable.errors and isinstance(observable.sd, Node):
        return series.by_row["errors"].tolist()
    return [None] * len(series.values)


def _cell(text: str) -> str:
    """Put a user's words on one line, and keep a spreadsheet from reading them as a formula."""
    text = " ".join(text.split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
