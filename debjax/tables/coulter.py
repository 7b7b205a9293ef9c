"""The text files that a Beckman Coulter Z2 counter's program saves."""

from pathlib import Path

import numpy as np

from debjax.errors import InputError
from debjax.tables.numbers import to_number
from debjax.tables.text import decode, read_bytes
from debjax.tables.workbooks import is_workbook

_EDGES, _HEIGHTS = "[#bindiam]", "[#binheight]"


def is_coulter(path: Path) -> bool:
    """Whether the file is one, by its name or its sections."""
    content = read_bytes(path)
    text = "" if is_workbook(content) else decode(content, path)[0].casefold()
    return path.name.casefold().endswith("#z2") or _EDGES in text or _HEIGHTS in text


def read_coulter(path: Path) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The edges as diameters in µm, the heights between them, and each height's line."""
    lines = [line.strip() for line in decode(read_bytes(path), path)[0].split("\n")]
    (diameters, _), (heights, places) = (_section(path, lines, k) for k in (_EDGES, _HEIGHTS))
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
    folded = [line.casefold() for line in lines]
    if folded.count(name) != 1:
        raise InputError(
            f"{path} needs one section {name}, and has {folded.count(name)}. Save it again from "
            "the counter's program, or export a table."
        )
    values, places = [], []
    for i in range(folded.index(name) + 1, len(lines)):
        if lines[i].startswith("["):
            return np.array(values), places
        if lines[i]:
            places.append(f"line {i + 1}")
            if (value := to_number(lines[i].replace(",", "."), ".")) is None:
                raise InputError(f'{path}, line {i + 1}: "{lines[i][:60]}" is not a number.')
            values.append(value)
    raise InputError(f"{path} ends in the middle of {name}. Copy the whole file again.")
