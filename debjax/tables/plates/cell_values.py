"""Turning the cells of wells into numbers, with the marks that instruments put in their place."""

import contextlib
import itertools
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from debjax.errors import InputError
from debjax.support.advice import option
from debjax.tables.cells import side_of_word
from debjax.tables.decimal_marks import likeliest_mark
from debjax.tables.numbers import is_missing, is_number, to_number
from debjax.tables.plates.traces import Trace, TraceBlock

# Gen5 puts stars around a value that the user has masked.
_UNREADABLE = re.compile(
    r"\?+|\*.*\*|-+|missed|invalid|masked|error|nocalc|n\.?d\.?|range\?|path\?|#low|<.*"
    r"|#(?:div/0!|value!|num!|ref!)",
    re.IGNORECASE,
)
_CELLS_WEIGHED = 2000


def _is_overflow(cell: str) -> bool:
    is_limit = cell.startswith(">") and is_number(cell[1:].strip())
    return is_limit or side_of_word(cell) > 0 or cell.casefold() in ("inf", "+inf")


def _is_unread(cell: str) -> bool:
    return is_missing(cell) or bool(_UNREADABLE.fullmatch(cell)) or side_of_word(cell) < 0


def is_reading(cell: str) -> bool:
    """Tell whether a cell holds a number, or an instrument's word for one that is too large."""
    return bool(cell) and (is_number(cell) or _is_overflow(cell))


def are_readings(cells: Sequence[str]) -> bool:
    """Tell whether there are readings, and they are most of the cells that say anything."""
    said = list(itertools.islice((cell for cell in cells if cell and not _is_unread(cell)), 12))
    return bool(said) and 2 * sum(map(is_reading, said)) >= len(said)


def mark_of(block: TraceBlock, stated: str | None) -> str:
    """Find the decimal mark of a block's readings, or refuse if it may be one of thousands."""
    if stated is not None:
        return stated
    if not block.page.separator:
        cells = (cell for trace in block.traces for cell in trace.cells if "," in cell)
        return likeliest_mark(itertools.islice(cells, _CELLS_WEIGHED)) or "."
    marked = (cell for trace in block.traces for cell in trace.cells if "," in cell or "." in cell)
    first = list(itertools.islice(marked, 50))
    if mark := likeliest_mark(first) or likeliest_mark(marked):
        return mark
    doubtful = [one for one in first if "," in one or block.page.separator == ";"]
    if cell := next(filter(is_number, doubtful), None):
        raise InputError(
            f'{block.page.source}: the mark in "{cell}" may be for decimals or for thousands. Say '
            f"which mark is for decimals, with {option('decimal', ',')} or "
            f"{option('decimal', '.')}."
        )
    times = block.traces[0].times.cells
    return "." if first else likeliest_mark(times) or "."


def numbers_of(
    trace: Trace, mark: str, is_stated: bool, source: str
) -> Float[np.ndarray, " times"]:
    """Read a well's cells. One that is missing gives NaN, and one that overflowed infinity."""
    other = "," if mark == "." else "."
    joined = "\t".join(trace.cells)
    if joined.isascii() and other not in joined and "_" not in joined:
        with contextlib.suppress(ValueError):  # most wells hold nothing but plain numbers
            values = np.array(joined.replace(",", ".").split("\t"), float)
            if len(values) == len(trace.cells) and np.isfinite(values).all():
                return values
    values = np.full(len(trace.cells), np.nan)
    for i, cell in enumerate(trace.cells):
        # Among readings such as 0.95, "1,250" is likelier a slip than a thousand.
        is_doubtful = other in cell and mark not in cell and not is_stated
        if not is_doubtful and (number := to_number(cell, mark)) is not None:
            values[i] = number
        elif _is_overflow(cell):
            values[i] = np.inf
        elif not _is_unread(cell):
            raise InputError(
                f'{source}, {trace.times.places[i]}, well "{trace.name[:60]}": "{cell[:60]}" is '
                f"not a number. {_mend(cell, mark)}"
            )
    return values


def _mend(cell: str, mark: str) -> str:
    if cell.startswith("="):
        return "The formula's value was not saved. Open the workbook, and save it again."
    if is_number(cell):
        return (
            f'The decimal mark is taken to be "{mark}". Use one mark throughout, and name it with '
            f"{option('decimal', mark)} if the other stands between thousands."
        )
    return "Write a plain number, or leave the cell empty if nothing was measured."
