"""Makes a `RawStudy` from a study file, a PEtab problem, an SBML file or a model's name."""

import os
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING

from debjax.errors import InputError
from debjax.limits import LARGEST_STUDY
from debjax.models.protocol import Model
from debjax.petab.files import is_problem_file
from debjax.sbml.library import is_sbml_name
from debjax.study.compiled import RawStudy
from debjax.study.data.sources import FRAME_FILES
from debjax.study.snapshot import UNSAVED_MODEL
from debjax.tables.text import decode, read_bytes

if TYPE_CHECKING:
    from debjax.petab.problem import PetabStudy


def read_raw_study(path: Path, model: Model | None = None) -> RawStudy:
    """Read a study file without checking its keys. A `model` replaces the one that it names."""
    if is_sbml_name(path):
        name, folder = path.name.partition(".")[0], path.parent
        document = {"model": {"name": path.name}}
        return RawStudy(document, name, str(path), folder, os.path.normpath(path))
    if is_problem_file(path):
        from debjax.petab.problem import read_problem

        return raw_study_of_problem(read_problem(path))
    text, _ = decode(read_bytes(path, LARGEST_STUDY), path)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "Put text in straight quotes, write decimals with a point, and give each key once."
        if "\\" in text:
            hint += " Write a path with / in place of \\."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None
    model_table = document.get("model")
    if model is None and isinstance(model_table, dict) and model_table.get("name") == UNSAVED_MODEL:
        raise InputError(
            f"{path} was made with a model defined in Python, which a folder cannot hold. "
            "Open the result in Python, with debjax.load(folder, model=YourModel())."
        )
    folder = path.absolute().parent
    name = folder.name if path.stem == "study" else path.stem
    return RawStudy(
        document,
        name=name,
        origin=str(path),
        folder=folder,
        file=os.path.normpath(path),
        model=model,
    )


def raw_study_of_problem(problem: "PetabStudy") -> RawStudy:
    """Return the study of a PEtab problem, whose series read their table from memory."""
    path, table = problem.files.path, problem.table.copy()
    table.index = problem.rows
    table.attrs[FRAME_FILES] = problem.files.checksums()
    return RawStudy(
        problem.reading(data=table),
        name=problem.document["title"],
        origin=str(path),
        folder=path.absolute().parent,
        file=os.path.normpath(path),
    )


def raw_study_of_model(name: str) -> RawStudy:
    """Return a study that names a model, and has neither settings nor data."""
    return RawStudy(
        {"model": {"name": name}}, name=name, origin=f'model "{name}"', folder=Path.cwd()
    )
