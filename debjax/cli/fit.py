"""The command `debjax fit`."""

from typing import Annotated

import typer

from debjax.cli import options, printing


def fit(
    study: options.StudyFile,
    starts: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="How many starting points to optimise from; by default the study's number, or 32.",
        ),
    ] = None,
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
        result = fit(opened, starts=starts, dask=dask, seed=seed, out=folder)
    printing.finish(result, folder, as_json, printing.print_estimates)
