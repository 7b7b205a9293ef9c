"""The study file and the table that an import writes for a PEtab problem."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from debjax.importing.draft import STUDY, Draft
from debjax.importing.text import comment
from debjax.study.compiled import compile_study
from debjax.study.opening import raw_study_of_problem
from debjax.study.spec.schema import FORMAT
from debjax.support.toml_text import toml_pair

_TABLE = "measurements.csv"
_REMARKS = {
    "model": ["duration is the length of a run for which no times are given."],
    "parameters": [
        "A number is fixed, a text is a formula, and a table is estimated within its bounds.",
        "start is the nominal value. log says whether a fit searches in the logarithm.",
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
    compiled = compile_study(raw_study_of_problem(problem))  # so that no faulty study is written
    document = {"format": FORMAT, **problem.reading(file=_TABLE)}
    heading = f"Imported from {path.name}, a problem in PEtab {problem.files.version}."
    lines = [comment(heading), *_lines(document)]
    counts = problem.table["series"].value_counts()
    return Draft(
        files={
            STUDY: "".join(f"{line}\n" for line in lines),
            _TABLE: problem.table.to_csv(index=False, lineterminator="\n"),
        },
        summary={
            "sets": {
                keys["name"]: {
                    "points": int(counts[keys["name"]]),
                    "observes": keys["observes"],
                    "status": "imported",
                }
                for keys in document["series"]
            },
            "experiments": list(document["experiments"]),
            "states": list(document["equations"]),
            "estimated": compiled.problem.free_parameters.names,
            "questions": {},
            "left_out": {},
        },
    )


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
