"""The command `debjax init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from debjax.cli import options, printing


def init(
    model: Annotated[
        str,
        typer.Argument(
            help="A model's name, FILE.py:Class, FILE.xml, or equations for an example."
        ),
    ],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the files.")],
    values: options.Set = None,
    equations: Annotated[
        bool, typer.Option("--equations", help="Write the model out as equations, for you to edit.")
    ] = False,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Write a commented study and synthetic data to start from."""
    from debjax.sbml.library import is_sbml_name
    from debjax.workflows.starter.from_sbml import write_sbml_starter
    from debjax.workflows.starter.init import write_starter

    write = write_sbml_starter if is_sbml_name(model) else write_starter
    with printing.quietly():
        truth = options.read_values(values)
        data, *others, study = write(model, folder, truth, seed, equations)
    if as_json:
        printing.print_json({"study": str(study), "data": str(data), "warnings": []})
    else:
        tables = " and ".join(map(str, [data, *others]))
        print(f"Wrote {study}, and data in {tables}. Next:\n  debjax fit {shlex.quote(str(study))}")
