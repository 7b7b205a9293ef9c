"""The keys of a study, and their types."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import pydantic

from debjax.errors import InputError, suggest
from debjax.numerics.distribution import Distribution

FORMAT = 1

type Finite = Annotated[float, pydantic.Field(allow_inf_nan=False)]


class Keys(pydantic.BaseModel):
    """One table of a study."""

    model_config = pydantic.ConfigDict(
        extra="forbid", strict=True, frozen=True, arbitrary_types_allowed=True
    )

    @classmethod
    def read(cls, table: Any) -> Self:
        """Check `table`, or raise an `InputError` about its first fault."""
        if not isinstance(table, Mapping):
            raise InputError(f"expected a table of keys, not {shown(table)}.")
        for key in table:
            if key not in cls.model_fields:
                raise InputError(f'unknown key "{key}". {suggest(str(key), cls.model_fields)}')
        try:
            return cls.model_validate(dict(table))
        except pydantic.ValidationError as error:
            fault = error.errors()[0]
        key = str(fault["loc"][0])
        expected = cls.model_fields[key].description
        if fault["type"] == "missing":
            raise InputError(f'the key "{key}" is missing. It takes {expected}.')
        raise InputError(f"{key} must be {expected}, not {shown(table[key])}.")


def _key(expected: str, default: Any = ...) -> Any:
    return pydantic.Field(default, description=expected)


_COLUMN = "a column's name in quotes, or its position"
_TEXT = "text in quotes"


class StudyKeys(Keys):
    format: int = _key("a whole number", FORMAT)
    title: str = _key(_TEXT, "")
    synthetic: bool = _key("true or false", False)
    model: dict[str, Any] = _key('a [model] table, with a name such as name = "debf"')
    parameters: dict[str, Any] = _key("a [parameters] table", {})
    initial: dict[str, Any] = _key("an [initial] table", {})
    experiments: dict[str, Any] = _key("tables such as [experiments.NAME.parameters]", {})
    series: list[Any] = _key("a list of [[series]] tables, with double brackets", [])
    doses: list[Any] = _key("a list of [[doses]] tables, with double brackets", [])
    units: dict[str, str] = _key('a [units] table of texts, such as t = "h"', {})
    solver: dict[str, Any] = _key("a [solver] table", {})


class ExperimentKeys(Keys):
    parameters: dict[str, Any] = _key("a table", {})
    initial: dict[str, Any] = _key("a table", {})


class SolverKeys(Keys):
    tolerance: float | None = _key("a number such as 1e-6", None)
    method: Any = _key('the name of a diffrax solver, such as "Tsit5"', None)


class SourceKeys(Keys):
    """Where a table is, and which of its rows count."""

    file: str | None = _key("a file's name in quotes", None)
    dataset: str | None = _key("a data set's name in quotes", None)
    data: pd.DataFrame | None = _key("a pandas frame, which only Python can give", None)
    time: str | int | None = _key(_COLUMN, None)
    where: dict[str, str | Finite] = _key('a table such as { vessel = "A" }', {})
    decimal: Literal[".", ","] | None = _key('"." or ","', None)


class SeriesKeys(SourceKeys):
    value: str | int = _key(_COLUMN)
    observes: str = _key('an output or a formula in quotes, such as "x1"')
    noise: str = _key('a name such as "normal"', "normal")
    sd: Any = _key("a number, a formula or a table", None)
    experiment: str | None = _key("an experiment's name in quotes", None)
    name: str | None = _key(_TEXT, None)
    label: str | None = _key(_TEXT, None)
    during: Annotated[list[Finite], pydantic.Field(min_length=2, max_length=2)] | None = _key(
        "the first and the last time to use, such as [20, 50]", None
    )
    bins: Annotated[list[str | int], pydantic.Field(min_length=2, max_length=2)] | None = _key(
        'the columns of the two edges, such as ["lower", "upper"]', None
    )
    size: str | None = _key('a formula of the edge, such as "0.2 * edge"', None)
    weight: str | None = _key('a formula of the size, such as "size"', None)
    threshold: Finite | None = _key("a number", None)
    background: Finite | str | None = _key("a number or a formula", None)
    density: bool | None = _key("true or false", None)


class HistogramKeys(Keys):
    edges: list[Finite] = _key("a list of numbers")
    counts: list[Finite] = _key("a list of numbers")


class ScheduleKeys(SourceKeys):
    steps: list[Any] | str | int | None = _key(f"a list of [time, value], or {_COLUMN}", None)
    ramps: list[Any] | str | int | None = _key(f"a list of [time, value], or {_COLUMN}", None)


class DoseKeys(Keys):
    time: Finite | list[Finite] = _key("a number or a list of numbers")
    state: str = _key('a state\'s name in quotes, such as "x1"')
    amount: Any = _key("a number, a formula or a table")
    experiment: str | None = _key("an experiment's name in quotes", None)


def number(value: Any, key: str) -> float:
    """`value` as a float, or an `InputError` if it is no number."""
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        raise InputError(f"{key} must be a number, not {shown(value)}.")
    return float(value) if abs(value) < 1e308 else math.inf * (1 if value > 0 else -1)


def shown(value: Any) -> str:
    """A value as a user would have typed it, cut short."""
    text = f'"{value}"' if isinstance(value, str) else " ".join(str(value).split())
    return text.lower() if isinstance(value, bool) else text[:60] + "..." * (len(text) > 60)


def plain(value: Any) -> Any:
    """A deep copy in TOML's own types, of what Python gave as tuples, arrays or paths."""
    if isinstance(value, pd.DataFrame):
        return value.copy()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Distribution):
        return plain({"edges": value.grid.edges, "counts": value.counts})
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return str(value) if hasattr(value, "__fspath__") else value
