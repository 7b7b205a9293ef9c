"""The command `debjax data`."""

from typing import Annotated

import typer

from debjax.cli import options, printing

data = typer.Typer(
    no_args_is_help=True, rich_markup_mode=None, help="List or download the public data sets."
)


@data.command("list")
def list_(as_json: options.Json = False) -> None:
    """List the public data sets, and say which are here."""
    from debjax.datasets.catalogue import DATA_SETS
    from debjax.datasets.download import present

    found = {
        name: {
            "about": one.about,
            "credit": one.credit,
            "licence": one.licence,
            "downloadable": not one.by_hand,
            "folder": str(present(name) or "") or None,
        }
        for name, one in DATA_SETS.items()
    }
    if as_json:
        printing.print_json({"data_sets": found, "warnings": []})
        return
    rows = (
        [name, one["about"], one["folder"] or ("to download" if one["downloadable"] else "by hand")]
        for name, one in found.items()
    )
    printing.print_table(["name", "holds", "where"], rows)


@data.command()
def get(
    name: Annotated[str, typer.Argument(help="A data set's name, as debjax data list shows it.")],
    as_json: options.Json = False,
) -> None:
    """Download a data set into your cache, unless it is here, and give its credit and licence."""
    from debjax.datasets.catalogue import DATA_SETS
    from debjax.datasets.download import credit, download, present
    from debjax.errors import require_known

    require_known(name, DATA_SETS, "public data set")
    folder = present(name) or download(name)
    if as_json:
        printing.print_json({"folder": str(folder), "credit": credit(name), "warnings": []})
    else:
        print(f"{name} is in {folder}.\n{printing.wrapped(credit(name))}")
