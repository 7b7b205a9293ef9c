"""The keys of a study, and their types."""

import datetime
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import pydantic

from debjax.errors import InputError, suggest
from debjax.numerics.finite_volume.distribution import Distribution

FORMAT = 1

type Finite = Annotated[float, pydantic.Field(allow_inf_nan=False)]
type Positive = Annotated[float, pydantic.Field(allow_inf_nan=False, gt=0)]
type Weight = Annotated[float, pydantic.Field(allow_inf_nan=False, ge=0)]
type Ends = Annotated[list[Finite], pydantic.Field(min_length=2, max_length=2)]
type TwoColumns = Annotated[list[str | int], pydantic.Field(min_length=2, max_length=2)]
type ColumnNames = Annotated[list[str], pydantic.Field(min_length=1)]

COLUMN_NAMES = 'a column\'s name in quotes, or a list such as ["strain", "conc"]'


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


_NUMBER_OR_COLUMN = "a number, or a column's name in quotes"
_COLUMN = "a column's name in quotes, or its position"
_TEXT = "text in quotes"
_POSITIVE = "a number above 0"
_UNDER = 'a table of names and their values, such as { f = 0.8, T = "T_lab" }'
_EDGES = 'the columns of the two edges, such as ["lower", "upper"]'


class StudyKeys(Keys):
    format: int = _key("a whole number", FORMAT)
    title: str = _key(_TEXT, "")
    synthetic: bool = _key("true or false", False)
    model: dict[str, Any] = _key('a [model] table, with a name such as name = "debf"')
    equations: dict[str, Any] = _key("an [equations] table", {})
    states: dict[str, Any] = _key("a [states] table", {})
    parameters: dict[str, Any] = _key("a [parameters] table", {})
    prior: dict[str, Any] | None = _key('a [prior] table, such as result = "a-folder"', None)
    initial: dict[str, Any] = _key("an [initial] table", {})
    experiments: dict[str, Any] = _key("tables such as [experiments.NAME.parameters]", {})
    series: list[Any] = _key("a list of [[series]] tables, with double brackets", [])
    values: dict[str, Any] = _key("a [values] table", {})
    loss: dict[str, Any] | None = _key('a [loss] table, with name = "add-my-pet"', None)
    pseudodata: dict[str, Any] = _key("a [pseudodata] table", {})
    questions: dict[str, str] = _key("a [questions] table of texts", {})
    left_out: dict[str, str] = _key("a [left_out] table of texts", {})
    doses: list[Any] = _key("a list of [[doses]] tables, with double brackets", [])
    events: list[Any] = _key("a list of [[events]] tables, with double brackets", [])
    transfers: list[Any] = _key("a list of [[transfers]] tables, with double brackets", [])
    derived: dict[str, Any] = _key("a [derived] table", {})
    process_noise: dict[str, Any] = _key("a [process_noise] table", {})
    units: dict[str, str] = _key('a [units] table of texts, such as t = "h"', {})
    meanings: dict[str, str] = _key('a [meanings] table of texts, such as S = "glucose"', {})
    solver: dict[str, Any] = _key("a [solver] table", {})
    starts: Annotated[int, pydantic.Field(ge=1)] = _key("a whole number, 1 or more", 32)


class ExperimentKeys(Keys):
    parameters: dict[str, Any] = _key("a table", {})
    initial: dict[str, Any] = _key("a table", {})
    group: dict[str, str | Finite] = _key('a table such as { strain = "A", conc = 0.5 }', {})


class SolverKeys(Keys):
    tolerance: float | None = _key("a number such as 1e-6", None)
    method: Any = _key('the name of a diffrax solver, such as "Tsit5"', None)
    refinements: Annotated[int, pydantic.Field(ge=0, le=6)] | None = _key(
        "a whole number from 0 to 6", None
    )
    steady: Literal["run"] | None = _key('"run"', None)


class TableKeys(Keys):
    """Where a table is, and how to read it."""

    file: str | None = _key("a file's name in quotes", None)
    dataset: str | None = _key("a data set's name in quotes", None)
    data: pd.DataFrame | None = _key("a pandas frame, which only Python can give", None)
    sheet: str | None = _key("a sheet's name in quotes", None)
    transposed: bool = _key("true or false", False)
    missing: list[str | Finite] = _key('a list of marks, such as ["nd", -999]', [])
    time: str | int | None = _key(_COLUMN, None)
    decimal: Literal[".", ","] | None = _key('"." or ","', None)
    encoding: str | None = _key('an encoding\'s name, such as "shift_jis"', None)
    percent: Literal["fraction", "number"] | None = _key('"fraction" or "number"', None)
    summary_rows: Literal["keep", "skip"] | None = _key('"keep" or "skip"', None)
    hidden_rows: Literal["keep", "skip"] | None = _key('"keep" or "skip"', None)
    comments: bool | None = _key("true or false", None)
    match_case: bool | None = _key("true or false", None)


class SourceKeys(TableKeys):
    """A table, and which of its rows count."""

    where: dict[str, str | Finite] = _key('a table such as { vessel = "A" }', {})
    group: str | ColumnNames | None = _key(COLUMN_NAMES, None)
    time: str | int | TwoColumns | None = _key(f"{_COLUMN}; or those of a date and a clock", None)  # pyright: ignore[reportIncompatibleVariableOverride]
    time_unit: str | None = _key('a unit such as "d"', None)
    since: str | datetime.datetime | datetime.date | datetime.time | None = _key(
        'when the run starts, such as "2024-03-25 08:00"', None
    )
    date_order: Literal["day-first", "month-first", "year-first"] | None = _key(
        '"day-first", "month-first" or "year-first"', None
    )

    @property
    def group_columns(self) -> list[str]:
        """The columns whose labels tell the vessels apart."""
        return [self.group] if isinstance(self.group, str) else self.group or []


class BinKeys(TableKeys):
    """How a table holds histograms. A series and an inversion share these keys."""

    edges: TwoColumns | None = _key(_EDGES, None)
    centres: str | int | None = _key(_COLUMN, None)
    counts: str | int | None = _key(_COLUMN, None)
    wide: bool = _key("true or false", False)
    files: Annotated[dict[str, Finite | str], pydantic.Field(min_length=1)] | None = _key(
        'a table of files and their times, such as { "a.=#Z2" = 0, "b.=#Z2" = 6 }', None
    )
    at: Finite | None = _key("a number", None)
    wrap: Positive | None = _key(_POSITIVE, None)
    diameters: bool = _key("true or false", False)
    threshold: Finite | None = _key("a number", None)
    ceiling: Positive | None = _key(_POSITIVE, None)


class SeriesKeys(SourceKeys, BinKeys):  # pyright: ignore[reportIncompatibleVariableOverride]
    value: str | int | None = _key(_COLUMN, None)
    observes: str = _key('an output or a formula in quotes, such as "x1"', "")
    unit: str | None = _key('a unit such as "mg/L"', None)
    noise: str = _key('a name such as "normal"', "normal")
    sd: Any = _key("a number, a formula or a table", None)
    relative_sd: Any = _key("a number, a formula or a table", None)
    correlation_time: Any = _key("a number, a formula or a table", None)
    correlated_share: Any = _key("a number, a formula or a table", None)
    degrees_of_freedom: Positive | None = _key(_POSITIVE, None)
    errors: str | None = _key("a column's name in quotes", None)
    limit: str | Finite | None = _key(_NUMBER_OR_COLUMN, None)
    upper_limit: str | Finite | None = _key(_NUMBER_OR_COLUMN, None)
    volume: str | Positive | None = _key(_NUMBER_OR_COLUMN, None)
    trials: str | Positive | None = _key(_NUMBER_OR_COLUMN, None)
    experiment: str | None = _key("an experiment's name in quotes", None)
    name: str | None = _key(_TEXT, None)
    label: str | None = _key(_TEXT, None)
    during: Ends | None = _key("the first and the last time to use, such as [20, 50]", None)
    bins: TwoColumns | None = _key(_EDGES, None)
    size: str | None = _key('a formula of the edge, such as "0.2 * edge"', None)
    weight: str | Weight | None = _key(
        'a formula of the size, such as "size"; or for a curve, a column or a number, 0 or more',
        None,
    )
    background: Finite | str | None = _key("a number or a formula", None)
    blur: Finite | str | None = _key("a number or a formula", None)
    density: bool | None = _key("true or false", None)
    conditions: (
        Annotated[dict[str, str | int | dict[str, str | int]], pydantic.Field(min_length=1)] | None
    ) = _key('a table of names and their columns, such as { D = "dilution" }', None)
    duration: Annotated[float, pydantic.Field(gt=0)] | None = _key("a number above 0, or inf", None)
    settle: bool | list[str] | None = _key("true, false or a list of states", None)
    x: str | int | None = _key(_COLUMN, None)
    x_unit: str | None = _key('a unit such as "mm"', None)
    kind: str | None = _key('a name such as "t-L"', None)
    along: str | None = _key('the name of an axis, such as "t"', None)
    under: dict[str, Any] = _key(_UNDER, {})
    scale: Any = _key("a number or a formula", None)
    source: str | None = _key(_TEXT, None)

    @classmethod
    def read(cls, table: Any) -> Self:
        keys = super().read(table)
        if not keys.model_fields_set & {"observes", "kind"}:
            expected = cls.model_fields["observes"].description
            by_kind = ' Or name a kind, such as kind = "t-L".' * (keys.x is not None)
            raise InputError(f'the key "observes" is missing. It takes {expected}.{by_kind}')
        return keys

    @property
    def is_at_rest(self) -> bool:
        """Whether it is measured once its experiment has come to rest."""
        return self.duration == math.inf

    @property
    def has_bins(self) -> bool:
        """Whether the keys describe histograms."""
        return any((self.bins, self.edges, self.centres is not None, self.wide, self.files))


class SharedValueKeys(Keys):
    """The keys of `[values]` that hold for each of its entries, unless that has its own."""

    noise: str = _key('a name such as "lognormal"', "normal")
    sd: Any = _key("a number, a formula or a table", None)
    degrees_of_freedom: Positive | None = _key(_POSITIVE, None)
    under: dict[str, Any] = _key(_UNDER, {})
    experiment: str | None = _key("an experiment's name in quotes", None)


class ValueKeys(SharedValueKeys):
    value: Finite = _key("a number")
    observes: str | None = _key('a formula in quotes, such as "log(2) / mu_m"', None)
    kind: str | None = _key('a name such as "ab"', None)
    along: str | None = _key('the name of an axis, such as "t"', None)
    x: Finite | None = _key("a number", None)
    scale: Any = _key("a number or a formula", None)
    weight: Weight | None = _key("a number, 0 or more", None)
    unit: str | None = _key('a unit such as "mg"', None)
    label: str | None = _key(_TEXT, None)
    source: str | None = _key(_TEXT, None)


class HistogramKeys(Keys):
    edges: list[Finite] = _key("a list of numbers")
    counts: list[Finite] = _key("a list of numbers")


class ScheduleKeys(SourceKeys):
    steps: list[Any] | str | int | None = _key(f"a list of [time, value], or {_COLUMN}", None)
    ramps: list[Any] | str | int | None = _key(f"a list of [time, value], or {_COLUMN}", None)


class ColumnKeys(Keys):
    column: str = _key("a column's name in quotes")


class LevelKeys(Keys):
    by: str | ColumnNames = _key(COLUMN_NAMES)

    @property
    def columns(self) -> list[str]:
        """The columns within whose levels an estimate is shared."""
        return [self.by] if isinstance(self.by, str) else self.by


class SmoothKeys(Keys):
    smooth: str = _key('what it is a function of, such as "size" or "t"')
    over: Ends | None = _key("the range in which it is free, such as [0.1, 0.5]", None)
    period: Positive | None = _key(_POSITIVE, None)
    median: Finite | None = _key("a number", None)
    sigma: Positive = _key(_POSITIVE, 1.0)
    log: bool = _key("true or false", False)
    level: bool = _key("true or false", True)
    terms: Annotated[int, pydantic.Field(ge=1, le=60)] = _key("a whole number, 1 to 60", 20)
    roughness: Positive | None = _key(_POSITIVE, None)


class SizesKeys(BinKeys):
    """A table of sizes, for an inversion."""

    histogram: Any = _key("a Histogram, which only Python can give", None)
    sizes: str | int | None = _key(_COLUMN, None)
    where: dict[str, str | Finite | Annotated[list[str | Finite], pydantic.Field(min_length=1)]] = (
        _key('a table such as { vessel = "A", hour = [3, 4] }', {})
    )
    density: bool = _key("true or false", False)
    independent: Annotated[float, pydantic.Field(ge=10)] | None = _key("a number, 10 or more", None)


class DriverKeys(SourceKeys):
    value: str | int = _key(_COLUMN)
    from_start: bool = _key("true or false", False)


class AbundanceKeys(SourceKeys):
    value: str | int | Annotated[list[str | int], pydantic.Field(min_length=1)] = _key(
        f"{_COLUMN}; or a list of them"
    )
    from_start: bool = _key("true or false", False)
    sd: Annotated[float, pydantic.Field(gt=0, le=1)] | None = _key("a share such as 0.05", None)
    keep: str | int | None = _key(_COLUMN, None)


class InversionKeys(Keys):
    format: int = _key("a whole number", FORMAT)
    title: str = _key(_TEXT, "")
    synthetic: bool = _key("true or false", False)
    snapshot: dict[str, Any] | None = _key("a [snapshot] table", None)
    newborn: dict[str, Any] | None = _key("a [newborn] table", None)
    dividing: dict[str, Any] | None = _key("a [dividing] table", None)
    seen: dict[str, Any] | None = _key("a [seen] table", None)
    growth: str = _key('"exponential", "linear", "smooth" or a formula of the size', "smooth")
    division: str = _key('"smooth", a named form or a formula of the size', "smooth")
    rate: Positive | None = _key(_POSITIVE, None)
    parameters: dict[str, Any] = _key("a [parameters] table", {})
    sampling: str = _key('"population" or "lineage"', "population")
    daughter_fraction: Finite = _key("a number such as 0.46", 0.5)
    daughter_sd: Finite = _key("a number such as 0.03", 0.0)
    blur: Annotated[float, pydantic.Field(ge=0, le=0.5)] = _key("a share from 0 to 0.5", 0.0)
    debris: bool = _key("true or false", False)
    control: Literal["sizer", "adder"] = _key('"sizer" or "adder"', "sizer")
    uncertainty: dict[str, Finite] = _key("a table of numbers, such as { growth = 0.2 }", {})
    method: Literal["bayesian", "direct"] = _key('"bayesian" or "direct"', "bayesian")
    level: Annotated[float, pydantic.Field(ge=0.5, le=0.99)] = _key("0.5 to 0.99", 0.95)
    driver: dict[str, Any] | None = _key("a [driver] table", None)
    period: Positive | None = _key(_POSITIVE, None)
    abundance: dict[str, Any] | None = _key("an [abundance] table", None)
    dilution: Annotated[Finite, pydantic.Field(ge=0)] | None = _key("a rate, 0 or more", None)
    units: dict[Literal["size", "t"], str] = _key('a table such as { size = "um", t = "h" }', {})


class DoseKeys(Keys):
    time: Any = _key("a number, a formula, a table or a list")
    state: str = _key('a state\'s name in quotes, such as "x1"')
    amount: Any = _key("a number, a formula or a table")
    experiment: str | None = _key("an experiment's name in quotes", None)


class OccasionKeys(SourceKeys):
    """When an event or a transfer happens, which may be at the rows of a table."""

    every: Any = _key("a number, a formula or a table", None)
    time: Any = _key("a number, a formula, a table or a list", None)  # pyright: ignore[reportIncompatibleVariableOverride]
    when: str | None = _key('a condition in quotes, such as "X > 5"', None)
    columns: dict[str, str | int] | None = _key(
        'a table of names and their columns, such as { v = "Volume (mL)" }', None
    )
    values: dict[str, Finite | list[Finite]] = _key(
        "a table of names, each with a number or a list of them, such as { v = [5, 2] }", {}
    )
    name: str | None = _key(_TEXT, None)
    experiment: str | None = _key("an experiment's name in quotes", None)


class EventKeys(OccasionKeys):
    set: dict[str, Any] = _key(
        'a table of states and their new values, such as { X = "X / 2" }', {}
    )


class TransferKeys(OccasionKeys):
    keep: Any = _key("the share of the culture that stays, such as 0.1")
    medium: dict[str, Any] = _key("a table of states, such as { S = 20, X = 0 }", {})


def require_format(document: Mapping[str, Any]) -> None:
    """Raise an `InputError` if the document is in a format that cannot be read."""
    version = document.get("format", FORMAT)
    if type(version) is int and version != FORMAT:
        mend = "Upgrade debjax." if version > FORMAT else f"Write format = {FORMAT}."
        raise InputError(f"the study has format {version}, but this debjax reads {FORMAT}. {mend}")


def number(value: Any, key: str) -> float:
    """Return `value` as a float, or raise an `InputError` if it is no number."""
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        raise InputError(f"{key} must be a number, not {shown(value)}.")
    return float(value) if abs(value) < 1e308 else math.inf * (1 if value > 0 else -1)


def shown(value: Any) -> str:
    """Return a value as a user would have typed it, cut short for a message."""
    text = f'"{value}"' if isinstance(value, str) else " ".join(str(value).split())
    if isinstance(value, bool):
        return text.lower()
    return f"{text[:60]}..." if len(text) > 60 else text


def plain(value: Any) -> Any:
    """Return a deep copy in which tuples, arrays and paths have become TOML's own types."""
    return _plain(value, {})


def _plain(value: Any, frames: dict[int, pd.DataFrame]) -> Any:
    if isinstance(value, pd.DataFrame):  # one that many series share stays one, and is read once
        if id(value) not in frames:
            frames[id(value)] = value.copy()
        return frames[id(value)]
    if isinstance(value, Mapping):
        return {key: _plain(item, frames) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item, frames) for item in value]
    if isinstance(value, Distribution):
        return plain({"edges": value.grid.edges, "counts": value.counts})
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return str(value) if hasattr(value, "__fspath__") else value
