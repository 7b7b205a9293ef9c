"""The command `debjax compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from debjax.cli import options, printing

if TYPE_CHECKING:
    from debjax.report.result import Result


def compare(
    results: Annotated[
        list[Path], typer.Argument(help="Result folders: all from fit, or all from sample.")
    ],
    holdout: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE",
            help="Also refit without this last share of the time, and score the forecast of it.",
        ),
    ] = None,
    stretches: Annotated[
        int,
        typer.Option(help="Hold out this many such shares in turn, counting back from the end."),
    ] = 1,
    seed: options.Seed = 0,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Rank models that were fitted to the same data. Saves only with --out."""
    from debjax.workflows.evidence.compare import compare

    with printing.quietly():
        result = compare(results, holdout=holdout, stretches=stretches, seed=seed, out=out)
    printing.finish(result, out, as_json, _describe)


def _describe(result: "Result") -> None:
    """Print the verdict and the ranking."""
    from debjax.report.numbers import ranking_cells

    printing.print_verdict(result)
    headings, *rows = ranking_cells(result.summary["ranking"])
    printing.print_table(headings, rows)
