"""The command `debjax export`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from debjax.cli import options, printing
from debjax.errors import InputError

_SBML_SUFFIXES = (".xml", ".sbml")


def export(
    target: options.Target,
    out: Annotated[
        Path, typer.Argument(help="A file that ends in .xml for SBML, or a folder for PEtab.")
    ],
    values: options.Set = None,
    experiment: Annotated[
        str | None, typer.Option(help="For SBML, which of the study's experiments to write.")
    ] = None,
    petab_version: Annotated[
        int | None,
        typer.Option(min=1, max=2, help="By default 1, unless a prior needs 2."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Write a model as SBML, or a study with its estimates as PEtab."""
    changes = options.read_values(values)
    is_sbml = out.suffix.lower() in _SBML_SUFFIXES
    if is_sbml and petab_version is not None:
        raise InputError(f"{out} would be SBML. For PEtab, give a folder.")
    if not is_sbml and experiment is not None:
        raise InputError("a PEtab problem has all the experiments. Leave --experiment out.")
    if out.suffix.lower() in (".yaml", ".yml", ".toml"):
        raise InputError(
            f"{out} cannot be written. Give a file that ends in .xml for SBML, or a folder for "
            "PEtab, which gets problem.yaml and its tables."
        )

    from debjax.workflows.starter.exporting import export_petab, export_sbml

    with printing.quietly():
        if is_sbml:
            summary = export_sbml(target, out, parameters=changes, experiment=experiment)
        else:
            summary = export_petab(target, out, parameters=changes, version=petab_version)
    if as_json:
        printing.print_json(summary)
    else:
        if bounds := summary.get("chosen_bounds"):
            rows = ([name, *(f"{x:g}" for x in ends)] for name, ends in bounds.items())
            printing.print_table(["bounds chosen for", "lower", "upper"], rows)
        counts = {"state": len(summary["states"]), "event": summary["events"]}
        if is_sbml:
            print(f"Wrote {summary['model']}, in SBML, with {_counted(counts)}.")
        else:
            counts |= {"condition": summary["conditions"], "measurement": summary["points"]}
            counts["estimate"] = len(summary["estimates"])
            form = f"PEtab {summary['version']}"
            print(f"Wrote {summary['problem']}, in {form}, with {_counted(counts)}.")
    sys.stdout.flush()
    for warning in summary["warnings"]:
        print(printing.wrapped(f"Warning: {warning}"), file=sys.stderr)


def _counted(counts: dict[str, int]) -> str:
    from debjax.support.findings import listed

    return listed([f"{n} {word}{'s' if n > 1 else ''}" for word, n in counts.items() if n])
