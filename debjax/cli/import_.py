"""The command `debjax import`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from debjax.cli import options, printing


def import_(
    source: Annotated[
        Path,
        typer.Argument(
            help="A PEtab problem's YAML file, an SBML file, or the folder of an Add-my-Pet "
            "entry's MATLAB files or tables."
        ),
    ],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the files.")],
    as_json: options.Json = False,
) -> None:
    """Write a study from PEtab, SBML or an Add-my-Pet entry, without running its code."""
    from debjax.workflows.starter.importing import import_study

    summary = import_study(source, folder)
    if as_json:
        printing.print_json(summary)
    elif "states" in summary:
        _describe_equations(summary)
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


def _describe_equations(summary: dict[str, Any]) -> None:
    """Print how much a PEtab problem or an SBML model holds, which may be too much to list."""
    counts = {"states": len(summary["states"])}
    if sets := summary["sets"]:
        counts |= {
            "estimated parameters": len(summary["estimated"]),
            "experiments": len(summary["experiments"]),
            "series": len(sets),
            "measurements": sum(one["points"] for one in sets.values()),
        }
    printing.print_table(["imported", "number"], counts.items())
    print(f"Wrote {summary['study']}. Next:")
    for command in ("check", "fit") if sets else ("simulate",):
        print(f"  debjax {command} {shlex.quote(summary['study'])}")
