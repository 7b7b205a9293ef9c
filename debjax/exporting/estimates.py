"""The estimates as the rows of PEtab's table of parameters, and PEtab's names of distributions."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from debjax.inference.parameters.free import FreeParameter
from debjax.inference.parameters.priors import Prior

type Distribution = tuple[str, float] | tuple[str, float, float]
"""PEtab's name of a distribution, and then its parameters."""

NOISE_DISTRIBUTIONS = {
    "normal": ("lin", "normal", "normal"),
    "lognormal": ("log", "normal", "log-normal"),
    "laplace": ("lin", "laplace", "laplace"),
    "log-laplace": ("log", "laplace", "log-laplace"),
}
"""For each noise, the transformation and the distribution in PEtab 1, and then that in PEtab 2."""

_EITHER: Mapping[str, Callable[..., Distribution]] = {
    "normal": lambda mean, sd: ("normal", mean, sd),
    "halfnormal": lambda sd: ("normal", 0.0, sd),  # which its lower bound cuts in half
    "uniform": lambda lower, upper: ("uniform", lower, upper),
    "laplace": lambda median, scale: ("laplace", median, scale),
}
_PRIORS: Mapping[int, Mapping[str, Callable[..., Distribution]]] = {
    1: {
        **_EITHER,
        "lognormal": lambda median, sigma: ("logNormal", math.log(median), sigma),
        "log-laplace": lambda median, scale: ("logLaplace", math.log(median), scale),
        "loguniform": lambda *ends: ("parameterScaleUniform", *map(math.log10, ends)),  # pyright: ignore[reportAssignmentType]
    },
    2: {
        **_EITHER,
        "lognormal": lambda median, sigma: ("log-normal", math.log(median), sigma),
        "loguniform": lambda lower, upper: ("log-uniform", lower, upper),
        "log-laplace": lambda median, scale: ("log-laplace", math.log(median), scale),
        "rayleigh": lambda scale: ("rayleigh", scale),
        "gamma": lambda shape, rate: ("gamma", shape, 1 / rate),
        "exponential": lambda rate: ("exponential", 1 / rate),
        "cauchy": lambda median, scale: ("cauchy", median, scale),
    },
}
# The same distributions, as densities of the decimal logarithm.
_OF_THE_LOGARITHM = {"logNormal": "parameterScaleNormal", "logLaplace": "parameterScaleLaplace"}
# A missing bound is put this many times the value away, and beyond all but so much of any prior.
_REACH, _TAIL = 1e3, 1e-9


def versions_with(prior: object) -> list[int]:
    """Return the versions of PEtab that have a prior."""
    family = prior.family if isinstance(prior, Prior) else None
    return [version for version, families in _PRIORS.items() if family in families]


def lowest_version(parameters: list[FreeParameter]) -> int:
    """Return the first version of PEtab that has the priors of all these parameters."""
    return max((min(versions_with(one.prior)) for one in parameters if one.prior), default=1)


def finite_bounds(parameter: FreeParameter, nominal: float) -> tuple[float, float]:
    """Return the bounds, with one chosen for each that is infinite on the scale of the search."""
    points = [parameter.start, nominal]
    if is_logged(parameter, nominal):
        points += [bound for bound in (parameter.lower, parameter.upper) if 0 < bound < math.inf]
        ends = [min(points) / _REACH, max(points) * _REACH]
    else:
        reach = _REACH * (max(map(abs, points)) or 1.0)
        ends = [-reach, reach]
    if parameter.prior is not None:
        shares = np.array([_TAIL, 1 - _TAIL])
        low, high = parameter.prior.quantile(shares, parameter.lower, parameter.upper)
        ends = [min(ends[0], low) or np.finfo(float).tiny, max(ends[1], high)]
    is_open = parameter.lower == (0 if is_logged(parameter, nominal) else -math.inf)
    return (
        _rounded(ends[0], math.floor) if is_open else parameter.lower,
        _rounded(ends[1], math.ceil) if parameter.upper == math.inf else parameter.upper,
    )


def is_logged(parameter: FreeParameter, nominal: float) -> bool:
    """Return whether PEtab is to search over the logarithm, as debjax does."""
    is_flat_in_log = isinstance(parameter.prior, Prior) and parameter.prior.family == "loguniform"
    return (parameter.logged or is_flat_in_log) and nominal > 0


def estimate_row(parameter: FreeParameter, nominal: float, version: int) -> dict[str, Any]:
    """Return the columns of an estimate's row, but for those of its name."""
    lower, upper = finite_bounds(parameter, nominal)
    scale = "log10" if is_logged(parameter, nominal) else "lin"
    row: dict[str, Any] = {"parameterScale": scale} if version == 1 else {}
    # The logarithm and back may have taken a value just past the bound that it rests on.
    nominal = next(
        (end for end in (lower, upper) if math.isclose(end, nominal, rel_tol=1e-14)), nominal
    )
    row |= {"lowerBound": lower, "upperBound": upper, "nominalValue": nominal}
    row["estimate"] = 1 if version == 1 else "true"
    if isinstance(prior := parameter.prior, Prior):
        name, *settings = _PRIORS[version][prior.family](*prior.settings)
        if name in _OF_THE_LOGARITHM and scale == "log10" and parameter.jacobian:
            name, settings = _OF_THE_LOGARITHM[name], [x / math.log(10) for x in settings]
        keys = ("objectivePriorType", "objectivePriorParameters")
        keys = keys if version == 1 else ("priorDistribution", "priorParameters")
        row |= zip(keys, (name, ";".join(repr(float(x)) for x in settings)), strict=True)
    return row


def fixed_row(value: float, version: int) -> dict[str, Any]:
    """Return the same for a parameter that is not estimated."""
    if version == 1:
        return {"parameterScale": "lin", "nominalValue": value, "estimate": 0}
    return {"nominalValue": value, "estimate": "false"}


def _rounded(bound: float, outwards: Callable[[float], int]) -> float:
    """Round a bound outwards to one digit."""
    exponent = math.floor(math.log10(abs(bound)))
    return float(f"{outwards(round(bound / 10.0**exponent, 9))}e{exponent}")
