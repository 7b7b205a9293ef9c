"""What is estimated, and the tables of it that a fit and a posterior share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from debjax.errors import InputError, require_known
from debjax.formulas import Formula, parse_formula, reference
from debjax.inference.parameters.free import Unknowns
from debjax.study.compiled import Parts
from debjax.study.locations import at
from debjax.support.findings import Finding


def estimated_formula(parts: Parts, text: str) -> Formula:
    """The name of an estimate, or a formula that reads at least one."""
    known = [*parts.problem.unknowns.names, *(quantity.name for quantity in parts.reported[0])]
    with at(f'--of "{text}"'):
        formula = reference(text) if text in known else parse_formula(text)
        for name in formula.names:
            require_known(name, [*known, *parts.reading.model.parameters()], "parameter")
        if not formula.names & {*known}:
            raise InputError("it reads nothing that is estimated.")
    return formula


def estimate_table(
    parts: Parts, findings: Sequence[Finding], columns: Mapping[str, Any]
) -> pd.DataFrame:
    """`columns` hold each unknown and then each derived quantity. Hidden ones get no row."""
    unknowns, (quantities, labels) = parts.problem.unknowns, parts.reported
    names = [*unknowns.names, *(quantity.name for quantity in quantities)]
    table = pd.DataFrame(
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
    return table.drop(index=np.flatnonzero(unknowns.hidden).tolist()).reset_index(drop=True)


def estimate_summary(table: pd.DataFrame) -> dict[str, Any]:
    """The table by name, under `parameters` and `derived`."""
    return {
        key: table[table["kind"] == kind].set_index("name").drop(columns="kind").to_dict("index")
        for key, kind in (("parameters", "estimated"), ("derived", "derived"))
    }


def correlation_table(unknowns: Unknowns, covariance: np.ndarray) -> pd.DataFrame:
    """The correlations between the unknowns that are not hidden."""
    names, shown = [u.name for u in unknowns if not u.hidden], ~unknowns.hidden
    covariance = covariance[np.ix_(shown, shown)]
    sd = np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore"):
        table = pd.DataFrame(covariance / np.outer(sd, sd), columns=names)
    table.insert(0, "name", names, allow_duplicates=True)
    return table
