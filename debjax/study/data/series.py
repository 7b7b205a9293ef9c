"""One series of measurements, read and checked."""

import dataclasses
import re

import numpy as np
from jaxtyping import Float, Int

from debjax.errors import InputError
from debjax.formulas import Formula, parse_formula
from debjax.inference.likelihood.counts import COUNT_DISTRIBUTIONS
from debjax.inference.likelihood.multinomial import HISTOGRAM_DISTRIBUTIONS
from debjax.inference.likelihood.noise import NOISES
from debjax.inference.predictors.traits import X
from debjax.models.protocol import Model
from debjax.study.data.conditions import Conditions, select_cases
from debjax.study.data.conversion import differ, factor, value_unit
from debjax.study.data.histograms import (
    HISTOGRAM_KEYS,
    Bins,
    histogram_keys,
    read_series_bins,
    select_histograms,
)
from debjax.study.data.sources import Sources
from debjax.study.data.traits import TRAIT_KEYS, Trait, axis_unit, read_trait
from debjax.study.locations import at
from debjax.study.spec.noise_keys import BY_ROW, require_rows, require_suited
from debjax.study.spec.schema import SeriesKeys
from debjax.tables.table import Selection, Table


@dataclasses.dataclass(frozen=True)
class Series:
    """The measured values of one series, in order of time, and how they were read.

    Attributes:
        keys: The series' keys in the study.
        name: A name that is unique in the study, and safe in any file.
        observes: The formula that the values measure.
        times: The times in increasing order, with replicates repeated.
        values: The measurements. Rows with no value are left out.
        headings: The headings of the time and value columns.
        source: The file's name, for messages.
        notes: Remarks on how the table was read.
        missing: The number of rows that had no value.
        bins: The values' bins, if they are histograms.
        conditions: The values' conditions, if they have no times. `times` then tell the cases
            apart.
        sides: -1 for a value that is a limit which the measurement was below, 1 for one that it was
            above, and otherwise 0.
        ends: The place, time and value of the first and the last row that were used.
        by_row: The numbers that keys such as `volume` give each value.
        trait: What it is of, if it is a single value or a life-history curve. `times` are then its
            places along the axis.
    """

    keys: SeriesKeys
    name: str
    observes: Formula
    times: Float[np.ndarray, " points"]
    values: Float[np.ndarray, " points"]
    headings: list[str]
    source: str
    notes: list[str]
    missing: int
    bins: Bins | None
    conditions: Conditions | None
    sides: Int[np.ndarray, " points"]
    ends: list[dict[str, str | float]]
    by_row: dict[str, Float[np.ndarray, " points"]]
    trait: Trait | None = None

    @property
    def label(self) -> str:
        """The label of the values on a figure's axis."""
        if self.trait:
            heading = self.observes.text if self.headings[1] == "y" else self.headings[1]
            words, unit = self.keys.label or self.trait.meaning or heading, self.trait.unit
            is_bare = self.trait.is_single or not unit or words.endswith(f"({unit})")
            return words if is_bare else f"{words} ({unit})"
        per = "".join(f", over the {key}" for key in ("volume", "trials") if key in self.by_row)
        return self.keys.label or self.headings[1] + per

    @property
    def sd_is_pure(self) -> bool:
        """Whether the noise scale has no unit."""
        return (
            any((self.bins, self.keys.errors, self.keys.noise in COUNT_DISTRIBUTIONS))
            or NOISES[self.keys.noise].relative
        )

    def noise_guesses(self) -> dict[str, float]:
        """Return a starting value for each of the `NOISE_SETTINGS`, for use if none is given."""
        if not self.sd_is_pure:
            sd = float(np.std(self.values) or np.abs(self.values).max() or 1.0) / 2
        elif self.bins:
            sd = 0.05
        else:
            sd = 1.0 if self.keys.errors else 0.3
        mean_gap = float(np.ptp(self.times) / len(self.times) or 1.0)
        return {"sd": sd, "relative_sd": 0.1, "correlation_time": mean_gap}


def read_curve(keys: SeriesKeys, model: Model, sources: Sources, taken: list[str]) -> Series:
    """Read a life-history curve, whose rows have an `x` in place of a time."""
    keys, trait = read_trait(keys, model, is_single=False)
    if keys.along is None:
        raise InputError(f'"{keys.kind}" is the kind of a single value. Move it under [values].')
    series = read_series(keys, -np.inf, sources, taken)
    assert series.conditions is not None
    x, notes, unit = series.times, series.notes, axis_unit(model, keys.along)
    if keys.x_unit is not None and keys.x_unit != unit:
        with at("x_unit"):
            x = x * factor(keys.x_unit, unit)
        how = sources.converted(series.source, series.headings[0], keys.x_unit, unit)
        notes = [*notes, f"x in {unit}, {how}"]
    elif keys.x_unit is None and differ(found := value_unit(series.headings[0]) or unit, unit):
        raise InputError(
            f'the column "{series.headings[0]}" is in {found}, and the model takes {unit}. '
            f'To convert it, add x_unit = "{found}".'
        )
    if "weight" in series.by_row and not (sound := series.by_row["weight"] >= 0).all():
        raise InputError(f"{series.conditions.places[sound.argmin()]}: give a weight of 0 or more.")
    conditions = Conditions((X,), (trait.axis,), x[:, None], series.conditions.places)
    return dataclasses.replace(series, times=x, notes=notes, conditions=conditions, trait=trait)


def read_series(keys: SeriesKeys, t0: float, sources: Sources, taken: list[str]) -> Series:
    """Read a series of a run that starts at `t0`, and give it a name that is not yet `taken`."""
    keys = histogram_keys(keys, sources)
    _check_keys(keys)
    with at("observes"):
        observes = parse_formula(keys.observes or (X if keys.kind else ""))
    given = {key: value for key in BY_ROW if (value := getattr(keys, key)) is not None}
    if keys.x is not None and isinstance(keys.weight, str):
        given["weight"] = keys.weight
    named = {key: value for key, value in given.items() if isinstance(value, str)}
    table, selection, conditions = _select(keys, sources, list(named.values()))
    if conditions is not None:
        t0 = -np.inf
    if keys.unit is not None and keys.x is None:
        with at("unit"):
            selection = _converted(selection, table.source, keys, observes, list(named), sources)
    filled = ~np.isnan(selection.values[:, -1])
    wanted = _during(keys, selection.values[:, 0], filled, table.source)
    present = filled & wanted
    notes = list(selection.notes)
    if outside := (filled & ~wanted).sum():
        notes.append(f"{outside} values at other times left out")
    rows = selection.values[present]
    times, *_, values = rows.T
    row_places = np.array(selection.places)[present]
    places = [f"{table.source}, {place}" for place in row_places]
    if (times < t0).any():
        row = int(np.argmax(times < t0))
        raise InputError(
            f"{places[row]}: the time {times[row]:g} is before the start, at {t0:g}. Remove the "
            f"row, or start the clock earlier with t = {times.min():g} under [initial]."
        )
    by_row = {key: np.full(len(rows), value) for key, value in given.items() if key not in named}
    by_row |= dict(zip(named, rows[:, 1:].T, strict=False))
    values, sides = _censored(values, selection.sides[present], by_row, places)
    if not keys.has_bins:
        bins = None
        order = np.lexsort((values, times))
    else:
        bins, fitted, bin_notes = read_series_bins(keys, selection, table.source, wanted)
        order = np.searchsorted(np.flatnonzero(present), fitted.rows)
        values[order] = fitted.values
        notes += bin_notes
    kept = np.sort(order)
    checked = {"time": times, "value": values, "side": sides, **by_row}
    require_rows(keys, {k: v[kept] for k, v in checked.items()}, [places[row] for row in kept])
    for side, word in ((-1, "below"), (1, "above")):
        if count := (sides == side).sum():
            notes.append(f"{count} {'value' if count == 1 else 'values'} {word} a limit")
    if conditions is not None:
        conditions = dataclasses.replace(
            conditions, values=conditions.values[present][order], places=[places[i] for i in order]
        )
    return Series(
        keys=keys,
        name=_name(keys, observes, selection.headings[-1], taken),
        observes=observes,
        times=times[order],
        values=values[order],
        headings=[selection.label(0), selection.label(-1)],
        source=table.source,
        notes=notes,
        missing=int((wanted & ~filled).sum()),
        bins=bins,
        conditions=conditions,
        sides=sides[order],
        ends=[
            {"place": str(row_places[row]), "time": float(times[row]), "value": float(values[row])}
            for row in kept[[0, -1]]
        ],
        by_row={key: numbers[order] for key, numbers in by_row.items()},
    )


def _select(
    keys: SeriesKeys, sources: Sources, by_row: list[str]
) -> tuple[Table, Selection, Conditions | None]:
    """Read the times or cases, the columns `by_row`, and last the values."""
    if keys.has_bins:
        return select_histograms(keys, sources)
    if keys.value is None:
        raise InputError(
            'the key "value" is missing. It takes a column\'s name in quotes, or its position.'
        )
    if keys.conditions or keys.x is not None or keys.is_at_rest:
        return select_cases(keys, sources, *by_row, keys.value)
    return *sources.timed(keys, *by_row, keys.value), None


def _censored(
    values: np.ndarray, sides: np.ndarray, by_row: dict[str, np.ndarray], places: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Replace the values at or beyond the series' limits with the limits, and give their sides."""
    lower, upper = by_row.get("limit", np.nan), by_row.get("upper_limit", np.nan)
    if np.any(crossed := lower >= upper):
        raise InputError(f"{places[np.argmax(crossed)]}: upper_limit must be above limit.")
    for side, key, limit in ((-1, "limit", lower), (1, "upper_limit", upper)):
        beyond = (side * values >= side * limit) & (sides != -side)
        values, sides = np.where(beyond, limit, values), np.where(beyond, side, sides)
        if (unknown := values == side * np.inf).any():
            word, example = ("above", "300") if side > 0 else ("below", "0.01")
            raise InputError(
                f"{places[unknown.argmax()]}: the value is marked as {word} a limit, which is not "
                f"known. Give it in the series, as in {key} = {example}, or in the cell, as in "
                f"{'>' if side > 0 else '<'}{example}."
            )
    return values, sides


def _converted(
    selection: Selection,
    source: str,
    keys: SeriesKeys,
    observes: Formula,
    by_row: list[str],
    sources: Sources,
) -> Selection:
    """Convert the values, and any columns of their errors and limits, to the study's unit."""
    if keys.has_bins or keys.noise in COUNT_DISTRIBUTIONS:
        raise InputError("counts and histograms have no unit to convert. Remove it.")
    if (wanted := sources.units.get(observes.text)) is None:
        mend = f'Give it under [units], as in {observes.text} = "{keys.unit}".'
        raise InputError(
            f'the unit of "{observes.text}" is not known, so there is none to convert to. '
            + (mend if observes.is_name else "Put the factor in the formula.")
        )
    assert keys.unit is not None
    scaled = [False, *(key in ("errors", "limit", "upper_limit") for key in by_row), True]
    values = selection.values * np.where(scaled, factor(keys.unit, wanted), 1.0)
    headings = [*selection.headings[:-1], f"{selection.headings[-1]}, converted ({wanted})"]
    how = sources.converted(source, selection.headings[-1], keys.unit, wanted)
    notes = [*selection.notes, f"values in {wanted}, {how}"]
    return dataclasses.replace(selection, values=values, headings=headings, notes=notes)


def _during(keys: SeriesKeys, times: np.ndarray, filled: np.ndarray, source: str) -> np.ndarray:
    """Mark the rows whose time is within the series' `during`, or is its `at`."""
    if keys.at is not None:
        if keys.at not in times[filled]:
            shown = ", ".join(f"{time:g}" for time in np.unique(times[filled])[:30])
            raise InputError(f"{source} has no sample at {keys.at:g}. Its times are {shown}.")
        return times == keys.at
    first, last = keys.during or (-np.inf, np.inf)
    wanted = (times >= first) & (times <= last)
    if not (wanted & filled).any():
        raise InputError(
            f"{source} has no value from the time {first:g} to {last:g}. Give during two times "
            f"between {times[filled].min():g} and {times[filled].max():g}, the earlier first."
        )
    return wanted


def _check_keys(keys: SeriesKeys) -> None:
    """Check that the keys suit this kind of series."""
    given = keys.model_fields_set
    if keys.at is not None and keys.during:
        raise InputError("give at or during, not both.")
    require_suited(keys)
    untimed = [key for key in ("settle", "duration") if getattr(keys, key) is not None]
    if keys.is_at_rest and (keys.conditions or keys.has_bins or keys.time is not None):
        raise InputError(
            "with duration = inf, each value is one number at the end of its experiment. Remove "
            "its time, conditions or bins, or remove the duration."
        )
    if untimed and not keys.conditions and not keys.is_at_rest:
        raise InputError(
            f"{untimed[0]} is for a series without times. Remove it, or name the columns of the "
            'conditions, as in conditions = { D = "dilution" }.'
        )
    if len(untimed) > 1:
        raise InputError("a trial with a duration does not settle. Remove one of the two keys.")
    if keys.x is None and (of_curves := [key for key in TRAIT_KEYS if key in given]):
        raise InputError(
            f"{of_curves[0]} is for a life-history curve, which names its column as x, and not as "
            "time. Change that key, or remove this one."
        )
    if keys.has_bins and not isinstance(keys.weight, str | None):
        raise InputError('weight must be a formula of the size, such as "size".')
    misplaced = [key for key in HISTOGRAM_KEYS if key in given]
    if keys.x is not None and "weight" in misplaced:
        misplaced.remove("weight")
    if keys.noise in HISTOGRAM_DISTRIBUTIONS:
        misplaced.append(f"{keys.noise} noise")
    if misplaced and not keys.has_bins:
        raise InputError(
            f"{misplaced[0]} is for histograms. Remove it, or name the columns of their edges, as "
            'in edges = ["lower", "upper"].'
        )


def _name(keys: SeriesKeys, observes: Formula, heading: str, taken: list[str]) -> str:
    """Return the name that the study gives the series, or else make up one that is not taken."""
    if keys.name is not None:
        if not re.fullmatch(r"\w[\w-]*", keys.name) or keys.name in taken:
            raise InputError(
                f'name "{keys.name}" must be unique, and only letters, digits, _ or -.'
            )
        return keys.name
    parts = [keys.experiment or "", keys.kind or (observes.text if observes.is_name else heading)]
    stem = re.sub(r"\W+", "_", " ".join(parts)).strip("_") or "series"
    numbered = (f"{stem}_{n}" for n in range(2, len(taken) + 3))
    return next(name for name in (stem, *numbered) if name not in taken)
