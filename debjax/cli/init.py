"""The command `debjax init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from debjax.cli import options, printing


def init(
    model: Annotated[str, typer.Argument(help="A model's name, or FILE.py:Class.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the files.")],
    values: options.Set = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Write a commented study and synthetic data to start from."""
    from debjax.workflows.starter.init import write_starter

    with printing.quietly():
        data, *others, study = write_starter(model, folder, options.read_values(values), seed)
    if as_json:
        printing.print_json({"study": str(study), "data": str(data), "warnings": []})
    else:
        tables = " and ".join(map(str, [data, *others]))
        print(f"Wrote {study}, and data in {tables}. Next:\n  debjax fit {shlex.quote(str(study))}")
