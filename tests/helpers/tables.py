"""Writing small tables, and reading them back as a study does."""

import openpyxl

import debjax
from debjax.study.study import compiled_of
from tests.helpers.simple_models import Decay


def workbook(path, rows, formats=None, hidden=()):
    """Save one sheet. `formats` gives the number format of a column by its letter."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for letter, number_format in (formats or {}).items():
        for cell in book.active[letter][1:]:
            cell.number_format = number_format
    for number in hidden:
        book.active.row_dimensions[number].hidden = True
    book.save(path)
    return path


def read(folder, content, units=None, **keys):
    """Compile a study of one series, whose table is text, bytes, a saved file or a frame."""
    if isinstance(content, str | bytes):
        path = folder / "jar.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        content = path
    source = {"data" if hasattr(content, "columns") else "file": content}
    series = {"time": "t", "value": "N", "observes": "N", "sd": 1} | source | keys
    return compiled_of(debjax.Study(Decay(), series=[series], units=units))


def points(compiled):
    """List the times and values of a study's only series."""
    (series,) = compiled.parsed.series
    return series.times.tolist(), series.values.tolist()


def codes(compiled):
    return [finding.code for finding in compiled.findings]
