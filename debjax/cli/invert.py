"""The command `debjax invert`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from debjax.cli import options, printing
from debjax.errors import InputError

if TYPE_CHECKING:
    from debjax.report.result import Result


def _option(metavar: str, text: str) -> Any:
    """Declare an option that takes a value. Its help states the default, which the study sets."""
    return typer.Option(metavar=metavar, help=text, show_default=False)


def _flag(name: str, text: str) -> Any:
    """Declare a flag that is off by default, and has no `--no-` form."""
    return typer.Option(f"--{name}", help=text)


def invert(
    file: Annotated[Path, typer.Argument(help="A table of sizes, a Coulter Z2 file, or a study.")],
    edges: Annotated[str | None, _option("LOWER,UPPER", "The columns of the bins' edges.")] = None,
    centres: Annotated[
        str | None, _option("COLUMN", "The column of the bins' centres, in place of --edges.")
    ] = None,
    counts: Annotated[str | None, _option("COLUMN", "The column of what each bin holds.")] = None,
    sizes: Annotated[
        str | None, _option("COLUMN", "The column of sizes, if each row is one cell.")
    ] = None,
    wide: Annotated[
        bool, _flag("wide", "The column headings are sizes, or are times if each row is a bin.")
    ] = False,
    where: Annotated[
        list[str] | None,
        _option("COLUMN=VALUE", "Use only the rows with this value. May be repeated."),
    ] = None,
    sheet: Annotated[str | None, _option("NAME", "Which sheet of a workbook to read.")] = None,
    decimal: Annotated[str | None, _option("MARK", "The decimal mark, if it is ambiguous.")] = None,
    density: Annotated[
        bool, _flag("density", "The values are densities per unit of size.")
    ] = False,
    diameters: Annotated[
        bool, _flag("diameters", "The sizes are diameters: turn them into volumes.")
    ] = False,
    threshold: Annotated[float | None, _option("SIZE", "Leave out sizes below this.")] = None,
    ceiling: Annotated[float | None, _option("SIZE", "Leave out sizes above this.")] = None,
    independent: Annotated[
        float | None, _option("N", "Treat the counts as at most this many independent cells.")
    ] = None,
    newborn: Annotated[
        str | None, _option("COLUMN", "Sizes at birth: a column, or a file with the same layout.")
    ] = None,
    dividing: Annotated[
        str | None,
        _option("COLUMN", "Sizes at division: a column, or a file with the same layout."),
    ] = None,
    seen: Annotated[
        str | None, _option("COLUMN", "Sizes at division that are plotted but not fitted.")
    ] = None,
    growth: Annotated[
        str | None,
        _option("LAW", "The growth law: exponential, linear, a formula, or smooth (default)."),
    ] = None,
    rate: Annotated[
        float | None, _option("R", "The growth law's rate; for smooth, ln 2 / doubling time.")
    ] = None,
    division: Annotated[
        str | None,
        _option(
            "FORM", "The division rate: smooth (default), lognormal, power, sigmoid or a formula."
        ),
    ] = None,
    control: Annotated[
        str | None,
        _option("RULE", "Division depends on size: sizer (default). Or on size added: adder."),
    ] = None,
    sampling: Annotated[
        str | None, _option("KIND", "How the cells were sampled: population (default) or lineage.")
    ] = None,
    daughter_fraction: Annotated[
        float | None, _option("Q", "A daughter's share of her mother's size (default 0.5).")
    ] = None,
    daughter_sd: Annotated[
        float | None, _option("SD", "The standard deviation of a daughter's share (default 0).")
    ] = None,
    blur: Annotated[
        float | None, _option("SHARE", "The relative error of a measured size (default 0).")
    ] = None,
    debris: Annotated[
        bool, _flag("debris", "Allow for small particles that are not cells.")
    ] = False,
    uncertainty: Annotated[
        list[str] | None,
        _option(
            "NAME=LIMIT", "How far an assumption may be off, as in blur=0.01. May be repeated."
        ),
    ] = None,
    method: Annotated[
        str | None, _option("NAME", "The method: bayesian (default) or direct.")
    ] = None,
    level: Annotated[
        float | None, _option("SHARE", "The probability that the bands cover (default 0.95).")
    ] = None,
    time: Annotated[
        str | None, _option("COLUMN", "The column of times, for a series of histograms.")
    ] = None,
    at: Annotated[float | None, _option("TIME", "Use only the histogram at this time.")] = None,
    wrap: Annotated[
        float | None, _option("TIME", "The time at which the clock returns to 0, such as 24.")
    ] = None,
    driver: Annotated[
        Path | None, _option("FILE", "A table of times and of what drives growth, such as light.")
    ] = None,
    from_start: Annotated[
        bool,
        _flag("from-start", "The driver and the abundance begin at the first histogram's time."),
    ] = False,
    period: Annotated[float | None, _option("TIME", "The rates repeat after this long.")] = None,
    abundance: Annotated[
        Path | None, _option("FILE", "A table of times and of cells per volume, to fit as well.")
    ] = None,
    dilution: Annotated[
        float | None, _option("RATE", "With --abundance: the culture's dilution rate; 0 if batch.")
    ] = None,
    values: options.Set = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Infer growth and division rates from sizes. Saves to results/FILE-invert by default.

    A column is given by its name, or by its position if it is a number.
    """
    # Most options are keys of an inversion's study. This must run before any other local is set.
    keys = {name: value for name, value in locals().items() if value is not False}
    for name in ("file", "values", "seed", "out", "as_json", "from_start"):
        keys.pop(name, None)
    for name in ("centres", "counts", "sizes", "newborn", "dividing", "seen", "time"):
        keys[name] = keys[name] and _column(keys[name])
    keys |= {"edges": edges and _edges(edges), "where": _where(where) if where else None}
    keys["uncertainty"] = _uncertainty(uncertainty) if uncertainty else None
    for name, path in (("driver", driver), ("abundance", abundance)):
        if path is not None:
            columns = {"time": 1, "value": 2, "from_start": from_start}
            keys[name] = {"file": os.path.abspath(path), **columns}
    settings = options.read_values(values)

    from debjax.study.spec.schema import InversionKeys
    from debjax.workflows.inverting.invert import raw_inversion, run_inversion

    # --set can give a study's key as well as a parameter. `rate` is the key only if it is a number.
    for name in list(settings):
        if name in InversionKeys.model_fields and name != "rate":
            keys[name] = settings.pop(name)
    if isinstance(settings.get("rate"), int | float):
        keys["rate"] = settings.pop("rate")
    with printing.quietly():
        raw = raw_inversion(file, {**keys, "parameters": settings or None})
        folder = out or options.free_folder(raw.name, "invert", raw.file or os.path.normpath(file))
        result = run_inversion(raw, seed, folder, progress=True)
    printing.finish(result, folder, as_json, _describe)


def _describe(result: "Result") -> None:
    """Print the estimates, or the table of the direct formula if nothing was estimated."""
    if "assumptions" in result.summary:
        _describe_steady(result)
        return
    if "estimates" in result.tables:
        printing.print_estimates(result)
        return
    from debjax.report.numbers import short

    printing.print_verdict(result)
    table = result.tables["direct"].dropna()
    printing.print_table(
        list(table.columns), ([short(value) for value in row] for row in table.to_numpy())
    )


def _describe_steady(result: "Result") -> None:
    """Print the estimates with both kinds of interval, and what each assumption can do."""
    from debjax.report.assumption_cells import assumption_cells, interval_cells

    printing.print_verdict(result)
    estimates = result.tables["estimates"].to_dict("records")
    for headings, *rows in (
        interval_cells(estimates, result.summary["level"]),
        assumption_cells(result.summary["assumptions"]),
    ):
        if rows:
            printing.print_table(headings, rows)


def _uncertainty(limits: list[str]) -> dict[str, float]:
    """Read each `NAME=LIMIT` of `--uncertainty`."""
    read = {}
    for limit in limits:
        name, _, value = limit.partition("=")
        try:
            read[name.strip()] = float(value)
        except ValueError:
            raise InputError(
                f'--uncertainty takes NAME=NUMBER, as in --uncertainty growth=0.2, not "{limit}".'
            ) from None
    return read


def _column(text: str) -> str | int:
    """Read a column's name, or its position if the text is a whole number."""
    return int(text) if text.isascii() and text.isdigit() else text


def _edges(text: str) -> list[str | int]:
    """Read `--edges LOWER,UPPER` into its two columns."""
    if len(columns := text.split(",")) != 2:
        raise InputError(f'--edges takes two columns, as in --edges lower,upper, not "{text}".')
    return [_column(column.strip()) for column in columns]


def _where(conditions: list[str]) -> dict[str, list[str | float]]:
    """Read each `COLUMN=VALUE` of `--where`. Several values for one column are pooled."""
    wanted: dict[str, list[str | float]] = {}
    for condition in conditions:
        name, _, value = (part.strip() for part in condition.partition("="))
        if not name or not value:
            raise InputError(
                f'--where takes COLUMN=VALUE, as in --where vessel=A, not "{condition}".'
            )
        try:
            wanted.setdefault(name, []).append(float(value))
        except ValueError:
            wanted[name].append(value)
    return wanted
