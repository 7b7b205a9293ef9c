"""Everything that is found for each well: its fit, its model-free measures and its status."""

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from debjax.plates.cultures import WellCulture
from debjax.plates.fitting import WellFit, fit_wells
from debjax.plates.layout import conditions_of
from debjax.plates.replicates import outliers
from debjax.plates.statuses import OK, STATUSES, flags_of
from debjax.plates.template import ModelChoice, Template, template_of
from debjax.study.labels import Label
from debjax.support.progress import Progress
from debjax.tables.plates.wells import Well

FASTEST, AREA, PEAK = "max_growth_rate", "area", "peak"
"""The measures that need no model."""

# Areas that differ by this share of the usual culture's are as good as equal.
_NEGLIGIBLE_AREA = 0.01
# An area is comparable only if the readings span this share of the time that its plate's do.
_WHOLE_RUN = 0.95


@dataclasses.dataclass(frozen=True)
class WellResult:
    """One well, with all that was found for it.

    Attributes:
        culture: its readings, less any blank.
        fit: its best fit, if it grows and has enough readings.
        measures: those that need no model, by name. Any that it lacks is NaN.
        flags: each status that holds, in the order of `STATUSES`.
    """

    culture: WellCulture
    fit: WellFit | None
    measures: dict[str, float]
    flags: tuple[str, ...]

    @property
    def well(self) -> Well:
        """Its name, labels and readings."""
        return self.culture.well

    @property
    def status(self) -> str:
        """The first of its flags, or `ok`."""
        return self.flags[0] if self.flags else OK

    @property
    def is_sample(self) -> bool:
        """Whether it holds a culture that could be judged, whether or not that grew."""
        return self.culture.role in ("growing", "no-growth")

    def value(self, name: str) -> float:
        """Give a quantity for a mean. It is NaN for an outlier, or if it is not determined."""
        if "outlier" in self.flags or not self.is_sample:
            return math.nan
        if self.fit is None or name not in self.fit.intervals:
            return self.measures.get(name, math.nan)
        interval = self.fit.intervals[name]
        return interval.estimate if interval.determined and not self.fit.failed else math.nan


def analyse_wells(
    cultures: Sequence[WellCulture],
    choice: ModelChoice,
    *,
    decline: bool,
    starts: int | None,
    seed: int,
    show: Progress,
) -> tuple[list[WellResult], list[Template]]:
    """Fit every well that grows. With `decline`, those that fall again get that in their model.

    Returns:
        A result for each culture, and the templates, of which the first is the plain one.
    """
    growing = [one for one in cultures if one.role == "growing"]
    falling = [one for one in growing if decline and one.shape and one.shape.falls]
    scaled_by = [one.well for one in growing or cultures if len(one.well.times)]
    templates = [template_of(choice, scaled_by)]
    if decline:
        templates.append(template_of(choice, scaled_by, decline=True))
    fits = fit_wells(templates[-1], falling, starts, seed, show)
    others = [one for one in growing if one.well.name not in fits]
    fits |= fit_wells(templates[0], others, starts, seed, show)
    used = templates if falling else templates[:1]
    runs: dict[str, float] = defaultdict(float)
    for one in cultures:
        runs[one.well.plate] = max(runs[one.well.plate], _span(one.well))
    results = [_judged(x, fits.get(x.well.name), runs[x.well.plate]) for x in cultures]
    # A name that the model has is the model's in every well, even in one that was not fitted.
    for one, name in itertools.product(results, used[-1].labels):
        one.measures.pop(name, None)
    return results, used


def measure_labels(time_unit: str, unit: str) -> dict[str, Label]:
    """Give the units and the meanings of the model-free measures."""
    return {
        FASTEST: Label(time_unit and f"1/{time_unit}", "greatest specific growth rate, model-free"),
        AREA: Label(time_unit and unit and f"{unit} {time_unit}", "area under the curve"),
        PEAK: Label(unit, "highest value of the smoothed curve"),
    }


def with_outliers(results: Sequence[WellResult], by: Sequence[str], rate: str) -> list[WellResult]:
    """Flag each replicate whose `rate` or area is far from those of the others."""
    conditions = list(conditions_of([one.well for one in results], by).values())
    errors = np.zeros(len(results))
    for i, one in enumerate(results):
        if one.fit is not None and (interval := one.fit.intervals.get(rate)):
            errors[i] = (interval.upper_with_model_error - interval.lower_with_model_error) / 4
    rates = np.array([math.nan if one.fit is None else one.value(rate) for one in results])
    marks = outliers(rates, errors, conditions)
    # The area of an empty well is all noise, so it is judged against the plate's cultures.
    areas = np.array([x.measures.get(AREA, math.nan) if x.is_sample else math.nan for x in results])
    grown = [area for area, x in zip(areas, results, strict=True) if x.fit and math.isfinite(area)]
    least = _NEGLIGIBLE_AREA * abs(np.median(grown)) if grown else np.inf
    marks |= outliers(areas, np.full(len(areas), least), conditions)
    return [
        dataclasses.replace(one, flags=tuple(sorted([*one.flags, "outlier"], key=STATUSES.index)))
        if mark
        else one
        for one, mark in zip(results, marks, strict=True)
    ]


def _span(well: Well) -> float:
    return float(np.ptp(well.times)) if len(well.times) else 0.0


def _judged(culture: WellCulture, fit: WellFit | None, run: float) -> WellResult:
    """Measure a well and give it its flags. Its plate's longest curve spans the time `run`."""
    shape, measures = culture.shape, dict.fromkeys([FASTEST, AREA, PEAK], math.nan)
    if shape is not None and _span(culture.well) >= _WHOLE_RUN * run:
        measures |= {AREA: shape.area, PEAK: float(shape.smooth.max())}
    if culture.role != "growing" or shape is None:
        return WellResult(culture, None, measures, (culture.role,))
    measures[FASTEST] = shape.fastest_growth()
    flags = ["too-few-points"] if fit is None else flags_of(fit, shape)
    return WellResult(culture, fit, measures, tuple(flags))
