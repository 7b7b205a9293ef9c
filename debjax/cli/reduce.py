"""The command `debjax reduce`."""

from typing import Annotated

import typer

from debjax.cli import options, printing


def reduce(
    target: options.Target,
    fast: Annotated[
        str | None, typer.Option(metavar="STATE,STATE", help="The states that are fast.")
    ] = None,
    times: options.Times = None,
    experiment: options.Experiment = None,
    values: options.Set = None,
    tolerance: options.Tolerance = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Find conservation laws, put fast states at quasi-steady state, and measure the error."""
    changes = options.read_values(values)
    time_points = None if times is None else options.read_times(times)
    names = None if fast is None else fast.replace(",", " ").split()

    from debjax.workflows.prediction.reduce import reduce

    with printing.quietly():
        result = reduce(
            target,
            fast=names,
            times=time_points,
            parameters=changes,
            tolerance=tolerance,
            experiment=experiment,
            seed=seed,
            out=out,
        )
    printing.finish(result, out, as_json, printing.print_verdict)
