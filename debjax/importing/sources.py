"""Choosing the reader for a source. To read another kind of source, add it to `_SOURCES`."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from debjax.errors import InputError
from debjax.importing.amp import files, tables
from debjax.importing.amp.study_text import draft_of
from debjax.importing.draft import Draft
from debjax.importing.written_out import draft_of_problem, draft_of_sbml
from debjax.petab.files import is_problem_file
from debjax.sbml.library import is_sbml_name


class _SourceKind(NamedTuple):
    description: str
    recognises: Callable[[Path], bool]
    read: Callable[[Path], Draft]


_SOURCES = (
    _SourceKind(
        "the folder of an Add-my-Pet entry, with mydata_X.m and pars_init_X.m",
        files.recognises,
        lambda path: draft_of(files.read_entry(path)),
    ),
    _SourceKind(
        "a folder of tables with traits.csv, sets.csv and parameters.csv",
        tables.recognises,
        lambda path: draft_of(tables.read_entry(path)),
    ),
    _SourceKind("a PEtab problem's YAML file", is_problem_file, draft_of_problem),
    _SourceKind("an SBML file", is_sbml_name, draft_of_sbml),
)


def read_source(path: Path) -> Draft:
    """Read whatever is at `path`, and return the study that it makes."""
    if not path.exists():
        raise InputError(f"there is no folder or file {path}. Check the path.")
    for source in _SOURCES:
        if source.recognises(path):
            return source.read(path)
    kinds = ", or ".join(source.description for source in _SOURCES)
    raise InputError(f"{path} holds nothing that can be imported. Give {kinds}.")
