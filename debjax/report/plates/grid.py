"""A plate drawn as it lies on the bench: a small curve in each well, and heat maps of estimates."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from debjax.report.figures import choices
from debjax.report.figures.drawing import (
    DATA,
    MODEL,
    add_legend,
    literal,
    panels,
    printable,
    time_label,
)
from debjax.report.figures.style import SMALLEST, figure_width, new_figure
from debjax.report.numbers import short
from debjax.report.plates import curves
from debjax.report.plates.traces import Tables, WellTrace, traces_of, value_label
from debjax.report.plates.wording import STATUS_WORDS, heading_of, main_quantities
from debjax.tables.plates.wells import SHAPES, address_of

# So few wells get plots with axes of their own, if they have no places or were picked out.
_FEW = 24
# The share of a cell that is left free at each side, and that which a name takes at its top.
_INSET = 0.07
_NAME = 0.2
# With more readings than this, they are joined by a line in place of being dots.
_MOST_DOTS = 48
# Curves without places go in cells of about this width, in inches.
_CELL = 0.58
# A logarithmic cell reaches this far below the highest reading, at most.
_DEPTH = 1e-3
_MOST_MAPS = 6


def small_curves(summary: Mapping[str, Any], tables: Tables, names: Sequence[str]) -> Figure:
    """Draw the wells of one plate on the same scales, each on the colour of its status."""
    traces = traces_of(summary, tables, names)
    shape = _shape(traces)
    if choices.overlaid() or (len(traces) <= _FEW and (shape is None or len(traces) < len(names))):
        return curves.of_groups(summary, {one.name: [one] for one in traces})
    if shape is None:
        across = max(round(figure_width() / _CELL), 1)
        cells = np.array([divmod(i, across) for i in range(len(traces))])
    else:
        cells = np.array([one.position for one in traces])
    rows, columns = shape or (int(cells[:, 0].max()) + 1, int(cells[:, 1].max()) + 1)
    cell = min((figure_width() - 0.5) / columns, 1.0)
    figure = new_figure(0.75 + rows * cell * (0.8 if shape else 1.0))
    panel = figure.add_subplot()
    corners = cells[:, None, ::-1] + np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    colours = [STATUS_WORDS[one.status].colour for one in traces]
    panel.add_collection(
        PolyCollection(list(corners), fc=colours, ec="#bdbdbd", lw=0.3), autolim=False
    )
    ranges = _draw_curves(panel, traces, cells, _INSET if shape else _NAME, cell)
    _frame(panel, rows, columns, every=1 if shape else 0)
    if shape is None:
        longest = max(int(cell / 0.047), 4)
        for one, (row, column) in zip(traces, cells, strict=True):
            name = printable(one.name)
            name = name if len(name) <= longest else f"…{name[1 - longest :]}"
            panel.text(column + 0.04, row + 0.17, name, size=SMALLEST, parse_math=False)
    panel.set_xlabel(f"in each cell: {time_label(summary)} {ranges[0]}")
    panel.set_ylabel(f"{value_label(summary)} {ranges[1]}")
    if traces[0].plate:
        panel.set_title(literal(traces[0].plate), loc="left")
    present = {one.status for one in traces}
    keys = [Patch(fc=x.colour, ec="#999", lw=0.4, label=k) for k, x in STATUS_WORDS.items()]
    add_legend(figure, [*curves.legend_keys(), *(k for k in keys if k.get_label() in present)])
    return figure


def heat_maps(summary: Mapping[str, Any], tables: Tables, plate: str) -> Figure | None:
    """Colour the wells of one plate by each quantity, on scales that all plates share."""
    wells, estimates = tables["wells"], tables["well_estimates"]
    known = estimates[estimates["determined"] & ~estimates["status"].isin(["blank", "excluded"])]
    names = [name for name in summary["quantities"] if (known["quantity"] == name).any()]
    usual = [name for name in main_quantities(summary, _MOST_MAPS) if name in names]
    own = wells["well"] if "plate" not in wells else wells.loc[wells["plate"] == plate, "well"]
    with choices.asking(choices.FigureRequest(choices.Choices())):  # series are quantities here
        traces = traces_of(summary, tables, list(own))
    if (shape := _shape(traces)) is None or not usual:
        return None
    names = choices.picked(names, default=usual)
    figure, axes = panels(len(names), columns=2 if shape[1] > 12 else 3, height=1.0)
    if choices.current().choices.height is None:
        grid: Any = axes[0].get_gridspec()
        each = (figure.get_figwidth() / grid.ncols - 0.75) * shape[0] / shape[1] + 0.42
        figure.set_figheight(grid.nrows * each + 0.2 * bool(plate))
    for panel, name in zip(axes, names, strict=True):
        values = known[known["quantity"] == name].set_index("well")["estimate"]
        image = np.full(shape, np.nan)
        for one in traces:
            image[one.position] = values.get(one.name, np.nan)
        # One wild well must not take the whole range of colours.
        low, high = np.quantile(values, [0.02, 0.98] if len(values) > 20 else [0, 1])
        beyond = (np.nanmin(values) < low) + 2 * (np.nanmax(values) > high)
        mesh = panel.pcolormesh(image, vmin=low, vmax=high, cmap="viridis", ec="face", lw=0.1)
        extend = ["neither", "min", "max", "both"][beyond]
        figure.colorbar(mesh, ax=panel, extend=extend, pad=0.02, aspect=16)
        panel.set_facecolor(STATUS_WORDS["no-growth"].colour)
        panel.set_title(literal(heading_of(summary, name)), loc="left")
        _frame(panel, *shape, every=math.ceil(shape[1] / 12), top=False)
        panel.set(xlabel="column", ylabel="row")
    if plate:
        figure.suptitle(literal(plate), size=8)
    return figure


def _shape(traces: Sequence[WellTrace]) -> tuple[int, int] | None:
    """Give the rows and columns that hold the wells, if each has a place of its own."""
    places = {one.position for one in traces if one.position is not None}
    if len(places) < len(traces):
        return None
    rows, columns = (np.max(list(places), axis=0) + 1).tolist()
    whole = next(shape for shape in SHAPES if shape[0] >= rows and shape[1] >= columns)
    if 4 * len(places) >= math.prod(whole):
        return whole
    # Names such as "W1" or "S12" only look like addresses, and would lie far apart.
    return (rows, columns) if 4 * len(places) >= rows * columns else None


def _draw_curves(
    panel: Axes, traces: Sequence[WellTrace], cells: np.ndarray, top: float, inches: float
) -> tuple[str, str]:
    """Draw each well's readings and curve in its cell, and describe the two ranges."""
    logged, every = choices.log_y(), np.vstack([one.readings for one in traces])
    highest = np.array([one.readings[:, 1].max() for one in traces if len(one.readings)])
    # One well that is far off the scale must not flatten all the others.
    high = min(highest.max(), 3 * np.quantile(highest, 0.9)) if highest.min() > 0 else highest.max()
    low = min(every[:, 1].min(), 0.0)
    logged = logged and high > 0
    if logged:
        low = max(every[every[:, 1] > 0, 1].min(), _DEPTH * high)
        choices.current().hidden += int((every[:, 1] <= 0).sum())
    first, last = every[:, 0].min(), every[:, 0].max()

    def placed(points: np.ndarray, cell: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            y = np.log(points[:, 1] / low) / np.log(high / low) if logged else points[:, 1] - low
            y = y if logged else y / (high - low or 1.0)
        x = _INSET + (1 - 2 * _INSET) * (points[:, 0] - first) / (last - first or 1.0)
        y = 1 - _INSET - (1 - _INSET - top) * np.clip(y, -0.06, 1.06)
        return np.column_stack([x, y]) + cell[::-1]

    readings = [placed(one.readings, cell) for one, cell in zip(traces, cells, strict=True)]
    fits = [placed(one.curve, cell) for one, cell in zip(traces, cells, strict=True)]
    width = min(1.6 * inches, 0.9)
    is_ordered = all((np.diff(one[:, 0]) > 0).all() for one in readings)
    if is_ordered and max(map(len, readings)) > _MOST_DOTS:
        lines = LineCollection(readings, colors=curves.READINGS, linewidths=1.7 * width)
        panel.add_collection(lines, autolim=False)
    else:
        panel.plot(*np.vstack(readings).T, ".", color=DATA, ms=2.2 * width, mew=0, alpha=0.7)
    panel.add_collection(LineCollection(fits, colors=MODEL, lw=width, zorder=3), autolim=False)
    scale = ", logarithmic" if logged else ""
    return f"from {first:.3g} to {last:.3g}", f"from {low:.2g} to {short(high)}{scale}"


def _frame(panel: Axes, rows: int, columns: int, every: int, top: bool = True) -> None:
    """Number `every` so many columns and letter the rows, or none if that is 0."""
    across, down = (range(0, count, every) if every else range(0) for count in (columns, rows))
    panel.set_xticks([i + 0.5 for i in across], [str(i + 1) for i in across])
    panel.set_yticks([i + 0.5 for i in down], [address_of(i, 0).removesuffix("1") for i in down])
    panel.set(xlim=(0, columns), ylim=(rows, 0))
    panel.tick_params(length=0, labeltop=top, labelbottom=not top, labelsize=SMALLEST)
    panel.spines[:].set_visible(False)
