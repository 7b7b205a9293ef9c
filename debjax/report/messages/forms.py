"""Warnings about an inversion of histograms over time, and the sentences that sum it up."""

from collections.abc import Mapping, Sequence
from typing import Any

from debjax.report.messages.registry import words
from debjax.report.numbers import estimate_and_interval, short
from debjax.support.advice import option
from debjax.support.findings import listed


@words("forms-disagree")
def _forms_disagree(rates: Mapping[str, float], misfit: bool) -> str:
    (low_name, low), (high_name, high) = rates.items()
    why = (
        "Even the most flexible form leaves a pattern in its misses, so the one that fits best "
        "need not be right."
        if misfit
        else "The data do not rule out either."
    )
    return (
        f'The division rate depends on the form of growth and loss: it is {short(low)} for "'
        f'{low_name}" and {short(high)} for "{high_name}", which differ by far more than their '
        f"intervals. {why} Quote the range, and no single rate. Counts of cells measure the rate "
        f"directly, and {option('abundance')} fits them too."
    )


@words("counts-not-followed")
def _counts_not_followed(fitted: float, counted: float) -> str:
    return (
        f"The fit does not follow the counts of cells: they imply a division rate of about "
        f"{short(counted)}, and it has {short(fitted)}. Check the dilution rate, and whether cells "
        "die. If neither explains it, the model misreads the sizes, so trust the counts."
    )


def rate_sentences(
    forms: Sequence[Mapping[str, Any]], span: Mapping[str, float], unit: str, counted: bool
) -> list[str]:
    """Say how often cells divide, first as a range and then by each form.

    Args:
        forms: The entries of the summary's `forms`.
        span: The `lower` and `upper` end of the range.
        unit: The unit of time, if it is known.
        counted: Whether counts of cells were fitted.
    """
    lower, upper = span["lower"], span["upper"]
    daily = f", or {short(24 * lower)} to {short(24 * upper)} a day" if unit == "h" else ""
    kept = sum(form["in_range"] for form in forms)
    basis = f"That range spans the 95% intervals of {kept} forms of growth and loss"
    if len(forms) == 1:
        basis = "That is the 95% interval for the study's own growth and loss; others may differ"
    elif kept < len(forms):
        basis = basis if kept > 1 else "That is the 95% interval of one form of growth and loss"
        basis += f"; the data rule out the other {len(forms) - kept}"
    source = (
        "This comes from the shapes of the histograms alone, and takes deaths to be alike at all "
        "sizes. Shrinking and division can mimic each other, so check it against counts of cells."
        if not counted
        else "Counts of cells were fitted too. If cells are lost in a way that the study does not "
        "give, such as by death, they divide faster than this."
    )
    sentences = [
        f"On average a cell divides at a rate from {short(lower)} to {short(upper)} per "
        f"{unit or 'unit of time'}{daily}. {basis}. {source}"
    ]
    if len(forms) > 1:
        sentences.append(
            f"By form, the rate is {listed([_of_form(form) for form in forms])}. All that follows "
            "is for the first of these."
        )
    return sentences


def _of_form(form: Mapping[str, Any]) -> str:
    if form["division_rate"] is None:
        return f'unknown for "{form["name"]}" ({form["note"]})'
    rate, interval = estimate_and_interval(form["division_rate"], form["lower"], form["upper"])
    remarks = "; ".join(filter(None, [interval, form["note"]]))
    return f'{rate} for "{form["name"]}" ({remarks})'
