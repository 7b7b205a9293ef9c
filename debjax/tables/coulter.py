"""The text files that a Beckman Coulter Z2 counter's program saves."""

import hashlib
from pathlib import Path

import numpy as np

from debjax.errors import InputError
from debjax.tables.numbers import to_number
from debjax.tables.table import Row, Table
from debjax.tables.text import decode, read_bytes
from debjax.tables.workbooks import is_workbook

# The section that lists the bins' edges, as diameters in µm.
_EDGES = "[#bindiam]"
# The section that lists the count in each bin.
_HEIGHTS = "[#binheight]"


def is_coulter(path: Path) -> bool:
    """Tell whether a file is a Z2 counter's, by its name or its sections."""
    content = read_bytes(path)
    text = "" if is_workbook(content) else decode(content, path)[0].casefold()
    return path.name.casefold().endswith("#z2") or _EDGES in text or _HEIGHTS in text


def read_coulter(path: Path) -> Table:
    """Read a Z2 file as a table of the lower edge, the upper edge and the count of each bin.

    The edges are diameters in µm. The empty bins at the start lie below the counter's threshold,
    so they are left out.
    """
    content = read_bytes(path)
    edges, heights, places = _edges_and_heights(path, decode(content, path)[0])
    first = int(np.argmax(heights != 0))
    rows = [Row("the sections", ["lower diameter (um)", "upper diameter (um)", "count"])]
    for i in range(first, len(heights)):
        # Seventeen decimals give back exactly the same number when they are read.
        rows.append(Row(places[i], [f"{x:.17e}" for x in (edges[i], edges[i + 1], heights[i])]))
    notes = ["a Coulter Z2 file"]
    if first:
        notes.append(f"{first} empty bins below the counter's threshold left out")
    return Table(str(path), rows, notes, hashlib.sha256(content).hexdigest(), headed=True)


def _edges_and_heights(path: Path, text: str) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the edges, the heights between them, and the line that each height is on."""
    lines = [line.strip() for line in text.split("\n")]
    diameters, _ = _section(path, lines, _EDGES)
    heights, places = _section(path, lines, _HEIGHTS)
    # The program writes one height more than there are bins, and it is 0.
    if len(heights) == len(diameters) > 0 and heights[-1] == 0:
        heights, places = heights[:-1], places[:-1]
    if not len(diameters) - 1 == len(heights) > 0:
        raise InputError(
            f"{path} has {len(diameters)} edges for {len(heights)} heights, so it is damaged or "
            "not a Z2 file. Save it again from the counter's program, or export a table."
        )
    # Four digits cannot show that the bins are even in volume, and would put a ripple on them.
    steps = np.arange(len(diameters))
    even = np.cbrt(diameters[0] ** 3 + steps / steps[-1] * (diameters[-1] ** 3 - diameters[0] ** 3))
    return even if np.allclose(even, diameters, rtol=1e-3, atol=0) else diameters, heights, places


def _section(path: Path, lines: list[str], name: str) -> tuple[np.ndarray, list[str]]:
    """Return the numbers in one section, and the line that each is on."""
    folded = [line.casefold() for line in lines]
    if folded.count(name) != 1:
        raise InputError(
            f"{path} needs one section {name}, and has {folded.count(name)}. Save it again from "
            "the counter's program, or export a table."
        )
    values = []
    places = []
    for i in range(folded.index(name) + 1, len(lines)):
        if lines[i].startswith("["):
            return np.array(values), places
        if lines[i]:
            places.append(f"line {i + 1}")
            if (value := to_number(lines[i].replace(",", "."), ".")) is None:
                raise InputError(f'{path}, line {i + 1}: "{lines[i][:60]}" is not a number.')
            values.append(value)
    raise InputError(f"{path} ends in the middle of {name}. Copy the whole file again.")
