"""The command `debjax profile`."""

from typing import TYPE_CHECKING, Annotated

import typer

from debjax.cli import options, printing

if TYPE_CHECKING:
    from debjax.report.result import Result


def profile(
    study: options.StudyFile,
    of: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FORMULA",
            help="A quantity to profile; by default every parameter. May be repeated.",
        ),
    ] = None,
    priors: Annotated[
        bool, typer.Option(help="Include the priors as well as the likelihood.")
    ] = False,
    starts: Annotated[
        int, typer.Option(min=1, help="How many starting points to optimise from.")
    ] = 16,
    values: options.Set = None,
    tolerance: options.Tolerance = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Profile the likelihood, to show which parameters the data determine.

    Saves to results/STUDY-profile by default.
    """
    from debjax.workflows.evidence.profile import profile

    with printing.quietly():
        opened = options.open_study(study, values, tolerance)
        folder = options.result_folder(out, opened, "profile")
        result = profile(opened, of or (), priors=priors, starts=starts, seed=seed, out=folder)
    printing.finish(result, folder, as_json, _describe)


def _describe(result: "Result") -> None:
    """Print the verdict, and each quantity's estimate and profile interval."""
    from debjax.report.numbers import profile_interval

    printing.print_verdict(result)
    entries = result.summary["parameters"].items()
    rows = ([name, *profile_interval(one), one["verdict"]] for name, one in entries)
    printing.print_table(["name", "estimate", "95% interval", ""], rows)
