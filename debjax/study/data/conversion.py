"""Converting from the unit that a table states to the study's unit.

Units are read as a laboratory writes them. A general library of units does not: to pint, "gr" is
grains, "mil" is an angle, and "g/L d" is multiplied by a day.
"""

import dataclasses
import re
from collections import Counter

from debjax.errors import InputError
from debjax.models.protocol import Model
from debjax.tables.numbers import with_carets

_LITRE = {"length": 3}
_JOULE = {"mass": 1, "length": 2, "time": -2}
# The size of each unit in grams, metres, seconds and moles, and the powers of what it measures.
_TAKE_PREFIXES = {
    "g gram gramme": (1.0, {"mass": 1}),
    "m metre meter": (1.0, {"length": 1}),
    "L l litre liter": (1e-3, _LITRE),
    "mol mole E einstein": (1.0, {"amount": 1}),
    "M molar": (1e3, {"amount": 1, "length": -3}),
    "s second": (1.0, {"time": 1}),
    "J joule": (1e3, _JOULE),
    "cal calorie": (4184.0, _JOULE),
    "W watt": (1e3, _JOULE | {"time": -3}),
}
_PLAIN = {
    "gr gm": (1.0, {"mass": 1}),
    "mcg": (1e-6, {"mass": 1}),
    "tonne": (1e6, {"mass": 1}),
    "lb pound": (453.59237, {"mass": 1}),
    "micron": (1e-6, {"length": 1}),
    "inch": (0.0254, {"length": 1}),
    "cc": (1e-6, _LITRE),
    "sec": (1.0, {"time": 1}),
    "min minute": (60.0, {"time": 1}),
    "h hr hour": (3600.0, {"time": 1}),
    "d day": (86400.0, {"time": 1}),
    "wk week": (7 * 86400.0, {"time": 1}),
    "month": (365.25 / 12 * 86400.0, {"time": 1}),
    "yr year": (365.25 * 86400.0, {"time": 1}),
    "# cell animal individual ind egg CFU cfu": (1.0, {"count": 1}),
    "dimensionless": (1.0, {}),
    "% percent": (1e-2, {}),
    "ppm": (1e-6, {}),
    "thousand": (1e3, {}),
    "million": (1e6, {}),
}
# There is no mega: "ML" and "Mg" are slips for mL and mg far more often than they are meant.
_PREFIXES = {"k kilo": 3, "d deci": -1, "c centi": -2, "m milli": -3, "u \u00b5 \u03bc micro": -6}
_PREFIXES |= {"n nano": -9, "p pico": -12, "f femto": -15, "a atto": -18}
# What an amount is of, as in "mg C/L". It must be the same in both units.
_SUBSTANCES = ("C", "N", "P", "S", "H", "K", "Si", "O2", "CO2", "DW", "DCW", "COD", "Chl", "chl")

_TOKEN = re.compile(
    r"""[\s.*\u00b7\u22c5\u00d7]*(?:x\s*(?=\d))?(?:
        (?P<mark>[/()]|per\b)
      | 10(?:\^|\*|(?=-))(?P<ten>[+-]?\d\d?)(?![\d^])
      | (?P<number>\d+(?:\.\d+)?(?:[eE][+-]?\d\d?)?)(?![\d^])
      | -?(?P<name>C?O2|[^\W\d_]+|[%\#])(?:\^?(?P<power>[+-]?[1-4])(?![\d^]))?
    )""",
    re.VERBOSE,
)


@dataclasses.dataclass
class _Quantity:
    size: float = 1.0
    powers: Counter[str] = dataclasses.field(default_factory=Counter)

    def multiply(self, other: "_Quantity", power: int) -> None:
        self.size *= other.size**power
        self.powers.update({name: power * own for name, own in other.powers.items()})


def factor(given: str, wanted: str) -> float:
    """Return the factor that converts a value from the `given` unit to the `wanted` one.

    Examples:
        >>> factor("days", "h"), factor("1e6 cells per mL", "cells/um3"), factor("g/L h", "g/L/d")
        (24.0, 1e-06, 24.0)
    """
    if given == wanted:
        return 1.0
    ratio = _quantity(given)
    ratio.multiply(_quantity(wanted), -1)
    if any(ratio.powers.values()):
        raise InputError(
            f'"{given}" cannot be converted to "{wanted}", which measures something else. Correct '
            "the unit, or give the study's own under [units]."
        )
    return _without_round_off(ratio.size)


def _without_round_off(size: float) -> float:
    """Round a factor that is within round-off of a short decimal, such as 1000, to just that."""
    short = float(f"{size:.8g}")
    return short if abs(short / size - 1) < 1e-14 else size


def differ(one: str, other: str) -> bool:
    """Tell whether two units measure the same thing on different scales, as g/L and mg/L do."""
    try:
        return factor(one, other) != 1
    except InputError:
        return False


def model_units(model: Model) -> dict[str, str]:
    """Return the units in which a model's defaults are given, by name."""
    states = {name: state.unit for name, state in model.starts().items() if state.unit}
    units = {"t": model.time_unit} | {k: unit for k, unit in states.items() if "{" not in unit}
    return {name: unit for name, unit in (units | {"size": model.size_unit}).items() if unit}


def _quantity(unit: str) -> _Quantity:
    """Parse a unit as people write it, such as "mg per L", "mg.L-1.d-1" or "CFU/100 mL"."""
    text = with_carets(unit).replace("**", "^").strip(" .")
    tokens = list(_TOKEN.finditer(text[:80]))
    try:
        if "".join(token[0] for token in tokens) != text:
            raise ValueError
        found = _product(tokens, nested=False)
        if not 1e-100 < found.size < 1e100:
            raise ValueError
    except (ValueError, ArithmeticError):
        raise InputError(
            f'"{unit[:60]}" is not a unit that can be converted. Write one such as "d", "mg/L", '
            '"umol/L" or "1e6 cells/mL".'
        ) from None
    return found


def _product(tokens: list[re.Match[str]], nested: bool) -> _Quantity:
    """Use up the tokens as far as a closing bracket. All that follows a slash divides."""
    total, divides, follows_unit = _Quantity(), False, False
    while tokens:
        token = tokens.pop(0)
        sign = -1 if divides else 1
        if token["mark"] == ")":
            if not nested:
                raise ValueError
            return total
        if token["mark"] in ("/", "per"):
            divides, follows_unit = True, False
        elif token["name"]:
            # In "mg/L d-1" the day divides once, and not twice.
            power = int(token["power"] or 1)
            total.multiply(_named(token["name"]), power if power < 0 else sign * power)
            follows_unit = True
        else:
            part = _product(tokens, nested=True) if token["mark"] else _number(token)
            if divides and follows_unit and not any(part.powers.values()):
                raise ValueError  # "cells/mL x 1000" is used in both senses
            total.multiply(part, sign)
    if nested:
        raise ValueError
    return total


def _number(token: re.Match[str]) -> _Quantity:
    if token["ten"]:
        return _Quantity(10.0 ** int(token["ten"]))
    # Both "106" and "10E6" are often written for a million.
    if re.fullmatch(r"10[2-9]|10[eE].*", token["number"]):
        raise ValueError
    return _Quantity(float(token["number"]))


def _named(name: str) -> _Quantity:
    """Look up one word, which may be a plural or end in a substance, as "mgC" does."""
    # Case matters in symbols, and not in words. "Mmol" and "Mg" are neither.
    is_word = len(name) > 2 and name[1:].islower() and not name.startswith("Mm")
    for form in (name, name.lower(), name.lower().removesuffix("s")) if is_word else (name,):
        if form in _UNITS and (form == name or len(form) > 2 or form == "hr"):
            size, powers = _UNITS[form]
            return _Quantity(size, Counter(powers))
    for substance in _SUBSTANCES:
        if (unit := name.removesuffix(substance)) != name and (not unit or unit in _UNITS):
            found = _named(unit) if unit else _Quantity()
            found.powers[substance] += 1
            return found
    raise ValueError


def _all_units() -> dict[str, tuple[float, dict[str, int]]]:
    prefixes = {"": 0} | {one: ten for ones, ten in _PREFIXES.items() for one in ones.split()}
    units = {
        prefix + name: (size * 10.0**ten, powers)
        for names, (size, powers) in _TAKE_PREFIXES.items()
        for name in names.split()
        for prefix, ten in prefixes.items()
    }
    return units | {name: unit for names, unit in _PLAIN.items() for name in names.split()}


_UNITS = _all_units()


def value_unit(heading: str) -> str | None:
    """Return the unit that a heading ends in, if any.

    Examples:
        >>> value_unit("algae (ug/mL)"), value_unit("glucose_mg_per_ml"), value_unit("eggs_per_ml")
        ('ug/mL', 'mg/ml', '1/ml')
    """
    if bracketed := re.search(r"[(\[]([^()\[\]]+)[)\]]$", heading):
        return re.sub(r"^per ", "1/", bracketed[1].strip())
    prefixed = r"(?:1e\d+_)?(?:[munpfk]?(?:g|l|mol|m3)|[munc]m|cells)"
    if suffix := re.search(rf"(?<!_per)_({prefixed}(?:_per_\w+)?)$", heading, re.IGNORECASE):
        return suffix[1].replace("_per_", "/").replace("_", " ")
    volume = re.search(r"_per_([munp]?l)$", heading, re.IGNORECASE)
    return f"1/{volume[1]}" if volume else None
