"""The command `debjax sample`."""

from typing import Annotated

import typer

from debjax.cli import options, printing


def sample(
    study: options.StudyFile,
    chains: Annotated[int, typer.Option(min=2, help="How many chains to run.")] = 4,
    ess: Annotated[int, typer.Option(min=1, help="The effective sample size to reach.")] = 400,
    max_draws: Annotated[
        int, typer.Option(min=10, help="The most draws that each chain may take.")
    ] = 5000,
    max_minutes: Annotated[float, typer.Option(help="The most minutes to sample for.")] = 60.0,
    jumps: Annotated[
        bool, typer.Option(help="Take cheap Metropolis steps between NUTS draws.")
    ] = True,
    dask: options.Dask = None,
    values: options.Set = None,
    tolerance: options.Tolerance = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Sample the posterior. Saves to results/STUDY-sample by default.

    Progress is saved as it goes: after an interruption, the same command carries on.
    """
    from debjax.workflows.fitting.sample import sample

    with printing.quietly():
        opened = options.open_study(study, values, tolerance)
        folder = options.result_folder(out, opened, "sample")
        result = sample(
            opened,
            chains=chains,
            ess=ess,
            max_draws=max_draws,
            max_minutes=max_minutes,
            jumps=jumps,
            dask=dask,
            seed=seed,
            out=folder,
        )
    printing.finish(result, folder, as_json, printing.print_estimates)
