"""Rows that may not be measurements: comments, hidden rows, and summaries such as a mean."""

import re
from collections.abc import Collection, Sequence

from debjax.errors import InputError
from debjax.support.findings import Finding, listed
from debjax.tables.clocks import is_moment
from debjax.tables.numbers import is_number
from debjax.tables.rows import Reading, Row, folded, places_of

_AVERAGE = r"mean|average|avg|mittelwert|moyenne|promedio|total|sum|summe|\u5e73\u5747|\u5408\u8ba1"
_SPREAD = r"s\.?d\.?|st(?:d|andard)?\.? ?(?:dev(?:iation)?|err(?:or)?)\.?|sem|stabw|median|variance"
_SUMMARY = re.compile(
    rf"(?:grand |sub ?|overall |geo(?:metric )?)?(?:{_AVERAGE}|{_SPREAD})(?![a-z])"
)
# These could as well be the names of samples, so they count only beside one of those above.
_PERHAPS_SUMMARY = re.compile(
    r"(?:std|s\.?e\.?|min(?:imum)?|max(?:imum)?|%? ?(?:cv|rsd) ?%?|count):?"
)


def is_summary(cell: str) -> bool:
    """Tell whether a cell labels its row as a summary of others, as Mean and SD do."""
    return bool(cell) and not cell[0].isdigit() and bool(_SUMMARY.match(folded(cell)))


def summary_labels(labels: Collection[str]) -> list[str]:
    """Pick the labels of summaries from among those of one column."""
    if not any(map(is_summary, labels)):
        return []
    return [one for one in labels if is_summary(one) or _PERHAPS_SUMMARY.fullmatch(folded(one))]


def without_summaries(
    rows: list[Row], header: Row, indices: Sequence[int], source: str, reading: Reading
) -> tuple[list[Row], list[Finding]]:
    """Leave out the rows that a label marks as summaries of the others.

    The label must stand to the left of the values, or in a column that labels most rows. A word
    in a column of occasional remarks is no label.
    """
    findings = []
    if reading.summary_rows == "keep":
        return rows, findings
    for index in range(max((len(row.cells) for row in rows), default=0)):
        cells = [row[index] for row in rows]
        every = dict.fromkeys(cells)
        is_remark = index > max(indices) and 2 * cells.count("") > len(cells)
        labels = [] if is_remark or len(every) == 1 else summary_labels(every)
        if not labels or (index == indices[-1] and len(indices) > 1):
            continue
        if len(labels) == len(every):
            if all(re.match(_AVERAGE, folded(label)) for label in labels):
                continue  # the data are means, of one vessel and of another
            raise InputError(
                f"{source}: the rows are labelled {listed(labels[:5])}, so they are not all "
                f'measurements. Pick some, as in where = {{ "{header[index]}" = "{labels[0]}" }}, '
                'or say summary_rows = "keep".'
            )
        if reading.summary_rows is None:
            places = places_of([row for row in rows if row[index] in labels])
            findings.append(Finding("summary-rows", source=source, rows=places, labels=labels[:5]))
        rows = [row for row in rows if row[index] not in labels]
    return rows, findings


def without_hidden(
    rows: list[Row], indices: Sequence[int], source: str, reading: Reading
) -> tuple[list[Row], list[Finding]]:
    """Leave out the rows that a workbook hides if the study says so, or else warn of them."""
    if reading.hidden_rows == "skip":
        return [row for row in rows if not row.hidden], []
    hidden = [row for row in rows if row.hidden and row[indices[-1]]]
    if hidden and reading.hidden_rows is None:
        return rows, [Finding("hidden-rows", source=source, rows=places_of(hidden))]
    return rows, []


def data_among_comments(
    comments: Sequence[Row],
    rows: Sequence[Row],
    indices: Sequence[int],
    source: str,
    reading: Reading,
) -> tuple[list[Row], list[Finding]]:
    """Find the rows that start with `#` because their sample's name does.

    Args:
        comments: The rows under the header that start with `#`.
        rows: The other rows under it.
        indices: The columns to be read.
        source: The file's name, for messages.
        reading: What the study says.
    """
    if reading.comments or 0 in indices:  # no number starts with #
        return [], []
    filled = [
        row for row in comments if any(is_number(row[i]) or is_moment(row[i]) for i in indices)
    ]
    if reading.comments is False or not filled:
        return filled, []
    names = {row[0] for row in rows}
    are_numbered = bool(names) and all(map(is_number, names))

    def is_struck_out(row: Row) -> bool:
        name = row[0][1:]
        return name.strip() in names or name.startswith(" ") or (are_numbered and is_number(name))

    struck_out = [row for row in filled if is_struck_out(row)]
    data = [row for row in filled if not is_struck_out(row)]
    unsure = {False: struck_out, True: [row for row in data if not row[0][1:].isdigit()]}
    return data, [
        Finding("rows-with-hash", source=source, rows=places_of(some), read=read)
        for read, some in unsure.items()
        if some
    ]
