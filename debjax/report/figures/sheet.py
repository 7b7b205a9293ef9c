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

from debjax.errors import InputError
from debjax.report.figures.choices import MM_PER_INCH, current
from debjax.report.figures.drawing import DATA, printable
from debjax.report.figures.style import SMALLEST, figure_width, new_figure
from debjax.support.advice import option

ONE_ROW_OF_LEGEND = 4.5
"""The least width in inches of a sheet whose legend has one row, and not two."""

_WIDTH = 1.35  # about how many inches each plot takes, with its labels
_LEFT = 0.36  # inches to the left of a plot, for its y labels
_RIGHT = 0.08  # inches to the right of a plot
_ABOVE = 0.17  # inches above a plot, for its title
_LINE = 0.11  # inches for each further line of a title
_BELOW = 0.17  # inches below a plot, for its x labels
_MARGIN = 0.2  # inches above, below and left of the whole sheet, for its legend and its labels
_TICK = 0.03  # a tick's length in inches
_LEAST_HEIGHT = 0.5  # of a plot with its labels, in inches
_CHARACTER = 0.052  # the mean width of a character of a title, in inches


def sheet(
    count: int, height: float, x_label: str, y_label: str = "", title_lines: int = 1
) -> tuple[Figure, list[Bbox]]:
    """Make a figure, and return it with a box in inches for each plot."""
    more = (title_lines - 1) * _LINE
    height += more
    columns = min(max(round((figure_width() - _MARGIN) / _WIDTH), 1), count)
    rows = math.ceil(count / columns)
    top = _MARGIN if figure_width() > ONE_ROW_OF_LEGEND else 1.8 * _MARGIN
    figure = new_figure(top + _MARGIN + rows * height, laid_out=False)
    across, total = figure.get_size_inches()
    width, height = (across - _MARGIN) / columns, (total - top - _MARGIN) / rows
    if height < _LEAST_HEIGHT + more:
        least = math.ceil(MM_PER_INCH * (top + _MARGIN + rows * (_LEAST_HEIGHT + more)))
        raise InputError(
            f"{count} plots need a height of {least} mm at this width. Make the figure larger, "
            f"choose some with {option('series')}, or use {option('layout', 'overlay')}."
        )
    figure.text(0.5, _MARGIN / 2 / total, x_label, ha="center", va="center")
    figure.text(_MARGIN / 2 / across, 0.5, y_label, ha="center", va="center", rotation=90)
    places = []
    for index in range(count):
        row, column = divmod(index, columns)
        left, upper = _MARGIN + column * width, total - top - row * height
        corners = (
            left + _LEFT,
            upper - height + _BELOW,
            left + width - _RIGHT,
            upper - _ABOVE - more,
        )
        places.append(Bbox.from_extents(*corners))
    return figure, places


class Plot:
    """One small plot on a sheet, whose axes span the values `x` and `y`.

    It fills the box `place`. If `logged`, its y axis is logarithmic, and if `logged_x`, its x axis.
    A title may be given as its lines.
    """

    def __init__(
        self,
        figure: Figure,
        place: Bbox,
        title: str | tuple[str, ...],
        x: Any,
        y: Any,
        logged: bool = False,
        logged_x: bool = False,
    ):
        self._figure = figure
        self._logged, self._logged_x = logged, logged_x
        frames = _frame(_scaled(x, logged_x), 0.04), _frame(_scaled(y, logged), 0.12)
        self._limits = Bbox(np.transpose(frames))
        self._to_inches = BboxTransform(self._limits, place)
        self._clip = TransformedBbox(place, figure.dpi_scale_trans)
        longest = max(int((place.width + _RIGHT) / _CHARACTER), 6)
        lines = [title] if isinstance(title, str) else title
        for index, line in enumerate(map(printable, reversed(lines))):
            if len(line) > longest:  # names tend to differ at either end
                line = f"{line[: longest // 2]}…{line[1 - longest // 2 :]}"
            self._write(place.x0, place.y1 + 0.04 + index * _LINE, line, size=7)
        self._draw_axes(place)

    def line(self, x: Any, y: Any, **style: Any) -> Artist:
        """Draw a line or dots. `style` takes the keywords of matplotlib's `Line2D`."""
        across, up = _scaled(x, self._logged_x), _scaled(y, self._logged)
        if style.get("ls") == "":
            current().hidden += int((np.isfinite(x) & np.isfinite(y) & np.isnan(across + up)).sum())
        return self._add(Line2D(across, up, **style))

    def band(self, x: Any, lower: Any, upper: Any, **style: Any) -> Artist:
        """Shade between two curves. `style` takes the keywords of matplotlib's `Polygon`."""
        bottom, top = self._limits.intervaly
        edges = (np.maximum(y, 1e-200) if self._logged else y for y in (lower, upper))
        edges = (
            np.clip(_scaled(y, self._logged), 2 * bottom - top, 2 * top - bottom) for y in edges
        )
        rows = np.column_stack([_scaled(x, self._logged_x), *edges])
        rows = rows[np.isfinite(rows).all(axis=1)]
        return self._add(Polygon(np.vstack([rows[:, [0, 1]], rows[::-1, [0, 2]]]), lw=0, **style))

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
        for value in (_log_ticks if self._logged_x else _ticks)(*self._limits.intervalx):
            x = self._to_inches.transform((value, 0))[0]
            path += [gap, (x, bottom), (x, bottom - _TICK)]
            label = f"{10**value if self._logged_x else value:g}"
            self._write(x, bottom - 0.115, label, size=SMALLEST, ha="center")
        for value in (_log_ticks if self._logged else _ticks)(*self._limits.intervaly):
            y = self._to_inches.transform((0, value))[1]
            path += [gap, (left, y), (left - _TICK, y)]
            label = f"{10**value if self._logged else value:g}"
            self._write(left - 1.5 * _TICK, y - _TICK, label, size=SMALLEST, ha="right")
        inches = self._figure.dpi_scale_trans
        # Above all the curves, so that those make one image if they are stored as pixels.
        axes = Line2D(*np.transpose(path), color=DATA, lw=0.5, transform=inches, zorder=3)
        self._figure.add_artist(axes)


def _scaled(values: Any, logged: bool) -> np.ndarray:
    """Return the values, or if `logged` their logarithms to base 10, or NaN if they have none."""
    values = np.asarray(values, float)
    return np.log10(np.where(values > 0, np.minimum(values, 1e200), np.nan)) if logged else values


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
    if len(shown := [tick for tick in ticks if low <= tick <= high]) > 1:
        return shown
    return [math.log10(tick) for tick in _ticks(10**low, 10**high)]
