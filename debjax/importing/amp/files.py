"""Reading an entry from its MATLAB files."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from debjax.errors import InputError
from debjax.importing.amp.confirming import StoredErrors, with_recipes
from debjax.importing.amp.credit import credit_of, references_of, texts_in
from debjax.importing.amp.debtool import COMPOSITION, DEBTOOL, PSEUDO
from debjax.importing.amp.entry import AmpEntry, AmpParameter, AmpSet, require_model
from debjax.importing.amp.influences import read_influences
from debjax.importing.amp.model import require_parameters
from debjax.importing.amp.questions import questions_about
from debjax.importing.amp.recipes import Hints
from debjax.importing.matlab.evaluation import MatlabFile
from debjax.importing.matlab.saved import read_saved
from debjax.importing.matlab.values import EMPTY, described, is_cell, is_matrix
from debjax.study.spec.schema import SharedValueKeys
from debjax.support.findings import Finding

_MYDATA = "mydata_"
_MODEL = re.compile(r"^[ \t]*metaPar\.model[ \t]*=[ \t]*'(\w*)'", re.MULTILINE)
_ROUNDING = 1e-3  # DEBtool writes pars_init with four digits
_MOST_SETS = 500
_MOST_POINTS = 100_000


def recognises(path: Path) -> bool:
    """Tell whether `path` is an entry's `mydata` file, or a folder that has one."""
    return bool(_data_files(path))


def _data_files(path: Path) -> list[Path]:
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    return [file for file in files if file.name.startswith(_MYDATA) and file.suffix == ".m"]


def read_entry(path: Path) -> AmpEntry:
    """Read an entry, and settle how each of its sets is predicted as far as its files allow."""
    first, *others = _data_files(path)
    if others:
        raise InputError(
            f"{path} has several entries. Give the path of one of their files, such as {first}."
        )
    species = first.stem.removeprefix(_MYDATA)
    mydata, pars_init = MatlabFile(first), MatlabFile(first.with_name(f"pars_init_{species}.m"))
    if stated := _MODEL.findall(pars_init.text):  # before any other fault, which would be moot
        require_model(stated[-1], str(pars_init.path))
    data, aux, meta, texts, weights = _structures(
        mydata, (), "data", "auxData", "metaData", "txtData", "weights"
    )
    par, meta_par, par_texts = _structures(pars_init, [meta], "par", "metaPar", "txtPar")
    model = "".join(texts_in(meta_par.get("model")))
    require_model(model, pars_init.place("metaPar.model"))
    saved = first.with_name(f"results_{species}.mat")
    results = read_saved(saved, ("par", "metaPar")) if saved.exists() else {}
    parameters, findings = _with_saved(
        _parameters(pars_init, par, par_texts), _fields(results, "par"), saved
    )
    require_parameters(model, parameters, pars_init.path)
    names = [name for name in data if name != PSEUDO]
    if not 0 < len(names) <= _MOST_SETS:
        raise InputError(f"{first} has {len(names)} sets of data, and needs 1 to {_MOST_SETS}.")
    if sum(data[name].size for name in names if is_matrix(data[name])) > 2 * _MOST_POINTS:
        raise InputError(f"{first} has over {_MOST_POINTS:,} points. Split the entry.")
    groups = {name: _sets(mydata, name, data, weights, texts, aux) for name in names}
    _require_distinct(groups, mydata)
    pseudodata = _pseudodata(mydata, data, weights)
    stored = _fields(results, "metaPar")
    entry = AmpEntry(
        species,
        model,
        {name: one for name, one in parameters.items() if _is_worth_listing(name, one)},
        sets=[],
        pseudodata={name: one for name, one in pseudodata.items() if math.isfinite(one[0])},
        temperature=next(iter(_temperatures(meta.get("T_typical"))), None),
        credit=credit_of(meta),
        references=references_of(meta),
        stored={key.lower(): stored[key] for key in ("MRE", "SMSE") if _is_real(stored.get(key))},
        questions=questions_about(parameters, pseudodata),
        findings=findings,
    )
    hints = _hints(first.with_name(f"predict_{species}.m"), aux)
    return dataclasses.replace(
        entry, sets=with_recipes(entry, groups, hints, _errors(stored, names))
    )


def _structures(file: MatlabFile, arguments: Sequence[Any], *names: str) -> list[dict[str, Any]]:
    """Return a file's outputs. One that the file never sets, or leaves empty, has no fields."""
    outputs = file.outputs(arguments, DEBTOOL)
    if len(outputs) != len(names):
        raise InputError(
            f"{file.path}: the function must give [{', '.join(names)}], as DEBtool's template "
            "does. Mend its first line."
        )
    return [output if isinstance(output, dict) else {} for output in outputs]


def _fields(structure: Mapping[str, Any], name: str) -> dict[str, Any]:
    return value if isinstance(value := structure.get(name), dict) else {}


def _is_real(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _number(value: Any, file: MatlabFile, name: str) -> float:
    if not (is_matrix(value) and value.size == 1):
        found = "not set" if value is None else described(value)
        raise InputError(f"{file.place(name)}: {name} is {found}. Give it one number.")
    return float(value.item())


def _parameters(
    file: MatlabFile, par: Mapping[str, Any], texts: Mapping[str, Any]
) -> dict[str, AmpParameter]:
    parameters = {}
    for name in (name for name in par if name != "free"):
        value = _number(par[name], file, f"par.{name}")
        free = _number(_fields(par, "free").get(name), file, f"free.{name}")
        if free not in (0, 1):
            raise InputError(f"{file.place(f'free.{name}')}: free.{name} must be 0 or 1.")
        if not math.isfinite(value) and (f"par.{name}" in file.lines or name[:2] != "d_"):
            raise InputError(f"{file.place(f'par.{name}')}: par.{name} is {value}. Give a number.")
        unit, label = (" ".join(texts_in(_fields(texts, k).get(name))) for k in ("units", "label"))
        parameters[name] = AmpParameter(value, bool(free), unit, label)
    return parameters


def _with_saved(
    parameters: Mapping[str, AmpParameter], saved: Mapping[str, Any], path: Path
) -> tuple[dict[str, AmpParameter], list[Finding]]:
    """Take the values of the results, to which the stored errors belong."""
    values = {name: float(saved[name]) for name in parameters if _is_real(saved.get(name))}
    differing = [
        name
        for name, value in values.items()
        if abs(value - parameters[name].value) > _ROUNDING * abs(value)
    ]
    findings = []
    if differing:
        findings.append(Finding("import-values-differ", names=differing, file=path.name))
    taken = {name: parameters[name]._replace(value=value) for name, value in values.items()}
    return {**parameters, **taken}, findings


def _is_worth_listing(name: str, parameter: AmpParameter) -> bool:
    """Leave out the chemistry that the model does not have. A change to it is asked about."""
    return name not in (*COMPOSITION, "d_X", "d_P") and math.isfinite(parameter.value)


def _pseudodata(
    file: MatlabFile, data: Mapping[str, Any], weights: Mapping[str, Any]
) -> dict[str, tuple[float, float]]:
    pseudodata = {}
    for name, value in _fields(data, PSEUDO).items():
        field = f"weights.{PSEUDO}.{name}"
        weight = _number(_fields(weights, PSEUDO).get(name), file, field)
        if not 0 <= weight < math.inf:
            raise InputError(f"{file.place(field)}: {field} is {weight:g}. Give it 0 or more.")
        pseudodata[name] = _number(value, file, f"data.{PSEUDO}.{name}"), weight
    return pseudodata


def _temperatures(value: Any) -> list[float]:
    """Return the numbers of a field, if they could all be temperatures in kelvin."""
    numbers = value.ravel().tolist() if is_matrix(value) else []
    return numbers if all(200 < number < 400 for number in numbers) else []


def _checked_data(
    file: MatlabFile, name: str, matrix: Any, weights: Any
) -> tuple[np.ndarray, np.ndarray]:
    place = f"{file.place(f'data.{name}')}: data.{name}"
    if not is_matrix(matrix) or not (matrix.size == 1 or (matrix.size and matrix.shape[1] > 1)):
        raise InputError(
            f"{place} is {described(matrix)}. Give it one number, or columns of x and y."
        )
    matrix = matrix.astype(float)
    ys = matrix[:, 1:] if matrix.size > 1 else matrix
    measured = ~np.isnan(ys)
    if np.isinf(ys).any() or not np.isfinite(matrix[measured.any(1), 0]).all():
        raise InputError(f"{place} has a y that is infinite, or an x that is no number. Mend it.")
    if not measured.any(0).all():
        raise InputError(f"{place} has a column with no numbers. Fill it, or remove it.")
    place = f"{file.place(f'weights.{name}')}: weights.{name}"
    if not is_matrix(weights) or weights.shape != ys.shape:
        raise InputError(
            f"{place} is {'not set' if weights is None else described(weights)}, and the data are "
            f"{described(ys)}. Call setweights after the last change to the data."
        )
    if not ((weights >= 0) & np.isfinite(weights))[measured].all():
        raise InputError(f"{place} is negative or not finite. Give every point 0 or more.")
    return matrix, weights.astype(float)


def _sets(
    file: MatlabFile,
    name: str,
    data: Mapping[str, Any],
    weights: Mapping[str, Any],
    texts: Mapping[str, Any],
    aux: Mapping[str, Any],
) -> list[AmpSet]:
    """Return a trait, or a curve for each column of y. Add-my-Pet's loss treats those apart too."""
    matrix, shares = _checked_data(file, name, data[name], weights.get(name))
    units, labels, sources, notes = (
        texts_in(_fields(texts, key).get(name)) for key in ("units", "label", "bibkey", "comment")
    )
    temperatures = _temperatures(_fields(aux, "temp").get(name))
    count = shares.shape[1]
    treat = _fields(aux, "treat").get(name, EMPTY)
    treatments = texts_in(treat.flat[-1]) if is_cell(treat) and treat.size == 2 else []

    def of_column(cells: Sequence[str], i: int) -> list[str]:
        return ["".join(cells[:1]), "".join(cells[i + 1 : i + 2] or cells[1:2])]

    sets = []
    for i in range(count):
        own = temperatures[i : i + 1] if len(temperatures) == count else temperatures
        about = [treatments[i]] if len(treatments) == count else []
        shared = {
            "source": ", ".join(sources),
            "note": "; ".join(notes),
            "temperature": own[0] if len(own) == 1 else None,
        }
        if matrix.size == 1:
            unit, label = [" ".join(units)], [" ".join(labels)]
            return [AmpSet(name, None, matrix[0], shares[0], unit, label, **shared)]
        measured = ~np.isnan(matrix[:, i + 1])
        x, y, share = matrix[measured, 0], matrix[measured, i + 1], shares[measured, i]
        x_label, y_label = of_column(labels, i)
        sets.append(
            AmpSet(
                f"{name}_{i + 1}" if count > 1 else name,
                x,
                y,
                share,
                of_column(units, i),
                [x_label, ", ".join([y_label, *about])],
                **shared,
            )
        )
    return sets


def _require_distinct(groups: Mapping[str, Sequence[AmpSet]], file: MatlabFile) -> None:
    if sum(map(len, groups.values())) > _MOST_SETS:
        raise InputError(f"{file.path} has over {_MOST_SETS} columns of data. Split the entry.")
    for name, sets in groups.items():
        if name in SharedValueKeys.model_fields and sets[0].x is None:
            raise InputError(
                f'{file.place(f"data.{name}")}: "{name}" has a meaning of its own among the values '
                "of a study. Rename it."
            )
        if clashes := [one.name for one in sets if one.name != name and one.name in groups]:
            raise InputError(
                f"{file.place(f'data.{name}')}: a column of data.{name} would be called "
                f"{clashes[0]}, as another set is. Rename one of them."
            )


def _hints(predict: Path, aux: Mapping[str, Any]) -> Hints:
    influences = read_influences(MatlabFile(predict).text) if predict.is_file() else {}
    temperatures = {
        f"temp.{name}": found[0]
        for name, value in _fields(aux, "temp").items()
        if len(found := _temperatures(value)) == 1
    }
    return Hints(predict.name, influences, temperatures)


def _errors(stored: Mapping[str, Any], names: Sequence[str]) -> dict[str, StoredErrors]:
    """Match the stored errors to the sets. Their rows are in order, with the pseudo-data last."""

    def column(key: str) -> list[float]:
        table = stored.get(key)
        if not isinstance(table, np.ndarray) or table.dtype.kind not in "fiu" or table.ndim != 2:
            return []
        return table[: len(names), 0].tolist() if table.size and len(table) >= len(names) else []

    squared = column("SSE") or [None] * len(names)
    return {
        name: StoredErrors(relative, square)
        for name, relative, square in zip(names, column("RE"), squared, strict=False)
    }
