"""The warnings about the dose curves of a plate."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from debjax.plates.doses import (
    RESPONSES,
    DoseFit,
    Points,
)
from debjax.plates.shapes import by_time
from debjax.support.findings import Finding
from debjax.workflows.plates.analysis import PlateAnalysis

# A curve fits poorly if its lack of fit has this p-value or less, and the root mean square of its
# residuals is this share of the rates' range.
_SIGNIFICANT = 0.01
_POOR = 0.05
# Without replicates to test by, it must be this share.
_POOR_ALONE = 0.12
# A dose changes the capacity if its means at two doses differ by this factor.
_CHANGED = 1.5


def check_curves(fits: dict[str, DoseFit], sets: dict[str, Points], response: str) -> list[Finding]:
    """Warn of curves that miss their points, or that the doses do not determine."""
    half = "EC50" if "EC50" in RESPONSES[response].meanings else "K_s"
    poor, beyond = [], []
    for key, fit in fits.items():
        is_untested = math.isnan(fit.lack_of_fit)
        is_missed = fit.lack_of_fit < _SIGNIFICANT and fit.miss > _POOR
        if fit.failed or is_missed or (is_untested and fit.miss > _POOR_ALONE):
            poor.append(key)
        doses, (estimate, lower, upper) = sets[key][0], fit.estimates[half]
        if not (doses[doses > 0][0] <= estimate <= doses[-1] and lower > 0 and upper < math.inf):
            beyond.append(key)
    findings = [Finding("dose-poor-fit", groups=poor, response=response)] if poor else []
    findings += [Finding("dose-out-of-range", groups=beyond, name=half)] if beyond else []
    if few := [key for key in sets if key not in fits]:
        findings.append(Finding("dose-too-few", groups=few))
    return findings


def check_capacity(
    analysis: PlateAnalysis, groups: Mapping[str, Sequence[Mapping[str, Any]]]
) -> list[Finding]:
    """Warn if the dose changes how far the cultures grow too, and not only how fast."""
    if analysis.rate != "mu" or not analysis.templates[0].is_growth_curve:
        return []
    capacities = {one.well.name: one.value("K") for one in analysis.results}
    changed = []
    for group, rows in groups.items():
        known = [(row["dose"], capacities[row["well"]]) for row in rows]
        if known := [pair for pair in known if math.isfinite(pair[1])]:
            means = by_time(*np.array(known).T)[1]
            changed += [group] if means.max() > _CHANGED * means.min() else []
    return [Finding("dose-changes-capacity", groups=changed)] if changed else []
