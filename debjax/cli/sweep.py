"""`debjax sweep`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from debjax.cli import options, printing
from debjax.errors import InputError

if TYPE_CHECKING:
    from debjax.report.result import Result

_MOST_VALUES = 10_000_000


def _repeated(metavar: str, words: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{words} May be repeated.")


def sweep(
    target: options.Target,
    vary: Annotated[
        list[str] | None,
        _repeated(
            "NAME=START:STOP:COUNT",
            "A side of a grid, or a list. Without COUNT, a range to sample. End either in :log "
            "for even logarithms.",
        ),
    ] = None,
    times: options.Times = None,
    keep: Annotated[
        list[str] | None,
        _repeated("WHAT", "trajectory, final, mean, min, max, period, regime or FILE.py:FUNCTION."),
    ] = None,
    output: Annotated[list[str] | None, _repeated("NAME", "Keep only this output.")] = None,
    gradient: Annotated[list[str] | None, _repeated("NAME", "Differentiate by this.")] = None,
    samples: Annotated[int, typer.Option(min=1, help="How many points of the ranges.")] = 1024,
    sensitivity: Annotated[bool, typer.Option(help="Find Sobol indices over the ranges.")] = False,
    cases: Annotated[Path | None, typer.Option(help="A table with a row for each run.")] = None,
    draws: Annotated[int | None, typer.Option(min=0, help="How many of a result's to run.")] = None,
    device: Annotated[str | None, typer.Option(help="cpu or gpu.")] = None,
    batching: Annotated[
        str | None, typer.Option(help="loop or vector; by default as suits.")
    ] = None,
    dask: options.Dask = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Threads, or local workers.")] = None,
    chunk: Annotated[int | None, typer.Option(min=1, help="Runs to save at a time.")] = None,
    experiment: options.Experiment = None,
    values: options.Set = None,
    tolerance: options.Tolerance = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Run a model many times, to sweep.nc. Saves to results/NAME-sweep by default.

    Progress is saved as it goes: after an interruption, the same command carries on.
    """
    (sides, ranges), changes = _read_varied(vary or []), options.read_values(values)
    moments = None if times is None else options.read_times(times)

    from debjax.workflows.sweeping.sweep import sweep

    with printing.quietly():
        folder = options.result_folder(out, target, "sweep")
        result = sweep(
            target,
            moments,
            vary=sides,
            ranges=ranges,
            samples=samples,
            sensitivity=sensitivity,
            cases=cases,
            draws=draws,
            keep=[one.strip() for text in keep or () for one in text.split(",")],
            outputs=[one.strip() for text in output or () for one in text.split(",")],
            gradients=gradient or False,
            parameters=changes,
            experiment=experiment,
            tolerance=tolerance,
            device=device,
            batching=batching,
            dask=dask,
            workers=workers,
            chunk=chunk,
            seed=seed,
            out=folder,
        )
    printing.finish(result, folder, as_json, _describe)


def _read_varied(assignments: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The sides of the grid, and the ranges.

    Examples:
        >>> _read_varied(["D=1,2", "k1=1:9:log"])
        ({'D': [1.0, 2.0]}, {'k1': (1.0, 9.0, 'log')})
    """
    import numpy as np

    sides, ranges = {}, {}
    for assignment in assignments:
        name, _, text = (part.strip() for part in assignment.partition("="))
        if name in sides or name in ranges:
            raise InputError(f"--vary names {name} twice. Give it one set of values.")
        logged, compiled = text.endswith(":log"), text.removesuffix(":log").split(":")
        try:
            if len(compiled) == 1 and not logged:
                sides[name] = [float(value) for value in text.split(",")]
                continue
            start, stop = map(float, compiled[:2])
            (count,) = map(int, compiled[2:]) if compiled[2:] else (None,)
        except ValueError:
            raise InputError(
                "--vary takes NAME=START:STOP:COUNT, a list, or a range START:STOP, as in "
                f'--vary D=0.01:0.1:100, not "{assignment}".'
            ) from None
        if count is None:
            ranges[name] = (start, stop, "log") if logged else (start, stop)
        elif (
            1 <= count <= _MOST_VALUES
            and math.isfinite(stop - start)
            and (not logged or min(start, stop) > 0)
        ):
            sides[name] = (np.geomspace if logged else np.linspace)(start, stop, count)
        else:
            raise InputError(
                f"--vary {assignment}: COUNT must be 1 to {_MOST_VALUES}, and the ends finite"
                f"{' and above 0' * logged}."
            )
    return sides, ranges


def _describe(result: "Result") -> None:
    printing.print_verdict(result)
    if "sensitivity" in result.tables:
        rows = [
            [
                row["series"],
                row["name"],
                *(
                    "{:.2f} ({:.2f} to {:.2f})".format(
                        *(row[k + end] for end in ("", "_lower", "_upper"))
                    )
                    for k in ("first", "total")
                ),
            ]
            for row in result.tables["sensitivity"].to_dict("records")
        ]
        printing.print_table(["variance of", "due to", "alone", "with interactions"], rows)
    print(printing.wrapped(f"sweep.nc holds {', '.join(result.summary['variables'])}."))
