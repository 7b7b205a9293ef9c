"""The command `debjax models`."""

from typing import Annotated, Any

import typer

from debjax.cli import options, printing


def models(
    model: Annotated[
        str | None,
        typer.Argument(help="A model's name, FILE.py:Class, FILE.xml, or a study file."),
    ] = None,
    values: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """List the models, or show one model's equations, parameters, states and outputs."""
    from debjax.workflows.starter.describe import describe_model, list_models

    with printing.quietly():
        found = describe_model(model, options.read_values(values)) if model else list_models()
    if as_json:
        printing.print_json({**found, "warnings": []})
    elif model is None:
        printing.print_table(["model", "what it is"], found["models"].items())
        print("To write your own equations in a study, start from: debjax init equations DIR")
    else:
        _describe(found)


def _describe(found: dict[str, Any]) -> None:
    """Print a model's equations, and tables of its options, parameters, states and outputs."""
    print(f"{found['name']}: {found['summary']}\n\n{found['equations']}\n")
    for section in ("options", "parameters", "states", "outputs"):
        if entries := found[section]:
            columns = list(next(iter(entries.values())))
            rows = [[name, *map(_cell, entry.values())] for name, entry in entries.items()]
            printing.print_table([section.removesuffix("s"), *columns], rows)


def _cell(value: Any) -> str:
    """Format one value for a table."""
    if value is None:
        return "none"
    return f"{value:.7g}" if isinstance(value, float) else str(value)
