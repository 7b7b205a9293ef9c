"""The parameter table, whose rows become numbers and estimates with their priors."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from debjax.petab.rows import PetabRow, as_number

type Keys = dict[str, Any]

# The natural logarithm of the base of each logarithmic scale.
_LOG_OF_BASE = {"log": 1.0, "log10": math.log(10)}
_TRUTHS = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
# PEtab 2 has no scales. Bounds that are this factor apart are searched in the logarithm.
_WIDE = 100.0

# The keys of each prior of PEtab 2, from its numbers.
_PRIORS: Mapping[str, Callable[..., Keys]] = {
    "cauchy": lambda at, scale: {"prior": "cauchy", "median": at, "scale": scale},
    "chisquare": lambda freedom: {"prior": "gamma", "shape": freedom / 2, "rate": 0.5},
    "exponential": lambda scale: {"prior": "exponential", "rate": 1 / scale},
    "gamma": lambda shape, scale: {"prior": "gamma", "shape": shape, "rate": 1 / scale},
    "laplace": lambda at, scale: {"prior": "laplace", "median": at, "scale": scale},
    "log-laplace": lambda at, b: {"prior": "log-laplace", "median": math.exp(at), "scale": b},
    "log-normal": lambda at, sd: {"prior": "lognormal", "median": math.exp(at), "sigma": sd},
    "log-uniform": lambda lower, upper: {"prior": "loguniform", "lower": lower, "upper": upper},
    "normal": lambda mean, sd: {"prior": "normal", "mean": mean, "sd": sd},
    "rayleigh": lambda scale: {"prior": "rayleigh", "scale": scale},
    "uniform": lambda lower, upper: {"prior": "uniform", "lower": lower, "upper": upper},
}
# The priors of PEtab 1 on the value itself, and on its scale, by their names in PEtab 2.
_OF_THE_VALUE = {"uniform": "uniform", "normal": "normal", "laplace": "laplace"}
_OF_THE_VALUE |= {"logNormal": "log-normal", "logLaplace": "log-laplace"}
_OF_THE_SCALE = {f"parameterScale{k.title()}": k for k in ("uniform", "normal", "laplace")}
_ABOVE_0 = ("scale", "sd", "sigma", "shape", "rate")
_POSITIVE_PRIORS = ("gamma", "exponential", "log-laplace", "lognormal", "loguniform", "rayleigh")


def parameter_value(row: PetabRow, version: int) -> float | Keys:
    """Return what a study gives for a row: its number if it is fixed, and else its estimate."""
    if (estimated := _TRUTHS.get(row.text("estimate").casefold())) is None:
        wanted = "1 or 0" if version == 1 else "true or false"
        raise row.error(f'estimate is "{row["estimate"][:60]}". Write {wanted}.')
    nominal = row.number("nominalValue") if row["nominalValue"] or not estimated else None
    if nominal is not None and math.isinf(nominal):
        raise row.error("nominalValue is infinite. Write a finite number.")
    if nominal is not None and not estimated:
        return nominal
    lower, upper = row.number("lowerBound"), row.number("upperBound")
    if lower > upper or lower == math.inf or upper == -math.inf:
        raise row.error(f"lowerBound, {lower:g}, must be below upperBound, {upper:g}.")
    if lower == upper:
        if nominal not in (None, lower):
            raise row.error("its bounds are equal, and nominalValue is not at them. Change one.")
        return lower
    keys = _first_version(row, lower, nominal) if version == 1 else _second_version(row)
    lower = max(lower, keys.pop("lower", lower), 0.0 if _is_positive(keys) else lower)
    upper = min(upper, keys.pop("upper", upper))
    if lower >= upper:
        raise row.error("its prior allows no value within its bounds. Widen one of them.")
    if version == 2 and _suits_logarithm(keys, lower, upper, nominal):
        keys |= {"log": True, "jacobian": False}
    bounds = {k: v for k, v in {"lower": lower, "upper": upper}.items() if math.isfinite(v)}
    if nominal is None:
        if "prior" not in keys and (len(bounds) < 2 or (keys["log"] and lower == 0)):
            raise row.error("nominalValue is blank, and its bounds suggest no start. Fill it in.")
        return bounds | keys
    is_inside = lower <= nominal <= upper and (nominal > 0 or not keys["log"])
    return {"start" if is_inside else "nominal": nominal} | bounds | keys


def _is_positive(keys: Keys) -> bool:
    return keys.get("prior") in _POSITIVE_PRIORS


def _suits_logarithm(keys: Keys, lower: float, upper: float, nominal: float | None) -> bool:
    if lower < 0 or (nominal is not None and nominal <= 0):
        return False
    if lower > 0:
        return upper >= _WIDE * lower
    return upper == math.inf or keys.get("prior") in ("lognormal", "log-laplace")


def _second_version(row: PetabRow) -> Keys:
    if not row["priorDistribution"]:
        return {"log": False}
    family = row.choice("priorDistribution", _PRIORS)
    return _prior(row, "priorParameters", family) | {"log": False}


def _first_version(row: PetabRow, lower: float, nominal: float | None) -> Keys:
    """Return the keys for a row's scale and its prior, which may narrow its bounds."""
    unit = _LOG_OF_BASE.get(row.choice("parameterScale", ["lin", *_LOG_OF_BASE]))
    if unit and min(lower, nominal or 0.0) < 0:
        raise row.error(
            "a parameter on a logarithmic scale cannot be negative. Make parameterScale lin, or "
            "raise lowerBound and nominalValue."
        )
    scale, column = {"log": unit is not None}, "objectivePriorParameters"
    families = [*_OF_THE_VALUE, *_OF_THE_SCALE]
    family = row.choice("objectivePriorType", families, "parameterScaleUniform")
    if family in _OF_THE_VALUE:
        keys = _prior(row, column, _OF_THE_VALUE[family])
        return keys | scale | ({"jacobian": False} if unit else {})
    if family == "parameterScaleUniform":
        keys = _prior(row, column, "uniform") if row[column] else {}
        ends = {key: keys[key] for key in ("lower", "upper") if key in keys}
        return {k: _power(row["parameterScale"], end) for k, end in ends.items()} | scale
    if unit is None:
        return _prior(row, column, _OF_THE_SCALE[family]) | scale
    return _prior(row, column, f"log-{_OF_THE_SCALE[family]}", unit) | scale


def _power(scale: str, value: float) -> float:
    """Return the natural value of one on a parameter's scale."""
    if scale == "lin":
        return value
    if value * _LOG_OF_BASE[scale] > 709:
        return math.inf
    return 10.0**value if scale == "log10" else math.exp(value)


def _prior(row: PetabRow, column: str, family: str, unit: float = 1.0) -> Keys:
    """Return the keys of a prior, whose numbers are in a column in multiples of `unit`."""
    numbers = [as_number(text) for text in row.text(column).split(";")]
    try:
        keys = _PRIORS[family](*(unit * number for number in numbers))  # pyright: ignore[reportOperatorIssue]
    except (TypeError, ZeroDivisionError, OverflowError):
        keys = {}
    is_sound = bool(keys) and all(0 < keys.get(key, 1.0) < math.inf for key in _ABOVE_0)
    if not is_sound or (family == "log-uniform" and keys["lower"] <= 0):
        raise row.error(
            f'{column} is "{row[column][:60]}", which does not define a {family} prior. Give its '
            "numbers with ; between them. A scale or a shape must be above 0."
        )
    return keys
