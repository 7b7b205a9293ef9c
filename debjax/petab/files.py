"""A problem's YAML file, which names all its other files.

The library's own `Problem.from_yaml` is not used: it fetches addresses, runs a PySB model as
Python, and gives an SBML file to libSBML unchecked.
"""

import dataclasses
import hashlib
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from debjax.errors import InputError
from debjax.limits import LARGEST_STUDY
from debjax.petab.library import petab
from debjax.tables.text import decode, read_bytes

_TABLES = ("parameter", "observable", "measurement", "condition", "experiment", "mapping")
_ADDRESS = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:|[/\\]{2}")
# References within YAML can make a short file hold any number of entries.
_MOST_ENTRIES = 100_000


@dataclasses.dataclass(frozen=True)
class ProblemFiles:
    """The files of a problem.

    Attributes:
        path: The YAML file.
        version: 1 or 2, the version of PEtab.
        title: The problem's id, if it has one.
        model: The SBML file.
        model_id: What a measurement may call that model.
        tables: The files of each kind of table, such as `"measurement"`.
    """

    path: Path
    version: int
    title: str
    model: Path
    model_id: str
    tables: Mapping[str, list[Path]]

    def checksums(self) -> dict[str, str]:
        """Return the SHA-256 of each file. The first is the one that holds all the measurements."""
        measured = self.tables["measurement"]
        paths = [*(measured if len(measured) == 1 else ()), self.path, self.model]
        paths += [path for own in self.tables.values() for path in own]
        return {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


def is_problem_file(path: Path) -> bool:
    """Return whether a path is named as a problem's YAML file is."""
    return path.suffix.casefold() in (".yaml", ".yml")


def read_files(path: Path) -> ProblemFiles:
    """Read and check a problem's YAML file, without opening any file that it names."""
    keys = _load(path)
    version = _version(keys, path)
    _require_schema(keys, version, path)
    for name, extension in (keys.get("extensions") or {}).items():
        if not isinstance(extension, Mapping) or extension.get("required", True):
            raise InputError(
                f'{path} needs the PEtab extension "{name}", and debjax supports no extension.'
            )
    if version == 1:
        problem = _only(keys["problems"], "problems", path)
        model_id, location = "", _only(problem["sbml_files"], "SBML files", path)
        given = keys["parameter_file"]
        keys = {**problem, "parameter_files": given if isinstance(given, list) else [given]}
    else:
        model_id, model = _only(keys["model_files"].items(), "models", path)
        if (language := model["language"]).casefold() != "sbml":
            raise InputError(
                f'{path}: the model "{model_id}" is written in {language}, and debjax reads only '
                "SBML. Export the model to SBML, and name that file."
            )
        location = model["location"]
    return ProblemFiles(
        path=path,
        version=version,
        title=str(keys.get("id") or ""),
        model=_local(location, path),
        model_id=model_id,
        tables={k: [_local(one, path) for one in keys.get(f"{k}_files") or []] for k in _TABLES},
    )


def _load(path: Path) -> dict[str, Any]:
    text, _ = decode(read_bytes(path, LARGEST_STUDY), path)
    petab()
    import yaml

    try:
        keys = yaml.safe_load(text)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(keys, dict) or "format_version" not in keys:
        raise InputError(
            f"{path} is no PEtab problem, since it has no format_version. Give the YAML file that "
            "lists the problem's model and tables."
        )
    entries: list[Any] = [keys]
    for entry in entries:
        if isinstance(entry, dict | list | tuple):
            entries += entry.values() if isinstance(entry, dict) else entry
        if len(entries) > _MOST_ENTRIES:
            raise InputError(f"{path} has over {_MOST_ENTRIES:,} entries. List each file once.")
    return keys


def _version(keys: Mapping[str, Any], path: Path) -> int:
    stated = str(keys["format_version"])
    if (major := stated.partition(".")[0]) not in ("1", "2"):
        raise InputError(f"{path}: format_version is {stated[:40]}. debjax reads PEtab 1 and 2.")
    return int(major)


def _require_schema(keys: Mapping[str, Any], version: int, path: Path) -> None:
    import jsonschema

    library = petab("v1.yaml")
    try:
        library.validate_yaml_syntax(
            {**keys, "format_version": version}, library.SCHEMAS[version, 0]
        )
    except (jsonschema.ValidationError, TypeError) as error:
        place = "".join(f"{key}: " for key in getattr(error, "absolute_path", ()))
        raise InputError(
            f"{path}: {place}{getattr(error, 'message', 'each key must be text')[:200]}. Write "
            f"the file as PEtab {version} lays it out."
        ) from None


def _only[T](items: Iterable[T], what: str, path: Path) -> T:
    if len(found := list(items)) != 1:
        raise InputError(
            f"{path} lists {len(found)} {what}, and a study has one model. Give each model a "
            "YAML file of its own."
        )
    return found[0]


def _local(name: Any, path: Path) -> Path:
    """Return the path of a file that the YAML file at `path` names."""
    if not isinstance(name, str) or not name.strip() or "\0" in name:
        raise InputError(f"{path}: {str(name)[:60]!r} is not the name of a file.")
    if _ADDRESS.match(name):
        raise InputError(
            f"{path} names the address {name[:200]}, and debjax fetches nothing. Save that file "
            "beside the problem, and give its name."
        )
    return path.parent / name
