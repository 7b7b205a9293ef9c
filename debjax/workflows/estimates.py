"""The tables of estimates that a fit and a posterior share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from debjax.inference.findings import Finding
from debjax.study.parts import Parts


def estimate_table(
    parts: Parts, findings: Sequence[Finding], columns: Mapping[str, Any]
) -> pd.DataFrame:
    """A row for each unknown and then each derived quantity, in which order `columns` are."""
    unknowns, (quantities, labels) = parts.problem.unknowns, parts.reported
    names = [*unknowns.names, *(quantity.name for quantity in quantities)]
    return pd.DataFrame(
        {
            "name": names,
            "kind": ["estimated"] * len(unknowns) + ["derived"] * len(quantities),
            **columns,
            "unit": [labels[name].unit for name in names],
            "meaning": [labels[name].meaning for name in names],
            "prior": [str(unknown.prior or "") for unknown in unknowns] + [""] * len(quantities),
            "note": ["; ".join(f.tag for f in findings if name in f.parameters) for name in names],
        }
    )


def estimate_summary(table: pd.DataFrame) -> dict[str, Any]:
    """The table by name, under `parameters` and `derived`."""
    return {
        key: table[table["kind"] == kind].set_index("name").drop(columns="kind").to_dict("index")
        for key, kind in (("parameters", "estimated"), ("derived", "derived"))
    }


def correlation_table(names: list[str], covariance: np.ndarray) -> pd.DataFrame:
    """The correlations of a covariance matrix."""
    sd = np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore"):
        table = pd.DataFrame(covariance / np.outer(sd, sd), columns=names)
    table.insert(0, "name", names, allow_duplicates=True)
    return table
