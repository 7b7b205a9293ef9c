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
def _times_like_dates(source: str, first: float) -> str:
    return (
        f"{source}: the times, from {first:g}, may be a spreadsheet's numbers for dates, and are "
        "read as plain times. If they are dates, format the column as dates and save it again."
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


@words("first-experiment")
def _first_experiment(experiments: Sequence[str]) -> str:
    return f'This is "{experiments[0]}", of {listed(experiments)}. See {option("experiment")}.'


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
