"""Writing a model or a study in the formats that other programs read."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from debjax.errors import InputError
from debjax.exporting.documents import Exported, as_petab, as_sbml
from debjax.inference.parameters.free import untransform
from debjax.models.protocol import Model
from debjax.report.messages import summary_entries
from debjax.report.result import Result
from debjax.study.locations import at
from debjax.study.study import Study
from debjax.support.findings import Finding
from debjax.support.new_files import require_absent, write_new_files
from debjax.workflows.common.targets import Target, open_target

_PROBLEM = "problem.yaml"


def export_sbml(
    target: Model | Study | Result | str | os.PathLike[str],
    file: str | os.PathLike[str],
    *,
    parameters: Mapping[str, Any] | None = None,
    experiment: str | None = None,
) -> dict[str, Any]:
    """Write a model without a grid as an SBML file, with its schedules, doses and events.

    It needs the extra `debjax[petab]`. What SBML cannot hold is refused by name, and nothing is
    overwritten.

    Args:
        target: A model, a study or a result, or the name or path of one. A study's estimates take
            their starting values, and a result's take the fitted ones.
        file: The file to write. Its folder is made if need be.
        parameters: Values to set first, by name. They may include the model's options, and
            starting values as `initial.STATE`.
        experiment: Which of a study's experiments to write; by default the first.

    Returns:
        A summary. It has the `format`, the path of the `model` and a list of the `files`. It also
        has the identifiers of the `states` and the `outputs`, the number of `events`, the names
        that had to be `renamed`, and the `warnings` with their `findings`.

    Raises:
        InputError: If the model has no equivalent in SBML, or the file exists already.
    """
    path = Path(file)
    require_absent(path.parent, [path.name], "name")
    opened = open_target(target, parameters)
    index, findings = opened.experiment(experiment)
    with at(opened.compiled.raw.source):
        exported = as_sbml(opened.compiled, _nominal(opened), index, path.name)
    summary = _summary(opened, exported, path.parent, findings)
    write_new_files(path.parent, exported.files, path.name, "name")
    return {"format": "sbml", "model": str(path), **summary}


def export_petab(
    target: Study | Result | str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    parameters: Mapping[str, Any] | None = None,
    version: int | None = None,
) -> dict[str, Any]:
    """Write a study as a PEtab problem: `problem.yaml`, an SBML model and the tables.

    It needs the extra `debjax[petab]`. What PEtab cannot hold is refused by name. Either all files
    are written or none, and nothing is overwritten.

    Args:
        target: A study or a result, or the path of one. The nominal values are a study's starting
            values, a fit's estimates, or the draw that is nearest the middle of a posterior.
        folder: Where to write. It is made if need be.
        parameters: Values to set first, by name, as in `export_sbml`.
        version: The version of PEtab, 1 or 2. By default it is 1, unless a prior needs 2.

    Returns:
        A summary like that of `export_sbml`, with the path of the `problem` and its `version`. It
        also has the numbers of `conditions` and of `points`, the identifier of each of the
        `estimates`, and the `chosen_bounds` of those that lacked a finite one.

    Raises:
        InputError: If the study has no equivalent in PEtab, or one of the files exists already.
    """
    if version not in (None, 1, 2):
        raise InputError(f"PEtab has the versions 1 and 2, and no {version}.")
    folder = Path(folder)
    require_absent(folder, [_PROBLEM])
    opened = open_target(target, parameters)
    with at(opened.compiled.raw.source):
        exported = as_petab(opened.compiled, _nominal(opened), version)
    summary = _summary(opened, exported, folder, [])
    write_new_files(folder, exported.files, _PROBLEM)
    return {"format": "petab", "problem": str(folder / _PROBLEM), **summary}


def _nominal(target: Target) -> np.ndarray:
    """Return the natural values of the estimates: the fitted ones, or else the starting ones."""
    free = target.compiled.problem.free_parameters
    if target.fitted is None and target.prior is None:
        return np.array([one.start if one.nominal is None else one.nominal for one in free], float)
    logged = np.array([parameter.logged for parameter in free], bool)
    return untransform(np.asarray(target.uncertainty().centre), logged)


def _summary(
    target: Target, exported: Exported, folder: Path, findings: list[Finding]
) -> dict[str, Any]:
    inherited = [one for one in target.inherited() if one.code.startswith("rests-on")]
    entries = summary_entries([*inherited, *findings, *exported.findings])
    return {
        "files": [str(folder / name) for name in exported.files],
        **exported.summary,
        "warnings": [entry["message"] for entry in entries],
        "findings": entries,
    }
