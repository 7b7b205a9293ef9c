"""Curves as they are found in a file, while their cells are still text."""

import dataclasses
from collections.abc import Sequence

from debjax.support.findings import Finding
from debjax.tables.plates.pages import Page


@dataclasses.dataclass(frozen=True)
class NamedHeadings:
    """The headings of the times, the values and the wells, where the user has named them."""

    time: str | None = None
    value: str | None = None
    well: Sequence[str] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class TimeCells:
    """The times of one or more curves, with their heading and the place of each."""

    heading: str
    cells: list[str]
    places: list[str]


@dataclasses.dataclass(frozen=True)
class Trace:
    """The cells of one well, one for each time. The `place` is where its name stands."""

    name: str
    place: str
    times: TimeCells
    cells: list[str]
    labels: dict[str, str] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class TraceBlock:
    """The curves of one read of one plate, or of a part of it.

    Attributes:
        page: Where they stand.
        traces: The curves.
        shape: How they are laid out, in a few words.
        read: The name of the read, if it has one.
        plate: The name that the file gives the plate, if any.
        remarks: What was left out or assumed, for the notes.
        findings: What the user must know if these curves are used.
        kind: What the file's preamble says was measured, such as "Absorbance 600".
    """

    page: Page
    traces: list[Trace]
    shape: str
    read: str = ""
    plate: str = ""
    remarks: Sequence[str] = ()
    findings: Sequence[Finding] = ()
    kind: str = ""


type FoundBlocks = tuple[list[TraceBlock], int]
"""Some blocks, and the index of the first row after them."""
