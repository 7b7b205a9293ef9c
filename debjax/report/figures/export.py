"""A figure as the bytes of its files. The same figure always gives the same bytes."""

import contextlib
import io
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import Collection, QuadMesh
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon

from debjax.report.figures.style import styled

# No file records when it was made, or by which version.
_METADATA: dict[str, Any] = {
    "pdf": {"CreationDate": None, "Creator": "debjax", "Producer": None},
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
    "png": {"Software": None},
}
FORMATS = tuple(_METADATA)
# The resolution of a PNG, and of the parts of a vector file that are stored as pixels.
_DPI = 300
# A figure many pages long has a lower resolution, so that drawing it takes little memory.
_MOST_PIXELS = 16e6
# Each panel's pixels are drawn on a canvas of the whole figure, which is too slow for more panels.
_MOST_PANELS = 30
# The most that a vector file holds of dots and cells, and of the corners of lines and bands.
_MOST_MARKS = 4000
_MOST_CORNERS = 60_000
# A font's rules for setting text. A PDF has its glyphs in place already, and never reads them.
_TYPESETTING = ("GSUB", "GPOS", "GDEF", "MATH", "kern")
# XML cannot hold these characters, even as references.
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def exported(figure: Figure, formats: Sequence[str]) -> dict[str, bytes]:
    """Write a figure in each of these formats. Its layout is worked out once, and then frozen."""
    files, dpi = {}, min(_DPI, int(math.sqrt(_MOST_PIXELS / np.prod(figure.get_size_inches()))))
    with styled(), _quick_subsets() if "pdf" in formats else contextlib.nullcontext():
        _rasterise_crowds(figure)
        if (engine := figure.get_layout_engine()) is not None:
            engine.execute(figure)
        # With no engine at all, `savefig` draws once and not twice.
        figure.set_layout_engine(None)
        for kind in formats:
            file = io.BytesIO()
            figure.savefig(file, format=kind, dpi=dpi, metadata=_METADATA[kind])
            files[kind] = file.getvalue()
    if "svg" in files:
        files["svg"] = _NOT_XML.sub("\ufffd", files["svg"].decode()).encode()
    return files


@contextlib.contextmanager
def _quick_subsets() -> Iterator[None]:
    """Leave the rules of typesetting out of embedded fonts. Trimming them is most of a PDF's cost.

    Matplotlib has no setting for this. Should fontTools move its list, a PDF is only slower.
    """
    from fontTools.subset import Options  # slow to import, and only a PDF needs it

    dropped = getattr(Options, "_drop_tables_default", [])
    added = [name for name in _TYPESETTING if name not in dropped]
    dropped.extend(added)
    try:
        yield
    finally:
        for name in added:
            dropped.remove(name)


def _rasterise_crowds(figure: Figure) -> None:
    """Store dots, cells or curves as pixels if there are very many. Axes and text stay sharp."""
    artists = [*figure.artists, *figure.lines]
    for panel in figure.axes if len(figure.axes) <= _MOST_PANELS else ():
        artists += [*panel.lines, *panel.collections, *panel.patches]
    sizes = [_size(artist) for artist in artists]
    for counts, most in zip(np.transpose(sizes), (_MOST_MARKS, _MOST_CORNERS), strict=False):
        if counts.sum() > most:
            for artist, count in zip(artists, counts, strict=True):
                if count:
                    artist.set_rasterized(True)


def _size(artist: Artist) -> tuple[int, int]:
    """Count an artist's dots and cells, and the corners of its long lines and its bands."""
    corners = 0
    if isinstance(artist, QuadMesh):
        # A viewer shows seams between vector cells, so few of these make a crowd.
        return 10 * int(np.size(artist.get_array())), 0  # pyright: ignore[reportArgumentType]
    if isinstance(artist, Line2D):
        corners = len(np.asarray(artist.get_xydata()))
        if artist.get_marker() not in ("None", "", " ", None):
            return corners, 0
    elif isinstance(artist, Collection):
        if (dots := len(np.asarray(artist.get_offsets()))) > 1:
            return dots, 0
        corners = sum(len(path) for path in artist.get_paths())
    elif isinstance(artist, Polygon):
        corners = len(artist.get_xy())
    return 0, corners if corners > 50 else 0
