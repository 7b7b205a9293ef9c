"""The parts of a result, as a workflow gathers them."""

import dataclasses
from typing import Any

import pandas as pd
import xarray as xr

from debjax.support.findings import Finding


@dataclasses.dataclass
class ResultParts:
    """What an analysis has found, or what one step of it adds.

    Attributes:
        verdict: sentences that sum it up.
        findings: its warnings.
        fields: its keys of the summary.
        tables: each is saved as `NAME.csv`.
        arrays: each is saved as `NAME.nc`.
    """

    verdict: list[str] = dataclasses.field(default_factory=list)
    findings: list[Finding] = dataclasses.field(default_factory=list)
    fields: dict[str, Any] = dataclasses.field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    arrays: dict[str, xr.DataTree] = dataclasses.field(default_factory=dict)

    def add(self, other: "ResultParts") -> None:
        """Append all that the `other` has."""
        self.verdict += other.verdict
        self.findings += other.findings
        self.fields |= other.fields
        self.tables |= other.tables
        self.arrays |= other.arrays

    def add_after_headline(self, other: "ResultParts") -> None:
        """Append all that the `other` has, but put its sentences right after the first."""
        self.verdict[1:1] = other.verdict
        self.add(dataclasses.replace(other, verdict=[]))
