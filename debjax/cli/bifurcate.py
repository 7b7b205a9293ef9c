"""The command `debjax bifurcate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from debjax.cli import options, printing

if TYPE_CHECKING:
    from debjax.report.result import Result


def bifurcate(
    target: options.Target,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=START:STOP", help="A parameter's range. Give one or two."),
    ] = None,
    experiment: options.Experiment = None,
    draws: options.Draws = 500,
    values: options.Set = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Find where the culture washes out, settles or oscillates, as one or two parameters vary.

    Saves to results/TARGET-bifurcate by default.
    """
    changes = options.read_values(values)
    ranges = options.read_ranges(vary)

    from debjax.workflows.common.targets import open_raw_study
    from debjax.workflows.equilibria.bifurcate import bifurcate

    with printing.quietly():
        # Scripts rely on this name, which is the file's own even for study.toml.
        name = Path(target.rpartition(".py:")[2]).absolute().stem
        folder = out or options.free_folder(name, "bifurcate", open_raw_study(target)[0].file)
        result = bifurcate(
            target,
            ranges,
            parameters=changes,
            experiment=experiment,
            draws=draws,
            seed=seed,
            out=folder,
        )
    printing.finish(result, folder, as_json, _describe)


def _describe(result: "Result") -> None:
    """Print the verdict, the bifurcation points and, over two parameters, the regions."""
    from debjax.report.numbers import point_details, short

    printing.print_verdict(result)
    summary = result.summary
    names = list(summary["vary"])
    points = summary["points"] + [
        {**one, "kind": f"{one['kind']} of cycles"} for one in summary.get("cycle_points", ())
    ]
    if points:
        rows = (
            [p["kind"], *(short(v, 9) for v in p["at"].values()), point_details(p)] for p in points
        )
        printing.print_table(["point", *names, ""], rows)
    if regions := summary.get("regions"):
        rows = ([r["regime"], f"{r['share']:.1%}", *map(short, r["at"].values())] for r in regions)
        printing.print_table(["regime", "of the area", *(f"as at {k}" for k in names)], rows)
