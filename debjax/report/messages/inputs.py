"""Warnings about a study and its tables."""

from collections.abc import Sequence

from debjax.report.messages.registry import words
from debjax.support.advice import option
from debjax.support.findings import listed


@words("time-steps-back")
def _time_steps_back(place: str, before: float, after: float) -> str:
    return (
        f"{place}: the time steps back from {before:g} to {after:g}. The rows were sorted; check "
        "that this is not a slip."
    )


@words("times-like-dates")
def _times_like_dates(source: str, first: float, form: str) -> str:
    what, mend = {
        "day-numbers": (
            "a spreadsheet's numbers for dates",
            "format the column as dates and save it again",
        ),
        "seconds-since-1970": ("seconds since 1970", "subtract the start of the run from them"),
    }.get(form, ("dates without marks", f'give their order, as in date_order = "{form}"'))
    return (
        f"{source}: the times, from {first:.10g}, may be {what}, and are read as plain times. "
        f"If they are, {mend}."
    )


@words("time-unit-unused")
def _time_unit_unused(source: str, unit: str, form: str) -> str:
    return (
        f'{source}: the times were read as {form}, so time_unit = "{unit}" had no effect. If that '
        "reading is right, remove the key. If not, write the times as plain numbers."
    )


@words("decimal-mark-assumed")
def _decimal_mark_assumed(place: str, cell: str, value: float) -> str:
    return (
        f'{place}: "{cell}" was read as {value:g}, but its mark could be for decimals or for '
        'thousands. Say which mark is for decimals, with decimal = "." or decimal = ",".'
    )


@words("percent-as-fraction")
def _percent_as_fraction(place: str, cell: str) -> str:
    return (
        f'{place}: "{cell}" was read as a fraction, so that 100% is 1. Confirm that with percent = '
        '"fraction", or read 100% as 100 with percent = "number".'
    )


@words("limit-taken-as-missing")
def _limit_taken_as_missing(place: str, mark: str, above: bool) -> str:
    side, key = ("above", "upper_limit") if above else ("below", "limit")
    return (
        f'{place}: "{mark}" means a value {side} a limit, and leaving such values out biases the '
        f"fit. Take it out of missing, and give the series its {key}."
    )


@words("summary-rows")
def _summary_rows(source: str, rows: str, labels: Sequence[str]) -> str:
    return (
        f"{source}, {rows}: the rows labelled {listed(labels)} were left out, as summaries of the "
        'others. Confirm that with summary_rows = "skip", or use them with summary_rows = "keep".'
    )


@words("hidden-rows")
def _hidden_rows(source: str, rows: str) -> str:
    return (
        f"{source}, {rows}: values that are hidden in the workbook were used. Leave them out with "
        'hidden_rows = "skip", or confirm them with hidden_rows = "keep".'
    )


@words("rows-with-hash")
def _rows_with_hash(source: str, rows: str, read: bool) -> str:
    done = "read as data" if read else "left out as comments"
    return (
        f"{source}, {rows}: lines that start with # and hold numbers were {done}. Say comments = "
        "true to leave such lines out, or comments = false to read them."
    )


@words("labels-differ-by-case")
def _labels_differ_by_case(source: str, labels: Sequence[str], apart: bool) -> str:
    taken = "different groups" if apart else "one group"
    quoted = [f'"{label}"' for label in labels]
    return (
        f"{source}: the labels {listed(quoted)} differ only by case, and were taken as {taken}. "
        "Say match_case = true to keep them apart, or match_case = false to join them."
    )


@words("tables-side-by-side")
def _tables_side_by_side(source: str, taken: str, nearer: str, values: str, position: int) -> str:
    return (
        f'{source}: "{values}" was paired with "{taken}", but "{nearer}" may be its own column, in '
        f'a second table. Name "{nearer}" if so, or confirm "{taken}" by its position, {position}.'
    )


@words("time-units-differ")
def _time_units_differ(headings: Sequence[str]) -> str:
    quoted = [f'"{heading}"' for heading in headings]
    return (
        f"The time columns {listed(quoted)} seem to be in different units. Give each table its "
        'time_unit, such as "d", and they are converted.'
    )


@words("defaults-in-other-unit")
def _defaults_in_other_unit(unit: str, model_unit: str | None, rates: Sequence[str]) -> str:
    start = f"Time is in {unit}, but the model's defaults for {listed(rates)}"
    if model_unit is None:
        return f"{start} are in no real unit. Give these in the study."
    return (
        f"{start} are for time in {model_unit}. Give these in the study, or the series a time_unit."
    )


@words("column-not-converted")
def _column_not_converted(
    heading: str, name: str, unit: str, column_unit: str, key: str | None
) -> str:
    mend = "Convert it"
    if key is not None:
        owner = "table" if key == "time_unit" else "series"
        mend = f'Give its {owner} {key} = "{column_unit}"'
    return (
        f'The column "{heading}" seems not to be in {unit}, the study\'s unit of {name}, and was '
        f"not converted. {mend}, or correct {name} under [units]."
    )


@words("blank-count")
def _blank_count(place: str) -> str:
    return f"{place}: a blank count is taken as not measured. If the bin was empty, write 0."


@words("sizes-not-positive")
def _sizes_not_positive(place: str, count: int) -> str:
    return f"{place}: a size must be above 0. Such rows, {count} in all, were left out."


@words("size-units-differ")
def _size_units_differ(units: Sequence[str]) -> str:
    return f"The tables are in {listed(units)}. They were not converted."


@words("no-series")
def _no_series() -> str:
    return "The study has no [[series]], so it can be simulated but not fitted."


@words("nominal-outside-bounds")
def _nominal_outside_bounds(names: Sequence[str]) -> str:
    return (
        f"No search can start from the nominal value of {listed(names)}. It is used here, "
        "but a fit starts within the bounds and stays there."
    )


@words("first-experiment")
def _first_experiment(experiments: Sequence[str]) -> str:
    return f'This is "{experiments[0]}", of {listed(experiments)}. See {option("experiment")}.'


@words("study-edited")
def _study_edited(file: str) -> str:
    return (
        f"{file} has been edited since this result was saved, so the numbers may not be those of "
        "the study. Undo the edit, or run the study again."
    )


@words("rests-on-doubt")
def _rests_on_doubt(cause: str) -> str:
    return f"This rests on a result that is in doubt. {cause}"


@words("rests-on-warnings")
def _rests_on_warnings() -> str:
    return "This rests on a result that has warnings of its own. See its report."


@words("process-noise-left-out")
def _process_noise_left_out() -> str:
    return (
        "A run leaves out the study's process noise, so a real culture would stray further from "
        "it than any band shows."
    )
