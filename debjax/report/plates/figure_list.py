"""Which figures a plate's result has."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from debjax.report.plates import curves, grid, summaries
from debjax.report.plates.traces import Tables, plates_of

# A figure holds so many wells that have no position, panels of conditions, or rows of conditions.
# Others go to further figures.
_MOST_WELLS = 144
_MOST_PANELS = 40
_MOST_ROWS = 64
# Conditions get panels of curves if there are so few of them, or any replicates among so many.
_FEW_CONDITIONS = 40
_MOST_CONDITIONS = 200


def plate_figures(
    summary: Mapping[str, Any], tables: Tables
) -> dict[str, Callable[[], Figure | None]]:
    """List the figures. Further ones of a kind are numbered, as in `plate`, `plate-2`."""
    wells, sheets, maps = tables["wells"], [], []
    for plate in plates_of(tables):
        own = wells[wells["plate"] == plate] if plate else wells
        names = list(own["well"])
        is_placed = "row" in own and own["row"].all()
        sheets += [names] if is_placed else _parts(names, _MOST_WELLS)
        maps += [plate] if is_placed and len(names) > 1 else []
    makers = _numbered("plate", partial(grid.small_curves, summary, tables), sheets)
    makers |= _numbered("heat", partial(grid.heat_maps, summary, tables), maps)
    conditions = summary.get("conditions", {})
    has_replicates = any(len(entry["wells"]) > 1 for entry in conditions.values())
    if len(conditions) <= (_MOST_CONDITIONS if has_replicates else _FEW_CONDITIONS):
        parts = _parts(list(conditions), _MOST_PANELS)
        makers |= _numbered("curves", partial(curves.by_condition, summary, tables), parts)
    if len(conditions) <= _MOST_CONDITIONS or has_replicates:
        parts = _parts(list(conditions), _MOST_ROWS)
        makers |= _numbered("means", partial(summaries.means, summary, tables), parts)
    if "dose_response" in summary:
        makers["dose"] = partial(summaries.dose_response, summary, tables)
    return makers


def _parts(names: Sequence[str], most: int) -> list[list[str]]:
    """Split names into as few lists as can hold them, of about the same length."""
    count = -(-len(names) // most)
    return (
        [list(part) for part in itertools.batched(names, -(-len(names) // count))] if count else []
    )


def _numbered(
    kind: str, draw: Callable[[Any], Figure | None], parts: Sequence[Any]
) -> dict[str, Callable[[], Figure | None]]:
    return {f"{kind}-{i}" if i > 1 else kind: partial(draw, x) for i, x in enumerate(parts, 1)}
