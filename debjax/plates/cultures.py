"""The wells as they are fitted: less their blanks, calibrated, and sorted by whether they grow."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from debjax.errors import InputError
from debjax.plates import blanks
from debjax.plates.calibration import Calibration
from debjax.plates.layout import chosen_wells, condition_columns, pooled
from debjax.plates.shapes import CurveShape, grown, has_shape
from debjax.support.advice import option
from debjax.support.findings import Finding, listed
from debjax.tables.plates.wells import Well

type Role = Literal["growing", "no-growth", "too-few-points", "blank", "excluded"]

BASELINES = ("subtract", "fit", "none")
# Empty wells that read this share of the cultures' start show that a blank has been left in.
_LEFT_IN = 0.5


class WellCulture(NamedTuple):
    """A `well` with its final values, its `role`, and its `shape` if it has enough times."""

    well: Well
    role: Role
    shape: CurveShape | None


@dataclasses.dataclass(frozen=True)
class Preparation:
    """What the user asks to have done to the readings. `debjax.plate` describes each.

    Attributes:
        also_by: the columns of a dose or a control, which tell conditions apart in any case.
    """

    blank: float | Sequence[str] | None
    blank_by: Sequence[str]
    baseline: str
    calibration: Calibration | None
    exclude: Sequence[str]
    by: Sequence[str] | None
    also_by: Sequence[str]
    pool: bool
    min_rise: float | None


class Prepared(NamedTuple):
    """The cultures of some plates.

    Attributes:
        cultures: all the wells in their order, or with `pool` one for each condition.
        by: the columns that make conditions.
        excluded: the names of the wells that the user left out.
        blanked: what was done about blanks.
        scatter: how much the blanks differ from well to well, in the final unit, or NaN.
        findings: the warnings.
    """

    cultures: list[WellCulture]
    by: list[str]
    excluded: list[str]
    blanked: blanks.Blanked
    scatter: float
    findings: list[Finding]


def prepare(wells: Sequence[Well], asked: Preparation) -> Prepared:
    """Do all that comes before the fits."""
    excluded = chosen_wells(wells, asked.exclude, "exclude")
    left_out = [well.name for well in wells if well.name in excluded]
    wells, findings = _from_their_start(wells)
    choices = asked.blank if isinstance(asked.blank, Sequence) else None
    named = blanks.blank_wells(wells, choices) - excluded
    roles: dict[str, Role] = {x: "blank" if x in named else "excluded" for x in named | excluded}
    if not (samples := [well for well in wells if well.name not in roles]):
        raise InputError(
            f"every well is a blank or excluded. Check {option('blank')} and {option('exclude')}."
        )
    by = list(dict.fromkeys([*condition_columns(samples, asked.by), *asked.also_by]))
    blanked = _blanked(wells, named, asked)
    corrected = blanked.wells
    if asked.pool:
        if not by:
            raise InputError(
                f"{option('pool')} fits the replicates of each condition together, and so needs "
                f"a layout. Give one with {option('layout')}."
            )
        lost = [well.name for well in samples if not any(well.labels[column] for column in by)]
        if len(lost) == len(samples):
            raise InputError(
                f"{option('pool')}: no sample has a label in {listed(by)}. Name other columns in "
                f"{option('by')}."
            )
        findings += [Finding("wells-not-pooled", wells=lost)] if lost else []
        corrected = pooled([well for well in corrected if well.name not in roles], by)
        wells, roles = pooled(samples, by), {}
    cultures = _with_roles(wells, corrected, roles, asked.min_rise)
    findings += blanked.findings + _check_baseline(cultures, blanked, asked)
    scatter = blanked.scatter
    if asked.calibration is not None:
        converted, found = asked.calibration.applied(corrected)
        pairs = zip(converted, cultures, strict=True)
        cultures = [WellCulture(well, one.role, _shape(well)) for well, one in pairs]
        scatter = float(np.diff(asked.calibration.function(np.array([0.0, scatter])))[0])
        findings += found
    return Prepared(cultures, by, left_out, blanked, scatter, findings)


def _from_their_start(wells: Sequence[Well]) -> tuple[list[Well], list[Finding]]:
    """Count the times from the first reading, if 0 is after it or long before it."""
    times = np.concatenate([well.times for well in wells])
    first = float(times.min())
    if 0 <= first <= np.ptp(times):
        return list(wells), []
    shifted = [dataclasses.replace(well, times=well.times - first) for well in wells]
    return shifted, [Finding("times-from-first-reading", first=first)]


def _blanked(wells: Sequence[Well], named: set[str], asked: Preparation) -> blanks.Blanked:
    if asked.blank_by and (not named or isinstance(asked.blank, float)):
        raise InputError(
            f"{option('blank_by')} matches wells to their blanks, but no wells are used as blanks. "
            f"Name them with {option('blank')}."
        )
    if asked.baseline != "none" and isinstance(asked.blank, float):
        return blanks.subtract_constant(wells, asked.blank)
    if asked.baseline != "none" and named:
        return blanks.subtract_blanks(wells, named, asked.blank_by)
    return blanks.Blanked(list(wells), [], None, np.nan, [])


def _shape(well: Well) -> CurveShape | None:
    return CurveShape.of(well.times, well.values) if has_shape(well.times) else None


def _with_roles(
    read: Sequence[Well], corrected: Sequence[Well], roles: dict[str, Role], min_rise: float | None
) -> list[WellCulture]:
    """Give each well its role. They come as they were `read`, and `corrected` for blanks."""
    shapes = [_shape(well) for well in corrected]
    judged = {
        i: x for i, x in enumerate(shapes) if x is not None and corrected[i].name not in roles
    }
    firsts = [
        shape.start + read[i].values[0] - corrected[i].values[0] for i, shape in judged.items()
    ]
    marks = grown(list(judged.values()), firsts, min_rise)
    roles = dict(roles)
    for i, mark in zip(judged, marks, strict=True):
        roles[corrected[i].name] = "growing" if mark else "no-growth"
    return [
        WellCulture(well, roles.get(well.name, "too-few-points"), shape)
        for well, shape in zip(corrected, shapes, strict=True)
    ]


def _check_baseline(
    cultures: Sequence[WellCulture], blanked: blanks.Blanked, asked: Preparation
) -> list[Finding]:
    """Warn of a blank that is too high, or of one that has plainly been left in."""
    growing = [(x.well, x.shape) for x in cultures if x.shape is not None and x.role == "growing"]
    if not growing or asked.baseline == "fit":
        return []
    if blanked.level is not None:
        return blanks.check_above_samples(growing, blanked.level)
    if below := [well.name for well, shape in growing if blanks.starts_below_zero(shape)]:
        return [Finding("starts-below-zero", wells=below)]
    empty = [x.shape for x in cultures if x.shape is not None and x.role in ("no-growth", "blank")]
    start = float(np.median([shape.start for _, shape in growing]))
    if empty:
        level = float(np.median([np.median(shape.values) for shape in empty]))
        is_clear = level > np.median([shape.noise for shape in empty])
        if is_clear and level > _LEFT_IN * start:
            return [Finding("blank-left-in", level=level, start=start)]
    return []
