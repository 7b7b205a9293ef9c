"""The command `debjax import`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from debjax.cli import options, printing


def import_(
    source: Annotated[
        Path,
        typer.Argument(
            help="A PEtab problem's YAML file, or the folder of an Add-my-Pet entry's MATLAB "
            "files or tables."
        ),
    ],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the files.")],
    as_json: options.Json = False,
) -> None:
    """Write a study from PEtab or an Add-my-Pet entry, without running its code."""
    from debjax.workflows.starter.importing import import_study

    summary = import_study(source, folder)
    if as_json:
        printing.print_json(summary)
    else:
        rows = (
            [name, one["points"], one.get("kind") or one.get("observes", ""), one["status"]]
            for name, one in summary["sets"].items()
        )
        printing.print_table(["data", "points", "predicted as", "status"], rows)
        first = "Answer its [questions], and then" if summary["questions"] else "Next"
        study = shlex.quote(summary["study"])
        print(f"Wrote {summary['study']}. {first}:\n  debjax check {study}\n  debjax fit {study}")
        if posterior := summary.get("posterior"):
            print(f"For intervals, read the noise and the priors in {posterior}, and then:")
            print(f"  debjax sample {shlex.quote(posterior)}")
    sys.stdout.flush()
    for warning in summary["warnings"]:
        print(printing.wrapped(f"Warning: {warning}"), file=sys.stderr)
