"""Warnings about a model or a study that was exported."""

from collections.abc import Sequence

from debjax.report.messages.registry import words
from debjax.support.findings import listed

_MOST_LISTED = 8


def _some(names: Sequence[str]) -> str:
    more = len(names) - _MOST_LISTED
    return listed([*names[:_MOST_LISTED], f"{more} more"] if more > 1 else names)


@words("export-bounds-chosen")
def _bounds_chosen(names: Sequence[str]) -> str:
    return (
        f"PEtab needs finite bounds, so some were chosen for {_some(names)}. They are at least a "
        "factor of 1000 from the nominal values. To choose your own, give lower and upper in the "
        "study, or edit parameters.tsv."
    )


@words("export-fixed-numbers")
def _fixed_numbers(names: Sequence[str], causes: Sequence[str]) -> str:
    return (
        f"SBML has no formula for {_some(names)}, so the file has the values at these parameters. "
        f"They will not follow a change of {listed(causes)} in another program. To change one of "
        "those, set it here and export again."
    )


@words("export-left-out")
def _left_out(what: str, names: Sequence[str]) -> str:
    reason = "have no data" if what == "experiments" else "have no short formula"
    return f"These {what} {reason}, and were left out: {_some(names)}. Nothing depends on them."


@words("export-steady-start")
def _steady_start() -> str:
    return (
        "SBML cannot start from a steady state, so the file's starting values are that state at "
        "these parameters. They will not follow a change in another program. A PEtab problem's do."
    )


@words("export-time-shifted")
def _time_shifted() -> str:
    return (
        "The clock of SBML starts at 0, and the study's does not. So every exported time is "
        "counted from the start of its experiment."
    )
