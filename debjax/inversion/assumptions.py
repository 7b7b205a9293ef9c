"""How far each assumption of an inversion may be wrong, and the inversions at those limits."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from debjax.inversion.division_kernel import FRACTIONS, DivisionKernel, widest_sd
from debjax.inversion.setup import CONTROLS, InversionSpec

UNCERTAINTY: Mapping[str, float] = {
    # The power of size in the growth law. This is halfway from exponential to linear growth.
    "growth": 0.5,
    # The coefficient of variation of the growth rate between cells, which the model takes as 0.
    "growth_cv": 0.2,
    # The relative error of the rate that was given, which scales every time.
    "rate": 0.02,
    "daughter_fraction": 0.04,
    "daughter_sd": 0.04,
    "blur": 0.05,
    # The natural logarithm of a factor on the roughness of the free curves.
    "roughness": 1.0,
    # 1 tries the other of sizer and adder, and 0 does not.
    "control": 1.0,
}
"""By default, the most that each assumption is off by, with a probability of 95%."""

MOST_UNCERTAINTY: Mapping[str, float] = {
    "growth": 2.0,
    "growth_cv": 0.5,
    "rate": 0.5,
    "daughter_fraction": 0.2,
    "daughter_sd": 0.15,
    "blur": 0.3,
    "roughness": 3.0,
    "control": 1.0,
}
"""The most that a study may set each to."""


def uncertainty_of(spec: InversionSpec, given: Mapping[str, float]) -> dict[str, float]:
    """Return how far each assumption may be off: as `given`, as measured, or by default."""
    measured = {}
    if spec.kernel.followed == 1 and {"newborn", "dividing"} <= spec.histograms.keys():
        measured["daughter_fraction"] = _error_of_fraction(spec)
    return {**UNCERTAINTY, **measured, **given}


def alternatives(
    spec: InversionSpec, uncertainty: Mapping[str, float]
) -> dict[str, dict[float | str, InversionSpec]]:
    """Move each assumption that is a key to its limits, one at a time.

    Returns:
        For each assumption, the inversions to try, by the value that it has in them. That of
        `growth` is the power of size by which the growth law is multiplied.
    """
    kernel = spec.kernel

    def limits(name: str, value: float, least: float, most: float) -> list[float]:
        ends = np.clip([value - uncertainty[name], value + uncertainty[name]], least, most)
        return [float(end) for end in ends if abs(end - value) > 1e-9]

    def dividing(fraction: float, sd: float) -> InversionSpec:
        sd = min(sd, widest_sd(fraction))
        return dataclasses.replace(spec, kernel=DivisionKernel(kernel.sampling, fraction, sd))

    fractions = limits("daughter_fraction", kernel.fraction, *FRACTIONS)
    if kernel.followed == 2 and kernel.fraction == 0.5:  # the other limit only swaps the sisters
        fractions = fractions[:1]
    tilts = [] if spec.growth is None else limits("growth", 0.0, -np.inf, np.inf)
    sds = limits("daughter_sd", kernel.sd, 0.0, widest_sd(kernel.fraction))
    blurs = limits("blur", spec.blur, 0.0, np.inf)
    controls = [one for one in CONTROLS if one != spec.control and uncertainty["control"]]
    return {
        "growth": {tilt: dataclasses.replace(spec, tilt=tilt) for tilt in tilts},
        "daughter_fraction": {fraction: dividing(fraction, kernel.sd) for fraction in fractions},
        "daughter_sd": {sd: dividing(kernel.fraction, sd) for sd in sds},
        "blur": {blur: dataclasses.replace(spec, blur=blur) for blur in blurs},
        "control": {one: dataclasses.replace(spec, control=one) for one in controls},
    }


def _error_of_fraction(spec: InversionSpec) -> float:
    """Return how far a lineage's daughter fraction may be off, by its birth and division sizes."""
    means = []
    variance = 0.0
    for kind in ("newborn", "dividing"):
        histogram = spec.histograms[kind]
        mean, sd = histogram.moments()
        means.append(mean)
        # Amounts on an unknown scale are taken to come from few cells.
        cells = min(histogram.total if histogram.is_counted else 300, spec.independent[kind])
        variance += (sd / mean) ** 2 / cells
    measured = means[0] / means[1]
    return abs(measured - spec.kernel.fraction) + 2 * measured * math.sqrt(variance)
