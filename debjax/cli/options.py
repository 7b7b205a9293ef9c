"""The options that commands share, and how their text is read."""

import math
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from debjax.errors import InputError
from debjax.limits import MOST_TIMES

if TYPE_CHECKING:
    from debjax.study.study import Study


StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file.")]
Target = Annotated[str, typer.Argument(help="A model's name, a study file or a result folder.")]
Times = Annotated[
    str | None,
    typer.Option(
        metavar="START:STOP:COUNT",
        help="The times: COUNT of them from START to STOP, or a list such as 6,12,24.",
    ),
]
Experiment = Annotated[str | None, typer.Option(help="Which of the study's experiments to run.")]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Set a parameter, a model option or initial.STATE. May be repeated.",
    ),
]
Seed = Annotated[int, typer.Option(min=0, help="The seed of all random numbers.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The folder for the result.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
Draws = Annotated[int, typer.Option(min=0, help="How many of a posterior's draws to use.")]
Dask = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", help="The address of a Dask scheduler to run on, or the word local."
    ),
]
Tolerance = Annotated[float | None, typer.Option(help="The solver's relative tolerance.")]


def read_values(assignments: list[str] | None) -> dict[str, Any]:
    """Read each `NAME=VALUE` of `--set` into a dictionary.

    A value is read as in a study file. One that cannot be read so, such as a formula, stays text.

    Examples:
        >>> read_values(["D=.03", "levels=3", "m2=0.25 * mu_m2", "x_r={steps=[[0,1]]}"])
        {'D': 0.03, 'levels': 3, 'm2': '0.25 * mu_m2', 'x_r': {'steps': [[0, 1]]}}
    """
    values = {}
    for assignment in assignments or []:
        name, _, text = (part.strip() for part in assignment.partition("="))
        if not name or not text:
            raise InputError(f'--set takes NAME=VALUE, as in --set D=0.03, not "{assignment}".')
        try:
            values[name] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError) as error:
            if text[0] in "{[":
                raise InputError(
                    f"--set {name}: {text} cannot be read: {error}. Write it as in a study file, "
                    "in quotes: --set 'D={steps=[[0,0.05],[100,0.02]]}'."
                ) from None
            try:
                values[name] = float(text)
            except ValueError:
                values[name] = text
    return values


def read_times(text: str) -> list[float]:
    """Read `--times`: either `START:STOP:COUNT`, which includes both ends, or a list.

    Examples:
        >>> read_times("0:10:3"), read_times("6,12")
        ([0.0, 5.0, 10.0], [6.0, 12.0])
    """
    try:
        if ":" not in text:
            return [float(time) for time in text.split(",")]
        first, last, points = text.split(":")
        start, stop = float(first), float(last)
        count = int(points)
    except ValueError:
        raise InputError(
            f'--times takes START:STOP:COUNT (0:500:101) or a list (6,12,24), not "{text}".'
        ) from None
    if not (2 <= count <= MOST_TIMES and start < stop and math.isfinite(stop - start)):
        raise InputError(f"--times {text}: STOP must be after START, and COUNT 2 to {MOST_TIMES}.")
    return [start + (stop - start) * i / (count - 1) for i in range(count - 1)] + [stop]


def read_ranges(assignments: list[str] | None) -> dict[str, tuple[float, float]]:
    """Read each `NAME=START:STOP` of `--vary` into a name and the two ends of its range.

    Examples:
        >>> read_ranges(["x_r=0:600"])
        {'x_r': (0.0, 600.0)}
    """
    ranges = {}
    for assignment in assignments or []:
        name, _, text = (part.strip() for part in assignment.partition("="))
        try:
            lower, upper = map(float, text.split(":"))
        except ValueError:
            raise InputError(
                f'--vary takes NAME=START:STOP, as in --vary x_r=0:600, not "{assignment}".'
            ) from None
        if name in ranges:
            raise InputError(f"--vary names {name} twice. Give it one range.")
        ranges[name] = lower, upper
    return ranges


def open_study(path: Path, assignments: list[str] | None, tolerance: float | None) -> "Study":
    """Open the study file at `path`, with `--set` and `--tolerance` applied."""
    values = read_values(assignments)

    from debjax.study.changes import changed
    from debjax.study.opening import read_raw_study
    from debjax.study.study import study_of

    return study_of(changed(read_raw_study(path).with_solver(tolerance=tolerance), values))


def result_folder(out: Path | None, target: "Study | str | Path", command: str) -> Path:
    """Return `out`, or else a folder under `results` named after the target and the command."""
    from debjax.workflows.common.targets import open_raw_study

    if out is not None:
        return out
    raw = open_raw_study(target)[0]
    return free_folder(raw.name.rpartition(".py:")[2], command, raw.file)


def free_folder(name: str, command: str, file: str) -> Path:
    """Return `results/NAME-COMMAND`, or a numbered folder if that holds another file's result.

    Two study files with the same name thus never overwrite each other's results.
    """
    from debjax.report.folder import stored_summary

    folder = Path("results", f"{name}-{command}")
    number = 1
    while stored_summary(folder).get("study") not in (None, file):
        number += 1
        folder = Path("results", f"{name}-{command}-{number}")
    return folder
