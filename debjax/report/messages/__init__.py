"""The words of every warning.

To add a warning, make a `Finding` where the evidence is, word its code in one of these modules,
and give the code a row in `docs/reference/warnings.md`. A test holds the three to each other.
"""

from collections.abc import Sequence
from typing import Any

from debjax.report.messages import (  # noqa: F401  (importing them fills the table)
    dynamics,
    estimates,
    evidence,
    exports,
    figures,
    forms,
    imports,
    inputs,
    inversions,
    losses,
    plate_files,
    plates,
    residuals,
    sampling,
    solver,
    sweeps,
)
from debjax.report.messages.merging import also_for, in_groups
from debjax.report.messages.registry import WORDS
from debjax.support.findings import Finding


def message_of(finding: Finding) -> str:
    """Say what was found, and what to do about it."""
    fields = dict(finding.data)
    if finding.parameters:
        fields["parameters"] = finding.parameters
    return WORDS[finding.code].message(**fields)


def note_on(name: str, findings: Sequence[Finding]) -> str:
    """Give the few words that stand beside the parameter `name` in a table of estimates."""
    return "; ".join(WORDS[one.code].note for one in findings if name in one.parameters)


def summary_entries(findings: Sequence[Finding]) -> list[dict[str, Any]]:
    """Write findings as they stand in a result's summary, where many of one kind are one."""
    entries = []
    for first, *others in in_groups(findings):
        entries.append(entry := _entry(first))
        if others:
            entry["message"] += f" {also_for(others)}"
            entry["parameters"] = [name for one in (first, *others) for name in one.parameters]
            entry["others"] = list(map(_entry, others))
    return entries


def _entry(finding: Finding) -> dict[str, Any]:
    return {
        "code": finding.code,
        "doubt": finding.doubt,
        "message": message_of(finding),
        "parameters": finding.parameters,
        **finding.data,
    }
