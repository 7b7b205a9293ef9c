"""The study file that an import writes for a PEtab problem or an SBML model."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from debjax.importing.draft import STUDY, Draft
from debjax.importing.text import comment
from debjax.study.compiled import RawStudy, compile_study
from debjax.study.opening import raw_study_of_problem, read_raw_study
from debjax.study.spec.schema import FORMAT
from debjax.support.toml_text import toml_pair

_TABLE = "measurements.csv"
_REMARKS = {
    "model": ["duration is the length of a run for which no times are given."],
    "parameters": [
        "A number is fixed, a text is a formula, and a table is estimated within its bounds.",
        "An estimate's log says whether a fit searches in its logarithm.",
    ],
    "initial": ["The states at the start, or at the start of any pre-equilibration."],
    "equations": ["Each key is a state, and each formula is its rate of change."],
    "experiments": [
        "What each experiment has in place of the values above. With steady, it starts from",
        "the steady state that those earlier values lead to.",
    ],
    "events": ["One that names an experiment is a change of conditions. Any other is the model's."],
    "series": [
        "One for each observable in each experiment, with its placeholders filled in.",
        "The sd of a noise on the logarithm is that of the natural logarithm.",
    ],
    "states": ["SBML lets any state be negative. Below its scale, a state's error is absolute."],
    "derived": ["No measurement depends on these estimates. They are read only here."],
}


def draft_of_problem(path: Path) -> Draft:
    """Read the PEtab problem of a YAML file, and return the files of the same study."""
    from debjax.petab.problem import read_problem

    problem = read_problem(path)
    heading = f"Imported from {path.name}, a problem in PEtab {problem.files.version}."
    table = problem.table.to_csv(index=False, lineterminator="\n")
    files = {STUDY: _study_text(heading, problem.reading(file=_TABLE)), _TABLE: table}
    return Draft(files, _summary(raw_study_of_problem(problem)))


def draft_of_sbml(path: Path) -> Draft:
    """Read an SBML file, and return a study that holds its model and no data."""
    from debjax.sbml.document import study_of_file

    text = _study_text(f"Imported from {path.name}, a model in SBML.", study_of_file(path))
    return Draft({STUDY: text}, _summary(read_raw_study(path)))


def _summary(raw: RawStudy) -> dict[str, Any]:
    """Say what a study holds. It is checked on the way, so that no faulty one is written."""
    compiled = compile_study(raw)
    return {
        "sets": {
            one.name: {"points": len(one.values), "observes": one.observes.text, "status": "read"}
            for one in compiled.parsed.series
        },
        "experiments": list(compiled.parsed.starts),
        "states": list(compiled.parsed.states),
        "estimated": compiled.problem.free_parameters.names,
        "questions": {},
        "left_out": {},
    }


def _study_text(heading: str, document: Mapping[str, Any]) -> str:
    plain = {key: value for key, value in document.items() if not isinstance(value, Mapping | list)}
    lines = [comment(heading), *_lines({"format": FORMAT, **plain, **_described(document)})]
    return "".join(f"{line}\n" for line in lines)


def _described(document: Mapping[str, Any]) -> dict[str, Any]:
    """Move units and meanings to stand beside the parameters and the states that they are of."""
    study = {
        key: dict(part) if isinstance(part, Mapping) else part for key, part in document.items()
    }
    for section in ("parameters", "states"):
        for name, raw in study.get(section, {}).items():
            labels = {key: study.get(f"{key}s", {}).pop(name, None) for key in ("unit", "meaning")}
            if given := {key: text for key, text in labels.items() if text}:
                study[section][name] = {
                    **(raw if isinstance(raw, Mapping) else {"value": raw}),
                    **given,
                }
    return {key: part for key, part in study.items() if part}


def _lines(document: Mapping[str, Any]) -> Iterator[str]:
    for key, part in document.items():
        if not isinstance(part, Mapping | list):
            yield toml_pair(key, part)
            continue
        remarks = _REMARKS.get(key, [])
        for heading, table in _tables(key, part):
            yield from ["", *map(comment, remarks), heading]
            yield from (toml_pair(name, value) for name, value in table.items())
            remarks = []


def _tables(key: str, part: Any) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield the tables that stand under one key of a study, each with its heading."""
    if isinstance(part, list):
        yield from ((f"[[{key}]]", table) for table in part)
    elif key == "experiments":
        for name, own in part.items():
            yield from ((f"[{key}.{name}.{section}]", table) for section, table in own.items())
            if not own:
                yield f"[{key}.{name}]", {}
    else:
        yield f"[{key}]", part
