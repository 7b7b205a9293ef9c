"""Taking the reading of the medium alone off the readings of the cultures."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from debjax.errors import InputError
from debjax.plates.layout import chosen_wells, require_column
from debjax.plates.shapes import CurveShape, by_time, grown, has_shape, noise_of
from debjax.support.advice import option
from debjax.support.findings import Finding
from debjax.support.robust import robust_sd
from debjax.tables.plates.wells import Well

_WORDS = frozenset({"blank", "blanks", "blk"})
# Of three blanks or more, one is an outlier if it is this share from their median, and so many of
# their robust standard deviations.
_OUTLIER_SHARE = 0.25
_OUTLIER_SDS = 6.0
# A culture starts below its blank if it does so by so many times the noise, and by this share of
# its rise.
_BELOW_NOISE = 3.0
_BELOW_SHARE = 0.02


class Blanked(NamedTuple):
    """Wells with their blanks taken off.

    Attributes:
        wells: all of them, the blanks too, in their order.
        used: the names of the blanks that were averaged.
        level: the usual reading that was taken off, or `None` if none was.
        scatter: the standard deviation between blanks of one set, or NaN if there are too few.
        findings: the warnings about the blanks.
    """

    wells: list[Well]
    used: list[str]
    level: float | None
    scatter: float
    findings: list[Finding]


def blank_wells(wells: Sequence[Well], choices: Sequence[str] | None) -> set[str]:
    """Name the blanks: those that the `choices` mean, or else those that a label calls blank."""
    if choices is not None:
        return chosen_wells(wells, choices, "blank")
    return {one.name for one in wells if _WORDS & {x.casefold() for x in one.labels.values()}}


def subtract_constant(wells: Sequence[Well], level: float) -> Blanked:
    """Take one stated reading off every well."""
    if not math.isfinite(level):
        raise InputError(f"{option('blank')} must be a finite number, and not {level}.")
    corrected = [dataclasses.replace(well, values=well.values - level) for well in wells]
    return Blanked(corrected, [], level, np.nan, [])


def subtract_blanks(wells: Sequence[Well], blanks: Collection[str], by: Sequence[str]) -> Blanked:
    """Take off each well the mean, at each of its times, of its own set of blanks.

    A set is the blanks of one plate that agree with the well in the columns `by`. A blank that
    grows, or that is far from the others of its set, is left out.
    """
    for column in by:
        require_column(wells, column, "blank_by")

    def set_of(well: Well) -> tuple[str, ...]:
        return well.plate, *(well.labels[column] for column in by)

    clean, findings = _without_growth(wells, blanks)
    sets = defaultdict(list)
    for well in clean:
        sets[set_of(well)].append(well)
    outlying = [well.name for own in sets.values() for well in _outliers(own)]
    findings += [Finding("odd-blank", wells=outlying)] if outlying else []
    sets = {key: [well for well in own if well.name not in outlying] for key, own in sets.items()}
    corrected = []
    for well in wells:
        own = sets.get(set_of(well))
        if own is None and (well.name in blanks or not any(set_of(well)[1:])):
            own = [one for each in sets.values() for one in each if one.plate == well.plate]
        if not own:
            raise _no_blank(well, by)
        level = np.mean([np.interp(well.times, *by_time(x.times, x.values)) for x in own], axis=0)
        corrected.append(dataclasses.replace(well, values=well.values - level))
    levels = [[np.median(well.values) for well in own] for own in sets.values()]
    dof = sum(len(own) - 1 for own in levels)
    squares = sum(len(own) * np.var(own) for own in levels)
    scatter = math.sqrt(squares / dof) if dof >= 2 else np.nan
    used = [well.name for own in sets.values() for well in own]
    return Blanked(corrected, used, float(np.median(np.concatenate(levels))), scatter, findings)


def check_above_samples(growing: Sequence[tuple[Well, CurveShape]], level: float) -> list[Finding]:
    """Warn of cultures that start below their blank, and refuse one above their whole curves."""
    buried = [(well, shape) for well, shape in growing if shape.peak < 0]
    if 2 * len(buried) > len(growing):
        well, shape = buried[0]
        raise InputError(
            f"the blank reads {level:.3g}, which is above the whole curve of {len(buried)} of the "
            f"{len(growing)} wells that grow. The well {well.name} peaks {-shape.peak:.3g} below "
            "it. Check which wells are the blanks, and that they were not subtracted already. To "
            f"go on, give {option('baseline', 'fit')} or {option('baseline', 'none')}."
        )
    if not (below := [(well, shape) for well, shape in growing if starts_below_zero(shape)]):
        return []
    return [
        Finding(
            "blank-above-samples",
            doubt=2 * len(below) > len(growing),
            wells=[well.name for well, _ in below],
            level=level,
            depth=-min(shape.start for _, shape in below),
        )
    ]


def starts_below_zero(shape: CurveShape) -> bool:
    """Tell whether a curve starts too far below 0 for a biomass to follow it."""
    return shape.start < -max(_BELOW_NOISE * shape.noise, _BELOW_SHARE * shape.rise)


def _without_growth(
    wells: Sequence[Well], blanks: Collection[str]
) -> tuple[list[Well], list[Finding]]:
    """Give the blanks that have readings and do not grow."""
    judged = [well for well in wells if has_shape(well.times)]
    shapes = [CurveShape.of(well.times, well.values) for well in judged]
    marks = grown(shapes, [shape.start for shape in shapes])
    growing = [x.name for x, mark in zip(judged, marks, strict=True) if mark and x.name in blanks]
    clean = [x for x in wells if x.name in blanks and x.name not in growing and len(x.values)]
    if growing and not clean:
        raise InputError(
            f"every blank grows as a culture does, such as {growing[0]}. Check that the layout is "
            f"of this plate, and the right way up. Or name other wells with {option('blank')}, or "
            f"give {option('baseline', 'none')}."
        )
    return clean, [Finding("blank-grows", wells=growing)] if growing else []


def _outliers(blanks: Sequence[Well]) -> list[Well]:
    if len(blanks) < 3:
        return []
    levels = np.array([np.median(well.values) for well in blanks])
    distances = np.abs(levels - np.median(levels))
    spread = max(robust_sd(distances), *(noise_of(well.values) for well in blanks))
    limit = max(_OUTLIER_SHARE * abs(np.median(levels)), _OUTLIER_SDS * spread)
    return [well for well, distance in zip(blanks, distances, strict=True) if distance > limit]


def _no_blank(well: Well, by: Sequence[str]) -> InputError:
    if not by:
        return InputError(
            f"the plate of the well {well.name} has no blank that can be used. Name some with "
            f"{option('blank')}, or give their reading as a number there."
        )
    labels = " and ".join(f'{column} "{well.labels[column]}"' for column in by)
    return InputError(
        f"the well {well.name} has {labels}, and no blank that can be used has the same. Label "
        f"one so, or name fewer columns in {option('blank_by')}."
    )
