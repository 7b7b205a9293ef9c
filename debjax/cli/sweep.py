"""The command `debjax sweep`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from debjax.cli import options, printing
from debjax.errors import InputError

if TYPE_CHECKING:
    from debjax.report.result import Result

# The most values along one axis of a grid.
_MOST_VALUES = 10_000_000


def _repeated(metavar: str, words: str) -> Any:
    """Declare an option that may be given several times."""
    return typer.Option(metavar=metavar, help=f"{words} May be repeated.")


def sweep(
    target: options.Target,
    vary: Annotated[
        list[str] | None,
        _repeated(
            "NAME=START:STOP:COUNT",
            "One axis of a grid, or NAME=A,B,C for a list. Without COUNT it is a range to sample. "
            "End with :log for a logarithmic scale.",
        ),
    ] = None,
    times: options.Times = None,
    keep: Annotated[
        list[str] | None,
        _repeated(
            "WHAT",
            "What to keep of each run: trajectory, final, mean, min, max, period, regime or "
            "FILE.py:FUNCTION.",
        ),
    ] = None,
    output: Annotated[list[str] | None, _repeated("NAME", "Keep only this output.")] = None,
    gradient: Annotated[
        list[str] | None, _repeated("NAME", "Differentiate with respect to this parameter.")
    ] = None,
    samples: Annotated[
        int, typer.Option(min=1, help="How many points to sample from the ranges.")
    ] = 1024,
    sensitivity: Annotated[bool, typer.Option(help="Find Sobol indices over the ranges.")] = False,
    cases: Annotated[Path | None, typer.Option(help="A table with a row for each run.")] = None,
    draws: Annotated[
        int | None, typer.Option(min=0, help="How many of a result's draws to run.")
    ] = None,
    device: Annotated[str | None, typer.Option(help="Where to run: cpu or gpu.")] = None,
    batching: Annotated[
        str | None,
        typer.Option(
            help="Run one at a time (loop) or side by side (vector). The default suits the device."
        ),
    ] = None,
    dask: options.Dask = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="How many threads, or local Dask workers.")
    ] = None,
    chunk: Annotated[
        int | None, typer.Option(min=1, help="How many runs to save at a time.")
    ] = None,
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
    axes, ranges = _read_varied(vary or [])
    changes = options.read_values(values)
    time_points = None if times is None else options.read_times(times)

    from debjax.workflows.sweeping.sweep import sweep

    with printing.quietly():
        folder = options.result_folder(out, target, "sweep")
        result = sweep(
            target,
            time_points,
            vary=axes,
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
    """Read `--vary` into the axes of a grid and the ranges to sample.

    Examples:
        >>> _read_varied(["D=1,2", "k1=1:9:log"])
        ({'D': [1.0, 2.0]}, {'k1': (1.0, 9.0, 'log')})
    """
    import numpy as np

    axes = {}
    ranges = {}
    for assignment in assignments:
        name, _, text = (part.strip() for part in assignment.partition("="))
        if name in axes or name in ranges:
            raise InputError(f"--vary names {name} twice. Give it one set of values.")
        logarithmic = text.endswith(":log")
        fields = text.removesuffix(":log").split(":")
        try:
            if len(fields) == 1 and not logarithmic:
                axes[name] = [float(value) for value in text.split(",")]
                continue
            start, stop = map(float, fields[:2])
            (count,) = map(int, fields[2:]) if fields[2:] else (None,)
        except ValueError:
            raise InputError(
                "--vary takes NAME=START:STOP:COUNT, a list, or a range START:STOP, as in "
                f'--vary D=0.01:0.1:100, not "{assignment}".'
            ) from None
        if count is None:
            ranges[name] = (start, stop, "log") if logarithmic else (start, stop)
        elif (
            1 <= count <= _MOST_VALUES
            and math.isfinite(stop - start)
            and (not logarithmic or min(start, stop) > 0)
        ):
            axes[name] = (np.geomspace if logarithmic else np.linspace)(start, stop, count)
        else:
            ends = "finite and above 0" if logarithmic else "finite"
            raise InputError(
                f"--vary {assignment}: COUNT must be 1 to {_MOST_VALUES}, and the ends {ends}."
            )
    return axes, ranges


def _describe(result: "Result") -> None:
    """Print the verdict, any Sobol indices, and the variables that `sweep.nc` holds."""
    printing.print_verdict(result)
    if "sensitivity" in result.tables:
        rows = [
            [row["series"], row["name"], _sobol_index(row, "first"), _sobol_index(row, "total")]
            for row in result.tables["sensitivity"].to_dict("records")
        ]
        printing.print_table(["variance of", "due to", "alone", "with interactions"], rows)
    print(printing.wrapped(f"sweep.nc holds {', '.join(result.summary['variables'])}."))


def _sobol_index(row: dict[Any, Any], kind: str) -> str:
    """Format a first-order or a total Sobol index, with its interval."""
    return f"{row[kind]:.2f} ({row[f'{kind}_lower']:.2f} to {row[f'{kind}_upper']:.2f})"
