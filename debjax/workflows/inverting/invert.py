"""Rates of growth and division from measured size distributions."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from debjax.errors import InputError
from debjax.inversion.histogram import Histogram
from debjax.report.kinds import InversionResult
from debjax.report.locking import locks_out
from debjax.study.compiled import RawStudy
from debjax.study.data.size_tables import read_size_table
from debjax.study.data.sources import Sources
from debjax.study.inversion.steady import TABLES, read_size_study
from debjax.study.locations import at
from debjax.study.opening import read_raw_study
from debjax.study.spec.schema import SizesKeys, plain
from debjax.support.advice import command
from debjax.workflows.common.arguments import Location, whole_number
from debjax.workflows.common.display import progress_display
from debjax.workflows.inverting.series import invert_series
from debjax.workflows.inverting.steady import invert_steady

type Source = Histogram | pd.DataFrame | Location | Mapping[str, Any]


@locks_out
def invert(
    source: Source | None = None,
    *,
    seed: int = 0,
    out: Location | None = None,
    progress: bool = True,
    **keys: Any,
) -> InversionResult:
    """Infer how cells grow and divide from their sizes, with credible bands.

    Args:
        source: a snapshot of sizes: a `Histogram`, a frame or a file. Or a study file, `NAME.toml`.
        seed: for all random numbers.
        out: a folder to save the result in.
        progress: whether to show progress on standard error.
        keys: those of an inversion's study, such as `growth`, `rate` and `sampling`, and those
            that say how `source` is read, such as `edges` and `counts`. `newborn`, `dividing` and
            `seen` each take a `Histogram`, a table of keys, another column of `source`, or a file
            or frame that is laid out like it. For histograms over time, `driver` and `abundance`
            each take a table of keys, or a file or frame of times and values.

    Returns:
        The `rates` with their bands. The default method also gives the `estimates` of the size at
        division and of the generation time, and their `posterior`. Histograms over time give the
        division rate under several forms of growth and loss, in the table `forms`.

    Examples:
        Synthetic counts of cells that are born at size 1, and start to divide near size 2:

        >>> import debjax, numpy as np
        >>> edges = np.linspace(0.7, 2.8, 22)
        >>> x = (edges[1:] + edges[:-1]) / 2
        >>> born, divided = (1 / (1 + np.exp(-20 * (y - 1))) for y in (x, x / 2))
        >>> table = pd.DataFrame({"size": x, "cells": np.round(500 * (born - divided) / x**2)})
        >>> result = debjax.invert(
        ...     table, centres="size", counts="cells", growth="exponential", rate=0.5,
        ...     method="direct", progress=False,
        ... )
        >>> list(result.rates.columns)
        ['size', 'division_rate', 'growth_rate']
    """
    return run_inversion(raw_inversion(source, keys), seed, out, progress)


def read_sizes(source: pd.DataFrame | Location, **keys: Any) -> Histogram:
    """Read one histogram of sizes.

    Args:
        source: a pandas frame, or the path of a table or a Coulter counter's file.
        keys: those of an inversion's `[snapshot]`, such as `edges`, `centres`, `counts` or `sizes`.

    Returns:
        The bins and their counts, in the table's own unit of size.

    Examples:
        >>> frame = pd.DataFrame({"size": [1, 2, 3], "cells": [5, 8, 2]})
        >>> read_sizes(frame, centres="size", counts="cells").upper.tolist()
        [1.5, 2.5, 3.5]
    """
    own = SizesKeys.read(plain(_located(source) | keys))
    return read_size_table(own, Sources(Path.cwd())).only()


def raw_inversion(source: Source | None, keys: Mapping[str, Any]) -> RawStudy:
    """Read the study that `source` is, or make one of it, with the `keys` that are not `None`."""
    keys = {key: value for key, value in keys.items() if value is not None}
    reading = {key: keys.pop(key) for key in [*keys] if key in SizesKeys.model_fields}
    if isinstance(source, str | os.PathLike) and Path(source).suffix.casefold() == ".toml":
        raw = read_raw_study(Path(source))
        document = dict(raw.document)
        if "model" in document:
            raise InputError(
                f"{source} names a model. Run it with {command('fit')} or {command('sample')}."
            )
        if reading and isinstance(document.get("snapshot"), Mapping):
            document["snapshot"] = {**document["snapshot"], **reading}
    else:
        name = Path(source).stem if isinstance(source, str | os.PathLike) else "sizes"
        raw, document = RawStudy({}, name, "", Path.cwd()), {}
        if source is not None:
            document["snapshot"] = _located(source) | reading
    for key, value in keys.items():
        if key in TABLES:
            document[key] = _beside(document.get("snapshot", reading), value)
        elif key in ("driver", "abundance") and not isinstance(value, Mapping):
            document[key] = {**_located(value, absolute=True), "time": 1, "value": 2}
        elif isinstance(value, Mapping) and isinstance(document.get(key), Mapping):
            document[key] = {**document[key], **value}
        else:
            document[key] = value
    by_column = any(_is_column(keys.get(kind)) for kind in ("newborn", "dividing"))
    if by_column and not raw.file and not reading.keys() & {"counts", "sizes", "wide"}:
        document.pop("snapshot", None)  # the table holds those cells alone
    return RawStudy(plain(document), raw.name, raw.origin, raw.folder, raw.file)


def run_inversion(
    raw: RawStudy, seed: int, out: Location | None, progress: bool
) -> InversionResult:
    """Read the study, and run the kind of inversion that its data allow."""
    seed, folder = whole_number(seed, "seed", 0), None if out is None else Path(out)
    with at(raw.origin):
        study = read_size_study(raw)
    with progress_display(progress) as show:
        return (invert_series if study.over_time else invert_steady)(study, seed, folder, show)


def _located(source: Any, absolute: bool = False) -> dict[str, Any]:
    """Make the keys that say where a table is."""
    if isinstance(source, Mapping):
        return dict(source)
    if isinstance(source, str | os.PathLike):
        return {"file": os.path.abspath(source) if absolute else os.fspath(source)}
    if isinstance(source, Histogram | pd.DataFrame):
        return {"histogram" if isinstance(source, Histogram) else "data": source}
    raise InputError(
        f"sizes come as a Histogram, a frame or a file, not as {type(source).__name__}."
    )


def _is_column(value: Any) -> bool:
    return isinstance(value, int) or (isinstance(value, str) and not os.path.isfile(value))


def _beside(snapshot: Mapping[str, Any], value: Any) -> dict[str, Any]:
    """Make the keys of another table, which is read like the snapshot."""
    if isinstance(value, Mapping | Histogram):
        return _located(value)
    like = {k: v for k, v in snapshot.items() if k not in ("independent", "histogram")}
    if _is_column(value):
        return like | {"counts" if like.keys() & {"edges", "centres"} else "sizes": value}
    elsewhere = {k: v for k, v in like.items() if k not in ("file", "dataset", "data")}
    return elsewhere | _located(value, absolute=True)
