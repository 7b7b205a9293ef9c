"""Warnings about how the files of a plate reader, and their layouts, were understood."""

from collections.abc import Sequence

from debjax.report.messages.registry import words
from debjax.support.advice import option
from debjax.support.findings import listed


def _quoted(names: Sequence[str]) -> str:
    more = [f"{len(names) - 5} more"] if len(names) > 5 else []
    return listed([f'"{name}"' for name in names[:5]] + more)


@words("plate-read-chosen")
def _read_chosen(read: str, others: Sequence[str]) -> str:
    return (
        f'The read "{read}" was taken, as the only optical density of growth. There is also '
        f"{_quoted(others)}. To take another, give {option('read', others[0])}."
    )


@words("plate-reads-differ")
def _reads_differ(reads: Sequence[str], sources: Sequence[str]) -> str:
    pairs = [f'"{read}" in {source}' for read, source in zip(reads, sources, strict=True)]
    return (
        f"The files have reads of different names: {listed(pairs[:5])}. Check that they measure "
        "the same thing."
    )


@words("plate-clock-assumed")
def _clock_assumed(source: str, cell: str) -> str:
    return (
        f'{source}: a time such as "{cell}" was read as hours and minutes. Head the times '
        '"Time (mm:ss)" if they are minutes and seconds, or "Time (hh:mm)" if this is right.'
    )


@words("plate-late-start")
def _late_start(source: str, cell: str) -> str:
    return (
        f'{source}: the first time, "{cell}", was read as the time since the cultures were '
        "started. If it is a time of day, lags are too long by that much: write the dates with "
        "the times, or the time that has elapsed."
    )


@words("plate-time-assumed")
def _time_assumed(source: str, heading: str) -> str:
    column = f'"{heading}"' if heading else "the first column"
    return (
        f"{source}: no heading names the times, so {column} was taken for them. If that is right, "
        f'head it "Time". If not, name the column with {option("time")}.'
    )


@words("plate-times-in-days")
def _times_in_days(source: str, converted: bool) -> str:
    start = f"{source}: the times look like a spreadsheet's fractions of a day"
    if converted:
        return f'{start}, and were turned into hours. If they are not, head them as in "Time (h)".'
    return f'{start}, and were left as they are. Give their unit in the heading, as in "Time (d)".'


@words("plate-summaries")
def _summaries(source: str, names: Sequence[str]) -> str:
    return (
        f"{source}: {_quoted(names)} seemed to summarise other wells, and went unused. If one is a "
        "well, rename it."
    )


@words("plate-columns-unused")
def _columns_unused(source: str, names: Sequence[str]) -> str:
    return (
        f"{source}: what is named {_quoted(names)} was taken for a temperature or a count of the "
        "readings, so it went unused. If it is a well, rename it."
    )


@words("plate-columns-change")
def _columns_change(source: str, names: Sequence[str]) -> str:
    return (
        f"{source}: what is under {_quoted(names)} changes along a curve, so it is no label. If it "
        f"tells curves apart, name all the columns that do with {option('well')}."
    )


@words("plate-labels-alike")
def _labels_alike(column: str, labels: Sequence[str]) -> str:
    return (
        f'Under "{column}", {_quoted(labels)} are taken as different labels. If they are one, '
        "write them alike."
    )


@words("plate-layout-partial")
def _layout_partial(source: str, wells: int) -> str:
    return (
        f"{source} draws only a part of the plate, so {wells} wells have no label from it. Check "
        "that its letters and numbers are right."
    )
