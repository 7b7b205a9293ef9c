"""A best fit's table of estimates, with checked intervals and what they say is determined."""

import dataclasses

import numpy as np
import pandas as pd

from debjax.inference.derived import Quantity
from debjax.inference.diagnostics.identifiability import check_determined, is_wide
from debjax.inference.optimise.best_fit import BestFit, improved
from debjax.inference.optimise.checked_intervals import Method, check_intervals, unchecked
from debjax.inference.problem import evaluate_one
from debjax.inference.uncertainty.intervals import normal_intervals
from debjax.inference.uncertainty.propagate import Linearised
from debjax.report.messages.estimates import NOT_DETERMINED, ONLY_UPPER_LIMIT
from debjax.study.compiled import CompiledStudy
from debjax.support.findings import Finding, any_doubt
from debjax.support.progress import Progress
from debjax.workflows.fitting.estimates import estimate_table

_MOST_REFITS = 5


def estimates_of(
    compiled: CompiledStudy, best: BestFit, check: bool, progress: Progress
) -> tuple[BestFit, pd.DataFrame]:
    """Find the intervals, and go on from any better fit that is met while they are checked.

    Returns:
        The best fit in the end, with the warnings about its intervals, and the table.
    """
    quantities, refits = with_signs(compiled), 0
    while True:
        normal = normal_intervals(
            best.problem, Linearised(best.vector, best.covariance), quantities
        )
        # The likelihood about a fit that is in doubt is no standard to test by.
        is_checked = check and not any_doubt(best.findings)
        found = (
            check_intervals(best, quantities, normal, progress) if is_checked else unchecked(normal)
        )
        if found.better is None or refits == _MOST_REFITS:
            break
        best, refits = improved(best, found.better, progress), refits + 1
    free_parameters = best.problem.free_parameters
    count = len(free_parameters)
    findings = check_determined(
        free_parameters, best.vector, found.ends[:, :count], best.covariance, best.by_residuals
    )
    names = [*free_parameters.names, *(quantity.name for quantity in quantities)]
    is_lost = (np.array(found.methods) == Method.UNCHECKED) & (found.ends[0] < found.ends[1])
    is_lost[:count] &= ~free_parameters.latent
    if found.better is not None:
        gain = evaluate_one(best.problem, found.better).log_density - best.optima.log_densities[0]
        findings.append(Finding("search-unfinished", doubt=True, gain=gain))
    elif is_checked and is_lost.any():
        lost = [name for name, one in zip(names, is_lost, strict=True) if one]
        findings.append(Finding("interval-unchecked", parameters=lost))
    best = dataclasses.replace(best, findings=[*best.findings, *findings])

    columns = {"estimate": normal["estimate"], "lower": found.ends[0], "upper": found.ends[1]}
    methods = [method.value for method in found.methods]
    table = estimate_table(compiled, best.findings, columns, methods)
    _note_open_ends(table, {one.name for one in quantities if one.positive})
    return best, table


def with_signs(compiled: CompiledStudy) -> tuple[Quantity, ...]:
    """Give the derived quantities, with those of the model's own that cannot be negative marked."""
    parameters = compiled.parsed.model.parameters()
    signed = {name for name, parameter in parameters.items() if parameter.domain.lower < 0}
    never_negative = compiled.model_labels.keys() - signed
    return tuple(
        dataclasses.replace(one, positive=one.positive or one.local in never_negative)
        for one in compiled.reported[0]
    )


def _note_open_ends(table: pd.DataFrame, positive: set[str]) -> None:
    """Note the derived quantities that are left open, in the words that a parameter would get."""
    unnoted = (table["kind"] == "derived") & (table["note"] == "")
    is_positive, is_endless = (
        table["name"].isin(positive),
        np.isinf(table[["lower", "upper"]]).any(axis=1),
    )
    is_open = is_endless | (is_positive & is_wide(table["lower"], table["upper"]))
    table.loc[unnoted & is_open, "note"] = NOT_DETERMINED
    table.loc[unnoted & is_open & ~is_endless & (table["lower"] == 0), "note"] = ONLY_UPPER_LIMIT
