"""The labels that tell groups of rows apart, some of which may differ only by case."""

import itertools
from collections.abc import Sequence

from debjax.tables.numbers import to_number
from debjax.tables.rows import Row, spelling


def spellings(rows: Sequence[Row], index: int) -> list[str]:
    """List the different labels in a column, in order, with case kept."""
    return list(dict.fromkeys(spelling(cell) for cell in dict.fromkeys(row[index] for row in rows)))


def are_apart(rows: Sequence[Row], index: int, along: int, mark: str) -> bool:
    """Judge whether labels such as R and r name different groups, or one that was typed loosely.

    The rows of one group make one sequence of times, in the column `along`. They are apart if two
    labels share a time, or if the time steps back where the label changes.
    """
    labelled = {(row[along], spelling(row[index])) for row in rows}
    if len({time for time, _ in labelled}) < len(labelled):
        return True
    for above, below in itertools.pairwise(rows):
        before, after = to_number(above[along], mark), to_number(below[along], mark)
        steps_back = before is not None and after is not None and after < before
        if steps_back and above[index] != below[index]:
            return True
    return False
