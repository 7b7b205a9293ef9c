"""Fitting every well that grows."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from debjax.errors import InputError
from debjax.inference.batch.estimates import estimates, in_chunks
from debjax.inference.batch.least_squares import CurveBatch, Indices, best_fits
from debjax.inference.parameters.free import FreeParameter
from debjax.inference.programs import Vectors
from debjax.plates.cultures import WellCulture
from debjax.plates.layout import numbers_in
from debjax.plates.starts import candidates
from debjax.plates.template import Template
from debjax.support.progress import Progress
from debjax.tables.plates.wells import Well

# How many searches a well gets with a plain growth curve, and with any other model.
_SEARCHES = 3
_HARDER_SEARCHES = 6
# With any other model, each well also tries the best fits of so many other wells.
_BORROWED_STARTS = 12
# A positive estimate is not determined if its interval spans this factor.
_WIDEST = 10.0
# A curve is drawn at so many times.
_DRAWN_TIMES = 80


class Interval(NamedTuple):
    """An estimate and its 95% intervals. An open end is infinite, or 0 for what is positive.

    Attributes:
        determined: whether the plain interval is closed, and narrow enough to mean something.
    """

    estimate: float
    lower: float
    upper: float
    lower_with_model_error: float
    upper_with_model_error: float
    determined: bool


@dataclasses.dataclass(frozen=True)
class WellFit:
    """The best fit of one well.

    Attributes:
        template: its model.
        well: the readings that were fitted.
        intervals: of the free parameters and then the derived quantities, by name.
        predicted: the curve at the well's times.
        drawn: evenly spaced times, and the curve at those.
        rss: the sum of the squared residuals.
        failed: whether the model could not be solved, or the search did not end.
    """

    template: Template
    well: Well
    intervals: dict[str, Interval]
    predicted: np.ndarray
    drawn: tuple[np.ndarray, np.ndarray]
    rss: float
    failed: bool

    @property
    def sd(self) -> float:
        """The standard deviation of the residuals, allowing for the parameters."""
        return math.sqrt(
            self.rss / (len(self.predicted) - len(self.template.curve.free_parameters))
        )


def fit_wells(
    template: Template,
    cultures: Sequence[WellCulture],
    starts: int | None,
    seed: int,
    show: Progress,
) -> dict[str, WellFit]:
    """Fit the template to each culture alone. One with too few readings for that is left out."""
    parameters = template.curve.free_parameters
    relative = template.compiled.problem.observations[0].noise.relative
    usable = [(_positive(one.well) if relative else one.well, one.shape) for one in cultures]
    usable = [(x, shape) for x, shape in usable if shape and len(set(x.times)) > len(parameters)]
    if not usable:
        return {}
    wells = [well for well, _ in usable]
    data = [(well.times, well.values) for well in wells]
    batch = CurveBatch.of(template.curve, data, _given(template, wells), relative)
    offered = np.array([candidates(template, shape, seed) for _, shape in usable])
    is_plain = template.is_growth_curve and "t_d" not in parameters.names
    searches = starts or (_SEARCHES if is_plain else _HARDER_SEARCHES)

    def searched(part: CurveBatch, rows: Indices) -> Vectors:
        return best_fits(part, offered[rows], searches)

    show("Fitting", 0, "compiling")
    vectors = in_chunks(searched, batch, lambda share: show("Fitting", share, ""))
    if not template.is_growth_curve and len(batch) > 1:
        borrowed = vectors[np.unique(np.linspace(0, len(batch) - 1, _BORROWED_STARTS).astype(int))]
        offered = np.hstack(
            [vectors[:, None], np.broadcast_to(borrowed, (len(batch), *borrowed.shape))]
        )
        searches = _SEARCHES
        vectors = in_chunks(searched, batch)
    positive = [one.positive or one.local == "doubling_time" for one in template.curve.quantities]
    show("Intervals", 0, "")
    found = in_chunks(
        lambda part, rows: estimates(part, vectors[rows], positive),
        batch,
        lambda share: show("Intervals", share, ""),
    )
    grid = np.linspace(batch.x[:, 0], batch.x[:, -1], _DRAWN_TIMES, axis=1)
    drawn = batch.curves_at(found.vectors, grid)
    kinds = [*parameters, *positive]
    fits = {}
    for i, well in enumerate(wells):
        numbers = zip(found.values[i], *found.ends[i], *found.wider_ends[i], strict=True)
        rows = zip(template.labels, numbers, kinds, strict=True)
        intervals = {name: _interval(row, kind, well.times[-1]) for name, row, kind in rows}
        predicted, rss = found.predicted[i, batch.counted[i]], float(found.rss[i])
        own = grid[i], drawn[i]
        fits[well.name] = WellFit(template, well, intervals, predicted, own, rss, found.failed[i])
    return fits


def _positive(well: Well) -> Well:
    """Leave out the readings that have no logarithm."""
    kept = well.values > 0
    return dataclasses.replace(well, times=well.times[kept], values=well.values[kept])


def _given(template: Template, wells: Sequence[Well]) -> np.ndarray:
    """Read from the layout the values that it gives to each well's model."""
    given = np.zeros((len(wells), len(template.columns)))
    for i, (name, column) in enumerate(template.columns.items()):
        given[:, i] = numbers_in(wells, column)[0]
        if (lacking := np.isnan(given[:, i])).any():
            raise InputError(
                f'the well {wells[int(lacking.argmax())].name} grows, but has no "{column}" '
                f"in the layout, which gives {name} its value. Fill that in, or exclude the well."
            )
    return given


def _interval(numbers: Sequence[float], kind: FreeParameter | bool, last: float) -> Interval:
    """Judge the interval of a free parameter, or of a derived quantity that is positive or not."""
    estimate, lower, upper, wider_lower, wider_upper = map(float, numbers)
    is_logged = kind.logged if isinstance(kind, FreeParameter) else kind
    # The run's end is no bound of the user's, so an interval that reaches it is open.
    if isinstance(kind, FreeParameter) and kind.measured_scale and math.isfinite(kind.upper):
        upper, wider_upper = (
            math.inf if x >= min(last, kind.upper) else x for x in (upper, wider_upper)
        )
    determined = math.isfinite(upper - lower) and not (is_logged and upper > _WIDEST * lower)
    return Interval(estimate, lower, upper, wider_lower, wider_upper, determined)
