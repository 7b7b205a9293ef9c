"""Conversion of a result's parts to and from the JSON, CSV and netCDF that store them."""

import io
import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import H5NetCDFStore

# A spreadsheet would run a cell that starts with one of these, so such text gets a leading '.
_RISKY_START = r"^(?=[=+\-@\t\r'])"
# The columns that hold text. Every other column of a result's table must hold numbers.
_TEXT_COLUMNS = (
    "name",
    "series",
    "kind",
    "unit",
    "meaning",
    "note",
    "prior",
    "regime before",
    "regime after",
    "interval method",
)
# These tables hold numbers alone, under the names of parameters or outputs, which may be any.
_UNDER_USERS_NAMES = ("starts", "trajectory", "course")


def strict(value: Any) -> Any:
    """Convert a value to JSON's own types, with `None` for any number that is not finite."""
    if type(value) is float:  # nearly all of a large summary
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if hasattr(value, "__array__"):
        return strict(np.asarray(value).tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    """Write a value as strict JSON, in which NaN and infinity become null."""
    return json.dumps(strict(value), indent=2, allow_nan=False) + "\n"


def to_csv(table: pd.DataFrame) -> bytes:
    """Write a table as CSV, with any text escaped that a spreadsheet would run as a formula."""
    safe = table.copy()
    for column in set(_TEXT_COLUMNS) & set(safe):
        safe[column] = safe[column].astype(object).replace(_RISKY_START, "'", regex=True)
    safe.columns = [re.sub(_RISKY_START, "'", str(name)) for name in safe.columns]
    return safe.to_csv(index=False, lineterminator="\n").encode()


def to_netcdf(tree: xr.DataTree) -> bytes:
    """Write a tree of arrays as the bytes of a netCDF file.

    `tree.to_netcdf` gives the same, but it imports Dask if that is installed, which takes a second.
    """
    file = io.BytesIO()
    with H5NetCDFStore.open(file, mode="w", lock=False) as root:
        for node in tree.subtree:
            is_root = node is tree
            store = root if is_root else root.get_child_store(node.relative_to(tree))
            node.to_dataset(inherit=is_root).compute().dump_to_store(store)
    return file.getvalue()


def read_csv(path: Path) -> pd.DataFrame:
    """Read a table that `to_csv` wrote. An empty cell in a column of numbers becomes NaN."""
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    for name, cells in table.items():
        is_text = name in _TEXT_COLUMNS and path.stem not in _UNDER_USERS_NAMES
        if path.stem == "correlations":
            is_text = name == table.columns[0]
        table[name] = [
            cell.removeprefix("'") if is_text else float(cell or "nan") for cell in cells
        ]
    if path.stem == "correlations":  # pandas has renamed any parameter that is called "name"
        return table.set_axis(["name", *table["name"]], axis="columns")
    return table.rename(columns=lambda name: name.removeprefix("'"))
