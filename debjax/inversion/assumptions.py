"""How far each assumption of an inversion may be wrong, and the inversions at those limits."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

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


def limits(spec: InversionSpec, uncertainty: Mapping[str, float]) -> dict[str, list[float | str]]:
    """Return the values at which to fit again, for each assumption that needs a new fit.

    Those of `growth` are powers of size, by which the growth law is multiplied.
    """
    kernel = spec.kernel

    def about(name: str, least: float, most: float) -> list[float | str]:
        value = _stated(spec, name)
        ends = np.clip([value - uncertainty[name], value + uncertainty[name]], least, most)
        return [float(end) for end in ends if abs(end - value) > 1e-9]

    fractions = about("daughter_fraction", *FRACTIONS)
    if kernel.followed == 2 and kernel.fraction == 0.5:  # the other limit only swaps the sisters
        fractions = fractions[:1]
    return {
        "growth": [] if spec.growth is None else about("growth", -np.inf, np.inf),
        "daughter_fraction": fractions,
        "daughter_sd": about("daughter_sd", 0.0, widest_sd(kernel.fraction)),
        "blur": about("blur", 0.0, np.inf),
        "control": [one for one in CONTROLS if one != spec.control and uncertainty["control"]],
    }


def drawn_in(spec: InversionSpec, name: str, limit: float | str) -> list[float | str]:
    """Return a limit, and then values ever nearer to the stated one, to try if it is ruled out."""
    if isinstance(limit, str):
        return [limit]
    stated = _stated(spec, name)
    return [limit, *(stated + (limit - stated) * share for share in (1 / 2, 1 / 4, 1 / 8))]


def varied(spec: InversionSpec, name: str, value: Any) -> InversionSpec:
    """Return the inversion in which one assumption has another value."""
    kernel = spec.kernel
    if name == "daughter_fraction":
        kernel = DivisionKernel(kernel.sampling, value, min(kernel.sd, widest_sd(value)))
    elif name == "daughter_sd":
        kernel = DivisionKernel(kernel.sampling, kernel.fraction, value)
    else:
        return dataclasses.replace(spec, **{"tilt" if name == "growth" else name: value})
    return dataclasses.replace(spec, kernel=kernel)


def _stated(spec: InversionSpec, name: str) -> float:
    return {
        "growth": spec.tilt,
        "daughter_fraction": spec.kernel.fraction,
        "daughter_sd": spec.kernel.sd,
        "blur": spec.blur,
    }[name]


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
