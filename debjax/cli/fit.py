"""The command `debjax fit`."""

import re
from typing import Annotated

import typer

from debjax.cli import options, printing


def fit(
    study: options.StudyFile,
    starts: Annotated[
        str | None,
        typer.Option(
            metavar="N|TABLE",
            help="How many starting points to optimise from; by default the study's number, or 32. "
            "Or a table of them, with a column for each parameter.",
        ),
    ] = None,
    check_intervals: Annotated[
        bool, typer.Option(help="Test each interval against the likelihood.")
    ] = True,
    dask: options.Dask = None,
    values: options.Set = None,
    tolerance: options.Tolerance = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Find the best fit, with intervals. Saves to results/STUDY-fit by default."""
    from debjax.workflows.fitting.fit import fit

    with printing.quietly():
        opened = options.open_study(study, values, tolerance)
        folder = options.result_folder(out, opened, "fit")
        own = int(starts) if starts and re.fullmatch(r"\s*[+-]?\d+\s*", starts) else starts
        result = fit(
            opened, starts=own, check_intervals=check_intervals, dask=dask, seed=seed, out=folder
        )
    printing.finish(result, folder, as_json, printing.print_estimates)
