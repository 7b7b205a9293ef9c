"""The units that an SBML model states, as labels such as `mmol/L`."""

import math
from typing import Any

from debjax.sbml.library import libsbml

_SYMBOLS = {"mole": "mol", "litre": "L", "liter": "L", "second": "s", "metre": "m", "meter": "m"}
_SYMBOLS |= {"gram": "g", "kilogram": "kg", "kelvin": "K", "volt": "V", "ampere": "A"}
_PREFIXES = {3: "k", 0: "", -1: "d", -2: "c", -3: "m", -6: "u", -9: "n", -12: "p", -15: "f"}
_TIMES = {60: "min", 3600: "h", 86400: "d"}


def unit_label(model: Any, unit_id: str) -> str:
    """Return the label of a unit's id, which is empty if the file does not define it.

    Level 2 has defaults, such as seconds. They are left out, since files seldom mean them.
    """
    if (definition := model.getUnitDefinition(unit_id)) is None:
        is_base = libsbml().UnitKind_forName(unit_id) != libsbml().UNIT_KIND_INVALID
        return _SYMBOLS.get(unit_id, unit_id) if is_base and unit_id != "dimensionless" else ""
    above, below = [], []
    for unit in definition.getListOfUnits():
        exponent = unit.getExponentAsDouble()
        if (symbol := _symbol(unit)) and exponent:
            power = "" if abs(exponent) == 1 else f"^{abs(exponent):g}"
            (above if exponent > 0 else below).append(symbol + power)
    return "/".join([" ".join(above) or "1", *below]) if above or below else ""


def stated_unit(model: Any, quantity: str) -> str:
    """Return the label of the model's own unit of a `quantity`, such as time or substance."""
    if model.getLevel() < 3:
        return unit_label(model, "substance" if quantity == "extent" else quantity)
    return unit_label(model, getattr(model, f"get{quantity.title()}Units")())


def per(above: str, below: str) -> str:
    """Return the label of a ratio, if both units are known."""
    if not (above and below):
        return ""
    return f"{above}/({below})" if "/" in below or " " in below else f"{above}/{below}"


def _symbol(unit: Any) -> str:
    kind = libsbml().UnitKind_toString(unit.getKind())
    factor = unit.getMultiplier() * float(f"1e{unit.getScale()}")
    if kind == "second" and factor in _TIMES:
        return _TIMES[int(factor)]
    for power, prefix in _PREFIXES.items():
        if math.isclose(factor, 10.0**power) and (not power or _SYMBOLS.get(kind, "kg") != "kg"):
            return "" if kind == "dimensionless" else prefix + _SYMBOLS.get(kind, kind)
    return (
        f"({factor:g})" if kind == "dimensionless" else f"({factor:g} {_SYMBOLS.get(kind, kind)})"
    )
