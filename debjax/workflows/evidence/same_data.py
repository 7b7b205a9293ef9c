"""Whether results were fitted to the same data, and pairing their points for a comparison."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from debjax.errors import InputError
from debjax.inference import selection
from debjax.inference.likelihood.counts import COUNT_DISTRIBUTIONS
from debjax.report.result import Result

_COUNTED = (*COUNT_DISTRIBUTIONS, "multinomial", "dirichlet-multinomial")
_PLACE = re.compile(r"\.time$|\.condition\.")


def require_comparable(named: Mapping[str, Result]) -> None:
    """Raise an `InputError` unless these are all fits, or all posteriors, of the same data."""
    for name, result in named.items():
        if "model" not in result.summary or not result.arrays.keys() & {"fit", "posterior"}:
            command = result.summary["command"]
            raise InputError(f"{name} is a result of {command}. Compare those of fit or of sample.")
    (first, one), *others = named.items()
    for name, other in others:
        if ("posterior" in one.arrays) != ("posterior" in other.arrays):
            raise InputError(
                f"{first} and {name} are a fit and a posterior. Compare like with like."
            )
        ours, theirs = _data(one), _data(other)
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-12, 0, equal_nan=True):
            counts = f"{len(ours)} and {len(theirs)} measurements"
            how = counts if len(ours) != len(theirs) else "values, times, limits or kinds of noise"
            raise InputError(
                f"{first} and {name} were fitted to different data ({how}), so their likelihoods "
                "cannot be compared. Fit both to the same series, as counts in both or in neither."
            )


def _data(result: Result) -> np.ndarray:
    """List each measurement, in an order that does not depend on the study's."""
    rows = pd.concat([result.tables[k] for k in ("residuals", "histograms") if k in result.tables])
    counted = {one["name"]: one["noise"] in _COUNTED for one in result.summary["series"]}
    conditions = rows.filter(regex=r"^condition\.").sum(axis=1)
    names = ["observed", "time", "x", "below_limit", "above_limit"]
    columns = rows.reindex(columns=names).fillna(0.0)
    table = np.column_stack([columns, conditions, rows["series"].map(counted)]).astype(float)
    return table[np.lexsort(table.T)]


def paired_leave_one_out(result: Result) -> selection.LeaveOneOut:
    """Score a posterior, with its points in an order that other results share."""
    tree: Any = result.posterior
    observed = tree["observed_data"].dataset
    # Points are paired between results by their data, however those are named and split up. Only
    # points that are alike in every way are left in the order of their series' data.
    names = sorted(map(str, observed), key=lambda name: tuple(observed[name].values))
    terms = [tree["log_likelihood"][name] for name in names]
    keys = np.hstack([_identities(observed[k], own) for k, own in zip(names, terms, strict=True)])
    joined = np.concatenate([own.values for own in terms], axis=-1)
    return selection.leave_one_out(tree["posterior"].to_dataset(), joined[..., np.lexsort(keys)])


def _identities(values: xr.DataArray, terms: xr.DataArray) -> np.ndarray:
    """Give each term of a series' likelihood its time or conditions, and its measured value."""

    def places(array: xr.DataArray) -> np.ndarray:
        along = [
            one
            for name, one in array.coords.items()
            if one.dims == array.dims[-1:] and _PLACE.search(str(name))
        ]
        return np.column_stack([np.zeros(array.shape[-1]), *(one.values for one in along)])

    own = places(terms)
    measured = values.values
    if terms.dims[-1] != values.dims[-1]:  # a histogram is one term, and is known by its total
        measured = (own[:, None] == places(values)).all(axis=-1) @ measured
    # A conversion of units may have changed the last digits.
    return np.array([[float(f"{x:.10g}") for x in row] for row in (measured, own.sum(axis=1))])
