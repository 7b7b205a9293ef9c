"""A figure of many small plots.

Matplotlib takes about a tenth of a second to build, lay out and draw each set of axes. A plot here
is only a few lines and words at a fixed place, so a hundred take about a second.
"""

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, BboxTransform, TransformedBbox

from debjax.report.figures.drawing import DATA, WIDTH

_COLUMNS = 5  # plots in each row
_LEFT = 0.45  # inches to the left of a plot, for its y labels
_RIGHT = 0.08  # inches to the right of a plot
_ABOVE = 0.22  # inches above a plot, for its title
_BELOW = 0.22  # inches below a plot, for its x labels
_MARGIN = 0.3  # inches above and below the whole sheet, for its legend and its x label
_TICK = 0.035  # a tick's length in inches
_LONGEST_TITLE = 24  # in characters


def sheet(count: int, height: float, x_label: str) -> tuple[Figure, list[Bbox]]:
    """Make a figure of the page's width, and return it with a box in inches for each plot."""
    total = 2 * _MARGIN + math.ceil(count / _COLUMNS) * height
    width = WIDTH / _COLUMNS
    figure = Figure(figsize=(WIDTH, total))
    figure.set_layout_engine("none")
    figure.text(0.5, _MARGIN / 2 / total, x_label, ha="center", va="center")
    places = []
    for index in range(count):
        row, column = divmod(index, _COLUMNS)
        left, top = column * width, total - _MARGIN - row * height
        corners = left + _LEFT, top - height + _BELOW, left + width - _RIGHT, top - _ABOVE
        places.append(Bbox.from_extents(*corners))
    return figure, places


class Plot:
    """One small plot on a sheet, whose axes span the values `x` and `y`.

    It fills the box `place`. If `logged`, its y axis is logarithmic.
    """

    def __init__(
        self, figure: Figure, place: Bbox, title: str, x: Any, y: Any, logged: bool = False
    ):
        self._figure = figure
        self._logged = logged
        self._limits = Bbox(np.transpose([_frame(x, 0.04), _frame(self._on_y_scale(y), 0.12)]))
        self._to_inches = BboxTransform(self._limits, place)
        self._clip = TransformedBbox(place, figure.dpi_scale_trans)
        if len(title) > _LONGEST_TITLE:  # names tend to differ at either end
            title = f"{title[: _LONGEST_TITLE // 2]}…{title[1 - _LONGEST_TITLE // 2 :]}"
        self._write(place.x0, place.y1 + 0.05, title, size=8)
        self._draw_axes(place)

    def line(self, x: Any, y: Any, **style: Any) -> Artist:
        """Draw a line or dots. `style` takes the keywords of matplotlib's `Line2D`."""
        return self._add(Line2D(np.asarray(x), self._on_y_scale(y), **style))

    def band(self, x: Any, lower: Any, upper: Any, **style: Any) -> Artist:
        """Shade between two curves. `style` takes the keywords of matplotlib's `Polygon`."""
        bottom, top = self._limits.intervaly
        edges = (
            np.clip(self._on_y_scale(y), 2 * bottom - top, 2 * top - bottom) for y in (lower, upper)
        )
        rows = np.column_stack([x, *edges])
        rows = rows[np.isfinite(rows).all(axis=1)]
        return self._add(Polygon(np.vstack([rows[:, [0, 1]], rows[::-1, [0, 2]]]), lw=0, **style))

    def _on_y_scale(self, y: Any) -> np.ndarray:
        """Return the values, or their logarithms to base 10 if the y axis is logarithmic."""
        values = np.asarray(y, float)
        return np.log10(np.clip(values, 1e-200, 1e200)) if self._logged else values

    def _add(self, artist: Artist) -> Artist:
        """Add an artist in this plot's data coordinates, clipped to its box."""
        artist.set_transform(self._to_inches + self._figure.dpi_scale_trans)
        artist.set_clip_box(self._clip)
        return self._figure.add_artist(artist)

    def _write(self, x: float, y: float, text: str, **style: Any) -> None:
        """Write text at a position in inches."""
        self._figure.text(
            x, y, text, transform=self._figure.dpi_scale_trans, parse_math=False, **style
        )

    def _draw_axes(self, place: Bbox) -> None:
        """Draw the two axes, with their ticks and tick labels."""
        left, bottom = place.x0, place.y0
        gap = (np.nan, np.nan)  # lifts the pen, so that one line draws both axes and every tick
        path = [(left, place.y1), (left, bottom), (place.x1, bottom)]
        for value in _ticks(*self._limits.intervalx):
            x = self._to_inches.transform((value, 0))[0]
            path += [gap, (x, bottom), (x, bottom - _TICK)]
            self._write(x, bottom - 0.14, f"{value:g}", size=7, ha="center")
        for value in (_log_ticks if self._logged else _ticks)(*self._limits.intervaly):
            y = self._to_inches.transform((0, value))[1]
            path += [gap, (left, y), (left - _TICK, y)]
            label = f"{10**value if self._logged else value:g}"
            self._write(left - 1.5 * _TICK, y - _TICK, label, size=7, ha="right")
        inches = self._figure.dpi_scale_trans
        self._figure.add_artist(Line2D(*np.transpose(path), color=DATA, lw=0.6, transform=inches))


def _frame(values: Any, margin: float) -> tuple[float, float]:
    """Return the range of the finite values, widened at each end by the share `margin`."""
    finite = np.asarray(values, float)[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    spare = margin * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1.0)
    return low - spare, high + spare


def _ticks(low: float, high: float) -> list[float]:
    """Choose a few round numbers between `low` and `high`."""
    ticks = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [tick + 0.0 for tick in ticks if low <= tick <= high]  # adding 0 turns -0 into 0


def _log_ticks(low: float, high: float) -> list[float]:
    """Choose up to three logarithms of round numbers between `low` and `high`."""
    powers = range(math.ceil(low), math.floor(high) + 1)
    if len(powers) > 1:
        return list(powers[:: math.ceil(len(powers) / 3)])
    decades = range(math.floor(low), math.ceil(high))
    ticks = (decade + math.log10(multiple) for decade in decades for multiple in (1, 3))
    return [tick for tick in ticks if low <= tick <= high]
