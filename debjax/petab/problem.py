"""A PEtab problem as the document of a study, with the table of its measurements."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from debjax.errors import InputError
from debjax.petab.clock import rates_read_time
from debjax.petab.experiments import assigned_again, changing_names, experiment_keys, start_time
from debjax.petab.files import ProblemFiles, read_files
from debjax.petab.parameters import parameter_value
from debjax.petab.periods import (
    Changes,
    Period,
    paired_periods,
    read_conditions,
    read_experiments,
    targets,
)
from debjax.petab.pruning import prune
from debjax.petab.rows import PetabRow, by_id, read_rows
from debjax.petab.series import Measurement, SeriesMaker, read_observable
from debjax.petab.symbols import Symbols, ids_in
from debjax.sbml.reading import read_network
from debjax.sbml.tidying import tidied
from debjax.sbml.translation import Translation

TOLERANCE = 1e-8
"""The solver's, at which log likelihoods agree with those of other tools."""

# An experiment cannot have these names, which begin those of other things in results.
_NO_EXPERIMENTS = ("initial", "sd", "dose")


@dataclasses.dataclass(frozen=True)
class PetabStudy:
    """A problem in the terms of a study.

    Attributes:
        files: Where it was read from.
        document: The keys of the study. Its series do not yet say where their table is.
        table: The `series`, `time`, `value` and any `error` of each measurement. Its index is the
            measurement's position in the problem's own tables.
        rows: For each row of that table, its row in the problem's own file.
    """

    files: ProblemFiles
    document: Mapping[str, Any]
    table: pd.DataFrame
    rows: list[str]

    def reading(self, **source: Any) -> dict[str, Any]:
        """Return the document, whose series read the table from a `file` or as `data`."""
        series = []
        for keys in self.document["series"]:
            time = {} if "duration" in keys else {"time": "time"}
            rows = {"where": {"series": keys["name"]}, **time, "value": "value"}
            series.append({**keys, **source, **rows})
        return {**self.document, "series": series}


def read_problem(path: Path) -> PetabStudy:
    """Read the problem of a YAML file, or raise an `InputError` that names the file and the row."""
    files = read_files(path)
    version = files.version
    rows = {kind: read_rows(paths, kind, version) for kind, paths in files.tables.items()}
    if not rows["measurement"]:
        raise InputError(f"{path} has no measurements. To run its model, give the SBML file.")
    symbols, listed = _read_symbols(files, rows)
    conditions = read_conditions(rows["condition"], version, symbols, listed)
    experiments, measurements = _read_measurements(files, rows, conditions, symbols)
    if version == 1:
        experiments = assigned_again(experiments, symbols.network, listed)
    changing = changing_names(experiments.values(), symbols.network, listed, version)
    ids = [petab_id for petab_id, name in symbols.network.names.items() if name in changing]
    translation = Translation(symbols.with_quantities(changing), ids)

    study = translation.tables()
    values = {translation.starts.get(k, k): parameter_value(listed[k], version) for k in listed}
    estimated = {name: value for name, value in values.items() if isinstance(value, dict)}
    study["parameters"] = values | {k: v for k, v in study["parameters"].items() if k not in values}
    for name, row in listed.items():
        if row["parameterName"] not in ("", row["parameterId"]):
            study["meanings"][name] = row["parameterName"]
    _add_experiments(study, experiments, translation)
    observables = {
        name: read_observable(row, version)
        for name, row in by_id(rows["observable"], "observableId").items()
    }
    study["series"], table = SeriesMaker(observables, symbols, len(experiments) == 1)(measurements)
    spans = (one.time - start_time(experiments[one.experiment]) for one in measurements)
    if longest := max(filter(math.isfinite, spans), default=0.0):
        study["model"]["duration"] = longest
    study = tidied(study, translation)
    # The start of a state, which the parameter table may estimate, has moved to [initial].
    moved = {translation.starts[name] for name in listed.keys() & translation.states.keys()}
    moved -= study.get("parameters", {}).keys()
    prune(study, {name: keys for name, keys in estimated.items() if name not in moved}, path)
    title = files.title or (path.absolute().parent.name if path.stem == "problem" else path.stem)
    sources = [measurements[index].row for index in table.index]
    is_split = len(files.tables["measurement"]) > 1
    places = [f"{row.line} of {row.path.name}" if is_split else str(row.line) for row in sources]
    return PetabStudy(files, {"title": title, **_compact(study)}, table, places)


def _read_symbols(
    files: ProblemFiles, rows: Mapping[str, list[PetabRow]]
) -> tuple[Symbols, dict[str, PetabRow]]:
    """Read the model. Returns its symbols, and the rows of the parameter table by their names."""
    parameters = by_id(rows["parameter"], "parameterId")
    mappings = by_id(rows["mapping"], "petabEntityId")
    changes = list(targets(rows["condition"], files.version))
    given = parameters | {target: row for target, row, _ in changes}
    aliases = {alias for alias, row in mappings.items() if row["modelEntityId"] not in ("", alias)}
    symbols = Symbols(read_network(files.model, [k for k in given if k not in aliases]), mappings)
    read = ids_in(row[column] for _, row, column in changes)
    for kind, columns in (
        ("observable", ("observableFormula", "noiseFormula")),
        ("measurement", ("observableParameters", "noiseParameters")),
    ):
        read |= ids_in(row[column] for row in rows[kind] for column in columns)
    for petab_id, row in given.items():
        if not (row["priorDistribution"] or row["objectivePriorType"]):
            symbols.require_known(row, petab_id, read)
    return symbols, {symbols.settable(row, petab_id): row for petab_id, row in parameters.items()}


def _read_measurements(
    files: ProblemFiles,
    rows: Mapping[str, list[PetabRow]],
    conditions: Mapping[str, Changes],
    symbols: Symbols,
) -> tuple[dict[str, list[Period]], list[Measurement]]:
    """Return the experiments that have measurements, by their names in the study, and those."""
    defined = read_experiments(rows["experiment"], conditions)
    columns = ["preequilibrationConditionId", "simulationConditionId"]
    columns = columns if files.version == 1 else ["experimentId"]
    keys = [tuple(row[column] for column in columns) for row in rows["measurement"]]
    names = _experiment_names(list(dict.fromkeys(keys)))

    def periods(row: PetabRow) -> list[Period]:
        if files.version == 2:
            if not row["experimentId"]:
                return [Period(0.0, {})]
            return defined[row.reference("experimentId", defined, "experiment")]
        earlier = row[columns[0]] and row.reference(columns[0], conditions, "condition")
        main = row.reference(columns[1], conditions, "condition")
        return paired_periods(conditions.get(earlier), conditions[main], symbols)

    experiments, measurements = {}, []
    for row, key in zip(rows["measurement"], keys, strict=True):
        if files.version == 2 and row["modelId"]:
            row.choice("modelId", [files.model_id])
        if (name := names[key]) not in experiments:
            experiments[name] = periods(row)
        time, value = row.number("time"), row.number("measurement")
        if math.isinf(value):
            raise row.error("the measurement is infinite. Remove the row.")
        if time < (start := start_time(experiments[name])):
            raise row.error(
                f"the time {time:g} is before the experiment starts, at {start:g}. Remove the row."
            )
        measurements.append(Measurement(row, name, time, value))
    return experiments, measurements


def _experiment_names(keys: Sequence[tuple[str, ...]]) -> dict[tuple[str, ...], str]:
    """Name each experiment by its last id, and by any earlier one if that is needed."""
    last = [key[-1] for key in keys]
    names: dict[tuple[str, ...], str] = {}
    for key in keys:
        name = "_after_".join(filter(None, key[::-1])) if last.count(key[-1]) > 1 else key[-1]
        name = name or "main"
        while name in (*_NO_EXPERIMENTS, *names.values()):
            name += "_"
        names[key] = name
    return names


def _add_experiments(
    study: dict[str, Any], experiments: Mapping[str, list[Period]], translation: Translation
) -> None:
    """Add the experiments. Their changes come before any event of the model at the same time."""
    study["experiments"], events = {}, []
    for name, periods in experiments.items():
        study["experiments"][name], own = experiment_keys(periods, translation, study["parameters"])
        events += [{"experiment": name, **event} for event in own]
    study["events"] = [*events, *study.get("events", ())]


def _needs_whole_run(study: Mapping[str, Any], experiment: Mapping[str, Any]) -> bool:
    """Return whether an experiment's way to its steady start has events, or reads the time."""
    if not (earlier := experiment.get("initial", {}).get("steady")):
        return False
    values = study["parameters"] | experiment.get("parameters", {})
    values |= earlier if isinstance(earlier, Mapping) else {}
    has_events = any("experiment" not in event for event in study.get("events", ()))
    return has_events or rates_read_time(study["equations"], values)


def _compact(study: dict[str, Any]) -> dict[str, Any]:
    """Put the tables in the order in which one reads them, and leave out those that are empty."""
    study["experiments"] = {
        name: {key: table for key, table in own.items() if table}
        for name, own in study["experiments"].items()
    }
    is_run = any(_needs_whole_run(study, own) for own in study["experiments"].values())
    study["solver"] = {"tolerance": TOLERANCE, **({"steady": "run"} if is_run else {})}
    first = ("model", "solver", "parameters", "initial", "equations", "experiments", "events")
    return {key: study[key] for key in dict.fromkeys([*first, "series", *study]) if study.get(key)}
